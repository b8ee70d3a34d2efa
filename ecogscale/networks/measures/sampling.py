"""The samples at which a wavelet's coefficients are taken."""

from typing import NamedTuple

import numpy as np

from ecogscale.spectral.wavelets import Morlet


class Grid(NamedTuple):
    wavelet: Morlet
    samples: np.ndarray  # from a trial's onset
    edges: np.ndarray  # of the segments, among those

    @classmethod
    def of(cls, wavelet: Morlet, cuts: np.ndarray, decimate: bool) -> "Grid":
        """A segment for each window between the `cuts`: all its samples, or a few that are spread evenly over it."""
        return cls.spaced(wavelet, cuts, wavelet.step if decimate else 1)

    @classmethod
    def spaced(cls, wavelet: Morlet, cuts: np.ndarray, step: int) -> "Grid":
        lengths = np.diff(cuts)
        counts = -(-lengths // step)
        parts = [
            cut + (2 * np.arange(n) + 1) * length // (2 * n)
            for cut, length, n in zip(cuts, lengths, counts, strict=False)
        ]
        return cls(wavelet, np.concatenate(parts), np.r_[0, np.cumsum(counts)])

    def by_sample(self) -> "Grid":
        return self._replace(edges=np.arange(len(self.samples) + 1))

    def part(self, segments: slice) -> "Grid":
        edges = self.edges[segments.start : segments.stop + 1]
        return Grid(self.wavelet, self.samples[edges[0] : edges[-1]], edges - edges[0])

    def coefficients(self, lanes: np.ndarray, onset: int) -> np.ndarray:
        return self.wavelet.at(lanes, onset + self.samples)


def span_of(grids: list[Grid]) -> tuple[int, int]:
    """The first sample that these need, and one past the last."""
    first = min(grid.samples[0] - grid.wavelet.reach for grid in grids)
    return int(first), int(max(grid.samples[-1] + grid.wavelet.reach for grid in grids)) + 1
