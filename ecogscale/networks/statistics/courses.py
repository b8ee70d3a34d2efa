"""Effects over time and frequency: of one edge or region, of a lobe, and of the whole brain."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import xarray as xr

from ecogscale.anatomy.lobes import lobe_by_name, lobes_by_position
from ecogscale.errors import InputError, check_choice, check_count
from ecogscale.kernels.gaps import runs
from ecogscale.networks.nulls.cells import Band, described
from ecogscale.networks.nulls.ensemble import CELL_TESTS, Ensemble, among
from ecogscale.networks.statistics.strength import node_strength
from ecogscale.schema import XYZ
from ecogscale.stats.permutation import p_greater, p_largest, standardise

_ALPHA, _MIN_WINDOWS = 0.05, 2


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


def unit_maps(result: xr.Dataset, band: Band = None, *, by_freq: bool = True) -> xr.Dataset:
    """As `_tested`, for each edge or region by itself: over (unit, freq, window), or in a band over (unit, window)."""
    ensemble = Ensemble.of(result, regional="region" in result.dims)
    tests = ensemble.tests_of_units(band, by_freq=by_freq).transpose(3, 2, 0, 1)
    dims = ("freq", "window") if by_freq else ("window",)
    columns = zip(CELL_TESTS, tests if by_freq else tests[:, :, 0], strict=True)
    out = xr.Dataset(
        {name: (("unit", *dims), own) for name, own in columns}, {dim: result[dim].values for dim in dims}
    )
    return out.assign(observed=out["observed"].astype(np.float32))


def with_marks(courses: xr.Dataset, alpha: float = _ALPHA, min_windows: int = _MIN_WINDOWS) -> xr.Dataset:
    """Of tests whose last dimension is the window."""
    p, z = courses["p"].values, courses["z"].values
    marked = np.zeros(p.shape, bool)
    for unit, direction in product(np.ndindex(p.shape[:-1]), (1, -1)):
        for start, stop in runs((p[unit] < alpha) & (direction * z[unit] > 0)):
            marked[unit][start:stop] = stop - start >= min_windows
    return courses.assign(marked=(courses["p"].dims, marked))


def _one_unit(result: xr.Dataset, band: Band = None, *, by_freq: bool = True, **regions: str) -> xr.Dataset:
    ensemble = Ensemble.of(result, regional="region" in regions)
    for name, region in regions.items():
        check_choice(name, region, ensemble.regions.tolist())
    own = among(result, list(regions.values()))
    is_sampled = len(set(regions.values())) == len(regions) and own.sizes.get("sample", 1)
    tests = unit_maps(own, band, by_freq=by_freq).isel(unit=0) if is_sampled else None
    if tests is None or tests["observed"].isnull().all():
        raise InputError(f"Too few patients sample {' with '.join(regions.values())}. Lower min_patients.")
    return tests


def _course(result: xr.Dataset, band: Band, alpha: float, min_windows: int, **regions: str) -> xr.Dataset:
    check_count("min_windows", min_windows)
    out = with_marks(_one_unit(result, band, by_freq=False, **regions), alpha, min_windows)
    return out.assign_attrs(described(result, band=band, alpha=alpha, min_windows=min_windows))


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
    out = _one_unit(result, region_a=region_a, region_b=region_b)
    return out.assign_attrs(described(result, title=f"{region_a} – {region_b}"))


def edge_time_course(
    result: xr.Dataset,
    region_a: str,
    region_b: str,
    band: Band = None,
    *,
    alpha: float = _ALPHA,
    min_windows: int = _MIN_WINDOWS,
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
    out = _one_unit(power, region=region)
    return out.assign_attrs(described(power, title=region))


def power_time_course(
    power: xr.Dataset,
    region: str,
    band: Band = None,
    *,
    alpha: float = _ALPHA,
    min_windows: int = _MIN_WINDOWS,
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
