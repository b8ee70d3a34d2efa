"""Every table of a study, from its contrasts."""

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.fusing import means_along
from ecogscale.networks.nulls.cells import Band, as_slice, band_limits, bands_of, in_band
from ecogscale.networks.nulls.ensemble import among, unchanged, unshared_shuffles, without_null
from ecogscale.networks.options import Options
from ecogscale.networks.presets import BANDS
from ecogscale.networks.statistics import coupling, courses, edges, population, strength
from ecogscale.networks.statistics.core import core_network
from ecogscale.networks.statistics.families import findings_from
from ecogscale.spectral.bands import with_limits
from ecogscale.tables import to_table
from ecogscale.tasks import compute

ALPHA = 0.05
_OF_POWER = ("power", "power_across_patients", "power_time_courses", "core_network")
_NULLS = ("null", "labellings", "whole_network")
_DETAILED_EDGES = 3  # of each band, whose maps and time courses are tabled
_HIGH_FREQUENCY_ACTIVITY = (30.0, 90.0)  # chapter 4's band of power


def band_means(result: xr.Dataset) -> xr.Dataset:
    """Each band's mean, so that the tests need not each read the whole null."""
    bands = bands_of(result)
    groups, null = (
        [in_band(result, band) for band in bands],
        "labellings" if "labellings" in result else "null",
    )
    kept = result[[name for name in ("observed", null, *edges.CONDITIONS) if name in result]]
    means = {
        name: (own.dims, means_along(da.asarray(own.data), own.dims.index("freq"), groups))
        for name, own in kept.items()
    }
    coords = {"freq": np.array([result["freq"].values[own].mean() for own in groups])}
    coords |= {"permutation": result["permutation"].values} if null == "labellings" else {}
    joined = kept.drop_dims("freq").assign(means).assign_coords(coords).chunk(freq=1)
    return (
        joined.assign_coords(band=("freq", np.array(bands, dtype=object)))
        if isinstance(bands[0], str)
        else joined
    )


class _Tables:
    def __init__(self) -> None:
        self._parts: dict[str, list[pd.DataFrame]] = {}

    def add(self, name: str, value: xr.Dataset | pd.DataFrame, **labels: str | float) -> None:
        table = value if isinstance(value, pd.DataFrame) else to_table(value)
        self._parts.setdefault(name, []).append(table.assign(**labels)[[*labels, *table.columns]])

    def joined(self) -> dict[str, pd.DataFrame]:
        return {name: pd.concat(parts, ignore_index=True) for name, parts in self._parts.items()}


def tables_of(
    result: xr.Dataset, power: xr.Dataset | None, options: Options, means: xr.Dataset | None = None
) -> dict[str, pd.DataFrame]:
    """`means` are the result's `band_means`, where those have been stored."""
    result, power = _with_values(result), None if power is None else _with_values(power)
    if "band" in result.coords:
        means = result
    means, tables = _with_values(band_means(result).compute() if means is None else means), _Tables()
    tables.add("bands", _band_table(result), contrast="synchrony")
    tables.add("coverage", result[["n_patients"]])
    tables.add("trial_counts", _trial_table(result))
    with unchanged(*(own for own in (result, means, power) if own is not None)):
        _add_synchrony(tables, result, means, options)
        if power is not None:
            tables.add("bands", _band_table(power), contrast="power")
            _add_power(tables, power, options)
            _add_coupling(tables, result, means, power)
        joint = power if power is not None and not unshared_shuffles(result, power) else None
        tests = findings_from(means, result, joint, alpha=ALPHA)
    whole = _with_findings(tables.joined(), tests, options)
    return {name: _with_band_limits(name, table, result, power) for name, table in whole.items()}


def _with_values(result: xr.Dataset) -> xr.Dataset:
    """All but its nulls in memory, since every band's tables read them."""
    result = without_null(result)
    names = [name for name, own in result.items() if own.chunks and name not in _NULLS]
    return result.assign(compute("reading networks", [result[names]])[0]) if names else result


