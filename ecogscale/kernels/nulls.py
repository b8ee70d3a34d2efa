"""Passes over many tests' observed values and nulls, which lie along the last axis with the observed one first."""

import numpy as np

from ecogscale.kernels.jit import kernel


@kernel
def standardised(values: np.ndarray) -> np.ndarray:
    """Each entry as a z-score against the others in its row."""
    out, n = np.empty(values.shape), values.shape[1]
    for i in range(len(values)):
        row, own, mean, squares = values[i], out[i], 0.0, 0.0
        for k in range(n):
            mean += row[k]
        mean /= n
        for k in range(n):
            squares += (row[k] - mean) ** 2
        for k in range(n):
            centred = row[k] - mean
            others = np.maximum(squares - centred * centred * (n / (n - 1)), 0.0) / (n - 2)
            own[k] = centred * (n / (n - 1)) / np.sqrt(others)
    return out


@kernel
def grouped_signs(z: np.ndarray, starts: np.ndarray, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sums of the finite positive z, of the negative and of all, as (sign, group, entry).

    The groups are the rows of a sparse matrix.
    """
    out = np.zeros((3, len(starts) - 1, z.shape[1]))
    for group in range(len(starts) - 1):
        positive, negative, net = out[0, group], out[1, group], out[2, group]
        for member in range(starts[group], starts[group + 1]):
            row, weight = z[members[member]], weights[member]
            for k in range(len(row)):
                value = weight * row[k] if np.isfinite(row[k]) else 0.0
                positive[k] += max(value, 0.0)
                negative[k] += max(-value, 0.0)
                net[k] += value
    return out


@kernel
def shares_reaching(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each entry's p: the share of its row that is at least as large. `order` sorts the rows."""
    out, n = np.empty(values.shape), values.shape[1]
    for i in range(len(values)):
        below = 0
        for k in range(n):
            if values[i, order[i, k]] > values[i, order[i, below]]:
                below = k
            out[i, order[i, k]] = (n - below) / n
    return out


@kernel
def take_labellings(
    block: np.ndarray, rows: np.ndarray, observed: int, labellings: np.ndarray, own: np.ndarray
) -> None:
    """Copy some rows of block[cell, row] from entry `observed` on, to labellings[row, cell].

    own[row, cell] takes the observed value, its z against the rest, and the entries before it.
    """
    n = labellings.shape[2]
    for cell in range(len(block)):
        for i in range(len(rows)):
            source, target = block[cell, rows[i], observed:], labellings[i, cell]
            mean, squares = 0.0, 0.0
            for k in range(n):
                target[k] = source[k]
            null = target[1:]
            for k in range(n - 1):
                mean += null[k]
            mean /= n - 1
            for k in range(n - 1):
                squares += (null[k] - mean) ** 2
            own[i, cell, 0], own[i, cell, 1] = target[0], (target[0] - mean) / np.sqrt(squares / (n - 2))
            for k in range(observed):
                own[i, cell, 2 + k] = block[cell, rows[i], k]
