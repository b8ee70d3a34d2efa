"""The largest cluster in each of many maps of correlations."""

import numpy as np

from ecogscale.kernels.jit import kernel

_NEARLY_ONE = 1 - 1e-7


@kernel
def _root(parents: np.ndarray, cell: int) -> int:
    while parents[cell] != cell:
        parents[cell] = parents[parents[cell]]
        cell = parents[cell]
    return cell


@kernel
def largest_clusters(cosines: np.ndarray, df: float, least_z: float, earlier: np.ndarray) -> np.ndarray:
    """Of each row: the largest sum of absolute z over joined cells beyond `least_z` on one side, or zero.

    `earlier` has each cell's neighbours that come before it, as (cell, axis), and -1 where there is none.
    """
    least = np.sqrt(-np.expm1(least_z**2 / (0.5 - df)))
    largest, masses = np.zeros(len(cosines)), np.zeros(cosines.shape[1])
    parents = np.zeros(cosines.shape[1], np.int64)
    for row in range(len(cosines)):
        for cell in range(cosines.shape[1]):
            cosine = np.float64(cosines[row, cell])
            if not abs(cosine) > least:
                continue
            parents[cell], side = cell, 1.0 if cosine > 0 else -1.0
            masses[cell] = np.sqrt((0.5 - df) * np.log1p(-min(cosine * cosine, _NEARLY_ONE)))
            for axis in range(earlier.shape[1]):
                other = earlier[cell, axis]
                if other < 0 or not side * cosines[row, other] > least:
                    continue
                root = _root(parents, other)
                if root != cell:
                    parents[root] = cell
                    masses[cell] += masses[root]
            largest[row] = max(largest[row], masses[cell])
    return largest
