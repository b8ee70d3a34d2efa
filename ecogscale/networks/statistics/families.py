"""All that a study finds, corrected as one family."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError
from ecogscale.networks.nulls.ensemble import Band, Ensemble, Interval, bands_of, limits_of, unshared_shuffles
from ecogscale.networks.statistics.strength import (
    SIGNS,
    extremity,
    region_sums,
    warn_if_unreachable,
    whole_sums,
)
from ecogscale.stats.permutation import p_greater, standardise


class _Family(NamedTuple):
    labels: pd.DataFrame  # a row for each test, with its observed z
    extremity: np.ndarray  # (test, 1 + permutations); larger is further from chance


def findings(
    result: xr.Dataset,
    power: xr.Dataset | None = None,
    *,
    bands: Sequence[Band] | None = None,
    interval: Interval = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Every test of the whole network, of a hub, of an edge and of a region's power, corrected together.

    Each statistic is standardised by its shuffles, and is ranked among each shuffle's largest over all regions,
    signs and bands. So where nothing differs between the two kinds of trial, only `alpha` of studies find anything.

    Parameters
    ----------
    result, power : xarray.Dataset
        From `contrast`, and optionally from `power_contrast` with the same options.
    bands : list of str, float or tuple of float, optional
        By default the named bands that the result reaches into, and its frequencies that lie in none.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    alpha : float
        The family-wise error rate.

    Returns
    -------
    pandas.DataFrame
        A row for each test, the strongest first: its ``kind`` (network, hub, edge or power), ``band``, ``sign``,
        ``region``, an edge's ``other_region``, ``z``, ``p_fwe``, whether that is ``significant``, and the hertz from
        ``band_low`` to ``band_high`` that the band holds.
    """
    Ensemble.of(result)
    warn_if_unreachable(result, alpha)
    if power is not None and (why := unshared_shuffles(result, power)):
        raise InputError(
            f"Synchrony and power can be corrected together only if they share their shuffles: {why}."
        )
    tables, largest = [], np.full(1 + result.sizes["permutation"], -np.inf)
    for family, (low, high) in _families(result, power, bands, interval):
        largest = np.fmax(largest, np.fmax.reduce(family.extremity, axis=0, initial=-np.inf))
        tables.append(family.labels.assign(observed=family.extremity[:, 0], band_low=low, band_high=high))
    table = pd.concat(tables, ignore_index=True).dropna(subset="observed")
    table = table.sort_values("observed", ascending=False, kind="stable", ignore_index=True)
    p_fwe = p_greater(largest[None], table.pop("observed").to_numpy())
    columns = ["kind", "band", "sign", "region", "other_region", "z"]
    table = table.fillna({"region": "", "other_region": ""}).assign(p_fwe=p_fwe, significant=p_fwe <= alpha)
    return table[[*columns, "p_fwe", "significant", "band_low", "band_high"]]


def _families(
    result: xr.Dataset, power: xr.Dataset | None, bands: Sequence[Band] | None, interval: Interval
) -> Iterator[tuple[_Family, tuple[float, float]]]:
    """Each with the limits of its band."""
    ensemble = Ensemble.of(result)
    first, second = (ensemble.regions[end] for end in ensemble.ends)
    for band in bands or bands_of(result):
        z, limits = ensemble.weights(band, interval), limits_of(result, band)
        yield _of_sums("network", band, whole_sums(ensemble, z), [""]), limits
        yield _of_sums("hub", band, region_sums(ensemble, z), list(ensemble.regions)), limits
        yield _two_sided("edge", band, z, SIGNS[:2], region=first, other_region=second), limits
    if power is not None:
        regional = Ensemble.of(power, regional=True)
        for band in bands or bands_of(power):
            z = regional.weights(band, interval or result.attrs.get("interval"))
            yield (
                _two_sided("power", band, z, ("higher", "lower"), region=regional.regions),
                limits_of(power, band),
            )


def _of_sums(kind: str, band: Band, sums: np.ndarray, regions: list[str]) -> _Family:
    labels = pd.MultiIndex.from_product([SIGNS, regions], names=["sign", "region"]).to_frame(index=False)
    labels = labels.assign(kind=kind, band=[band] * len(labels), z=standardise(sums)[..., 0].ravel())
    return _Family(labels, extremity(sums).reshape(len(labels), -1))


def _two_sided(kind: str, band: Band, z: np.ndarray, signs: Sequence[str], **places: np.ndarray) -> _Family:
    labels = pd.DataFrame(places).assign(kind=kind, band=[band] * len(z), z=z[:, 0])
    return _Family(labels.assign(sign=np.where(z[:, 0] > 0, signs[0], signs[1])), np.abs(z))
