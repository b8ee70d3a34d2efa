"""Where a cohort's recordings lie, and how they are written and read back."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd

from ecogscale.each import Tidied
from ecogscale.errors import DamagedError, ExistsError, InputError, StoreError
from ecogscale.kernels.gaps import merged, missing_runs
from ecogscale.kernels.moments import Moments, channel_moments, clipped_samples, combine, plateaus
from ecogscale.needs import confirm_locks
from ecogscale.schema import XYZ
from ecogscale.store import guard, publish
from ecogscale.store.arrays import StoredArray, array_metadata, write_small
from ecogscale.store.documents import Document, read_document
from ecogscale.store.location import Location
from ecogscale.store.session import Session, column_values
from ecogscale.store.signal import StoredSignal, chunk_and_shard, over_blocks
from ecogscale.store.tables import decode_table, encode_table
from ecogscale.store.writers import writer_of
from ecogscale.tasks import Failure, task

_FIELDS = (
    "patient",
    "session",
    "task",
    "sfreq",
    "reference",
    "space",
    "line_freq",
    "units",
    "band",
    "origin",
)
_LONGEST_NAME = 180  # leaves room for a draft's suffix within the usual 255 bytes
_NEAR_GAPS = 0.05  # seconds: gaps this close are listed as one

Missing = list[tuple[np.ndarray, np.ndarray]]  # rows, and the samples that they lack
Review = Callable[[list[Session]], list[Session]]
Supersedes = Callable[[Session], bool]
Label = tuple[str, str]  # patient and session


def path_name(prefix: str, label: str) -> str:
    """A label as one harmless path component, whatever characters it has."""
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise InputError(f"A patient or session label must be printable text, such as '01'; got {label!r}.")
    name = f"{prefix}-{quote(label, safe='').replace('.', '%2E')}"
    if len(name) > _LONGEST_NAME:
        raise InputError(f"The label {label[:40]!r}… is too long. Choose a shorter one.")
    return name


def label_in(name: str) -> str:
    """The inverse of `path_name`."""
    return unquote(name.partition("-")[2])


def patient_place(root: Location, patient: str) -> Location:
    return root / path_name("sub", patient)


def session_place(root: Location, patient: str, session: str) -> Location:
    return patient_place(root, patient) / path_name("ses", session)


def read_session(target: Location) -> Session | None:
    found = publish.find(target)
    if found is None:
        if publish.has_lost_marker(target):
            raise DamagedError(
                f"{target} has lost its {publish.MARKER}. Restore that file, or ingest the recording again."
            )
        return None
    place, document = found
    try:
        record = document["attributes"]
        signal = StoredArray(place / "signal", document["consolidated_metadata"]["metadata"]["signal"])
        return Session(
            **{name: record[name] for name in _FIELDS},
            signal=StoredSignal(signal),
            channels=decode_table(record["channels"]),
            events=partial(_read_events, place),
            gaps=tuple(map(tuple, record["gaps"])),
            notes=tuple(record["notes"]),
            steps=tuple(record["steps"]),
            written_by=writer_of(record),
            stored_at=target,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedError(f"{place} is damaged: it lacks {error}. Remove it and add it again.") from error


def _read_events(place: Location) -> pd.DataFrame:
    document = read_document(place / "events")
    if document is None:
        raise DamagedError(f"{place} has lost its events. Open the cohort again, or add the recording again.")
    return decode_table(document["attributes"]["table"])


def recording_places(root: Location, patient: str | None = None) -> dict[Label, Location]:
    """Each place that may hold a recording, found without opening any."""
    names = publish.published_names(root) if patient is None else [path_name("sub", patient)]
    return {
        (label_in(folder), label_in(name)): root / folder / name
        for folder in names
        if folder.startswith("sub-")
        for name in publish.published_names(root / folder)
        if name.startswith("ses-")
    }


@dataclass(frozen=True)
class Survey:
    """A cohort's complete recordings by patient, in order, and why each of the others cannot be opened."""

    patients: dict[str, list[Session]]
    damaged: dict[Label, str]

    @property
    def sessions(self) -> list[Session]:
        return [session for own in self.patients.values() for session in own]

    @property
    def labels(self) -> set[Label]:
        return {session.label for session in self.sessions} | set(self.damaged)

    def of(self, patient: str) -> list[Session]:
        return self.patients.get(patient, [])


