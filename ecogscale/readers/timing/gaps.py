"""A file's signal in volts, with NaN wherever the amplifier was not recording."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError
from ecogscale.kernels.gaps import runs
from ecogscale.readers.timing.stamps import LONGEST_GAPS
from ecogscale.store.signal import Signal, read_around

FLAT_SECONDS = 0.1
_MOST_RUNS = 100_000


def hold(start: int, stop: int, ratio: float) -> np.ndarray:
    """For a channel at another rate, the sample in force at each of ours. Holding keeps triggers' codes."""
    return (np.arange(start, stop) * ratio + 1e-6).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Spread:
    """Runs that a file holds end to end, put at their true times with NaN between."""

    source: Signal
    firsts: np.ndarray  # in the source, and its length last
    places: np.ndarray

    @classmethod
    def of(cls, path: Path, source: Signal, firsts: list[int], seconds: np.ndarray, sfreq: float) -> Signal:
        if len(firsts) == 1:
            return source
        pauses = np.diff(seconds) - np.diff(firsts) / sfreq
        if not (
            (pauses > -max(1 / sfreq, 1e-3)).all()
            and pauses.sum() <= LONGEST_GAPS
            and len(firsts) <= _MOST_RUNS
        ):
            raise InputError(
                f"{path}: its time stamps run backwards, or are irregular. "
                "Export its segments as separate files."
            )
        places = firsts + np.maximum.accumulate(np.rint(seconds * sfreq).astype(int) - firsts)
        return cls(source, np.r_[firsts, source.shape[1]], places)

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], int(self.places[-1] + self.firsts[-1] - self.firsts[-2])

    def place(self, samples: np.ndarray) -> np.ndarray:
        """Where samples that are counted as the file holds them come to lie."""
        run = np.searchsorted(self.firsts[1:-1], samples, "right")
        return samples + self.places[run] - self.firsts[run]

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.full((self.shape[0], stop - start), np.nan, np.float32)
        lows, highs = np.maximum(self.places, start), np.minimum(self.places + np.diff(self.firsts), stop)
        for run in np.flatnonzero(highs > lows):
            shift = self.firsts[run] - self.places[run]
            out[:, lows[run] - start : highs[run] - start] = self.source.read(
                int(lows[run] + shift), int(highs[run] + shift)
            )
        return out


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Scales each channel, and blanks stretches in which all the `watched` channels are constant."""

    source: Signal
    scales: np.ndarray
    watched: np.ndarray
    sfreq: float
    breaks: np.ndarray  # One sample at each is blanked too, so that no filter or trial crosses it.

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        shortest = max(2, math.ceil(FLAT_SECONDS * self.sfreq - 1e-9))
        block, first = read_around(self.source, start, stop, shortest)
        for begin, end in _flat_runs(block, np.flatnonzero(self.watched), shortest):
            block[:, begin:end] = np.nan
        block[:, self.breaks[(self.breaks >= start) & (self.breaks < stop)] - first] = np.nan
        return block[:, start - first : stop - first] * self.scales.astype(np.float32)[:, None]


@dataclass(frozen=True, eq=False)
class Blanked:
    """A signal with NaN in some spans."""

    source: Signal
    parts: list[tuple[list[int] | slice, np.ndarray]]  # rows, and the start and stop of each of their spans

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        block = self.source.read(start, stop)
        for rows, spans in self.parts:
            for begin, end in spans[(spans[:, 1] > start) & (spans[:, 0] < stop)] - start:
                block[rows, max(begin, 0) : end] = np.nan
        return block


def _flat_runs(block: np.ndarray, rows: np.ndarray, shortest: int) -> list[tuple[int, int]]:
    if not len(rows):
        return []
    still = np.ones(block.shape[1] - 1, bool)
    for row in rows:
        still &= (block[row, 1:] == block[row, :-1]) | np.isnan(block[row, 1:])
        if still.sum() < shortest - 1:  # One live channel usually settles it.
            return []
    # The sample before a stretch that is NaN already is not part of it.
    still &= ~np.isnan(block[rows, 1:]).all(axis=0)
    return [(begin, end + 1) for begin, end in runs(still).tolist() if end + 1 - begin >= shortest]
