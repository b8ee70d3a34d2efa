"""A signal that can be read in spans of time, by whichever worker needs it.

Stored recordings, files, filters and simulations all take this form, and wrap one another. A task is
given the signal itself, which is small, and reads its own span with whatever margin it needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from ecogscale.store.arrays import CHUNK_BYTES, SHARD_BYTES, StoredArray
from ecogscale.tasks import block_tasks, chunk_sizes, lazy_array, spans, task, tree

_Part = TypeVar("_Part")
# Blocks in one task. A scheduler could not hand out stored ones singly as fast as a hundred workers read them.
_STORED_BLOCKS, _MOST_BLOCKS = 8, 32
_ENOUGH_TASKS = 256  # of one recording, beyond which each takes several blocks


class Signal(Protocol):
    @property
    def shape(self) -> tuple[int, int]:
        """Channels and samples."""

    def read(self, start: int, stop: int) -> np.ndarray:
        """A new float32 (channel, time) array, with NaN in gaps."""


@dataclass(frozen=True)
class StoredSignal:
    array: StoredArray

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.array.read(slice(None), slice(start, stop))


@dataclass(frozen=True)
class ArraySignal:
    """A user's NumPy or Dask array."""

    values: np.ndarray | da.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.array(self.values[:, start:stop], dtype=np.float32, order="C")


@dataclass(frozen=True)
class Excerpt:
    source: Signal
    start: int
    stop: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], self.stop - self.start

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.source.read(self.start + start, self.start + stop)


def chunk_and_shard(shape: tuple[int, int]) -> tuple[int, int]:
    """Samples in one compressed chunk and in one shard. Both hold every channel."""
    n_channels, n_samples = shape
    chunk = min(n_samples, max(256, CHUNK_BYTES // (4 * n_channels) // 256 * 256))
    return chunk, chunk * min(SHARD_BYTES // CHUNK_BYTES, -(-n_samples // chunk))


def blocks(signal: Signal) -> list[slice]:
    """The spans that tasks work on: the shards that the signal has, or would have when stored."""
    return spans(signal.shape[1], chunk_and_shard(signal.shape)[1])


def reduce_blocks(
    label: str,
    signal: Signal,
    function: Callable[[int, np.ndarray], _Part],
    combine: Callable[[list[_Part]], _Part],
) -> Delayed:
    """``function(index, block)`` of every block, combined in order and a few at a time."""
    if isinstance(signal, ArraySignal):  # Its values are in the graph, so each task takes only its part.
        parts = enumerate(block_tasks(as_dask(signal)).ravel())
        return tree(
            "combine", combine, [task(label, partial(function, index), part) for index, part in parts]
        )
    count = -(-signal.shape[1] // chunk_and_shard(signal.shape)[1])
    step = max(
        _STORED_BLOCKS if isinstance(signal, StoredSignal) else 1, min(count // _ENOUGH_TASKS, _MOST_BLOCKS)
    )
    reduce = partial(_reduce, function, combine, signal)
    return tree("combine", combine, [task(label, partial(reduce, span)) for span in spans(count, step)])


def _reduce(
    function: Callable[[int, np.ndarray], _Part],
    combine: Callable[[list[_Part]], _Part],
    signal: Signal,
    indices: slice,
) -> _Part:
    size = chunk_and_shard(signal.shape)[1]
    parts = [
        function(index, signal.read(index * size, min((index + 1) * size, signal.shape[1])))
        for index in range(indices.start, indices.stop)
    ]
    return combine(parts)


def _read_block(signal: Signal, _channels: slice, span: slice) -> np.ndarray:
    return signal.read(span.start, span.stop)


def as_dask(signal: Signal) -> da.Array:
    chunks = ((signal.shape[0],), chunk_sizes(signal.shape[1], chunk_and_shard(signal.shape)[1]))
    if not isinstance(signal, ArraySignal):
        return lazy_array("read", partial(_read_block, signal), chunks, np.float32)
    if isinstance(signal.values, da.Array):
        return signal.values.astype(np.float32).rechunk(chunks)
    return da.from_array(signal.values, chunks, name=False).astype(np.float32)


def read_around(signal: Signal, start: int, stop: int, margin: int) -> tuple[np.ndarray, int]:
    """A span with up to `margin` samples on each side, and the sample at which it begins."""
    first = max(0, start - margin)
    return signal.read(first, min(signal.shape[1], stop + margin)), first
