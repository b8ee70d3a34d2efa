"""Effects over time and frequency: of one edge or region, of a lobe, and of the whole brain."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ecogscale.anatomy.lobes import lobe_by_name, lobes_by_position
from ecogscale.errors import InputError, check_choice, check_count
from ecogscale.kernels.gaps import runs
from ecogscale.networks.nulls.ensemble import Band, Ensemble, as_slice, described, in_band
from ecogscale.networks.statistics.strength import node_strength
from ecogscale.schema import XYZ
from ecogscale.stats.permutation import p_greater, p_largest, standardise


def _tested(result: xr.Dataset, values: np.ndarray, dims: tuple[str, ...]) -> xr.Dataset:
    """Cells along `dims`, each with its shuffles: ``p`` is a cell's own, and ``p_fwe`` holds over them all."""
    z = standardise(values)
    columns = {
        "observed": values[..., 0],
        "z": z[..., 0],
        "p": p_greater(np.abs(z)),
        "p_fwe": p_largest(np.abs(z)),
    }
    return xr.Dataset(
        {name: (dims, own) for name, own in columns.items()}, {dim: result[dim].values for dim in dims}
    )


def _one_unit(result: xr.Dataset, **regions: str) -> np.ndarray:
    """An edge or a region as (freq, window, 1 + permutations)."""
    ensemble = Ensemble.of(result, regional="region" in regions)
    for name, region in regions.items():
        check_choice(name, region, ensemble.regions.tolist())
    values = ensemble.one_unit(list(regions.values()))
    if np.isnan(values[..., 0]).all():
        raise InputError(f"Too few patients sample {' with '.join(regions.values())}. Lower min_patients.")
    return values


def _course(result: xr.Dataset, band: Band, alpha: float, min_windows: int, **regions: str) -> xr.Dataset:
    check_count("min_windows", min_windows)
    Ensemble.of(result, regional="region" in regions)  # refuses anything else before it is indexed
    values = _one_unit(result.isel(freq=as_slice(in_band(result, band))), **regions)
    out = _tested(result, values.mean(axis=0), ("window",))
    marked = np.zeros(out.sizes["window"], bool)
    for direction in (1, -1):
        for start, stop in runs((out["p"].values < alpha) & (direction * out["z"].values > 0)):
            marked[start:stop] = stop - start >= min_windows
    attrs = described(result, band=band, alpha=alpha, min_windows=min_windows)
    return out.assign(marked=("window", marked)).assign_attrs(attrs)


def edge_map(result: xr.Dataset, region_a: str, region_b: str) -> xr.Dataset:
    """Give one edge's contrast at every frequency and window.

    Neither p-value allows for an edge that was chosen because it stood out.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    region_a, region_b : str
        The two regions that the edge joins.

    Returns
    -------
    xarray.Dataset
        Over (freq, window): ``observed``, ``z``, the two-sided ``p``, and ``p_fwe``, which is corrected over the map.
    """
    out = _tested(result, _one_unit(result, region_a=region_a, region_b=region_b), ("freq", "window"))
    return out.assign_attrs(described(result, title=f"{region_a} – {region_b}"))


def edge_time_course(
    result: xr.Dataset,
    region_a: str,
    region_b: str,
    band: Band = None,
    *,
    alpha: float = 0.05,
    min_windows: int = 2,
) -> xr.Dataset:
    """Give one edge's contrast in a band, window by window.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    region_a, region_b : str
        The two regions that the edge joins.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    alpha : float
        The two-sided level, uncorrected, at which a window counts.
    min_windows : int
        The fewest windows in a row that make a run.

    Returns
    -------
    xarray.Dataset
        Over window: ``observed``, ``z``, ``p``, and ``p_fwe``, which is corrected for the number of windows.
        ``marked`` is the dissertation's rule, which is not: `min_windows` in a row with ``p`` under `alpha`, in one
        direction.
    """
    out = _course(result, band, alpha, min_windows, region_a=region_a, region_b=region_b)
    return out.assign_attrs(title=f"{region_a} – {region_b}")