def survey(root: Location, patient: str | None = None) -> Survey:
    found = Survey({}, {})
    for label, place in sorted(recording_places(root, patient).items()):
        try:
            session = read_session(place)
        except DamagedError as error:
            found.damaged[label] = str(error)
        else:
            if session and patient in (None, session.patient):
                found.patients.setdefault(session.patient, []).append(session)
    return found


def stored_shape(root: Location, patient: str, session: str) -> tuple[int, int]:
    """The size of a recording whose own metadata is lost, from its signal's."""
    place = session_place(root, patient, session)
    try:
        n_channels, n_samples = (read_document(place / "signal") or {})["shape"]
    except (DamagedError, KeyError) as error:
        raise DamagedError(
            f"{place} has lost all its metadata, so it is not known whether the source still holds as much. "
            "Restore it, or delete it (ecogscale remove) to have it read again."
        ) from error
    return n_channels, n_samples


def relabel_origin(root: Location, session: Session) -> None:
    """Record where a stored recording's files now are. All else stays, so nothing that rests on it is redone."""
    place, document = publish.open_group(session_place(root, *session.label), "recording")
    record = document["attributes"] | {"origin": session.origin, "written_by": session.written_by}
    if record != document["attributes"]:
        confirm_locks()
        publish.write_group(place, record, document["consolidated_metadata"]["metadata"])


def write_sessions(
    root: Location,
    sessions: Sequence[Session],
    *,
    overwrite: bool = False,
    review: Review | None = None,
    supersedes: Supersedes | None = None,
) -> Tidied:
    """A task for `for_each` that stores recordings, and gives the stored sessions.

    Each channel's moments are taken as its shards are written. `review` sees the sessions with those,
    all at once and before any is visible, and returns the ones to keep. `supersedes` can read each of
    those in full, and says whether it is to be published.
    """
    arrays, parts = [], []
    for session in sessions:
        target = session_place(root, session.patient, session.session)
        check_free(root, session, overwrite)
        n_channels = session.signal.shape[0]
        chunk, shard = chunk_and_shard(session.signal.shape)
        metadata = array_metadata(
            session.signal.shape,
            np.float32,
            ("channel", "time"),
            shard=(n_channels, shard),
            chunk=(n_channels, chunk),
            attributes={
                "units": session.units,
                "coordinates": "x y z region good",
                "write_id": uuid.uuid4().hex,
            },
        )
        arrays.append(StoredArray(publish.begin_draft(target) / "signal", metadata))
        parts.append(over_blocks("write", session.signal, partial(_write_block, arrays[-1])))
    drafts = [replace(s, signal=StoredSignal(array)) for s, array in zip(sessions, arrays, strict=True)]
    publish_all = partial(_publish_all, root, drafts, arrays, overwrite, review, supersedes)
    targets = {
        array.place.parent: session_place(root, *s.label) for s, array in zip(sessions, arrays, strict=True)
    }
    return Tidied(task("publish", publish_all, parts), partial(_abandon_all, targets))


def confirmed(outcome: list[Session] | Failure) -> list[Session] | Failure:
    """What `write_sessions` gave, unless the client cannot find what a worker says that it stored."""
    for session in () if isinstance(outcome, Failure) else outcome:
        if session.stored_at and publish.find(session.stored_at) is None:
            return Failure(
                f"{session.stored_at} was written, but is gone. Find what else deletes there, and run again.",
                StoreError,
            )
    return outcome


def _abandon_all(targets: dict[Location, Location]) -> None:
    for draft, target in targets.items():
        publish.abandon(draft, target)


def check_free(root: Location, session: Session, overwrite: bool) -> None:
    target = session_place(root, *session.label)
    try:
        present = read_session(target)
    except DamagedError:
        if overwrite:
            return
        raise
    if present and (present.patient, present.session) != (session.patient, session.session):
        raise ExistsError(
            f"{target} holds {present.title}, and this disk ignores case. Choose another label."
        )
    if present and not overwrite:
        raise ExistsError(
            f"{target.parent.parent} already holds {session.title}. Choose another session label, or replace "
            "it with overwrite (--overwrite)."
        )
    if present:
        guard.check_recording_writer(target, present.written_by, session.written_by)


class _Written(NamedTuple):
    moments: Moments
    plateaus: np.ndarray
    missing: Missing


