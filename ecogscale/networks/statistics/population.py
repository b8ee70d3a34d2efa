"""Tests over patients. They ask whether an effect holds for new patients, where shuffles ask about these."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError, check_choice, check_count, warn
from ecogscale.networks.nulls.cells import Band, Interval, described, in_band, in_interval
from ecogscale.networks.statistics.edges import as_matrices
from ecogscale.stats.corrections import fdr
from ecogscale.stats.parametric import t_test, two_sided
from ecogscale.stats.permutation import named_flips, p_largest


def _own_values(result: xr.Dataset, name: str, band: Band, interval: Interval) -> pd.DataFrame:
    """A row for each unit that a patient samples, with the numbers of its regions and the patient's own value."""
    if not isinstance(result, xr.Dataset) or name not in result:
        raise InputError("This needs the Dataset that contrast or power_contrast returns.")
    own = result[name].isel(freq=in_band(result, band), window=in_interval(result, interval))
    dims = [dim for dim in ("region", "region_a", "region_b") if dim in result.dims]
    names = pd.Index(result[dims[0]].values)
    table = pd.DataFrame({dim: names.get_indexer(result[f"sample_{dim}"].values) for dim in dims})
    known = (table >= 0).all(axis=1)
    return table.assign(patient=result["sample_patient"].values, value=own.mean(["freq", "window"]).values)[
        known
    ]


def across_patients(
    result: xr.Dataset, band: Band = None, interval: Interval = None, *, statistic: Literal["z", "t"] = "z"
) -> xr.Dataset:
    """Test each edge or region over patients, so that the result speaks of new patients too.

    It is a one-sample t-test of each patient's z against their own shuffles.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast` or `power_contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    statistic : {"z", "t"}
        For power, ``"t"`` takes each patient's Welch's t instead, as chapter 4 of the dissertation does. That is
        biased wherever the two kinds of trial differ in number, and so rejects too often.

    Returns
    -------
    xarray.Dataset
        Over (region_a, region_b), or over region for power: the ``mean``, ``t``, ``df``, the two-sided ``p``, and
        ``q`` by false discovery rate.
    """
    check_choice("statistic", statistic, ("z", "t"))
    if statistic == "t" and "region_a" in getattr(result, "dims", ()):
        raise InputError("statistic='t' is for the Dataset that power_contrast returns.")
    if statistic == "z" and "patient_t" in result and "patient_z" not in result:
        warn(
            "This stored power contrast has no z for each patient, so their biased t is used. Compute it again."
        )
        statistic = "t"
    table = _own_values(result, f"patient_{statistic}", band, interval)
    dims = list(table.columns.drop(["patient", "value"]))
    wide = table.pivot(index=dims, columns="patient", values="value")
    test, ends = t_test(wide, axis=1), tuple(wide.index.get_level_values(dim).to_numpy() for dim in dims)
    out = as_matrices(result, ends, **test._asdict(), q=fdr(test.p))
    return out.assign_attrs(described(result, band=band, interval=interval, statistic=statistic))


def hubs_across_patients(
    result: xr.Dataset,
    band: Band = None,
    interval: Interval = None,
    *,
    alpha: float = 0.05,
    n_permutations: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Find the hubs that would be found in new patients too.

    It is a t-test over patients of the mean z of each region's edges.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    alpha : float
        The family-wise rate at which a region is a hub.
    n_permutations : int
        How often the signs of whole patients are flipped.
    seed : int
        The seed of the random draws.

    Returns
    -------
    xarray.Dataset
        Over region: ``n_patients``, ``mean``, ``t``, the two-sided ``p``, ``p_fwe`` over the regions, and ``hub``.
    """
    check_count("n_permutations", n_permutations, 2)
    if "region_a" not in getattr(result, "dims", ()):
        raise InputError("This needs the Dataset that contrast returns.")
    ends = _own_values(result, "patient_z", band, interval).melt(["patient", "value"], value_name="region")
    wide = (
        ends.groupby(["region", "patient"])["value"].mean().unstack().reindex(range(result.sizes["region_a"]))
    )
    test, n = t_test(wide, axis=1), wide.count(axis=1).to_numpy()[:, None]
    signs = np.ones((wide.shape[1], 1 + n_permutations))
    for row, patient in zip(signs, wide.columns, strict=True):
        row[1:] = named_flips(seed, patient, n_permutations)
    values = wide.fillna(0).to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = values @ signs / n
        t = mean / np.sqrt(np.maximum((values**2).sum(axis=1, keepdims=True) / n - mean**2, 0) / (n - 1))
        # On the scale of p, or the regions with the fewest patients would set every maximum.
        p_fwe = p_largest(-np.log(two_sided(t, n - 1)))
    columns = {
        "n_patients": n[:, 0],
        "mean": test.mean,
        "t": test.t,
        "p": test.p,
        "p_fwe": p_fwe,
        "hub": p_fwe <= alpha,
    }
    out = xr.Dataset(
        {name: ("region", own) for name, own in columns.items()}, {"region": result["region_a"].values}
    )
    return out.assign_attrs(described(result, band=band, interval=interval, alpha=alpha))
