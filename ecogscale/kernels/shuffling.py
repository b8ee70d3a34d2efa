"""Uniform draws turned into permutations."""

import numpy as np

from ecogscale.kernels.jit import kernel


@kernel
def fisher_yates(draws: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """An order for each row of draws, which moves entries only within runs of equal `groups`."""
    orders = np.empty(draws.shape, np.intp)
    for row in range(len(draws)):
        first = 0
        for i in range(len(groups)):
            first = i if groups[i] != groups[first] else first
            j = first + int(draws[row, i] * (i - first + 1))
            orders[row, i] = orders[row, j]
            orders[row, j] = i
    return orders
