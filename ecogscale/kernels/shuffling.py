"""Uniform draws turned into permutations, and into sums over them."""

import numpy as np

from ecogscale.kernels.jit import kernel


@kernel
def _place(draw: int, first: int, i: int) -> np.uintp:
    """A 32-bit draw as a place from `first` to `i`."""
    return np.uintp(first + (np.int64(draw) * (i - first + 1) >> 32))


@kernel
def fisher_yates(draws: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """An order for each row of draws, which moves entries only within runs of equal `groups`."""
    orders = np.empty((len(draws), len(groups)), np.int32)
    for row in range(len(draws)):
        first = 0
        for i in range(len(groups)):
            first = i if groups[i] != groups[first] else first
            j = _place(draws[row, i], first, i)
            orders[row, i] = orders[row, j]
            orders[row, j] = i
    return orders


@kernel
def shuffled_products(draws: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``weights @ values[fisher_yates(draws, one group)].T``, shuffling one row at a time in the cache."""
    out, shuffled = np.empty((len(weights), len(draws))), np.zeros(len(values))
    for row in range(len(draws)):
        for i in range(len(values)):
            j = _place(draws[row, i], 0, i)
            shuffled[i] = shuffled[j]
            shuffled[j] = values[i]
        for k in range(len(weights)):
            total = 0.0
            for i in range(len(values)):
                total += shuffled[i] * weights[k, i]
            out[k, row] = total
    return out
