"""Cutting a recording around events: which trials are whole, and reading them in few requests."""

from collections.abc import Iterator

import numpy as np

from ecogscale.errors import StoreError
from ecogscale.kernels.gaps import overlaps
from ecogscale.store.session import Session
from ecogscale.store.signal import Signal, chunk_and_shard


def to_samples(seconds: np.ndarray | float, sfreq: float) -> np.ndarray:
    return np.floor(np.asarray(seconds, dtype=float) * sfreq + 0.5 + 1e-9).astype(np.int64)


def whole_epochs(session: Session, starts: np.ndarray, length: int) -> tuple[np.ndarray, list[str]]:
    """Which spans of `length` samples touch neither an edge nor a gap, and a count of those that do."""
    edge = (starts < 0) | (starts + length > session.signal.shape[1])
    gaps = np.reshape(session.gaps, (-1, 2)) * session.sfreq
    gap = ~edge & (overlaps(gaps + np.array([1e-6, -1e-6]), starts, starts + length) > 0)
    notes = [
        f"dropped {lost.sum()} of {len(starts)} trials that touch {what}"
        for lost, what in ((edge, "an end of the recording"), (gap, "a gap"))
        if lost.any()
    ]
    return ~(edge | gap), notes


def read_batches(
    signal: Signal, rows: np.ndarray, starts: np.ndarray, length: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of `rows` that hold several epochs each, with where each begins. `starts` must be in order."""
    chunk, shard = chunk_and_shard(signal.shape)
    first = 0
    for i, start in enumerate(starts):
        following = starts[i + 1] if i + 1 < len(starts) else np.inf
        if following - start > length + chunk // 2 or following - starts[first] > shard:
            block = signal.read(int(starts[first]), int(start) + length)[rows]
            yield block, starts[first : i + 1] - starts[first]
            first = i + 1


def read_epochs(signal: Signal, rows: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Epochs as (trial, channel, time), in the order of `starts`."""
    order, out, done = (
        np.argsort(starts, kind="stable"),
        np.empty((len(starts), len(rows), length), np.float32),
        0,
    )
    for block, offsets in read_batches(signal, rows, starts[order], length):
        for offset in offsets:
            out[order[done]] = block[:, offset : offset + length]
            done += 1
    check_finite(out)
    return out


def check_finite(values: np.ndarray) -> None:
    if not np.isfinite(values.sum()):
        raise StoreError(
            "A trial holds missing samples that its recording does not list. Save the cohort again."
        )
