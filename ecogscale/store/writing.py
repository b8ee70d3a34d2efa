"""Writing recordings: their blocks, what is measured on the way, and their publishing."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ecogscale.each import Tidied
from ecogscale.errors import DamagedError, ExistsError, StoreError
from ecogscale.kernels.gaps import merged, missing_runs
from ecogscale.kernels.moments import (
    Moments,
    channel_moments,
    clipped_samples,
    combine,
    highest_plateaus,
    plateaus,
)
from ecogscale.schema import XYZ, Attrs
from ecogscale.store import guard, publish
from ecogscale.store.arrays import StoredArray, array_metadata, write_small
from ecogscale.store.documents import Document
from ecogscale.store.linked import CHECKSUMS, LinkedSignal, checksums_of, with_plain_gaps
from ecogscale.store.location import Location
from ecogscale.store.recordings import read_events, read_session, record_of, session_place
from ecogscale.store.session import Session, column_values
from ecogscale.store.signal import StoredSignal, chunk_and_shard, reduce_blocks
from ecogscale.store.tables import encode_table
from ecogscale.tasks import Failure, task

_NEAR_GAPS = 0.05  # seconds: gaps this close are listed as one
_STORED_SAMPLE_BYTES = 3.2  # Recorded signal hardly compresses beyond that.

Missing = list[tuple[np.ndarray, np.ndarray]]  # rows, and the samples that they lack
Review = Callable[[list[Session]], list[Session]]
Supersedes = Callable[[Session], bool]
_Signal = StoredSignal | LinkedSignal


def stored_bytes(session: Session) -> int:
    """About what its copy takes."""
    n_channels, n_samples = session.signal.shape
    return round(_STORED_SAMPLE_BYTES * n_channels * n_samples)


def write_sessions(
    root: Location,
    sessions: Sequence[Session],
    *,
    overwrite: bool = False,
    review: Review | None = None,
    supersedes: Supersedes | None = None,
    source: Attrs | None = None,
) -> Tidied:
    """A task for `for_each` that stores recordings, and gives the stored sessions.

    Each channel's moments are taken as its shards are written. `review` sees the sessions with those,
    all at once and before any is visible, and returns the ones to keep. `supersedes` can read each of
    those in full, and says whether it is to be published. With the `source` of one recording, as a `LinkedSignal`
    has it, the samples are measured and not copied.
    """
    signals, parts, targets = [], [], {}
    for session in sessions:
        check_free(root, session, overwrite)
        draft = publish.begin_draft(target := session_place(root, *session.label))
        targets[draft] = target
        signals.append(_linked(draft, session, source) if source else _copied(draft, session))
        parts.append(reduce_blocks("write", session.signal, partial(_write_block, signals[-1]), _together))
    drafts = [replace(session, signal=signal) for session, signal in zip(sessions, signals, strict=True)]
    publish_all = partial(_publish_all, root, drafts, signals, overwrite, review, supersedes)
    return Tidied(task("publish", publish_all, parts), partial(_abandon_all, targets))


def _copied(draft: Location, session: Session) -> StoredSignal:
    n_channels, (chunk, shard) = session.signal.shape[0], chunk_and_shard(session.signal.shape)
    metadata = array_metadata(
        session.signal.shape,
        np.float32,
        ("channel", "time"),
        shard=(n_channels, shard),
        chunk=(n_channels, chunk),
        attributes={"units": session.units, "coordinates": "x y z region good", "write_id": uuid.uuid4().hex},
    )
    return StoredSignal(StoredArray(draft / "signal", metadata))


def _linked(draft: Location, session: Session, source: Attrs) -> LinkedSignal:
    shape, chunk = list(map(int, session.signal.shape)), int(chunk_and_shard(session.signal.shape)[0])
    attributes = {"write_id": uuid.uuid4().hex}
    metadata = array_metadata([math.ceil(shape[1] / chunk)], np.uint32, ["chunk"], attributes=attributes)
    return LinkedSignal(StoredArray(draft / CHECKSUMS, metadata), source | {"shape": shape, "chunk": chunk})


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
    checksums: np.ndarray  # of a signal that is not copied


def _write_block(signal: _Signal, index: int, block: np.ndarray) -> _Written:
    moments, missing, checksums = channel_moments(block), [], np.empty(0, np.uint32)
    chunk, shard = chunk_and_shard(signal.shape)
    if (moments.count < block.shape[1]).any():
        block = with_plain_gaps(block)
        missing = [(rows, gaps + index * shard) for rows, gaps in missing_runs(block)]
    if isinstance(signal, LinkedSignal):
        checksums = checksums_of(block, chunk)
    else:
        signal.array.write_shard((0, index), block)
    return _Written(moments, plateaus(np.ascontiguousarray(block)), missing, checksums)


def _together(blocks: list[_Written]) -> _Written:
    return _Written(
        combine([block.moments for block in blocks]),
        highest_plateaus([block.plateaus for block in blocks]),
        [gaps for block in blocks for gaps in block.missing],
        np.concatenate([block.checksums for block in blocks]),
    )


def _measured(session: Session, whole: _Written) -> Session:
    clipped = clipped_samples([whole.plateaus]) / np.maximum(whole.moments.count, 1)
    return with_quality(replace(session, channels=session.channels.assign(clipped=clipped)), whole.moments)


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
    signals: list[_Signal],
    overwrite: bool,
    review: Review | None,
    supersedes: Supersedes | None,
    parts: list[_Written],
) -> list[Session]:
    written = dict(
        zip((session.label for session in sessions), zip(signals, parts, strict=True), strict=True)
    )
    sessions = [_measured(session, whole) for session, whole in zip(sessions, parts, strict=True)]
    stored = []
    for session in review(sessions) if review else sessions:
        signal, whole = written[session.label]
        session = _with_gaps(session, whole.missing)
        if published := _publish(root, session, signal, whole.checksums, overwrite, supersedes):
            stored.append(published)
    return stored


def _publish(
    root: Location,
    session: Session,
    signal: _Signal,
    checksums: np.ndarray,
    overwrite: bool,
    supersedes: Supersedes | None,
) -> Session | None:
    array, target = signal.array, session_place(root, *session.label)
    draft, name = array.place.parent, array.place.name
    stored = replace(
        session,
        signal=replace(signal, array=replace(array, place=target / name)),
        events=partial(read_events, target),
        stored_at=target,
        edit="",
        events_id=session.events_key,
        events_edit="",
    )
    if publish.holds(target, {name: array.metadata}):
        return stored
    try:
        if isinstance(signal, LinkedSignal):
            array.write_shard((0,), checksums)
        arrays = {name: array.finish()}
        if supersedes and not supersedes(session):
            return None
        _describe(draft, session, arrays)
        publish.write_group(target.parent, {})
        if overwrite and _is_damaged(target):  # Only a group that says what it is can be replaced.
            publish.write_group(target, publish.stamp("recording"))
        publish.publish(draft, target, "recording", overwrite)
    except publish.SIGNS_OF_A_RIVAL:
        if not publish.holds(target, {name: array.metadata}):  # Another worker may have had the same task.
            raise
    return stored


def _describe(draft: Location, session: Session, arrays: dict[str, Document]) -> None:
    # Copies of these columns, so that plain xarray finds them as coordinates.
    for column in ("name", *XYZ, "region", "good"):
        name = "channel" if column == "name" else column
        arrays[name] = write_small(draft / name, column_values(session.channels[column]), ["channel"])
    publish.write_group(draft / "events", {"table": encode_table(session.events())})
    publish.write_group(draft, publish.stamp("recording") | record_of(session), arrays)


def _is_damaged(target: Location) -> bool:
    try:
        read_session(target)
    except DamagedError:
        return True
    return False
