"""A wavelet's coefficients for a fraction of the work, wherever a phase that all channels share does not matter.

The rate is halved while the wavelet's band still fits. The wavelet is applied there, a few times in each deviation of
its envelope. Without its carrier what it gives is smooth, and is interpolated to the samples that are wanted.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ecogscale.kernels.wavelets import NEIGHBOURS, convolve_at, extended, halved, interpolated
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

    halvings: list[np.ndarray]  # each one's taps
    even: np.ndarray
    odd: np.ndarray
    stride: int  # of the lowest rate's samples, between coarse coefficients

    @property
    def step(self) -> int:
        """The same in the recording's samples."""
        return self.stride << len(self.halvings)


@lru_cache(maxsize=256)
def _level(wavelet: Morlet) -> _Level:
    edge = wavelet.freq * (1 + _BAND / wavelet.n_cycles)
    depth = max(0, int(np.log2(wavelet.sfreq / (_LEAST_RATE * edge))))
    even, odd = (2**depth * taps[:: 2**depth] for taps in halves(wavelet))
    halvings = [_half_band(wavelet, wavelet.sfreq / 2**i) for i in range(depth)]
    return _Level(halvings, even, odd, max(1, int(_STEP * wavelet.deviation / 2**depth)))


def has_pyramid(wavelet: Morlet) -> bool:
    return wavelet.n_cycles >= _FEWEST_CYCLES and _level(wavelet).step > 1


def _half_band(wavelet: Morlet, sfreq: float) -> np.ndarray:
    """The fewest taps that pass all that the wavelet does. By symmetry they stop what would alias onto that."""
    freqs = np.linspace(0, sfreq / 4, 4096)
    gain = np.exp(-(((freqs / wavelet.freq - 1) * wavelet.n_cycles) ** 2) / 2)
    for count in range(1, _MOST_TAPS + 1):
        design = 2 * np.cos(2 * np.pi * freqs[:, None] / sfreq * np.arange(1, 2 * count, 2)) * gain[:, None]
        taps = np.linalg.lstsq(design, gain / 2)[0]
        if np.abs(design @ taps - gain / 2).max() < _RIPPLE:
            break
    return taps.astype(np.float32)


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
        self._weights, self._firsts = (
            np.linalg.solve(among, toward).T.astype(np.float32, order="C"),
            steps - steps[0],
        )
        coarse, reach = (
            level.step * np.arange(steps[0] + known[0], steps[-1] + known[-1] + 1),
            len(level.even) - 1,
        )
        self._turns = np.exp(-2j * np.pi * wavelet.freq / wavelet.sfreq * coarse).astype(np.complex64)
        self._places = reach + level.stride * np.arange(len(coarse))
        self._first, self._count = (
            int(coarse[0]) - (reach << len(level.halvings)),
            int(self._places[-1]) + reach + 1,
        )

    def __call__(self, lanes: np.ndarray, onset: int) -> np.ndarray:
        """As `Morlet.at`, but without the carrier, so that each sample's coefficients are turned by an angle."""
        level, first = self._level, int(onset) + self._first
        if level.halvings:
            lanes, first = _halved(lanes, first, self._count, level.halvings), 0
        elif first < 0 or first + self._count > lanes.shape[1]:
            lanes, first = extended(lanes, first, self._count), 0
        coarse = convolve_at(lanes, first + self._places, level.even, level.odd)
        return interpolated(coarse, self._turns, self._firsts, self._weights)


def without_carrier(
    wavelet: Morlet, lanes: np.ndarray, onset: int, samples: range, exact: bool
) -> np.ndarray:
    """As `Morlet.along`, by the wavelet's pyramid unless the samples are so few that each is cheaper alone."""
    if exact or wavelet.reach <= _DIRECT_TAPS * samples.step or not has_pyramid(wavelet):
        return wavelet.along(lanes, onset, samples)
    return _along(wavelet, samples)(lanes, onset)


@lru_cache(maxsize=256)
def _along(wavelet: Morlet, samples: range) -> Pyramid:
    return Pyramid(wavelet, np.array(samples))


def _halved(lanes: np.ndarray, first: int, count: int, halvings: list[np.ndarray]) -> np.ndarray:
    """`count` samples after all the halvings, of which the first lies at the lanes' sample `first`."""
    *earlier, taps = halvings
    if not earlier:
        return halved(lanes, first, count, taps)
    reach = 2 * len(taps) - 1
    before = _halved(lanes, first - (reach << len(earlier)), 2 * (count + reach) - 1, earlier)
    return halved(before, reach, count, taps)
