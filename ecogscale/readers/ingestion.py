"""From a BIDS data set or a single recording into a cohort."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ecogscale.errors import InputError, check_choice
from ecogscale.readers.bids import Unusable, entry_beside, find_entries
from ecogscale.readers.electrodes import MILLIMETRES
from ecogscale.readers.entry import Entry, Options, open_entry
from ecogscale.readers.units import implausible_scale, volts_per
from ecogscale.schema import COMMON_SPACE, REFERENCES
from ecogscale.store import publish
from ecogscale.store.cohort import Cohort, root_of, sessions_of
from ecogscale.store.location import Location, PathLike
from ecogscale.store.outcomes import Outcome, report
from ecogscale.store.recordings import path_name, remove_sessions, write_sessions
from ecogscale.store.session import Session
from ecogscale.store.text import check_file
from ecogscale.tasks import Failure, compute, guarded, task

_MOST_CLIPPED = 0.01  # of a channel's samples


def ingest(
    source: PathLike,
    cohort: PathLike,
    *,
    patient: str | None = None,
    session: str = "1",
    electrodes: PathLike | None = None,
    events: PathLike | None = None,
    patients: Iterable[str] | None = None,
    exclude: Iterable[str] = (),
    task: str | Iterable[str] | None = None,
    space: str | None = None,
    affine: ArrayLike | None = None,
    coordinate_units: str | None = None,
    units: str | None = None,
    reference: str | None = None,
    prefer: str = "referential",
    encoding: str | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
) -> pd.DataFrame:
    """Read recordings into a cohort, which is made if it does not exist.

    Only what is new or has changed is read. A recording that cannot be read does not stop the others:
    it is warned about, and has the status ``"failed"`` in the table returned.

    Parameters
    ----------
    source
        The root of a BIDS-iEEG data set, or one recording.
    cohort
        A path or an fsspec URL.
    patient, session, electrodes, events
        For one recording: its labels, its electrode table (name, x, y, z) and its event table.
    patients, exclude, task
        For BIDS: read only these patients, not those, and only these tasks. For one recording, `task` is its
        label.
    space
        For BIDS: which electrode table to read; by default the nearest to MNI152. For one recording: the
        space of its table; by default MNI152.
    affine
        A 4 × 4 matrix from one patient's native millimetres to MNI152.
    coordinate_units, units, reference
        The true unit of positions (m, cm, mm), unit of the signal (uV, mV, V) and montage
        (referential, average, bipolar), where the files are wrong or silent.
    prefer
        Which copy to read of a recording that comes as both ``"referential"`` and ``"bipolar"``.
    encoding
        The code page of tables that are not Unicode.
    overwrite
        Read everything again, and replace recordings that came from other files.
    dry_run
        Check headers and tables, and write nothing.

    Returns
    -------
    DataFrame
        ``patient``, ``session``, ``status`` and ``notes`` for each recording. A dry run adds the
        columns of `Cohort.sessions`.
    """
    path, target = Path(source).expanduser().absolute(), Location.of(cohort)
    check_file(path)
    check_choice("prefer", prefer, ("referential", "bipolar"))
    options = _options(units, coordinate_units, reference, affine, encoding)
    tasks = [task] if isinstance(task, str) else list(task or ())
    found: list[Entry | Unusable]
    if path.is_dir() and path.suffix.lower() != ".mefd":
        if electrodes or events:
            raise InputError(
                f"{path} is a folder, read as BIDS; --electrodes and --events are for one recording."
            )
        chosen = [patients] if isinstance(patients, str) else [*(patients or ()), *filter(None, [patient])]
        labels = list(dict.fromkeys(label.removeprefix("sub-") for label in chosen))
        found = find_entries(path, patients=labels, tasks=tasks, space=space, prefer=prefer)
    else:
        found = [_single(path, patient, session, tasks, electrodes, events, space)]
    unwanted = {label.removeprefix("sub-") for label in ([exclude] if isinstance(exclude, str) else exclude)}
    found = [entry for entry in found if entry.patient not in unwanted]
    if affine is not None and len({entry.patient for entry in found}) > 1:
        raise InputError("An affine belongs to one patient. Choose that patient with --patient.")

    stored = sessions_of(Cohort.open(cohort)) if publish.find(target) else None
    if stored is None:
        publish.check_target(target, "cohort", overwrite=False)
    entries = [replace(entry, options=options) for entry in found if isinstance(entry, Entry)]
    outcomes = [
        Outcome(e.patient, e.session, "failed", (e.message,)) for e in found if isinstance(e, Unusable)
    ]
    sessions = _open(entries, {(s.patient, s.session): s for s in stored or ()}, overwrite, outcomes)
    if dry_run:
        outcomes += [Outcome(s.patient, s.session, "to read", s.notes) for s in sessions]
    elif sessions:
        root = root_of(Cohort.create(cohort) if stored is None else Cohort.open(cohort))
        outcomes += _write(root, sessions, stored or [])
    table = report(outcomes)
    if not dry_run:
        return table
    return table.merge(
        Cohort(sessions).sessions.astype({"patient": "str", "session": "str"}), "left", ["patient", "session"]
    )


def _options(
    units: str | None,
    coordinate_units: str | None,
    reference: str | None,
    affine: ArrayLike | None,
    encoding: str | None,
) -> Options:
    if units is not None and volts_per(units) is None:
        raise InputError(f"units must be one of 'V', 'mV', 'uV' and 'nV'; got {units!r}.")
    if coordinate_units is not None:
        check_choice("coordinate_units", coordinate_units, MILLIMETRES)
    if reference is not None:
        check_choice("reference", reference, REFERENCES)
    rows = None
    if affine is not None:
        matrix = np.asarray(affine, float)
        if (
            matrix.shape != (4, 4)
            or not np.isfinite(matrix).all()
            or not np.allclose(matrix[3], [0, 0, 0, 1])
        ):
            raise InputError(
                f"affine must be a 4 × 4 matrix whose last row is 0 0 0 1; got {matrix.tolist()}."
            )
        rows = tuple(map(tuple, matrix.tolist()))
    return Options(units, coordinate_units, reference, rows, encoding)


def _single(
    path: Path,
    patient: str | None,
    session: str,
    tasks: list[str],
    electrodes: PathLike | None,
    events: PathLike | None,
    space: str | None,
) -> Entry:
    if patient is None:
        raise InputError(
            f"{path} is one recording. Say whose with --patient, and give its --electrodes table."
        )
    if len(tasks) > 1:
        raise InputError(f"{path} is one recording, and has one task; got {tasks}.")
    patient = patient.removeprefix("sub-")
    for label in (patient, session):
        path_name("sub", label)  # Refuses a label that cannot be stored, before anything is read.
    entry = entry_beside(path, patient, session, None if electrodes else space)
    if electrodes:
        table = Path(electrodes).expanduser().absolute()
        system = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
        described = (system,) if space is None and system != table and system.exists() else ()
        entry = replace(
            entry, electrodes=table, coordinate_sidecars=described, space=space, default_space=COMMON_SPACE
        )
    return replace(
        entry,
        task="".join(tasks) or entry.task,
        events=Path(events).expanduser().absolute() if events else entry.events,
    )


def _open_if_needed(entry: Entry, known: dict[str, str] | None) -> Session | None:
    if known is not None:
        origin = entry.origin()
        if origin["state"] == known.get("state"):
            return None
        if origin["source"] != known.get("source"):
            raise InputError(
                f"The cohort has this patient and session from a file other than {entry.signal}. Choose another "
                "label, or replace it with --overwrite."
            )
    return open_entry(entry)


def _open(
    entries: list[Entry], stored: Mapping[tuple[str, str], Session], overwrite: bool, outcomes: list[Outcome]
) -> list[Session]:
    work = []
    for entry in entries:
        present = None if overwrite else stored.get((entry.patient, entry.session))
        work.append(
            task("open", partial(guarded, _open_if_needed, entry, present.origin if present else None))
        )
    sessions = []
    for entry, result in zip(entries, compute("reading headers", work), strict=True):
        if isinstance(result, Failure):
            outcomes.append(Outcome(entry.patient, entry.session, "failed", (result.message,)))
        elif result is None:
            outcomes.append(Outcome(entry.patient, entry.session, "unchanged"))
        else:
            sessions.append(result)
    return sessions


def _reviewed(sessions: list[Session]) -> list[Session]:
    [session] = sessions
    session = session.marking(session.channels["clipped"].to_numpy() > _MOST_CLIPPED, "clipped")
    note = implausible_scale(session.channels["std"].to_numpy()[session.good])
    return [session.noting(note) if note else session]


def _write(root: Location, sessions: list[Session], stored: list[Session]) -> list[Outcome]:
    work = [write_sessions(root, [session], overwrite=True, review=_reviewed) for session in sessions]
    outcomes = []
    for session, result in zip(sessions, compute("ingesting", work), strict=True):
        if isinstance(result, Failure):
            outcomes.append(Outcome(session.patient, session.session, "failed", (result.message,)))
            continue
        outcomes.append(Outcome(session.patient, session.session, "written", result[0].notes))
        # A session's label grows when a second recording joins it; the file must not then count twice.
        for old in stored:
            same_file = old.origin.get("source") == session.origin["source"]
            if same_file and old.patient == session.patient and old.session != session.session:
                remove_sessions(root, old.patient, old.session)
                outcomes.append(
                    Outcome(old.patient, old.session, "renamed", (f"it is now {session.session}",))
                )
    return outcomes
