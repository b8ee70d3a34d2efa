"""The stimulation commands."""

from typing import Annotated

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
from ecogscale.cli.regions import AtlasNames, AtlasPath, AtlasRadius, AtlasSpace, Columns, Hemispheres

BaselineTask = Annotated[str | None, Option(help="The task that is rest. [default: found by name]")]
BaselineEvents = Annotated[str | None, Option(help="The type of the events after which there is rest.")]
BaselineSeconds = Annotated[float | None, Option(metavar="S", help="For how long. [default: their duration]")]


@app.command()
def stimulation(
    cohort: CohortPath,
    out: OutFolder,
    trial_type: Annotated[
        str | None, Option(help="The events that are trains. [default: found by name]")
    ] = None,
    band: Annotated[
        list[str] | None, Option(metavar="NAME=HZ,HZ", help="A band of power; may be repeated.")
    ] = None,
    tmin: Annotated[float, Option(metavar="S", help="Power is taken from this far from a train.")] = 0.05,
    tmax: Annotated[float, Option(metavar="S", help="And up to this far.")] = 0.95,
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
    min_trials: Annotated[int, Option(help="The clear trains that a site needs.")] = 10,
    n_permutations: Annotated[int, Option(help="Of each regression.")] = 1000,
    null: Annotated[str, Option(help="predictors or freedman_lane.")] = "predictors",
    seed: Annotated[int, Option(help="Of the permutations.")] = 0,
    summaries: Summaries = None,
    patient: Patients = None,
    task: Tasks = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Test whether the response to stimulation follows the baseline network."""

    options = given(
        trial_type=trial_type,
        bands=named_bands(band),
        tmin=tmin,
        tmax=tmax,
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
        min_trials=min_trials,
        n_permutations=n_permutations,
        null=null,
        seed=seed,
        summaries=summaries,
    )
    with study(
        "stimulation", open_cohort(cohort, patient, task), out, overwrite, workers, scheduler, options
    ) as written:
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


@app.command()
def rank_sites(
    cohort: CohortPath,
    patient: Annotated[str, Option(help="Whose sites to rank.")],
    target: Annotated[list[str], Option(metavar="REGION", help="The region to affect; may be repeated.")],
    learn_from: Annotated[
        str | None, Option(metavar="FOLDER", help="Of the stimulation command, to predict t.")
    ] = None,
    baseline_task: BaselineTask = None,
    baseline_events: BaselineEvents = None,
    baseline_seconds: BaselineSeconds = None,
    regions: Columns = None,
    atlas: AtlasPath = None,
    atlas_names: AtlasNames = None,
    atlas_space: AtlasSpace = None,
    atlas_radius: AtlasRadius = 5.0,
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
        regions=choose_regions(regions, atlas, atlas_names, atlas_space, atlas_radius, hemispheres),
        baseline=stimulation.Baseline(baseline_task, baseline_events, baseline_seconds),
        learn_from=Folder.open(learn_from, "stimulation").result("activation") if learn_from else None,
    )
    with running(workers=workers, scheduler=scheduler):
        show(stimulation.rank_sites(open_cohort(cohort, None, None), patient, target, **options))
