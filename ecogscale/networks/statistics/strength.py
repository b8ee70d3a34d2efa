"""Sums of edge weights: over the whole network, a hemisphere, or one region's edges."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from ecogscale.errors import InputError, check_choice, warn
from ecogscale.networks.nulls.cells import Band, Interval, described, in_band
from ecogscale.networks.nulls.ensemble import Ensemble, signed_sums
from ecogscale.stats.corrections import fdr
from ecogscale.stats.permutation import p_greater, p_largest, p_two_sided, standardise, z_score

SIGNS = ("synchronous", "asynchronous", "net")


def _tests(values: np.ndarray) -> np.ndarray:
    """Observed, null mean, null deviation, z, upper p and two-sided p, along a first axis."""
    null = values[..., 1:]
    moments = values[..., 0], null.mean(axis=-1), null.std(axis=-1, ddof=1)
    return np.stack([*moments, z_score(values), p_greater(values), p_two_sided(values)])


def _labelled(tests: np.ndarray, name: str, coords: Mapping[str, object]) -> xr.Dataset:
    names = (name, "null_mean", "null_std", "z", "p", "two_sided")
    out = xr.Dataset({key: (list(coords), values) for key, values in zip(names, tests, strict=True)}, coords)
    if "sign" in coords:  # A sum of one sign can only be too large; the net sum can err either way.
        out["p"] = out["p"].where(out["sign"] != "net", out["two_sided"])
    return out.drop_vars("two_sided")


def against_null(values: np.ndarray, name: str, coords: Mapping[str, object]) -> xr.Dataset:
    """A statistic of every network, (..., 1 + permutations), as its observed value, null, z and p."""
    return _labelled(_tests(values), name, coords)


def _edge_sides(ensemble: Ensemble) -> np.ndarray:
    """The side of each edge that stays within one hemisphere, and an empty string for the others."""
    sides = ensemble.result["region_side"].values
    if not {"left", "right"} & set(sides):
        raise InputError(
            "No region lies in one hemisphere. Use Regions(..., hemispheres=True) or --hemispheres."
        )
    i, j = ensemble.ends
    return np.where(sides[i] == sides[j], sides[i], "")


def incidence(ensemble: Ensemble, ipsilateral: bool = False) -> csr_array:
    """Which edges each region has."""
    regions, (i, j) = np.arange(len(ensemble.regions))[:, None], ensemble.ends
    counted = _edge_sides(ensemble) != "" if ipsilateral else True
    return csr_array(1.0 * (((regions == i) | (regions == j)) & counted))


def whole_sums(ensemble: Ensemble, z: np.ndarray) -> np.ndarray:
    return signed_sums(ensemble.everything, z)


def region_sums(ensemble: Ensemble, z: np.ndarray, ipsilateral: bool = False) -> np.ndarray:
    return signed_sums(incidence(ensemble, ipsilateral), z)


def net_strength(sums: np.ndarray) -> np.ndarray:
    """Each region's net strength as z, in every labelling."""
    return standardise(sums[SIGNS.index("net")]).astype(np.float32)


def extremity(sums: np.ndarray) -> np.ndarray:
    """How far from chance each sum lies, on one scale for all. Only the net sum can be too small."""
    z = standardise(sums)
    z[SIGNS.index("net")] = np.abs(z[SIGNS.index("net")])
    return z


def warn_if_unreachable(result: xr.Dataset, alpha: float, n_tests: int = 1) -> None:
    """Shuffles bound p from below. `n_tests` is the size of a family that a false discovery rate is taken over."""
    if not 0 < alpha <= 1:
        raise InputError(f"alpha must lie between 0 and 1; got {alpha!r}.")
    shuffles = result.sizes["permutation"]
    if n_tests / (1 + shuffles) > alpha:
        what = "test" if n_tests == 1 else f"lone hub among {n_tests} regions"
        warn(
            f"With {shuffles} shuffles no {what} can reach alpha = {alpha:g}, however strong the effect. "
            f"Raise n_permutations to {math.ceil(n_tests / alpha)} or more."
        )


def network_synchrony(result: xr.Dataset, band: Band = None, interval: Interval = None) -> xr.Dataset:
    """Test the whole network's summed positive, negative and net weights.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.

    Returns
    -------
    xarray.Dataset
        Over sign: the ``weight``, the shuffles' ``null_mean`` and ``null_std``, ``z`` and ``p``.
    """
    ensemble = Ensemble.of(result)
    sums = whole_sums(ensemble, ensemble.weights(band, interval))[:, 0]
    out = against_null(sums, "weight", {"sign": list(SIGNS)})
    return out.assign_attrs(described(result, band=band, interval=interval))


def frequency_by_sign(
    result: xr.Dataset, low: Band = "theta", high: Band = "high_gamma", interval: Interval = None
) -> xr.Dataset:
    """Test whether the balance of synchrony and asynchrony differs between two bands.

    Edges are not independent, so the p-value comes from the shuffles and not from the chi-square distribution.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    low, high : str, float or tuple of float
        The two bands: a name, one frequency, or ``(low, high)`` in hertz.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.

    Returns
    -------
    xarray.Dataset
        Scalars: ``chi_square`` of the two-by-two table of summed weights, its ``null_mean`` and ``null_std``, ``z``
        and ``p``.
    """
    ensemble = Ensemble.of(result)
    (a, b), (c, d) = (whole_sums(ensemble, ensemble.weights(band, interval))[:2, 0] for band in (low, high))
    with np.errstate(invalid="ignore"):
        chi_square = (a + b + c + d) * (a * d - b * c) ** 2 / ((a + b) * (c + d) * (a + c) * (b + d))
    chi_square = np.where(np.isnan(a), np.nan, np.nan_to_num(chi_square))
    out = against_null(chi_square, "chi_square", {})
    return out.assign_attrs(described(result, low=low, high=high, interval=interval))


