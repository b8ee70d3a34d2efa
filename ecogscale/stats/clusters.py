"""Clusters of neighbouring cells in maps of correlations."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ecogscale.kernels.clusters import largest_clusters
from ecogscale.tasks import spans

_CLUSTER_Z = 1.96  # A cell joins a cluster if its own p is under about 0.05.
_LENGTHS = np.linspace(0, 1, 513)
_BLOCK_VALUES = 1 << 18
_NEARLY_ONE = np.float32(1 - 1e-7)


def as_z(cosines: np.ndarray, df: float) -> np.ndarray:
    """Nearly the normal deviate of the same p, so that regions with few patients and with many can be compared."""
    return np.sign(cosines) * np.sqrt((0.5 - df) * np.log1p(-np.minimum(np.square(cosines), _NEARLY_ONE)))


class Law(NamedTuple):
    """The distribution of a statistic with `width` degrees of freedom, as that of F(width, error_df)."""

    width: int
    df: float  # of the single cosine that stands for it
    error_df: float

    def cosines(self, products: np.ndarray) -> np.ndarray:
        """From (map, degree of freedom, cell), the cosines of one degree that would have the same p."""
        if self.width == 1:
            return products[:, 0]
        lengths = np.sqrt(np.einsum("mkc,mkc->mc", products, products))
        return np.interp(lengths, _LENGTHS, _equivalents(self)).astype(np.float32)


@lru_cache(maxsize=256)
def _equivalents(law: Law) -> np.ndarray:
    p = special.betainc(law.error_df / 2, law.width / 2, 1 - _LENGTHS**2)
    return np.sqrt(1 - special.betaincinv(law.df / 2, 1 / 2, p))


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]  # of the cells
    is_ordered: tuple[bool, ...]  # whether clusters extend along each axis

    def blocks(self, count: int) -> list[slice]:
        """So many maps, a few at a time."""
        return spans(count, max(1, _BLOCK_VALUES // len(self._earlier)))

    @cached_property
    def _earlier(self) -> np.ndarray:
        cells = np.arange(np.prod(self.shape, dtype=int)).reshape(self.shape)
        earlier = np.full((*self.shape, sum(self.is_ordered)), -1)
        for column, axis in enumerate(np.flatnonzero(self.is_ordered)):
            np.moveaxis(earlier[..., column], axis, 0)[1:] = np.moveaxis(cells, axis, 0)[:-1]
        return earlier.reshape(cells.size, sum(self.is_ordered))

    def largest(self, cosines: np.ndarray, df: float) -> np.ndarray:
        """The mass of each (map, cell)'s largest cluster."""
        return largest_clusters(
            np.ascontiguousarray(cosines, np.float32), float(df), _CLUSTER_Z, self._earlier
        )

    def clusters(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cluster of each cell of one map, where 0 is none, and each cluster's sum of absolute z."""
        axes = (False, *self.is_ordered)
        joined = ndimage.generate_binary_structure(len(axes), 1)
        for axis in np.flatnonzero(np.logical_not(axes)):
            np.moveaxis(joined, axis, 0)[::2] = False
        above, count = ndimage.label(z.reshape(1, *self.shape) > _CLUSTER_Z, joined)
        below, _ = ndimage.label(z.reshape(1, *self.shape) < -_CLUSTER_Z, joined)
        labels = np.where(below, below + count, above).ravel()
        masses = np.bincount(labels, np.abs(z))
        masses[0] = 0
        return labels, masses
