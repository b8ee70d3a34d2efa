"""From a BIDS data set or a single recording into a cohort."""

import difflib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing, warn
from ecogscale.files.paths import is_url
from ecogscale.files.text import read_matrix
from ecogscale.options.signatures import takes
from ecogscale.outcomes import report
from ecogscale.readers.bids.finding import COPY_LEFT_OUT, Unusable, entry_beside, find_entries
from ecogscale.readers.entry import Entry, Options
from ecogscale.readers.options import IngestOptions
from ecogscale.readers.registry import is_recording_folder
from ecogscale.readers.remote.paths import check_present, source_path
from ecogscale.readers.tables.participants import read_participants
from ecogscale.readers.updating import Updater
from ecogscale.schema import COMMON_SPACE, Attrs
from ecogscale.store import guard
from ecogscale.store.cohort import Cohort
from ecogscale.store.location import Location, PathLike
from ecogscale.store.recordings import path_name

_PARTICIPANTS = "participants.tsv"


@takes(IngestOptions)
def ingest(
    source: PathLike,
    cohort: PathLike,
    *,
    options: IngestOptions,
    exclude: Iterable[str] = (),
    overwrite: bool = False,
    dry_run: bool = False,
) -> pd.DataFrame:
    """Read recordings into a cohort, which is made if it does not exist.

    Only what is new or has changed is read. A recording that cannot be read does not stop the others:
    it is warned about, and has the status ``"failed"`` in the table returned. So has one whose files hold
    less than the cohort does, and its stored copy stays.

    Parameters
    ----------
    source : path
        The root of a BIDS-iEEG data set, or one recording: a path or an fsspec URL.
    cohort : path
        A path or an fsspec URL.
    exclude : list of str
        Of a BIDS data set, the patients not to read.
    overwrite : bool
        Read everything again, and replace recordings that were ingested from other or longer files.
    dry_run : bool
        Check headers and tables, and write nothing.

    Returns
    -------
    pandas.DataFrame
        ``patient``, ``session``, ``status`` and ``notes`` for each recording. A dry run adds the columns of
        `Cohort.sessions`, and about the ``bytes`` that would be written.

    Examples
    --------
    >>> np.save("night.npy", np.random.default_rng(0).normal(0, 50, (4, 2500)))
    >>> es.ingest("night.npy", "cohort.zarr", patient="01", sfreq=250, units="uV")["status"].tolist()
    ['written']
    """
    return ingest_with(source, cohort, options, exclude=exclude, overwrite=overwrite, dry_run=dry_run)[0]


def ingest_with(
    source: PathLike,
    cohort: PathLike,
    options: IngestOptions,
    *,
    exclude: Iterable[str] = (),
    overwrite: bool,
    dry_run: bool,
) -> tuple[pd.DataFrame, Cohort]:
    """What became of each recording, and those that could be opened."""
    unwanted = {label.removeprefix("sub-") for label in ([exclude] if isinstance(exclude, str) else exclude)}
    path, target = source_path(source, anonymous=options.anonymous), Location.of(cohort)
    check_present(path)
    found = find_recordings(path, options, unwanted, target)
    warn_of_unknown("exclude", unwanted, {entry.patient for entry in found})
    found = [entry for entry in found if entry.patient not in unwanted]
    guard.check_apart(target, [str(entry.signal) for entry in found if isinstance(entry, Entry)])
    traits = partial(find_traits, [(path, options)], found)
    outcomes, opened, sizes = Updater(target, overwrite=overwrite).update(found, traits, dry_run=dry_run)
    table = report(outcomes)
    if dry_run:
        sessions = Cohort(opened).sessions.astype({"patient": "str", "session": "str"})
        table = table.merge(sessions, "left", ["patient", "session"])
        table["bytes"] = [
            sizes.get(label, 0) for label in zip(table["patient"], table["session"], strict=True)
        ]
    return table, Cohort(opened)


def warn_of_unknown(
    option: str, labels: Iterable[str], known: Collection[str], what: str = "patient"
) -> None:
    """A label that matches nothing is most often a slip, and must not pass for done."""
    for label in sorted(set(labels) - set(known)):
        nearest = difflib.get_close_matches(label, sorted(known), n=1, cutoff=0)
        hint = f" The nearest label is {nearest[0]!r}." if nearest else ""
        warn(f"{option} names {label!r}, but there is no such {what}.{hint}")


def find_recordings(
    path: Path, options: IngestOptions, exclude: Collection[str], cohort: Location
) -> list[Entry | Unusable]:
    """The files of each recording. Those of the patients to `exclude` are listed too."""
    is_bids = path.is_dir() and not is_recording_folder(path)
    found = _in_data_set(path, options, cohort) if is_bids else [_single(path, options)]
    entries = [entry for entry in found if isinstance(entry, Entry)]
    if options.affine is not None and len({entry.patient for entry in entries} - set(exclude)) > 1:
        raise InputError("An affine belongs to one patient. Choose that patient with --patient.")
    notes = (note for entry in entries for note in entry.notes)
    if options.prefer != "referential" and not any(note.endswith(COPY_LEFT_OUT) for note in notes):
        warn(f"--prefer has no effect: no recording in {path} comes in two montages.")
    if options.anonymous and not any(
        is_url(str(own)) for own in (path, options.electrodes, options.events, options.participants)
    ):
        warn(f"--anonymous has no effect: {path} is no URL.")
    stated = Options(
        options.units,
        options.coordinate_units,
        options.reference,
        _rows(options),
        options.encoding,
        options.space,
        sfreq=options.sfreq,
        clock=options.clock,
        keep_bad_spans=options.keep_bad_spans,
        epoch_length=options.epoch_length,
        trigger=tuple(dict.fromkeys(options.trigger or ())),
        series=options.series,
    )
    return [replace(e, options=stated, copy=options.copy) if isinstance(e, Entry) else e for e in found]