def _with_band_limits(
    name: str, table: pd.DataFrame, result: xr.Dataset, power: xr.Dataset | None
) -> pd.DataFrame:
    """Power may have other frequencies than synchrony in a band of the same name."""
    if power is None or name == "bands":
        return table if name == "bands" else with_limits(table, band_limits(result))
    of_power = band_limits(power) | {"hfa": _HIGH_FREQUENCY_ACTIVITY}
    table = with_limits(table, of_power, "band" if name in _OF_POWER else "power_band")
    return with_limits(table, band_limits(result))


def _trial_table(result: xr.Dataset) -> pd.DataFrame:
    rows = [
        (patient, true, false, true / (true + false))
        for patient, (true, false) in result.attrs["n_trials"].items()
    ]
    return pd.DataFrame(rows, columns=["patient", "n_true", "n_false", "share_true"])


def _band_table(result: xr.Dataset) -> pd.DataFrame:
    """The frequencies that each band averages, and the other bands that share some of them."""
    computed = result.attrs.get("freqs", result["freq"].values.tolist())
    limits = result.attrs.get("bands") or {}
    members = {
        band: [f for f in computed if limits[band][0] <= f <= limits[band][1]]
        if band in limits
        else result["freq"].values[in_band(result, band)].tolist()
        for band in bands_of(result)
    }
    rows = [
        {
            "band": band,
            "freqs": " ".join(f"{freq:g}" for freq in own),
            "overlaps": ", ".join(
                str(other) for other in members if other != band and set(own) & set(members[other])
            ),
        }
        for band, own in members.items()
    ]
    return pd.DataFrame(rows)


def _add_synchrony(tables: _Tables, result: xr.Dataset, means: xr.Dataset, options: Options) -> None:
    sided, correction = {"left", "right"} <= set(result["region_side"].values), options.hub_correction
    for band in bands_of(result):
        network = to_table(edges.adjacency(means, band))
        tables.add("edges", network, band=band)
        tables.add("edges_across_patients", population.across_patients(result, band), band=band)
        tables.add("edge_counts", edges.edge_counts(means, band), band=band)
        tables.add("edge_runs", edges.edge_runs(means, band), band=band)
        tables.add("components", edges.network_based_statistic(means, band), band=band)
        tables.add("synchrony", strength.network_synchrony(means, band), band=band)
        tables.add("hubs", strength.hubs(means, band, correction=correction), band=band)
        tables.add(
            "hubs_across_patients",
            population.hubs_across_patients(result, band, seed=options.seed),
            band=band,
        )
        strengths = strength.node_strength(means, band)
        tables.add("time_courses", strengths, band=band)
        if len(network):
            tables.add("lobe_time_courses", courses.by_lobe(means, strengths), band=band)
        if sided:
            tables.add(
                "ipsilateral_hubs",
                strength.hubs(means, band, ipsilateral=True, correction=correction),
                band=band,
            )
            tables.add("hemispheres", strength.compare_hemispheres(means, band), band=band)
        _add_details(
            tables, result, means, band, network.loc[network["z"].abs().nlargest(_DETAILED_EDGES).index]
        )
    tables.add("time_frequency", strength.time_frequency_map(result))
    tables.add("brain_wide", courses.brain_wide_map(result), contrast="synchrony")
    low, high = _lowest_and_highest(result)
    if low != high:
        tables.add("frequency_by_sign", strength.frequency_by_sign(means, low, high), low=low, high=high)


def _add_details(
    tables: _Tables, result: xr.Dataset, means: xr.Dataset, band: str | float, chosen: pd.DataFrame
) -> None:
    """These edges are chosen for standing out, so they get no p-values of their own: the edges' table has those."""
    if chosen.empty:
        return
    own = among(means.isel(freq=as_slice(in_band(means, band))), [*chosen["region_a"], *chosen["region_b"]])
    [held] = compute("reading networks", [own])
    for ends in chosen[["region_a", "region_b"]].to_dict("records"):
        course = courses.edge_time_course(held, *ends.values())
        tables.add("edge_time_courses", course[["observed", "z", "marked"]], band=band, **ends)
        tables.add(
            "edge_maps", result[["observed", "z"]].sel(ends).reset_coords(drop=True), band=band, **ends
        )


