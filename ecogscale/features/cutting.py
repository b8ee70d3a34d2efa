"""Reading the trials that have been planned, in few requests."""

from collections.abc import Iterator

import numpy as np

from ecogscale.errors import StoreError
from ecogscale.store.signal import Signal, chunk_and_shard

HELD_BYTES = 1 << 29  # of one patient's trials. More than this are read again for each pass over them.


def checked_whole(trials: np.ndarray) -> np.ndarray:
    if not np.isfinite(trials.sum()):
        raise StoreError(
            "A trial holds missing samples that its recording does not list. Save the cohort again."
        )
    return trials


def read_batches(
    signal: Signal, rows: np.ndarray, starts: np.ndarray, length: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The stretches of `rows` that epochs cover, with where each begins in them. `starts` must be in order."""
    chunk, shard = chunk_and_shard(signal.shape)
    first = 0
    for i, start in enumerate(starts):
        following = starts[i + 1] if i + 1 < len(starts) else np.inf
        if following - start > length + chunk // 2 or following - starts[first] > 2 * shard:
            block = signal.read(int(starts[first]), int(start) + length)
            offsets = starts[first : i + 1] - starts[first]
            for run in np.split(offsets, 1 + np.flatnonzero(np.diff(offsets) > length)):
                yield block[rows, run[0] : run[-1] + length], run - run[0]
            first = i + 1


def read_epochs(signal: Signal, rows: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Epochs as (trial, channel, time), in the order of `starts`."""
    order = np.argsort(starts, kind="stable")
    out = np.empty((len(starts), len(rows), length), np.float32)
    done = 0
    for block, offsets in read_batches(signal, rows, starts[order], length):
        for offset in offsets:
            out[order[done]] = block[:, offset : offset + length]
            done += 1
    return checked_whole(out)
