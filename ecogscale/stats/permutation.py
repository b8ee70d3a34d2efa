"""Shuffles, and statistics against them. Along the last axis, entry 0 is observed and the rest are null."""

import numpy as np
from numpy.typing import ArrayLike

from ecogscale.kernels.nulls import standardised
from ecogscale.kernels.shuffling import fisher_yates
from ecogscale.stats.seeds import generator

# Values this close, relative to their size, count as equal, which errs towards the larger p.
TIE = 1e-6
PRODUCT_TIE = 1e-5  # where the null comes from long float32 products, and the observed value does not


def shuffle_draws(seed: int, name: str, length: int, indices: slice) -> np.ndarray:
    """32-bit draws, a row for each shuffle. Each row follows from the seed, the name and its index."""
    bits = generator(seed, "shuffle", name).bit_generator
    assert isinstance(bits, np.random.PCG64)  # Not every kind can advance.
    words = -(-length // 2)  # Each gives two draws.
    draws = bits.advance(indices.start * words).random_raw((indices.stop - indices.start, words))
    return draws.astype("<u8", copy=False).view("<u4")


def permutations(seed: int, name: str, groups: np.ndarray, indices: slice) -> np.ndarray:
    """Orders that shuffle entries only among those of the same group, wherever those stand."""
    together = np.argsort(groups, kind="stable").astype(np.int32)
    orders = fisher_yates(shuffle_draws(seed, name, len(groups), indices), groups[together].astype(np.intp))
    return together[orders][:, np.argsort(together)]


def coin_flips(draws: np.ndarray) -> np.ndarray:
    """A sign from each of `shuffle_draws`."""
    return np.where(draws >> 31, 1.0, -1.0)


def named_flips(seed: int, name: str, shape: int | tuple[int, int]) -> np.ndarray:
    """Signs that follow from the seed and a patient's name, whoever else is tested."""
    return generator(seed, "flips", name).choice([-1.0, 1.0], shape)


def sign_flips(count: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Give ways to flip some values' signs, for a statistic that flipping them all would not change.

    Parameters
    ----------
    count : int
        The number of values.
    most : int
        The number of ways to draw. If there are no more than this, each is given once, and a test is exact.
    rng : numpy.random.Generator
        The source of the draws.

    Returns
    -------
    numpy.ndarray
        1 or −1 over (way, value). The first way flips none, and no way flips the last value.

    Examples
    --------
    >>> signs = es.stats.sign_flips(6, 1000, np.random.default_rng(0))
    >>> float(es.stats.p_value(abs(signs @ [1, 2, 3, 4, 5, 6])))
    0.03125
    """
    if 2 ** (count - 1) <= most:
        flipped = np.arange(2 ** (count - 1))[:, None] >> np.arange(count) & 1
    else:
        drawn = np.pad(rng.integers(2, size=(most, count - 1)), ((0, 0), (0, 1)))
        flipped = np.vstack([np.zeros(count), drawn])
    return 1.0 - 2 * flipped


def least_tied(observed: np.ndarray, tie: float = TIE) -> np.ndarray:
    """The least null value that counts against an observed one."""
    return observed - tie * np.abs(observed)


def p_value(values: ArrayLike) -> np.ndarray:
    """Rank an observed statistic among those of its shuffles. A tie counts against it.

    Parameters
    ----------
    values : array_like
        Along the last axis, the observed statistic and then the null ones. Larger is further from chance.

    Returns
    -------
    numpy.ndarray
        The share of them that reach the observed one, itself included.
    """
    return p_greater(np.asarray(values, dtype=float))


def standardise(values: np.ndarray) -> np.ndarray:
    """Each entry as a z-score against all the others, so that observed and null are treated alike."""
    dtype = np.float32 if values.dtype == np.float32 else float
    rows = np.require(values.reshape(-1, values.shape[-1]), dtype, ["C", "W"])
    return standardised(rows).reshape(values.shape)


def z_score(values: np.ndarray) -> np.ndarray:
    null = values[..., 1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        return (values[..., 0] - null.mean(axis=-1, dtype=np.float64)) / null.std(
            axis=-1, ddof=1, dtype=np.float64
        )


def p_greater(values: np.ndarray, observed: np.ndarray | None = None) -> np.ndarray:
    """(1 + count)/(1 + shuffles) for large values. `observed` may stand in for entry 0."""
    observed = values[..., 0] if observed is None else observed
    least = least_tied(observed)
    if values.ndim == 1:  # One null may serve millions of tests.
        null = np.sort(values[1:][~np.isnan(values[1:])])
        count = np.where(np.isnan(least), 0, len(null) - np.searchsorted(null, least))
    else:
        count = (values[..., 1:] >= least[..., None]).sum(axis=-1)
    return np.where(np.isnan(observed), np.nan, (1 + count) / values.shape[-1])


def p_two_sided(values: np.ndarray) -> np.ndarray:
    """For distance from the centre of the null, which unequal numbers of trials move off zero."""
    return p_greater(np.abs(values - values.mean(axis=-1, keepdims=True)))


def p_largest(values: np.ndarray) -> np.ndarray:
    """The p of each test along the leading axes against each shuffle's largest, which holds for them all at once."""
    largest = np.fmax.reduce(values.reshape(-1, values.shape[-1]), axis=0, initial=-np.inf)
    return p_greater(largest, values[..., 0])


def p_familywise(z: np.ndarray) -> np.ndarray:
    """Two-sided p of each test in (test, permutation) z-scores, against each permutation's largest."""
    return p_largest(np.abs(z))