def find_traits(
    sources: Sequence[tuple[Path, IngestOptions]], found: Sequence[Entry | Unusable], stored: Collection[str]
) -> dict[str, Attrs]:
    """The traits of those whom the sources' tables speak for: the patients that are `found`, and any that they name."""
    traits: dict[str, Attrs] = {}
    for root, options in sources:
        named = options.participants and source_path(options.participants, anonymous=options.anonymous)
        if not (named or (root.is_dir() and (root / _PARTICIPANTS).exists())):
            continue
        below = {
            entry.patient for entry in found if isinstance(entry, Entry) and entry.signal.is_relative_to(root)
        }
        # Another data set's patient may have a label that this one's table has too.
        patients = {*below, *stored, *(entry.patient for entry in found)} if named else below
        try:
            rows = read_participants(named or root / _PARTICIPANTS, patients, options.encoding)
        except InputError as error:
            if named:
                raise
            warn(f"The patients' traits were not read. {error}")
            continue
        if lacking := sorted(below - rows.keys()):
            warn(f"{named or root / _PARTICIPANTS} has no row for these patients: {listing(lacking, 30)}.")
        traits = {patient: {} for patient in lacking} | traits | rows
    return traits


def _rows(options: IngestOptions) -> tuple[tuple[float, ...], ...] | None:
    if options.affine is None:
        return None
    matrix = read_matrix(Path(options.affine)) if isinstance(options.affine, str) else options.affine
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or not np.allclose(matrix[3], [0, 0, 0, 1]):
        raise InputError(f"affine must be a 4 × 4 matrix whose last row is 0 0 0 1; got {matrix.tolist()}.")
    return tuple(map(tuple, matrix.tolist()))


def _in_data_set(root: Path, options: IngestOptions, cohort: Location) -> list[Entry | Unusable]:
    if options.electrodes or options.events:
        raise InputError(
            f"{root} is a folder, read as BIDS; --electrodes and --events are for one recording."
        )
    if options.session != "1":
        warn(f"--session has no effect: {root} is read as BIDS, whose files name their sessions.")
    chosen = (*(options.patients or ()), options.patient)
    labels = list(dict.fromkeys(label.removeprefix("sub-") for label in chosen if label))
    return find_entries(
        root,
        patients=labels,
        tasks=options.task,
        space=options.space,
        prefer=options.prefer,
        with_derivatives=options.affine is None,
        cohort=cohort,
    )


def _single(path: Path, options: IngestOptions) -> Entry | Unusable:
    labels = [options.patient] if options.patient else list(options.patients or ())
    if len(labels) != 1:
        check_present(path)
        raise InputError(
            f"{path} is one recording. Say whose with --patient, and give its --electrodes table."
        )
    patient, session, tasks = labels[0].removeprefix("sub-"), options.session, list(options.task or ())
    if options.patient and options.patients:
        warn(
            f"patients ({listing(options.patients)}) has no effect: {path} is one recording, of patient {patient}."
        )
    if len(tasks) > 1:
        raise InputError(f"{path} is one recording, and has one task; got {tasks}.")
    for label in (patient, session):
        path_name("sub", label)  # Refuses a label that cannot be stored, before anything is read.
    try:
        check_present(path)
    except InputError as error:
        return Unusable(patient, session, "".join(tasks), str(error))
    is_placed = bool(options.electrodes) or options.affine is not None
    entry = entry_beside(path, patient, session, None if options.electrodes else options.space, not is_placed)
    if options.electrodes:
        table = source_path(options.electrodes, anonymous=options.anonymous)
        system = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
        described = (system,) if options.space is None and system != table and system.exists() else ()
        default = COMMON_SPACE if options.affine is None else "Other"
        entry = replace(
            entry, electrodes=table, coordinate_sidecars=described, space=options.space, default_space=default
        )
        entry = replace(
            entry, electrode_sidecars=_sidecar_of(table), raw_electrodes=None, names_electrodes=True
        )
    if options.events:
        events = source_path(options.events, anonymous=options.anonymous)
        entry = replace(entry, events=events, event_sidecars=_sidecar_of(events))
    return replace(entry, task="".join(tasks) or entry.task)


def _sidecar_of(table: Path) -> tuple[Path, ...]:
    sidecar = table.with_suffix(".json") if table.suffix.lower() == ".tsv" else None
    return (sidecar,) if sidecar and sidecar.exists() else ()
