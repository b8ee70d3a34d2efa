"""The stimulation commands."""

from typing import Annotated

from typer import Argument, Option

from ecogscale.cli.app import (
    CohortPath,
    Overwrite,
    Patients,
    Scheduler,
    Workers,
    app,
    check_complete,
    given,
    named_bands,
    numbers,
    open_cohort,
    show,
)
from ecogscale.cli.regions import AtlasNames, AtlasPath, AtlasSpace, Columns, Hemispheres, Radius

BaselineTask = Annotated[str | None, Option(help="The task that is rest. [default: found by name]")]
BaselineEvents = Annotated[str | None, Option(help="The type of the events after which there is rest.")]
BaselineSeconds = Annotated[float | None, Option(metavar="S", help="For how long. [default: their duration]")]


@app.command()
def stimulation(
    cohort: CohortPath,
    out: Annotated[str, Argument(metavar="OUT", help="The folder to write.")],
    trial_type: Annotated[
        str | None, Option(help="The events that are trains. [default: found by name]")
    ] = None,
    band: Annotated[
        list[str] | None, Option(metavar="NAME=HZ,HZ", help="A band of power; may be repeated.")
    ] = None,
    window: Annotated[
        str, Option(metavar="S,S", help="Before each train's start, and after its end.")
    ] = "0.05,0.95",
    baseline_task: BaselineTask = None,
    baseline_events: BaselineEvents = None,
    baseline_seconds: BaselineSeconds = None,
    coherence_band: Annotated[str, Option(metavar="HZ,HZ", help="Of the coherence network.")] = "5,13",
    envelope: Annotated[bool, Option(help="Also use the high-frequency envelope network.")] = True,
    connectome: Annotated[
        str | None, Option(metavar="FILE", help="A CIFTI connectome, or a matrix of parcels.")
    ] = None,
    connectome_atlas: Annotated[
        str | None, Option(metavar="VOLUME", help="The parcels of that matrix.")
    ] = None,
    connectome_surface: Annotated[
        list[str] | None, Option(metavar="FILE", help="For CIFTI: left, then right.")
    ] = None,
    connectome_z: Annotated[
        bool, Option("--connectome-z", help="It holds Fisher z, not correlations.")
    ] = False,
    white_matter: Annotated[
        list[str] | None,
        Option(
            metavar="FILE",
            help="A mask or surface ({patient} is filled in), 'template', or a table of patient, site and category.",
        ),
    ] = None,
    min_trains: Annotated[int, Option(help="For a site.")] = 10,
    n_permutations: Annotated[int, Option(help="Of each regression.")] = 1000,
    null: Annotated[str, Option(help="predictors or freedman_lane.")] = "predictors",
    seed: Annotated[int, Option(help="Of the permutations.")] = 0,
    summaries: Annotated[
        str | None, Option(metavar="FOLDER", help="Keep each patient's work here, for reuse.")
    ] = None,
    patient: Patients = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Test whether the response to stimulation follows the baseline network."""
    from ecogscale.cluster import running
    from ecogscale.stimulation.study import write_study
    from ecogscale.store.folders import Folder, writing

    options = given(
        trial_type=trial_type,
        bands=named_bands(band),
        window=numbers("--window", window, 2),
        baseline_task=baseline_task,
        baseline_events=baseline_events,
        baseline_seconds=baseline_seconds,
        coherence_band=numbers("--coherence-band", coherence_band, 2),
        envelope=envelope,
        connectome=connectome,
        connectome_atlas=connectome_atlas,
        connectome_surfaces=connectome_surface,
        connectome_z=connectome_z,
        white_matter=white_matter,
        min_trains=min_trains,
        n_permutations=n_permutations,
        null=null,
        seed=seed,
        summaries=summaries,
    )
    chosen = open_cohort(cohort, patient, None)
    with (
        writing(out, "stimulation", overwrite=overwrite) as folder,
        running(workers=workers, scheduler=scheduler),
    ):
        write_study(chosen, folder, **options)
    written = Folder.open(out, "stimulation")
    excluded = written.table("channels")["excluded"].value_counts().drop("", errors="ignore")
    print(
        f"{out}: {written.table('sites')['site'].nunique()} sites of {len(written.attrs['patients'])} patients"
    )
    print(
        "channels excluded (see channels.tsv): "
        + ", ".join(f"{count} {why}" for why, count in excluded.items())
    )
    show(
        written.table("against_zero")[
            ["band", "network", "n_sites", "mean", "t", "p", "patient_p", "n_significant"]
        ]
    )
    check_complete(written.attrs)


@app.command()
def rank_sites(
    cohort: CohortPath,
    patient: Annotated[str, Option(help="Whose sites to rank.")],
    target: Annotated[list[str], Option(metavar="REGION", help="The region to affect; may be repeated.")],
    learnt_from: Annotated[
        str | None, Option(metavar="FOLDER", help="Of the stimulation command, to predict t.")
    ] = None,
    baseline_task: BaselineTask = None,
    baseline_events: BaselineEvents = None,
    baseline_seconds: BaselineSeconds = None,
    regions: Columns = None,
    atlas: AtlasPath = None,
    atlas_names: AtlasNames = None,
    atlas_space: AtlasSpace = None,
    radius: Radius = 5.0,
    hemispheres: Hemispheres = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Rank stimulation sites by their predicted effect. A research tool, not a medical device."""
    from ecogscale import stimulation
    from ecogscale.anatomy.regions import choose_regions
    from ecogscale.cluster import running
    from ecogscale.store.folders import Folder

    options = given(
        regions=choose_regions(regions, atlas, atlas_names, atlas_space, radius, hemispheres),
        baseline=stimulation.Baseline(baseline_task, baseline_events, baseline_seconds),
        learnt_from=Folder.open(learnt_from, "stimulation").result("activation") if learnt_from else None,
    )
    with running(workers=workers, scheduler=scheduler):
        show(stimulation.rank_sites(open_cohort(cohort, None, None), patient, target, **options))