def _write_block(array: StoredArray, index: int, block: np.ndarray) -> _Written:
    moments, missing = channel_moments(block), []
    if (moments.count < block.shape[1]).any():
        block = np.where(np.isfinite(block), block, np.float32(np.nan))
        missing = [(rows, gaps + index * array.shard[1]) for rows, gaps in missing_runs(block)]
    array.write_shard((0, index), block)
    return _Written(moments, plateaus(np.ascontiguousarray(block)), missing)


def _measured(session: Session, blocks: list[_Written]) -> Session:
    moments = combine([block.moments for block in blocks])
    clipped = clipped_samples([block.plateaus for block in blocks]) / np.maximum(moments.count, 1)
    return with_quality(replace(session, channels=session.channels.assign(clipped=clipped)), moments)


def _with_gaps(session: Session, missing: Missing) -> Session:
    """List the gaps, so that the trials which touch them are known before any signal is read."""
    gaps = np.vstack([np.empty((0, 2)), *(gaps for rows, gaps in missing if session.good[rows].any())])
    return replace(session, gaps=tuple(map(tuple, merged(gaps / session.sfreq, _NEAR_GAPS).tolist())))


def with_quality(session: Session, moments: Moments) -> Session:
    """Record each channel's spread and kurtosis, and mark those that carry no signal."""
    session = replace(session, channels=session.channels.assign(std=moments.std, kurtosis=moments.kurtosis))
    fullest = moments.count[session.good].max(initial=1)
    session = session.marking(moments.count < fullest / 2, "mostly missing")
    return session.marking(moments.sum2 <= 0, "flat")


def _publish_all(
    root: Location,
    sessions: list[Session],
    arrays: list[StoredArray],
    overwrite: bool,
    review: Review | None,
    supersedes: Supersedes | None,
    parts: list[list[_Written]],
) -> list[Session]:
    written = dict(zip((session.label for session in sessions), zip(arrays, parts, strict=True), strict=True))
    sessions = [_measured(session, blocks) for session, blocks in zip(sessions, parts, strict=True)]
    stored = []
    for session in review(sessions) if review else sessions:
        array, blocks = written[session.label]
        session = _with_gaps(session, [gaps for block in blocks for gaps in block.missing])
        if published := _publish(root, session, array, overwrite, supersedes):
            stored.append(published)
    return stored


def _publish(
    root: Location, session: Session, signal: StoredArray, overwrite: bool, supersedes: Supersedes | None
) -> Session | None:
    draft, target = signal.place.parent, session_place(root, session.patient, session.session)
    stored = replace(
        session,
        signal=StoredSignal(replace(signal, place=target / "signal")),
        events=partial(_read_events, target),
        stored_at=target,
    )
    damaged = _is_damaged(target)
    if not damaged and publish.holds(target, {"signal": signal.metadata}):
        return stored
    try:
        arrays = {"signal": signal.finish()}
        if supersedes and not supersedes(session):
            return None
        _describe(draft, session, arrays)
        publish.write_group(target.parent, {})
        if (
            damaged and overwrite and _is_damaged(target)
        ):  # Only a group that says what it is can be replaced.
            publish.write_group(target, publish.stamp("recording"))
        publish.publish(draft, target, "recording", overwrite)
    except publish.SIGNS_OF_A_RIVAL:
        if not publish.holds(
            target, {"signal": signal.metadata}
        ):  # Another worker may have had the same task.
            raise
    return stored


def _describe(draft: Location, session: Session, arrays: dict[str, Document]) -> None:
    # Copies of these columns, so that plain xarray finds them as coordinates.
    for column in ("name", *XYZ, "region", "good"):
        name = "channel" if column == "name" else column
        arrays[name] = write_small(draft / name, column_values(session.channels[column]), ["channel"])
    publish.write_group(draft / "events", {"table": encode_table(session.events())})
    record = {name: getattr(session, name) for name in (*_FIELDS, "gaps", "notes", "steps", "written_by")}
    record["channels"] = encode_table(session.channels)
    publish.write_group(draft, publish.stamp("recording") | record, arrays)


def _is_damaged(target: Location) -> bool:
    try:
        read_session(target)
    except DamagedError:
        return True
    return False


def remove_sessions(root: Location, patient: str, session: str | None = None) -> None:
    """Delete one recording, or all of a patient's with any drafts that a crash left."""
    folder = patient_place(root, patient)
    for name in publish.published_names(folder) if session is None else [path_name("ses", session)]:
        publish.withdraw(folder / name)
    if not publish.published_names(folder):
        folder.remove()