def power_map(power: xr.Dataset, region: str) -> xr.Dataset:
    """Give one region's change in power at every frequency and window.

    Parameters
    ----------
    power : xarray.Dataset
        From `power_contrast`.
    region : str
        The region's name.

    Returns
    -------
    xarray.Dataset
        Over (freq, window), as from `edge_map`.
    """
    out = _tested(power, _one_unit(power, region=region), ("freq", "window"))
    return out.assign_attrs(described(power, title=region))


def power_time_course(
    power: xr.Dataset, region: str, band: Band = None, *, alpha: float = 0.05, min_windows: int = 2
) -> xr.Dataset:
    """Give one region's change in power in a band, window by window.

    Parameters
    ----------
    power : xarray.Dataset
        From `power_contrast`.
    region : str
        The region's name.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    alpha : float
        The two-sided level, uncorrected, at which a window counts.
    min_windows : int
        The fewest windows in a row that make a run.

    Returns
    -------
    xarray.Dataset
        Over window, as from `edge_time_course`.
    """
    return _course(power, band, alpha, min_windows, region=region).assign_attrs(title=region)


def brain_wide_map(result: xr.Dataset) -> xr.Dataset:
    """Average the contrast over the whole brain, at every frequency and window.

    Each edge or region counts equally, however many channels it has. This is figure 3.S4 of Solomon (2019).

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast` or `power_contrast`.

    Returns
    -------
    xarray.Dataset
        Over (freq, window): ``observed``, ``z``, the two-sided ``p``, and ``p_fwe``, which is corrected over the map.
    """
    regional = "region" in getattr(result, "dims", ())
    out = _tested(result, Ensemble.of(result, regional=regional).mean_of_units(), ("freq", "window"))
    return out.assign_attrs(described(result, title="power" if regional else "synchrony"))


def lobe_time_courses(
    result: xr.Dataset, band: Band = None, *, lobes: Mapping[str, str] | None = None, alpha: float = 0.05
) -> xr.Dataset:
    """The strength of each lobe's regions over time, and how many of them stand out (figure 3.4).

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    lobes : dict, optional
        Each region's lobe. By default that is told from its name, or else from its centre, with its side.
    alpha : float
        The level, uncorrected, at which a region counts.

    Returns
    -------
    xarray.Dataset
        Over (sign, lobe, window): ``mean_z``, the mean of the regions' strength as z, and ``n_significant``, the
        regions whose uncorrected p is under `alpha`. Chance alone gives `alpha` times ``n_regions``.
    """
    return by_lobe(result, node_strength(result, band), lobes, alpha)


def by_lobe(
    result: xr.Dataset, strength: xr.Dataset, lobes: Mapping[str, str] | None = None, alpha: float = 0.05
) -> xr.Dataset:
    own = (
        _lobes_of(result)
        if lobes is None
        else [lobes.get(region, "") for region in strength["region"].values]
    )
    strength = strength.assign_coords(lobe=("region", np.array(own, object)))
    sampled = strength["z"].notnull().any(["sign", "window"]) & (strength["lobe"] != "")
    if not sampled.any():
        raise InputError(
            "No region that has an edge is in a lobe. Give lobes, a mapping from regions to their lobes."
        )
    strength = strength.isel(region=sampled.values)
    out = xr.Dataset(
        {
            "mean_z": strength["z"].groupby("lobe").mean(),
            "n_significant": (strength["p"] < alpha).groupby("lobe").sum(),
            "n_regions": strength["lobe"].groupby("lobe").count(),
        }
    )
    return out.transpose("sign", "lobe", "window").assign_attrs(strength.attrs, alpha=alpha)


def _lobes_of(result: xr.Dataset) -> list[str]:
    xyz = np.column_stack([result[f"region_{axis}"].values for axis in XYZ])
    by_position = np.where(np.isfinite(xyz).all(axis=1), lobes_by_position(xyz), "other")
    regions = zip(result["region_a"].values, result["region_side"].values, by_position, strict=True)
    return [f"{side} {lobe_by_name(name) or lobe}".strip() for name, side, lobe in regions]
