"""Tests whose unit is the patient, as one patient's sites are alike, or the site, as in the dissertation."""

from collections.abc import Callable
from typing import get_args

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtrc

from ecogscale.errors import check_choice
from ecogscale.stats.parametric import t_test, two_sided
from ecogscale.stats.permutation import permutations
from ecogscale.stimulation.options import Over, PermutationOptions


def units_of(result: xr.Dataset, over: Over) -> pd.Series:
    """By site, the label of what counts as independent."""
    check_choice("over", over, get_args(Over))
    return pd.Series(result["patient" if over == "patients" else "site"].values, result["site"].values)


def one_sample(values: pd.Series, units: pd.Series, **labels: object) -> dict[str, object]:
    """A t-test of the units' means of some sites' values. ``n`` counts the sites."""
    test = t_test(values.groupby(units).mean())
    return labels | {"n": int(values.count())} | {k: float(v) for k, v in test._asdict().items()}


def jackknife(
    statistic: Callable[[pd.DataFrame], float], table: pd.DataFrame, units: pd.Series, df: int
) -> dict[str, float]:
    """A t-test of a statistic of sites, whose error comes from leaving out one unit at a time."""
    if df < 1:
        return {"t": np.nan, "df": 0, "p": np.nan}
    own = units[table.index].to_numpy()
    without = np.array([statistic(table[own != unit]) for unit in np.unique(own)])
    with np.errstate(invalid="ignore", divide="ignore"):
        t = statistic(table) / np.sqrt((len(without) - 1) * without.var())
    return {"t": float(t), "df": df, "p": float(two_sided(t, df))}


def count_p(p: pd.Series, units: pd.Series, alpha: float) -> float:
    """Whether more units have a significant site than `alpha` explains, each corrected for its number of sites."""
    own = p.dropna().groupby(units)
    corrected = own.min() * own.count()
    return float(bdtrc((corrected < alpha).sum() - 1, len(corrected), alpha))


def block_permutations(units: np.ndarray, options: PermutationOptions, name: str) -> np.ndarray:
    """Orders that shuffle each unit's sites, and exchange whole units that have equally many."""
    _, unit, sizes = np.unique(units, return_inverse=True, return_counts=True)
    draws = slice(0, options.n_permutations)
    together, starts = np.argsort(unit, kind="stable"), np.cumsum(sizes) - sizes
    place = np.argsort(together) - starts[unit]
    exchanged = together[starts[permutations(options.seed, name, sizes, draws)[:, unit]] + place]
    return np.take_along_axis(permutations(options.seed, f"{name}, within", unit, draws), exchanged, axis=1)
