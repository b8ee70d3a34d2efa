"""When an effect begins."""

import numpy as np
import xarray as xr

from ecogscale.errors import InputError


def onset_latency(result: xr.Dataset, alpha: float = 0.05) -> xr.DataArray:
    """When each significant effect first reaches half of its peak, between the two nearest times.

    The edge of a cluster moves with the noise and the number of trials, and this does not. It describes an effect, and
    tests nothing.

    Parameters
    ----------
    result : xarray.Dataset
        From `trial_test`, of values over time.
    alpha : float
        The ``p_fwe`` at or under which an effect counts.

    Returns
    -------
    xarray.DataArray
        Seconds, over all the result's other dimensions. It is NaN where nothing is significant, and where the effect
        has passed half of its peak at the first time already.
    """
    if not (isinstance(result, xr.Dataset) and {"effect", "p_fwe"} <= set(result) and "time" in result.dims):
        raise InputError(
            "onset_latency needs a result of trial_test, of values that have the dimension time."
        )
    result = result[["effect", "p_fwe"]].sortby("time").compute()
    onsets = xr.apply_ufunc(
        _half_peak,
        result["effect"],
        result["p_fwe"] <= alpha,
        kwargs={"times": result["time"].values},
        input_core_dims=[["time"], ["time"]],
    )
    return onsets.rename("onset_latency").drop_attrs(deep=False).assign_attrs(units="s")


def _half_peak(effect: np.ndarray, is_significant: np.ndarray, times: np.ndarray) -> np.ndarray:
    def at(values: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, index, axis=-1)

    steps = np.arange(len(times))
    peak = at(effect, np.where(is_significant, np.abs(effect), 0).argmax(axis=-1, keepdims=True))
    with np.errstate(invalid="ignore", divide="ignore"):
        excess = effect / peak - 0.5
        first = (is_significant & (excess >= 0)).argmax(axis=-1, keepdims=True)
        before = np.where((steps < first) & (excess < 0), steps, -1).max(axis=-1, keepdims=True)
        share = at(excess, before) / (at(excess, before) - at(excess, before + 1))
        onset = times[before] + share * (times[before + 1] - times[before])
    return np.where(before >= 0, onset, np.nan)[..., 0]
