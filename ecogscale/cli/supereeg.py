"""SuperEEG's steps, one by one."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ecogscale import anatomy, supereeg
from ecogscale.anatomy.masking import MIN_ACCURACY
from ecogscale.anatomy.nifti import save_volumes
from ecogscale.anatomy.pairs import electrodes_of
from ecogscale.anatomy.regions import choose_atlas
from ecogscale.cli.common import CohortPath, OutFolder, Overwrite, computing_on, open_cohort, show, within
from ecogscale.errors import InputError, counted, warn
from ecogscale.options.common import Computing, Selection
from ecogscale.options.kinds import LARGEST, LONGEST_TRIAL, MOST_COUNTED, SHORTEST_STEP
from ecogscale.preprocess import extract_band
from ecogscale.readers.tables.electrodes import read_electrodes
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import writing
from ecogscale.store.guard import check_file, check_store
from ecogscale.store.location import Location
from ecogscale.store.tables import save_table, table_kind
from ecogscale.supereeg.exports import maps_and_tables, save_reconstruction
from ecogscale.supereeg.options import ModelOptions, SignalOptions, ValidationOptions
from ecogscale.supereeg.summary import in_band
from ecogscale.supereeg.validation import by_radius

ModelPath = Annotated[str, Argument(metavar="MODEL", help="A model: a path or an fsspec URL.")]
Grid = Annotated[
    float, Option(metavar="MM", callback=within(1, 40), help="The spacing of the grey-matter grid.")
]
Window = Annotated[
    float | None,
    Option(
        metavar="S",
        callback=within(SHORTEST_STEP, LONGEST_TRIAL),
        help=SignalOptions.model_fields["window"].description,
    ),
]
_BANDS = "delta, theta, alpha, beta, low_gamma or high_gamma, each also with _power; or broadband"


def fit(
    cohort: CohortPath,
    model: ModelPath,
    options: ModelOptions,
    selection: Selection,
    computing: Computing,
    band: Annotated[str | None, Option(help=f"{_BANDS}.")] = None,
    window: Window = None,
    overwrite: Overwrite = False,
) -> None:
    chosen = open_cohort(cohort, selection)
    check_store(Location.of(model), "model", overwrite, inputs=[cohort])
    with computing_on(computing):
        fitted = supereeg.fit(in_band(chosen, SignalOptions(band=band, window=window)), **dict(options))
        fitted.save(model, overwrite=overwrite)
    print(
        f"{model}: {options.estimator} estimator, {counted(len(fitted.patients), 'patient')}, "
        f"{len(fitted.electrodes)} electrodes"
    )


def crossval(
    cohort: CohortPath,
    options: ModelOptions,
    design: ValidationOptions,
    selection: Selection,
    computing: Computing,
    out: Annotated[
        str | None, Option(metavar="TABLE.tsv", help="Write each electrode's accuracy here.")
    ] = None,
    band: Annotated[list[str] | None, Option(help=f"voltage, {_BANDS}. Several are compared.")] = None,
    window: Window = None,
    compare_tasks: Annotated[
        bool, Option("--compare-tasks", help="Learn from the same task, the other, and both.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    chosen = open_cohort(cohort, selection)
    if out:
        check_file(out, table_kind("a table of accuracy", "across", "same_task"), overwrite, inputs=[cohort])
    if band and compare_tasks:
        raise InputError("Give --band or --compare-tasks, not both.")
    if compare_tasks and design.model_dump() != ValidationOptions().model_dump():
        raise InputError(
            "--compare-tasks holds out single electrodes. Leave out --exclude-radius and --leave-out."
        )
    if window and not band:
        raise InputError("--window needs a --band of power, such as theta_power.")
    radii = design.exclude_radius
    settings = dict(options)
    settings.update(exclude_radius=radii if len(radii) > 1 else radii[0], leave_out=design.leave_out)
    with computing_on(computing):
        if band:
            table = supereeg.cross_validate_bands(chosen, band, window=window, **settings)
        elif compare_tasks:
            table = supereeg.compare_tasks(chosen, **dict(options))
        else:
            table = supereeg.cross_validate(chosen, **settings)
    if out:
        save_table(table, out, overwrite=overwrite)
    for name, rows in table.groupby("band", sort=False) if band else [(out or cohort, table)]:
        count = len(rows) // len(radii)
        print(f"{name}: {count} electrodes of {rows['patient'].nunique()} patients; cohort accuracy:")
        show(by_radius(rows) if len(radii) > 1 else supereeg.cohort_accuracy(rows).reset_index())
    if band and len(band) > 1 and len(radii) == 1:
        show(supereeg.compare_bands(table))


def reconstruct(
    cohort: CohortPath,
    model: ModelPath,
    patient: Annotated[str, Option(help="Whose recording to use.")],
    out: Annotated[str, Option(metavar="OUT.zarr|OUT.nii.gz", help="Where to write.")],
    computing: Computing,
    session: Annotated[str | None, Option(help="Which session, if the patient has several.")] = None,
    grid: Grid = 4.0,
    start: Annotated[
        float | None, Option(metavar="S", callback=within(0, LARGEST), help="Seconds from which to write.")
    ] = None,
    stop: Annotated[
        float | None, Option(metavar="S", callback=within(0, LARGEST), help="Seconds at which to stop.")
    ] = None,
    min_accuracy: Annotated[
        float | None,
        Option(
            metavar="R",
            callback=within(0, 1),
            help=f"A NIfTI file is zero where the expected accuracy is under this. [default: {MIN_ACCURACY}]",
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    chosen = Cohort.open(cohort).select(patients=patient)
    with computing_on(computing):
        fitted = supereeg.Model.load(model)
        recording = extract_band(chosen, fitted.parameters["band"]).recording(patient, session)
        places = anatomy.grey_matter_grid(grid)
        result = supereeg.reconstruct(fitted, recording, places, start=start, stop=stop)
        written = save_reconstruction(
            result,
            out,
            min_accuracy=min_accuracy,
            overwrite=overwrite,
            inputs=[cohort, model],
            announce=lambda text: print(text, flush=True),
        )
    print(f"wrote {', '.join(written)}")


def maps(
    model: ModelPath,
    out: OutFolder,
    computing: Computing,
    other: Annotated[
        str | None, Option(metavar="MODEL", help="Another cohort's model, to compare with.")
    ] = None,
    networks: Annotated[
        int, Option(metavar="K", callback=within(2, 1000), help="How many networks k-means finds.")
    ] = 7,
    atlas: Annotated[
        Path | None, Option(metavar="VOLUME", help="Networks whose shares to give, such as Yeo's.")
    ] = None,
    atlas_names: Annotated[
        str | None, Option(help="The names of its labels: a file, yeo7 or freesurfer.")
    ] = None,
    terms: Annotated[Path | None, Option(metavar="FOLDER", help="Term maps, such as Neurosynth's.")] = None,
    grid: Grid = 4.0,
    radius: Annotated[
        float, Option(metavar="MM", callback=within(0.001, 1000), help="How far an electrode counts.")
    ] = 20.0,
    overwrite: Overwrite = False,
) -> None:
    inputs = [model, other, atlas, terms]
    with writing(out, "maps", overwrite=overwrite, inputs=inputs) as folder, computing_on(computing):
        models = [supereeg.Model.load(path) for path in (model, other) if path]
        parcels = choose_atlas(atlas, atlas_names)
        volumes, tables = maps_and_tables(
            models, k=networks, atlas=parcels, terms=terms, grid=grid, radius=radius
        )
        save_volumes(folder, volumes)
        for name, table in tables.items():
            folder.save_table(name, table)
    for name, table in tables.items():
        print(f"{name}:")
        show(table)
    print(f"wrote {out}")


def plan(
    model: ModelPath,
    candidates: Annotated[
        Path, Argument(metavar="TABLE", help="Candidate contacts: name, x, y, z in MNI152.")
    ],
    n: Annotated[
        int, Option("--n", callback=within(1, MOST_COUNTED), help="How many contacts, or shafts, to choose.")
    ],
    computing: Computing,
    shafts: Annotated[
        bool, Option("--shafts", help="Choose whole shafts, by group or else by name.")
    ] = False,
    target: Annotated[
        Path | None, Option(metavar="VOLUME", help="A mask. [default: all grey matter]")
    ] = None,
    out: Annotated[str | None, Option(metavar="TABLE.tsv", help="Write the choice here.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Choose the electrodes that would tell most. A research tool, not a medical device."""
    if out:
        check_file(
            out, table_kind("a plan of electrodes", "variance"), overwrite, inputs=[model, candidates, target]
        )
    read = read_electrodes(candidates)
    for note in read.notes:
        warn(f"{candidates}: {note}")
    table = read.table.assign(group=electrodes_of(read.table))[["name", "group", "x", "y", "z"]]
    with computing_on(computing):
        chosen = supereeg.plan_electrodes(
            supereeg.Model.load(model), table, n, by="group" if shafts else None, target=target
        )
    if out:
        save_table(chosen, out, overwrite=overwrite)
    show(chosen)