def _lowest_and_highest(result: xr.Dataset) -> tuple[str | float, str | float]:
    """Of the named bands, if it has any: the dissertation sets theta against high gamma."""
    bands = bands_of(result)
    if "band" not in result.coords:
        bands = [band for band in bands if band in BANDS] or bands
    return bands[0], bands[-1]


def _add_power(tables: _Tables, power: xr.Dataset, options: Options) -> None:
    bands: dict[str | float, Band] = {band: band for band in bands_of(power)}
    freqs = power["freq"].values
    if options.preset == "mtl" and not options.bands and freqs.max() >= _HIGH_FREQUENCY_ACTIVITY[1]:
        bands["hfa"] = _HIGH_FREQUENCY_ACTIVITY
    for name, band in bands.items():
        tables.add("power", edges.adjacency(power, band), band=name)
        tables.add("power_across_patients", population.across_patients(power, band), band=name)
        tested = courses.with_marks(courses.unit_maps(power, band, by_freq=False))
        tables.add("power_time_courses", _by_region(tested, power), band=name)
    tables.add("power_maps", _by_region(courses.unit_maps(power), power))
    tables.add("brain_wide", courses.brain_wide_map(power), contrast="power")


def _by_region(tests: xr.Dataset, power: xr.Dataset) -> xr.Dataset:
    return tests.rename(unit="region").assign_coords(region=power["region"].values)


def _add_coupling(tables: _Tables, result: xr.Dataset, means: xr.Dataset, power: xr.Dataset) -> None:
    low, high = _lowest_and_highest(result)
    if high not in bands_of(power):
        return
    core = core_network(power, high)
    tables.add("core_network", core, band=high)
    for band in dict.fromkeys((high, low)):
        if band in bands_of(power):
            tables.add(
                "regional_power_synchrony", coupling.regional_power_synchrony(result, power, band), band=band
            )
    subsets = {"all": None} | {name: core["region"].values[core[name]] for name in ("core", "outside")}
    for band in dict.fromkeys((low, high)):
        for subset, regions in subsets.items():
            found = coupling.power_synchrony(means, power, band, high, regions=regions)[["r", "p"]]
            tables.add("power_synchrony", found, synchrony_band=band, power_band=high, regions=subset)
        compared = coupling.compare_core(means, power, band, high)
        tables.add("core_against_outside", compared, synchrony_band=band, power_band=high)
    if low != high and low in bands_of(power):
        for band in (low, high):
            found = coupling.power_synchrony(means, power, band, low)[["r", "p"]]
            tables.add("power_synchrony", found, synchrony_band=band, power_band=low, regions="all")


def _with_findings(
    tables: dict[str, pd.DataFrame], tests: pd.DataFrame, options: Options
) -> dict[str, pd.DataFrame]:
    """Give each table of a kind of finding the p that holds over the whole study, as ``p_study``."""
    tests = tests.astype({"band": object})
    for name, kind, keys in (
        ("synchrony", "network", {"sign": "sign"}),
        ("hubs", "hub", {"sign": "sign", "region": "region"}),
        ("edges", "edge", {"region": "region_a", "other_region": "region_b"}),
        ("power", "power", {"region": "region"}),
    ):
        if name in tables:
            own = tests.loc[tests["kind"] == kind, ["band", *keys, "p_fwe"]].rename(
                columns=keys | {"p_fwe": "p_study"}
            )
            tables[name] = tables[name].astype({"band": object}).merge(own, "left", ["band", *keys.values()])
    if options.hub_correction == "fwe":
        tables["hubs"]["hub"] = tables["hubs"]["p_study"] <= ALPHA
    return tables | {"findings": tests[tests["significant"]].drop(columns="significant")}
