"""Uniform draws turned into permutations."""

import numpy as np

from ecogscale.kernels.jit import kernel


@kernel
def fisher_yates(draws: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """An order for each row of 32-bit draws, which moves entries only within runs of equal `groups`."""
    orders = np.empty((len(draws), len(groups)), np.int32)
    for row in range(len(draws)):
        first = 0
        for i in range(len(groups)):
            first = i if groups[i] != groups[first] else first
            j = np.uintp(first + (np.int64(draws[row, i]) * (i - first + 1) >> 32))
            orders[row, i] = orders[row, j]
            orders[row, j] = i
    return orders
