"""The regions whose power changes most."""

import numpy as np
import xarray as xr

from ecogscale.networks.nulls.cells import Band, Interval
from ecogscale.networks.nulls.ensemble import Ensemble
from ecogscale.networks.statistics.edges import adjacency


def core_network(
    power: xr.Dataset, band: Band = "high_gamma", interval: Interval = None, *, alpha: float = 0.01
) -> xr.Dataset:
    """Split the regions by their effect in power.

    Parameters
    ----------
    power : xarray.Dataset
        From `power_contrast`.
    band : str, float or tuple of float
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    alpha : float
        The false discovery rate at which a region has an effect.

    Returns
    -------
    xarray.Dataset
        Over region: the variables of `adjacency`, and two masks. ``outside`` marks the regions with no effect.
        ``core`` marks the significant ones, strongest first, but no more of them than are outside, so that the sets
        match in size.
    """
    Ensemble.of(power, regional=True)
    out = adjacency(power, band, interval)
    out["outside"] = out["q"] >= alpha
    rank = np.argsort(np.argsort(-np.nan_to_num(np.abs(out["z"].values))))
    out["core"] = (out["q"] < alpha) & (rank < (int(out["outside"].sum()) or len(rank)))
    return out
