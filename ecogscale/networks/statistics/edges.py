"""Tests of single edges, and of connected sets of them."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ecogscale.errors import check_count, check_positive
from ecogscale.kernels.gaps import runs
from ecogscale.networks.nulls.cells import Band, Interval, described, in_band, in_interval
from ecogscale.networks.nulls.ensemble import Ensemble
from ecogscale.networks.statistics.strength import SIGNS, against_null, warn_if_unreachable
from ecogscale.stats.corrections import fdr
from ecogscale.stats.permutation import p_familywise, p_greater, standardise
from ecogscale.tasks import compute

# Each kind of trial's own value, of synchrony and of power. Results of format 1 lack them.
CONDITIONS = ("connectivity_true", "connectivity_false", "power_true", "power_false")


def as_matrices(result: xr.Dataset, ends: tuple[np.ndarray, ...], **columns: np.ndarray) -> xr.Dataset:
    dims = ("region",) if len(ends) == 1 else ("region_a", "region_b")
    out = xr.Dataset(coords={name: c for name, c in result.coords.items() if set(c.dims) <= set(dims)})
    for name, column in columns.items():
        matrix = np.full((result.sizes[dims[0]],) * len(dims), np.nan)
        matrix[ends] = matrix[ends[::-1]] = column
        out[name] = dims, matrix
    return out


def adjacency(result: xr.Dataset, band: Band = None, interval: Interval = None) -> xr.Dataset:
    """Give the network of one band and interval.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`, or from `power_contrast` for a map of the regions.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.

    Returns
    -------
    xarray.Dataset
        Over (region_a, region_b), or over region: each kind of trial's own value, their difference ``observed``, its
        ``z`` against the shuffles, and three two-sided p-values. ``p`` is uncorrected, ``q`` is by false discovery
        rate, and ``p_fwe`` is against the largest of each shuffle.
    """
    ensemble = Ensemble.of(result, regional="region" in getattr(result, "dims", ()))
    values = ensemble.mean(band, interval)
    z = standardise(values)
    p = p_greater(np.abs(z))
    columns = {"observed": values[:, 0], "z": z[:, 0], "p": p, "q": fdr(p), "p_fwe": p_familywise(z)}
    cells = {"freq": in_band(result, band), "window": in_interval(result, interval)}
    conditions = result[[name for name in CONDITIONS if name in result]]
    if conditions:
        [means] = compute("averaging networks", [conditions.isel(cells).mean(list(cells), skipna=False)])
        columns |= {str(name): own.values[ensemble.ends] for name, own in means.items()}
    out = as_matrices(result, ensemble.ends, **columns)
    return out.assign_attrs(described(result, band=band, interval=interval))


def edge_counts(
    result: xr.Dataset, band: Band = None, interval: Interval = None, *, alpha: float = 0.05
) -> xr.Dataset:
    """Count the edges that are significant in each direction, and compare that with the shuffles' counts.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    alpha : float
        The two-sided level, uncorrected, at which an edge counts.

    Returns
    -------
    xarray.Dataset
        Over sign: the ``count``, the shuffles' ``null_mean`` and ``null_std``, ``z``, and ``p`` for so high a count.
    """
    ensemble = Ensemble.of(result)
    warn_if_unreachable(result, alpha)
    z = ensemble.weights(band, interval)
    allowed = min(int(alpha * z.shape[1] + 1e-9), z.shape[1] - 1)  # networks that may pass at any one edge
    significant = np.abs(z) > np.sort(np.abs(z), axis=1)[:, [-allowed - 1]]
    counts = np.stack([(significant & (z > 0)).sum(axis=0), (significant & (z < 0)).sum(axis=0)])
    out = against_null(counts, "count", {"sign": list(SIGNS[:2])})
    return out.assign_attrs(described(result, band=band, interval=interval, alpha=alpha))


def edge_runs(
    result: xr.Dataset, band: Band = None, *, alpha: float = 0.05, min_windows: int = 2
) -> pd.DataFrame:
    """Find the runs of consecutive windows in which an edge is significant in one direction, uncorrected.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    alpha : float
        The two-sided level, uncorrected, at which a window counts.
    min_windows : int
        The fewest windows in a row that make a run.

    Returns
    -------
    pandas.DataFrame
        A row for each run: ``region_a``, ``region_b``, ``sign``, its ``start`` and ``stop`` in seconds, ``n_windows``
        and ``mean_z``.
    """
    check_count("min_windows", min_windows)
    ensemble = Ensemble.of(result)
    warn_if_unreachable(result, alpha)
    z, p = ensemble.tests_over_time(band).T
    centres, half = result["window"].values, result.attrs.get("window", 0) / 2
    rows = []
    for edge, (a, b) in enumerate(zip(*ensemble.ends, strict=True)):
        for sign, direction in zip(SIGNS, (1, -1), strict=False):
            for start, stop in runs((p[edge] < alpha) & (direction * z[edge] > 0)):
                if stop - start >= min_windows:
                    times = round(centres[start] - half, 9), round(centres[stop - 1] + half, 9)
                    mean_z = z[edge, start:stop].mean()
                    rows.append((*ensemble.regions[[a, b]], sign, *times, stop - start, mean_z))
    return pd.DataFrame(
        rows, columns=["region_a", "region_b", "sign", "start", "stop", "n_windows", "mean_z"]
    )


def network_based_statistic(
    result: xr.Dataset, band: Band = None, interval: Interval = None, *, threshold: float = 2.5
) -> pd.DataFrame:
    """Test connected sets of strong edges.

    Parameters
    ----------
    result : xarray.Dataset
        From `contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    threshold : float
        The z beyond which an edge joins a component.

    Returns
    -------
    pandas.DataFrame
        A row for each edge: its ``component``, regions, ``z`` and ``sign``. The component's ``mass`` is its edges'
        summed excess over the threshold, and its ``p`` is against each shuffle's largest mass, which controls the
        family-wise error.

    References
    ----------
    Zalesky et al. 2010, NeuroImage 53:1197.
    """
    check_positive("threshold", threshold)
    ensemble = Ensemble.of(result)
    z, (i, j), n = ensemble.weights(band, interval), ensemble.ends, len(ensemble.regions)
    largest, found = np.zeros(z.shape[1]), []
    for sign, direction in zip(SIGNS, (1, -1), strict=False):
        edge, network = np.nonzero(direction * z > threshold)
        # All the networks as one graph, each with its own copy of the regions.
        first, second = network * n + i[edge], network * n + j[edge]
        graph = coo_array((np.ones(len(edge)), (first, second)), shape=(n * z.shape[1],) * 2)
        component = connected_components(graph, directed=False)[1][first]
        mass = np.bincount(component, direction * z[edge, network] - threshold)[component]
        np.maximum.at(largest, network, mass)
        own = network == 0
        ends = {"region_a": ensemble.regions[i[edge[own]]], "region_b": ensemble.regions[j[edge[own]]]}
        found.append(pd.DataFrame(ends).assign(z=z[edge[own], 0], mass=mass[own], sign=sign))
    table = pd.concat(found).sort_values("mass", ascending=False, kind="stable", ignore_index=True)
    table.insert(0, "component", table.groupby(["mass", "sign"], sort=False).ngroup() + 1)
    return table.assign(p=p_greater(largest[None], table["mass"].to_numpy(dtype=float)))
