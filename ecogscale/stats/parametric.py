"""Fisher's z and t-tests that pass over missing values."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

_NEARLY_ONE = 1 - 1e-7  # what float32 signals can resolve; keeps a duplicated channel's z finite


def fisher_z(r: Any) -> Any:
    return np.arctanh(np.clip(r, -_NEARLY_ONE, _NEARLY_ONE))


class TTest(NamedTuple):
    mean: Any
    t: Any
    df: Any
    p: Any


def two_sided(t: Any, df: Any) -> Any:
    return 2 * stdtr(df, -np.abs(t))


def t_test(values: Any, axis: int = 0) -> TTest:
    """A two-sided one-sample t-test against zero. Fewer than two values give NaN."""
    values = np.asarray(values, dtype=float)
    present = np.isfinite(values)
    n = present.sum(axis)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(present, values, 0).sum(axis) / n
        squares = (np.where(present, values - np.expand_dims(mean, axis), 0) ** 2).sum(axis)
        t = mean / np.sqrt(squares / (n - 1) / n)
    return TTest(mean, t, np.maximum(n - 1, 0), two_sided(t, n - 1))
