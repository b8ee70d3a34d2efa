"""All that a study finds, corrected as one family."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array, eye_array, vstack

from ecogscale.errors import InputError
from ecogscale.networks.nulls.cells import Band, Interval, bands_of, limits_of
from ecogscale.networks.nulls.ensemble import Ensemble, signed_sums, unshared_shuffles
from ecogscale.networks.statistics import caveats
from ecogscale.networks.statistics.strength import (
    SIGNS,
    extremity,
    incidence,
    warn_if_unreachable,
)
from ecogscale.networks.statistics.support import Support, patient_weights
from ecogscale.stats.permutation import p_greater, standardise
from ecogscale.tasks import compute

_COLUMNS = [
    *("kind", "band", "sign", "region", "other_region", "z", "p_fwe", "significant"),
    *("band_low", "band_high", "n_supporting", "caveat"),
]


class _Network(NamedTuple):
    """One band of synchrony or of power."""

    ensemble: Ensemble
    band: Band
    limits: tuple[float, float]
    own: np.ndarray  # from `patient_weights`
    evoked: np.ndarray | None  # from `evoked_terms`

    @classmethod
    def of(
        cls, ensemble: Ensemble, checked: xr.Dataset, band: Band, interval: Interval, z: np.ndarray
    ) -> "_Network":
        own = patient_weights(ensemble, checked, band, interval, z[:, 0])
        return cls(
            ensemble,
            band,
            limits_of(ensemble.result, band),
            own,
            caveats.evoked_terms(checked, band, interval),
        )


class _Family(NamedTuple):
    """Tests of one kind."""

    network: _Network
    kind: str
    signs: np.ndarray
    named: tuple[np.ndarray, ...]  # the numbers of each test's region and other region, where it has them
    z: np.ndarray
    extremity: np.ndarray  # (test, 1 + permutations); larger is further from chance
    support: Support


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
        ``band_low`` to ``band_high`` that the band holds. ``n_supporting`` counts the patients whose own trials show
        it at an uncorrected, one-sided p of 0.05. ``caveat`` says what else may explain a significant one, with the
        remedy, and is empty if nothing does.
    """
    return findings_from(result, result, power, bands=bands, interval=interval, alpha=alpha)


def findings_from(
    means: xr.Dataset,
    result: xr.Dataset,
    power: xr.Dataset | None,
    *,
    bands: Sequence[Band] | None = None,
    interval: Interval = None,
    alpha: float,
) -> pd.DataFrame:
    """The same, where synchrony's null is taken from the result's `band_means`."""
    Ensemble.of(means)
    warn_if_unreachable(means, alpha)
    if power is not None and (why := unshared_shuffles(means, power)):
        raise InputError(
            f"Synchrony and power can be corrected together only if they share their shuffles: {why}."
        )
    families, largest = [], np.full(1 + means.sizes["permutation"], -np.inf)
    for family in _families(means, result, power, bands, interval):
        largest = np.fmax(largest, np.fmax.reduce(family.extremity, axis=0, initial=-np.inf))
        families.append(family._replace(extremity=family.extremity[:, :1].copy()))
    table = pd.concat([_tested(family, largest, alpha) for family in families]).dropna(subset="observed")
    table = table.sort_values("observed", ascending=False, kind="stable", ignore_index=True)
    return table[_COLUMNS]


def _tested(family: _Family, largest: np.ndarray, alpha: float) -> pd.DataFrame:
    network, observed = family.network, family.extremity[:, 0]
    p_fwe = p_greater(largest, observed)
    region, other_region, *_ = *(network.ensemble.regions[numbers] for numbers in family.named), "", ""
    texts = [caveats.as_text(_caveats(family, test)) if p <= alpha else "" for test, p in enumerate(p_fwe)]
    columns = (
        *(family.kind, [network.band] * len(observed), family.signs, region, other_region, family.z),
        *(p_fwe, p_fwe <= alpha, *network.limits, family.support.n_supporting(), texts),
    )
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True), observed=observed))


def _caveats(family: _Family, test: int) -> Iterator[caveats.Caveat]:
    ensemble, evoked = family.network.ensemble, family.network.evoked
    if evoked is not None:
        # The regions of all that it sums, together, and then each one that it names.
        touched = np.concatenate([end[family.support.units_of(test)] for end in ensemble.ends])
        places = [touched, *(numbers[test : test + 1] for numbers in family.named)]
        if any(caveats.evoked_differs(evoked[regions]) for regions in places):
            yield caveats.EVOKED
    if family.support.rests_on_few(test):
        yield caveats.FEW_PATIENTS
    yield from caveats.of_study(ensemble.result)


def _families(
    means: xr.Dataset,
    result: xr.Dataset,
    power: xr.Dataset | None,
    bands: Sequence[Band] | None,
    interval: Interval,
) -> Iterator[_Family]:
    ensemble, checked = Ensemble.of(means), _for_checks(result)
    for band in bands or bands_of(means):
        z = ensemble.weights(band, interval)
        network = _Network.of(ensemble, checked, band, interval, z)
        yield _of_sums("network", network, z, ensemble.everything)
        yield _of_sums("hub", network, z, incidence(ensemble))
        yield _two_sided("edge", network, z, SIGNS[:2])
    if power is not None:
        interval = interval or means.attrs.get("interval")
        regional, checked = Ensemble.of(power, regional=True), _for_checks(power)
        for band in bands or bands_of(power):
            z = regional.weights(band, interval)
            yield _two_sided(
                "power", _Network.of(regional, checked, band, interval, z), z, ("higher", "lower")
            )


def _for_checks(result: xr.Dataset) -> xr.Dataset:
    """What the caveats need, computed once for all the bands."""
    needed = result.drop_vars(set(result) - {"patient_z", "evoked"})
    is_lazy = any(variable.chunks for variable in needed.variables.values())
    return compute("checking findings", [needed])[0] if is_lazy else needed


def _of_sums(kind: str, network: _Network, weights: np.ndarray, groups: csr_array) -> _Family:
    sums = signed_sums(groups, weights)
    z, null = standardise(sums)[..., 0].ravel(), sums[..., 1:]
    signs, regions = np.repeat(SIGNS, groups.shape[0]), np.tile(np.arange(groups.shape[0]), len(SIGNS))
    is_net = signs == "net"
    direction = np.where((signs == "asynchronous") | (is_net & (z < 0)), -1, 1)
    mean, std = np.where(is_net, direction, 1) * null.mean(axis=-1).ravel(), null.std(axis=-1).ravel()
    support = Support(network.own, vstack([groups] * len(SIGNS), "csr"), direction, is_net, mean, std)
    named = (regions,) if kind == "hub" else ()
    return _Family(network, kind, signs, named, z, extremity(sums).reshape(len(z), -1), support)


def _two_sided(kind: str, network: _Network, weights: np.ndarray, signs: Sequence[str]) -> _Family:
    z, ones = weights[:, 0], np.ones(len(weights))
    direction = np.where(z > 0, 1, -1)
    support = Support(network.own, eye_array(len(z), format="csr"), direction, ones > 0, 0 * ones, ones)
    names = np.where(z > 0, signs[0], signs[1])
    return _Family(network, kind, names, network.ensemble.ends, z, np.abs(weights), support)
