"""A file's signal in volts, with NaN wherever the amplifier was not recording."""

import math
from dataclasses import dataclass

import numpy as np

from ecogscale.kernels.gaps import runs
from ecogscale.store.signal import Signal, read_around

FLAT_SECONDS = 0.1


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Scales each channel, and blanks stretches in which all the `watched` channels are constant."""

    source: Signal
    scales: np.ndarray
    watched: np.ndarray
    sfreq: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        shortest = max(2, math.ceil(FLAT_SECONDS * self.sfreq - 1e-9))
        block, first = read_around(self.source, start, stop, shortest)
        for begin, end in _flat_runs(block, np.flatnonzero(self.watched), shortest):
            block[:, begin:end] = np.nan
        return block[:, start - first : stop - first] * self.scales.astype(np.float32)[:, None]


def _flat_runs(block: np.ndarray, rows: np.ndarray, shortest: int) -> list[tuple[int, int]]:
    still = np.ones(block.shape[1] - 1, bool)
    for row in rows:
        still &= (block[row, 1:] == block[row, :-1]) | np.isnan(block[row, 1:])
        if still.sum() < shortest - 1:  # One live channel usually settles it.
            return []
    # The sample before a stretch that is NaN already is not part of it.
    still &= ~np.isnan(block[rows, 1:]).all(axis=0)
    return [(begin, end + 1) for begin, end in runs(still).tolist() if end + 1 - begin >= shortest]
