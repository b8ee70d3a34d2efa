"""The main job on a simulated cohort."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ecogscale.cli.app import Overwrite, Scheduler, Workers, app, show


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="FOLDER", help="Where to write.")] = Path("ecogscale-demo"),
    patients: Annotated[int, Option(help="How many patients to simulate.")] = 24,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Simulate a cohort, and take it from recordings to whole-brain activity."""
    from matplotlib.figure import Figure

    import ecogscale as es
    from ecogscale.cluster import running

    with running(workers=None if scheduler else workers or 2, scheduler=scheduler):
        field = es.simulate.Field(seed=0)
        es.preprocess.clean(
            field.cohort(patients, duration=30, sfreq=250), out / "cohort.zarr", overwrite=overwrite
        )
        cohort = es.Cohort.open(out / "cohort.zarr")
        model = es.supereeg.fit(cohort)
        model.save(out / "model.zarr", overwrite=overwrite)
        table = es.supereeg.cross_validate(model)
        grid = es.anatomy.grey_matter_grid()
        result = es.supereeg.reconstruct(model, cohort.recording("01"), grid, start=10, stop=11).compute()
        es.anatomy.save_nifti(result["signal"], out / "activity.nii.gz", overwrite=overwrite)
    figure = Figure(figsize=(12, 6), layout="constrained")
    (a, b), (c, d) = figure.subplots(2, 2)
    es.plot.electrodes(table, "across", ax=a)
    es.plot.accuracy(table, ax=b)
    es.plot.brain_map(result["signal"].isel(time=0), ax=c)
    es.plot.brain_map(result["variance"], ax=d)
    figure.savefig(out / "demo.png", dpi=110)
    print("Simulated cohort; accuracy at held-out electrodes:")
    show(es.supereeg.cohort_accuracy(table).reset_index())
    print(f"wrote {out / 'activity.nii.gz'} and {out / 'demo.png'}")
