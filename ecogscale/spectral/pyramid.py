"""A wavelet's coefficients for a fraction of the work, wherever a phase that all channels share does not matter.

The rate is halved while the wavelet's band still fits. The wavelet is applied there, a few times in each deviation of
its envelope. Without its carrier what it gives is smooth, and is interpolated to the samples that are wanted.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ecogscale.kernels import wavelets as kernels
from ecogscale.kernels.wavelets import NEIGHBOURS
from ecogscale.spectral.wavelets import Morlet, halves

_FEWEST_CYCLES = 4  # With fewer, the term that takes out a wavelet's mean is no longer faint.
_BAND = 5.2  # deviations of the wavelet's spectrum, from its frequency to its upper edge
_LEAST_RATE = 2.7  # times that edge
_STEP = 0.46  # deviations of the envelope between coarse coefficients; interpolating then errs by 3e-5
_RIPPLE = 3e-6  # of a halving, as a share of the wavelet's largest gain
_MOST_TAPS = 16  # of a halving
_DIRECT_TAPS = 12  # for each of the recording's samples, that cost as much as a pyramid


@dataclass(frozen=True, eq=False)
class _Level:
    """The wavelet at its lowest rate."""

    depth: int  # halvings
    even: np.ndarray
    odd: np.ndarray
    stride: int  # of the lowest rate's samples, between coarse coefficients

    @property
    def step(self) -> int:
        """The same in the recording's samples."""
        return self.stride << self.depth


@lru_cache(maxsize=256)
def _level(wavelet: Morlet) -> _Level:
    edge = wavelet.freq * (1 + _BAND / wavelet.n_cycles)
    depth = max(0, int(np.log2(wavelet.sfreq / (_LEAST_RATE * edge))))
    even, odd = (2**depth * taps[:: 2**depth] for taps in halves(wavelet))
    return _Level(depth, even, odd, max(1, int(_STEP * wavelet.deviation / 2**depth)))


def has_pyramid(wavelet: Morlet) -> bool:
    return wavelet.n_cycles >= _FEWEST_CYCLES and _level(wavelet).step > 1


@lru_cache(maxsize=256)
def _half_band(n_cycles: int) -> np.ndarray:
    """The fewest taps that pass all that any wavelet of up to so many cycles does, if half the rate holds it.

    By symmetry they stop what would alias onto that.
    """
    freqs, highest = np.linspace(0, 1 / 4, 4096), 1 / (2 * _LEAST_RATE * (1 + _BAND / n_cycles))
    gain = np.exp(-((np.maximum(freqs / highest - 1, 0) * n_cycles) ** 2) / 2)
    for count in range(1, _MOST_TAPS + 1):
        design = 2 * np.cos(2 * np.pi * freqs[:, None] * np.arange(1, 2 * count, 2)) * gain[:, None]
        taps = np.linalg.lstsq(design, gain / 2)[0]
        if np.abs(design @ taps - gain / 2).max() < _RIPPLE:
            break
    return taps.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Octaves:
    """A signal around an onset, and its halvings, which wavelets share if the slowest comes first."""

    lanes: np.ndarray
    onset: int
    _made: dict[tuple[int, int], tuple[np.ndarray, int]] = field(default_factory=dict)

    def holding(self, n_cycles: int, depth: int, first: int, stop: int) -> tuple[np.ndarray, int]:
        """Lanes with the samples of that rate from `first` to `stop`, and the place of the onset among them."""
        lanes, onset = self._made.get((n_cycles, depth), (self.lanes[:, :0], 0)) if depth else self._whole
        if onset + first >= 0 and onset + stop <= lanes.shape[1]:
            return lanes, onset
        if not depth:
            return kernels.extended(lanes, onset + first, stop - first), -first
        taps = _half_band(n_cycles)
        wanted = 2 * (first - len(taps)), 2 * (stop + len(taps))
        above, onset = self.holding(n_cycles, depth - 1, *wanted) if depth > 1 else self._whole
        self._made[n_cycles, depth] = kernels.halved(above, onset + 2 * first, stop - first, taps), -first
        return self._made[n_cycles, depth]

    @property
    def _whole(self) -> tuple[np.ndarray, int]:
        return self.lanes, int(self.onset)