def time_frequency_map(result: xr.Dataset) -> xr.Dataset:
    """Test the whole network at every frequency and window.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.

    Returns
    -------
    xarray.Dataset
        Over (sign, freq, window): the variables of `network_synchrony`, and ``p_fwe``, which is corrected over them
        all.
    """
    sums = Ensemble.of(result).whole_over_time()
    coords = {"sign": list(SIGNS), "freq": result["freq"].values, "window": result["window"].values}
    out = against_null(sums, "weight", coords).assign(p_fwe=(list(coords), p_largest(extremity(sums))))
    return out.assign_attrs(result.attrs)


def hubs(
    result: xr.Dataset,
    band: Band = None,
    interval: Interval = None,
    *,
    alpha: float = 0.05,
    ipsilateral: bool = False,
    correction: Literal["fwe", "fdr"] = "fwe",
) -> xr.Dataset:
    """Test each region's strength, which is the sum of its edges' z-scores.

    Positive and negative edges are summed apart, as in chapter 3 of Solomon (2019), and together, as in chapter 4.
    `findings` corrects over bands too.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    alpha : float
        The level at which a region is a hub.
    ipsilateral : bool
        Count only the edges within a region's own hemisphere.
    correction : {"fwe", "fdr"}
        ``"fwe"`` decides by ``p_fwe``. ``"fdr"`` decides by ``q``, as the dissertation does, which needs many hubs or
        very many shuffles.

    Returns
    -------
    xarray.Dataset
        Over (sign, region): ``strength``, the shuffles' ``null_mean`` and ``null_std``, ``z``, ``p``, and whether it
        is a ``hub``. ``p_fwe`` is against each shuffle's strongest over regions and signs, and ``q`` is the false
        discovery rate within a sign.

    References
    ----------
    Solomon 2019, PhD dissertation, University of Pennsylvania, chapters 3 to 5.
    """
    check_choice("correction", correction, ("fwe", "fdr"))
    ensemble = Ensemble.of(result)
    sums = region_sums(ensemble, ensemble.weights(band, interval), ipsilateral)
    warn_if_unreachable(result, alpha, 1 if correction == "fwe" else max(1, np.isfinite(sums[0, :, 0]).sum()))
    out = against_null(sums, "strength", {"sign": list(SIGNS), "region": ensemble.regions})
    out["q"] = out["p"].dims, np.array([fdr(p) for p in out["p"].values])
    out["p_fwe"] = out["p"].dims, p_largest(extremity(sums))
    out["hub"] = out["p_fwe"] <= alpha if correction == "fwe" else out["q"] < alpha
    attrs = described(
        result, band=band, interval=interval, alpha=alpha, ipsilateral=ipsilateral, correction=correction
    )
    return out.assign_attrs(attrs)


def node_strength(
    result: xr.Dataset, band: Band = None, *, by_freq: bool = False, ipsilateral: bool = False
) -> xr.Dataset:
    """Give the time course of each region's strength.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    by_freq : bool
        Keep each of the band's frequencies apart.
    ipsilateral : bool
        Count only the edges within a region's own hemisphere.

    Returns
    -------
    xarray.Dataset
        Over (sign, region, window), and freq with `by_freq`: ``strength``, ``null_mean``, ``null_std``, ``z`` and the
        uncorrected ``p``.
    """
    ensemble = Ensemble.of(result)
    tests = ensemble.sums_over_time(incidence(ensemble, ipsilateral), _tests, band, by_freq=by_freq)
    freqs = result["freq"].values[in_band(result, band)][: len(tests)]
    windows = result["window"].values
    coords = {"sign": list(SIGNS), "region": ensemble.regions, "freq": freqs, "window": windows}
    out = _labelled(tests.transpose(2, 3, 4, 0, 1), "strength", coords)
    return (out if by_freq else out.squeeze("freq", drop=True)).assign_attrs(described(result, band=band))


def compare_hemispheres(result: xr.Dataset, band: Band = None, interval: Interval = None) -> xr.Dataset:
    """Test the network within each hemisphere, and the difference of their mean weights.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.

    Returns
    -------
    xarray.Dataset
        Over side: the net ``weight``, the shuffles' ``null_mean`` and ``null_std``, ``z`` and the two-sided ``p``.
    """
    ensemble = Ensemble.of(result)
    z, sides = ensemble.weights(band, interval), _edge_sides(ensemble)
    groups = 1.0 * np.stack([sides == "left", sides == "right"])
    sums = signed_sums(csr_array(groups), z)[2]
    # Means, so that the side with more sampled edges does not win by that alone.
    means = sums / np.maximum(groups @ np.isfinite(z[:, 0]), 1)[:, None]
    tests = _tests(np.vstack([sums, means[0] - means[1]]))
    out = _labelled(tests[[0, 1, 2, 3, 5, 5]], "weight", {"side": ["left", "right", "left - right"]})
    return out.assign_attrs(described(result, band=band, interval=interval))
