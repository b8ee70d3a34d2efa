"""Passes over an implant's pairs of electrodes, for a stack of cases that each leave some of them."""

import numpy as np

from ecogscale.kernels.jit import kernel

_NEGLIGIBLE = 1e-16


@kernel
def binned(bins: np.ndarray, size: int, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each bin's sums of weights and of weighted values, as (case, bin, 2), over symmetric matrices' pairs."""
    sums = np.zeros((len(values), size, 2))
    for case in range(len(values)):
        for i in range(len(bins)):
            for j in range(i):
                weight = 2.0 * weights[case, i, j]
                sums[case, bins[i, j], 0] += weight
                sums[case, bins[i, j], 1] += weight * values[case, i, j]
    return sums


@kernel
def interpolated(tables: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each table at its row of fractional places, or all of them at one row."""
    out = np.empty((len(tables), places.shape[1]), places.dtype)
    for case in range(len(tables)):
        table, row = tables[case].astype(places.dtype), places[min(case, len(places) - 1)]
        for i in range(len(row)):
            below = np.uint32(row[i])
            share = row[i] - np.floor(row[i])
            out[case, i] = table[below] + share * (table[below + 1] - table[below])
    return out


@kernel
def shaft_projectors(
    xyz: np.ndarray, d: np.ndarray, by_distance: np.ndarray, present: np.ndarray, decay: float
) -> np.ndarray:
    """Onto the direction in which each electrode's nearest neighbours lie, as (case, electrode, 3, 3)."""
    out = np.zeros((len(present), len(xyz), 3, 3))
    for case, i in np.ndindex(len(present), len(xyz)):
        closest, total = np.inf, 1e-9
        for j in by_distance[i]:
            if j == i or not present[case, j]:
                continue
            closest = min(closest, d[i, j])
            weight = np.exp((closest - d[i, j]) / decay)
            if weight < _NEGLIGIBLE:
                break
            total += weight
            weight /= max(d[i, j], 1e-6) ** 2
            for a in range(3):
                for b in range(3):
                    out[case, i, a, b] += weight * (xyz[j, a] - xyz[i, a]) * (xyz[j, b] - xyz[i, b])
        for a in range(3):
            for b in range(3):
                out[case, i, a, b] /= total
    return out


@kernel
def shifted(covariance: np.ndarray, shift: np.ndarray, scale: np.ndarray, out: np.ndarray) -> np.ndarray:
    """For each case, with a shift taken from every row and every column, and those then scaled."""
    for case, i in np.ndindex(shift.shape):
        own_shift, own_scale = shift[case, i], scale[case, i]
        for j in range(len(covariance)):
            out[case, i, j] = (covariance[i, j] - own_shift - shift[case, j]) * own_scale * scale[case, j]
    return out


@kernel
def among(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``matrix[np.ix_(rows, rows)]``, several times as fast."""
    out, at = np.empty((len(rows), len(rows)), matrix.dtype), rows.astype(np.uint32)
    for i in range(len(at)):
        for j in range(len(at)):
            out[i, j] = matrix[at[i], at[j]]
    return out


@kernel
def put_among(matrix: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    at = rows.astype(np.uint32)
    for i in range(len(at)):
        for j in range(len(at)):
            matrix[at[i], at[j]] = values[i, j]
