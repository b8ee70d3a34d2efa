"""The samples at which a wavelet's coefficients are taken."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecogscale.networks.measures.measure import Measure
from ecogscale.spectral.pyramid import Octaves, Pyramid, has_pyramid
from ecogscale.spectral.wavelets import Morlet

# With `decimate`, in each deviation of a wavelet's envelope. Fewer miss how fast phase turns where amplitude dips.
_SAMPLES = {"window": 20, "sample": 32}


@dataclass(frozen=True, eq=False)
class Grid:
    wavelet: Morlet
    samples: np.ndarray  # from a trial's onset; unless it is `exact`, they may lie between the recording's
    edges: np.ndarray  # of the segments, among those
    exact: bool

    @classmethod
    def of(cls, wavelet: Morlet, cuts: np.ndarray, measure: Measure) -> "Grid":
        """A segment for each window between the `cuts`: all its samples, or fewer that are spread evenly over it."""
        step = wavelet.deviation / _SAMPLES[measure.averaging]
        is_thinned = measure.decimate and not measure.exact and has_pyramid(wavelet) and step > 1
        return cls.spaced(wavelet, cuts, step if is_thinned else 1, measure.exact)

    @classmethod
    def spaced(cls, wavelet: Morlet, cuts: np.ndarray, step: float, exact: bool = True) -> "Grid":
        lengths = np.diff(cuts)
        counts = np.ceil(lengths / step).astype(int)
        parts = zip(cuts, lengths, counts, strict=False)
        middles = np.concatenate(
            [cut + (2 * np.arange(n) + 1) * length / (2 * n) for cut, length, n in parts]
        )
        samples = np.floor(middles).astype(int) if exact or step == 1 else middles - 0.5
        return cls(wavelet, samples, np.r_[0, np.cumsum(counts)], exact)

    def by_sample(self) -> "Grid":
        return replace(self, edges=np.arange(len(self.samples) + 1))

    def part(self, segments: slice) -> "Grid":
        edges = self.edges[segments.start : segments.stop + 1]
        return replace(self, samples=self.samples[edges[0] : edges[-1]], edges=edges - edges[0])

    @cached_property
    def _pyramid(self) -> Pyramid:
        return Pyramid(self.wavelet, self.samples)

    def coefficients(self, signal: Octaves) -> np.ndarray:
        if self.exact or not has_pyramid(self.wavelet):
            return self.wavelet.at(signal.lanes, signal.onset + self.samples)
        return self._pyramid(signal)


def span_of(grids: list[Grid]) -> tuple[int, int]:
    """The first sample that these need, and one past the last."""
    first = min(math.floor(grid.samples[0]) - grid.wavelet.reach for grid in grids)
    return first, max(math.ceil(grid.samples[-1]) + grid.wavelet.reach for grid in grids) + 1