class Pyramid:
    """For a wavelet that `has_pyramid`, at ascending samples from an onset, which need not be whole numbers."""

    def __init__(self, wavelet: Morlet, samples: np.ndarray) -> None:
        self._level = level = _level(wavelet)
        steps, known = (samples // level.step).astype(int), np.arange(NEIGHBOURS) + 1 - NEIGHBOURS // 2
        # The weights are a Gaussian process's, for the covariance that white noise has after the wavelet.
        among, toward = (
            np.exp(-(((level.step * known[:, None] - others) / (2 * wavelet.deviation)) ** 2))
            for others in (level.step * known, samples % level.step)
        )
        self._weights = np.linalg.solve(among, toward).T.astype(np.float32, order="C")
        self._firsts = steps - steps[0]
        coarse, reach = np.arange(steps[0] + known[0], steps[-1] + known[-1] + 1), len(level.even) - 1
        angles = 2 * np.pi * wavelet.freq / wavelet.sfreq * level.step * coarse
        self._turns, self._places = np.exp(-1j * angles).astype(np.complex64), level.stride * coarse
        first, last = self._places[[0, -1]].tolist()
        self._needs = math.ceil(wavelet.n_cycles), level.depth, first - reach, last + reach + 1

    def coarse(self, signal: Octaves) -> np.ndarray:
        """As `Morlet.at`, but at few samples and without the carrier, so that each is turned by an angle."""
        lanes, onset = signal.holding(*self._needs)
        coarse = kernels.convolve_at(lanes, onset + self._places, self._level.even, self._level.odd)
        kernels.turn(coarse, self._turns)
        return coarse

    def fine(self, coarse: np.ndarray, part: slice) -> np.ndarray:
        """At a part of the samples. Both are (group, sample, trial, real or imaginary, lane)."""
        return kernels.interpolated(coarse, self._firsts[part], self._weights[part])

    def __call__(self, signal: Octaves) -> np.ndarray:
        return self.fine(self.coarse(signal)[:, :, None], slice(None))[:, :, 0]

    def power_rows(self, signal: Octaves, out: np.ndarray, row: int) -> None:
        coarse = self.coarse(signal)[:, :, None]
        kernels.interpolated_power_rows(coarse, self._firsts, self._weights, out, row)


@dataclass(frozen=True)
class Direct:
    """Stands in for a pyramid where there is none: every sample is a coarse one."""

    wavelet: Morlet
    samples: range

    def coarse(self, signal: Octaves) -> np.ndarray:
        return self.wavelet.along(signal.lanes, signal.onset, self.samples)

    __call__ = coarse

    def fine(self, coarse: np.ndarray, part: slice) -> np.ndarray:
        return np.ascontiguousarray(coarse[:, part])

    def power_rows(self, signal: Octaves, out: np.ndarray, row: int) -> None:
        kernels.power_rows(self(signal), out, row)


def coarse_step(wavelet: Morlet, decim: int, exact: bool) -> int:
    """Samples between a pyramid's coarse coefficients, or 0 if the wanted ones are cheaper or must be `exact`."""
    is_direct = exact or wavelet.reach <= _DIRECT_TAPS * decim or not has_pyramid(wavelet)
    return 0 if is_direct else _level(wavelet).step


@lru_cache(maxsize=256)
def without_carrier(wavelet: Morlet, samples: range, exact: bool) -> Pyramid | Direct:
    is_direct = not coarse_step(wavelet, samples.step, exact)
    return Direct(wavelet, samples) if is_direct else Pyramid(wavelet, np.array(samples))
