"""The networks command."""

from typing import Annotated, Any

from typer import Option

from ecogscale.cli.app import (
    CohortPath,
    OutFolder,
    Overwrite,
    Patients,
    Scheduler,
    Summaries,
    Tasks,
    Workers,
    app,
    given,
    named_bands,
    numbers,
    open_cohort,
    show,
    study,
)
from ecogscale.cli.regions import AtlasNames, AtlasPath, AtlasRadius, AtlasSpace, Columns, Hemispheres, Keep


@app.command()
def networks(
    cohort: CohortPath,
    out: OutFolder,
    preset: Annotated[str | None, Option(help="whole_brain or mtl: the settings of chapter 3 or 4.")] = None,
    period: Annotated[str, Option(help="Of free recall: encoding or retrieval.")] = "encoding",
    trial_type: Annotated[
        list[str] | None,
        Option(help="The events that are trials; two, with no label, are contrasted. [default: WORD]"),
    ] = None,
    label: Annotated[
        str | None, Option(help="The column that tells the two kinds. [default: recalled]")
    ] = None,
    level: Annotated[
        list[str] | None, Option(help="Twice: the label's true value, then its false one.")
    ] = None,
    metric: Annotated[str | None, Option(help="plv, wpli, ppc or wpli_debiased. [default: plv]")] = None,
    freqs: Annotated[str | None, Option(metavar="HZ,HZ,...", help="[default: 35 from 3 to 120]")] = None,
    n_cycles: Annotated[float | None, Option(help="[default: 5]")] = None,
    tmin: Annotated[float | None, Option(metavar="S", help="[default: 0]")] = None,
    tmax: Annotated[float | None, Option(metavar="S", help="[default: 1.6]")] = None,
    window: Annotated[float | None, Option(metavar="S", help="[default: 0.2]")] = None,
    buffer: Annotated[
        float | None, Option(metavar="S", help="[default: the longest wavelet's reach]")
    ] = None,
    averaging: Annotated[str | None, Option(help="window or sample. [default: window]")] = None,
    interval: Annotated[
        str | None, Option(metavar="S,S", help="The span that the tests average over.")
    ] = None,
    band: Annotated[
        list[str] | None,
        Option(metavar="NAME=HZ,HZ", help="Average into this band at once; may be repeated."),
    ] = None,
    n_permutations: Annotated[int | None, Option(help="[default: 500]")] = None,
    min_trials: Annotated[int | None, Option(help="Of each kind, for a patient. [default: 15]")] = None,
    min_patients: Annotated[int | None, Option(help="For an edge. [default: 7]")] = None,
    shared_contacts: Annotated[
        bool | None,
        Option("--shared-contacts/--no-shared-contacts", help="Pair bipolar channels that share one."),
    ] = None,
    seed: Annotated[int, Option(help="Of the shuffles.")] = 0,
    regions: Columns = None,
    atlas: AtlasPath = None,
    atlas_names: AtlasNames = None,
    atlas_space: AtlasSpace = None,
    atlas_radius: AtlasRadius = 5.0,
    hemispheres: Hemispheres = None,
    keep_region: Keep = None,
    power: Annotated[bool, Option(help="Also contrast power, and relate it to synchrony.")] = True,
    oscillations: Annotated[
        bool, Option("--oscillations", help="Also detect low-gamma oscillations.")
    ] = False,
    summaries: Summaries = None,
    patient: Patients = None,
    task: Tasks = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Contrast synchrony between two kinds of trial, and test the networks against shuffles."""
    from ecogscale.anatomy.regions import choose_regions

    options: dict[str, Any] = given(
        preset=preset,
        period=period,
        power=power,
        oscillations=oscillations,
        trial_type=trial_type,
        label=label,
        levels=level,
        metric=metric,
        freqs=numbers("--freqs", freqs),
        n_cycles=n_cycles,
        tmin=tmin,
        tmax=tmax,
        window=window,
        buffer=buffer,
        averaging=averaging,
        interval=numbers("--interval", interval, 2),
        bands=named_bands(band),
        n_permutations=n_permutations,
        min_trials=min_trials,
        min_patients=min_patients,
        shared_contacts=shared_contacts,
        seed=seed,
        regions=choose_regions(
            regions, atlas, atlas_names, atlas_space, atlas_radius, hemispheres, keep_region
        ),
        summaries=summaries,
    )
    with study(
        "networks", open_cohort(cohort, patient, task), out, overwrite, workers, scheduler, options
    ) as written:
        print(f"{out}: {len(written.attrs['patients'])} patients; network-wide weights:")
        show(written.table("synchrony"))
        hubs = written.table("hubs").query("hub and sign != 'net'")
        print(f"{len(hubs)} hubs at a false discovery rate of 0.05" + ":" * bool(len(hubs)))
        if len(hubs):
            show(hubs[["band", "sign", "region", "z", "q"]])
