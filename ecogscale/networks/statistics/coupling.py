"""How a region's change in power relates to its change in synchrony."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from ecogscale.errors import InputError, check_choice, listing, warn
from ecogscale.networks.nulls.cells import Band, Interval, as_slice, described, in_band, in_interval
from ecogscale.networks.nulls.ensemble import Ensemble, unshared_shuffles
from ecogscale.networks.statistics.core import core_network
from ecogscale.networks.statistics.strength import incidence, net_strength
from ecogscale.stats.corrections import fdr
from ecogscale.stats.parametric import pearson
from ecogscale.stats.permutation import p_greater, p_two_sided

_FEWEST_CELLS = 3


def _maps(
    result: xr.Dataset, power: xr.Dataset, bands: tuple[Band, Band], interval: Interval, *, by_freq: bool
) -> tuple[xr.DataArray, xr.DataArray]:
    """Net strength and power as z, over (region, freq, window, labelling). Labelling 0 is the observed one."""
    if not np.array_equal(result["window"], power["window"]):
        raise InputError("The synchrony and power contrasts must have the same windows.")
    windows = as_slice(in_interval(result, interval))
    edges, regions = (
        Ensemble.of(result.isel(window=windows)),
        Ensemble.of(power.isel(window=windows), regional=True),
    )
    maps = []
    for ensemble, values, band in (
        (edges, edges.sums_over_time(incidence(edges), net_strength, bands[0], by_freq=by_freq), bands[0]),
        (regions, regions.z_over_time(bands[1], by_freq=by_freq), bands[1]),
    ):
        freqs = ensemble.result["band" if "band" in ensemble.result.coords else "freq"].values
        coords = {"region": ensemble.regions, "window": ensemble.result["window"].values}
        coords["freq"] = freqs[in_band(ensemble.result, band)] if by_freq else np.zeros(1)
        maps.append(
            xr.DataArray(values, coords, ("freq", "window", "region", "labelling")).transpose("region", ...)
        )
    strength, change = xr.align(*maps, exclude=["labelling"])
    return strength, change


def _by_labelling(values: xr.DataArray, *apart: str) -> np.ndarray:
    """As (each of `apart`, labelling, all other cells)."""
    ordered = values.transpose(*apart, "labelling", ...).values
    return ordered.reshape(*ordered.shape[: len(apart) + 1], math.prod(ordered.shape[len(apart) + 1 :]))


def _share_shuffles(result: xr.Dataset, power: xr.Dataset) -> bool:
    if why := unshared_shuffles(result, power):
        warn(
            f"The two contrasts do not share their shuffles ({why}), so p ignores how power and synchrony are tied "
            "in the same trials. Give both the same options."
        )
    return why is None


def _against_shuffles(
    statistic: Callable[[np.ndarray, np.ndarray], np.ndarray],
    strength: np.ndarray,
    change: np.ndarray,
    shared: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """A statistic of two maps, each (labelling, cell), for every labelling, and its two-sided p.

    Shuffling both maps alike keeps their tie within trials. But a true effect in one alone makes it smoother than
    its shuffles, so each is also held as observed against the other's shuffles, and the largest p counts.
    """
    nulls = [statistic(strength, change[:1]), statistic(strength[:1], change)]
    if shared:
        nulls.append(statistic(strength, change))
    return nulls[-1], np.max([p_two_sided(values) for values in nulls])


def _correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if (np.isfinite(a[0]) & np.isfinite(b[0])).sum() < _FEWEST_CELLS:
        return np.full(max(len(a), len(b)), np.nan)
    return pearson(a, b)[0]


def regional_power_synchrony(
    result: xr.Dataset,
    power: xr.Dataset,
    band: Band = "high_gamma",
    interval: Interval = None,
    *,
    null: Literal["shuffles", "pearson"] = "shuffles",
) -> xr.Dataset:
    """Correlate each region's effects in power and in strength, over a band's frequencies and windows.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    power : xarray.Dataset
        From `power_contrast`, with the same options as the contrast of synchrony.
    band : str, float or tuple of float
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    null : {"shuffles", "pearson"}
        ``"shuffles"`` takes the same correlation in the shuffles that the two contrasts share. ``"pearson"`` is the
        dissertation's test, which takes neighbouring cells for independent and so errs in a third or more of regions.

    Returns
    -------
    xarray.Dataset
        Over region: ``r``, its two-sided ``p``, and ``q``, which is corrected for the regions.
    """
    check_choice("null", null, ("shuffles", "pearson"))
    maps = _maps(result, power, (band, band), interval, by_freq=True)
    strength, change = (_by_labelling(values, "region") for values in maps)
    r, p = pearson(strength[:, 0], change[:, 0])
    if null == "shuffles":
        shared = _share_shuffles(result, power)
        p = np.array(
            [_against_shuffles(_correlation, a, b, shared)[1] for a, b in zip(strength, change, strict=True)]
        )
    columns = {"r": r, "p": p, "q": fdr(p)}
    out = xr.Dataset(
        {name: ("region", own) for name, own in columns.items()}, {"region": maps[0]["region"].values}
    )
    return out.assign_attrs(described(result, band=band, interval=interval, null=null))


def _band_maps(
    result: xr.Dataset, power: xr.Dataset, bands: tuple[Band, Band], interval: Interval
) -> tuple[xr.DataArray, xr.DataArray]:
    """`_maps` of whole bands, in the regions that have both."""
    key = "maps", id(power), repr(bands), *in_interval(result, interval)
    maps = Ensemble.of(result).kept(key, partial(_maps, result, power, bands, interval, by_freq=False))
    strength, change = (own.squeeze("freq", drop=True) for own in maps)
    known = (strength.isel(labelling=0) + change.isel(labelling=0)).notnull().all("window").values
    return strength[known], change[known]


def power_synchrony(
    result: xr.Dataset,
    power: xr.Dataset,
    synchrony_band: Band = "high_gamma",
    power_band: Band = "high_gamma",
    interval: Interval = None,
    *,
    regions: Sequence[str] | None = None,
    null: Literal["shuffles", "shift"] = "shuffles",
) -> xr.Dataset:
    """Correlate the effects in power and in strength, over regions and windows.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    power : xarray.Dataset
        From `power_contrast`, with the same options as the contrast of synchrony.
    synchrony_band, power_band : str, float or tuple of float
        The bands of the two contrasts: a name, one frequency, or ``(low, high)`` in hertz.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    regions : list of str, optional
        Use only these. By default all are used.
    null : {"shuffles", "shift"}
        ``"shuffles"`` takes the same correlation in the shuffles that the two contrasts share. ``"shift"`` is the
        dissertation's test by circular shifts, which misses the tie between power and synchrony in the same trials.

    Returns
    -------
    xarray.Dataset
        The scalars ``r`` and its two-sided ``p``, the ``null``, and the z of ``power`` and ``strength`` over (region,
        window).
    """
    check_choice("null", null, ("shuffles", "shift"))
    strength, change = _band_maps(result, power, (synchrony_band, power_band), interval)
    if regions is not None:
        if unknown := set(regions) - {*result["region_a"].values, *power["region"].values}:
            warn(f"These regions have no effect, as neither contrast has them: {listing(sorted(unknown))}.")
        chosen = np.isin(strength["region"].values, list(regions))
        strength, change = strength[chosen], change[chosen]
    a, b = _by_labelling(strength), _by_labelling(change)
    if null == "shuffles":
        r, p = _against_shuffles(_correlation, a, b, _share_shuffles(result, power))
    else:
        shifted = [np.roll(values, shift) for values in (b[0], b[0, ::-1]) for shift in range(b.shape[1])]
        r = _correlation(a[:1], np.array(shifted or b[:1]))
        p = p_greater(np.abs(r))
    out = xr.Dataset({"strength": strength.isel(labelling=0), "power": change.isel(labelling=0)})
    out = out.assign(r=r[0], p=p, null=("permutation" if null == "shuffles" else "shift", r[1:]))
    attrs = described(
        result, synchrony_band=synchrony_band, power_band=power_band, interval=interval, null=null
    )
    return out.assign_attrs(attrs)


def compare_core(
    result: xr.Dataset,
    power: xr.Dataset,
    synchrony_band: Band = "high_gamma",
    power_band: Band = "high_gamma",
    interval: Interval = None,
    *,
    alpha: float = 0.01,
) -> xr.Dataset:
    """Test whether power follows synchrony differently in the core network and outside it.

    Each shuffle chooses sets of the same sizes by its own power, as the observed labels do. This is figure 3.6 of
    Solomon (2019).

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    power : xarray.Dataset
        From `power_contrast`, with the same options as the contrast of synchrony.
    synchrony_band, power_band : str, float or tuple of float
        The bands of the two contrasts: a name, one frequency, or ``(low, high)`` in hertz.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    alpha : float
        As for `core_network`.

    Returns
    -------
    xarray.Dataset
        The scalars ``r_core``, ``r_outside``, their ``difference`` and its two-sided ``p``. All are NaN if either set
        is empty.
    """
    interval = interval or result.attrs.get("interval")
    strength, change = _band_maps(result, power, (synchrony_band, power_band), interval)
    sets = core_network(power, power_band, interval, alpha=alpha)
    n_core, n_outside = (
        int(sets[name].sel(region=strength["region"].values).sum()) for name in ("core", "outside")
    )
    attrs = described(
        result, synchrony_band=synchrony_band, power_band=power_band, interval=interval, alpha=alpha
    )
    if not (n_core and n_outside):
        return xr.Dataset(dict.fromkeys(("r_core", "r_outside", "difference", "p"), np.nan), attrs=attrs)
    n_regions, n_windows = strength.sizes["region"], strength.sizes["window"]
    effects = Ensemble.of(power.sel(region=strength["region"].values), regional=True).weights(
        power_band, interval
    )
    ranks = np.argsort(np.argsort(-np.abs(effects.T), axis=1), axis=1).repeat(n_windows, axis=1)

    def correlations(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        own = ranks[: len(b)]
        return [
            _correlation(a, np.where(chosen, b, np.nan))
            for chosen in (own < n_core, own >= n_regions - n_outside)
        ]

    a, b = _by_labelling(strength), _by_labelling(change)
    shared = _share_shuffles(result, power)
    difference, p = _against_shuffles(lambda a, b: np.subtract(*correlations(a, b)), a, b, shared)
    [r_core], [r_outside] = correlations(a[:1], b[:1])
    out = xr.Dataset({"r_core": r_core, "r_outside": r_outside, "difference": difference[0], "p": p})
    return out.assign_attrs(attrs)
