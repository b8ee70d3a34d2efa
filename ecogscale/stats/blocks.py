"""Labels that come in blocks. Neighbouring trials are alike, so single ones cannot then be exchanged."""

import numpy as np
import pandas as pd

from ecogscale.stats.permutation import permutations

_NEAR_TRIALS = 3
_RARE_Z = 3.0  # standard deviations by which there are fewer runs than chance gives
_FEWER_RUNS = 0.6  # of those that chance gives; a mere tendency to repeat, as recall has, makes no blocks


def runs_of(labels: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """A number for each trial, shared by successive trials of a stratum that have one label."""
    order = np.argsort(strata, kind="stable")
    begins = np.r_[True, (np.diff(labels[order].astype(float)) != 0) | (np.diff(strata[order]) != 0)]
    return (np.cumsum(begins) - 1)[np.argsort(order)]


def comes_in_blocks(labels: np.ndarray, strata: np.ndarray) -> bool:
    """Whether the labels of trials in the order of time change far less often than shuffled ones would."""
    expected = variance = 0.0
    for _, own in pd.Series(labels).groupby(strata):
        if (count := len(own)) > 1:
            counts = own.value_counts().to_numpy()
            differ = 1 - (counts * (counts - 1)).sum() / (count * (count - 1))
            expected += (count - 1) * differ
            variance += (
                (count - 1) * differ * min(differ, 1 - differ)
            )  # For two labels this is Wald and Wolfowitz's.
    changes = runs_of(labels, strata).max() + 1 - len(np.unique(strata))
    return bool(changes < min(_FEWER_RUNS * expected, expected - _RARE_Z * np.sqrt(variance)))


def block_permutations(
    seed: int, name: str, labels: np.ndarray, strata: np.ndarray, indices: slice
) -> np.ndarray:
    """As `permutations`, but each run of one label moves as a whole."""
    runs, together = runs_of(labels, strata), np.argsort(strata, kind="stable")
    places = permutations(seed, name, strata[np.unique(runs, return_index=True)[1]], indices)
    orders = together[np.argsort(places[:, runs[together]], axis=1, kind="stable")]
    return orders[:, np.argsort(together)].astype(np.int32)


def likeness_of_neighbours(products: np.ndarray) -> float:
    """How much more alike trials are that follow each other closely, as a normal deviate.

    `products` are those of every two trials' residuals, in the order of time.
    """
    first, second = np.triu_indices(len(products), 1)
    pairs, is_near = products[first, second], second - first <= _NEAR_TRIALS
    if is_near.all() or not pairs.std():
        return 0.0
    return float(
        (pairs[is_near].mean() - pairs.mean()) / pairs.std() * np.sqrt(is_near.sum() / (1 - is_near.mean()))
    )
