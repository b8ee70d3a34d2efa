"""Samples that lie uncompressed in a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError
from ecogscale.readers.remote.ranges import read_values
from ecogscale.store.signal import Signal
from ecogscale.tasks import spans

# A transposition is fast only within the cache.
_LEAST_INSTANTS, _CACHED_VALUES = 512, 1 << 15


@dataclass(frozen=True, eq=False)
class BinarySignal:
    """Samples in one flat file, interleaved or one channel after another."""

    path: Path
    dtype: str
    shape: tuple[int, int]
    gain: np.ndarray
    interleaved: bool = True
    offset: int = 0  # bytes before the first sample
    padding: int = 0  # bytes after each instant if interleaved, and otherwise after each channel
    zero: int = 0  # the stored value that means no voltage

    def _values(self, offset: int, count: int) -> np.ndarray:
        values = read_values(self.path, self.dtype, count, self.offset + offset)
        return values - np.float32(self.zero) if self.zero else values

    def read(self, start: int, stop: int) -> np.ndarray:
        (n, length), out = self.shape, np.empty((self.shape[0], stop - start), np.float32)
        size = np.dtype(self.dtype).itemsize
        if self.interleaved:
            width, gain = n + self.padding // size, self.gain[:, None]
            values = self._values(start * width * size, (stop - start) * width).reshape(-1, width)
            for span in spans(stop - start, max(_LEAST_INSTANTS, _CACHED_VALUES // width)):
                out[:, span] = values[span, :n].T * gain
        else:
            for row in range(n):
                offset = row * (length * size + self.padding) + start * size
                out[row] = self._values(offset, stop - start) * self.gain[row]
        return out


class Joined:
    """Signals with the same channels, end to end."""

    def __init__(self, parts: Sequence[Signal]) -> None:
        self.parts = parts
        self.edges = np.cumsum([0, *(part.shape[1] for part in parts)])

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], int(self.edges[-1])

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((self.shape[0], stop - start), np.float32)
        for number in np.flatnonzero((self.edges[:-1] < stop) & (self.edges[1:] > start)).tolist():
            first, end = self.edges[number : number + 2].tolist()
            low, high = max(start, first), min(stop, end)
            out[:, low - start : high - start] = self.parts[number].read(low - first, high - first)
        return out


def samples_to_read(data: Path, present: int, promised: int, notes: list[str], *, ragged: bool) -> int:
    """Settle a header's length, 0 if it gives none, with the file's, which is `ragged` if it ends within an instant."""
    if present <= 0:
        raise InputError(f"{data} ends before its first sample. Copy or export it again.")
    if 0 < promised < present:
        notes.append(
            f"the file holds {present - promised} samples more than its header says; they were left out"
        )
    elif promised > present:
        notes.append(f"the file is cut short: {present} of its {promised} samples were read")
    elif ragged and not promised:
        notes.append(f"the file is cut short: its {present} whole samples were read")
    return min(present, promised or present)
