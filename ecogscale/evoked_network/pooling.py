"""Every patient's responses, and the directed matrices that they make."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.evoked_network.options import Options
from ecogscale.evoked_network.responses import PEAKS

PAIR, SITE = "pair_", "site_"  # begin the names of what is not over (source, target)
_FIRST = [
    "patient",
    "site",
    "site_region",
    "amplitude",
    "n_pulses",
    "channel",
    "region",
    "distance",
    "consistency",
]


def pool(summaries: Mapping[str, xr.Dataset], options: Options) -> xr.Dataset:
    tables = [
        own.drop_dims(["wave_site", "time"]).to_dataframe().assign(patient=p) for p, own in summaries.items()
    ]
    pairs = pd.concat(tables, ignore_index=True)
    is_consistent, is_spoilt = pairs["q"] <= options.alpha, pairs["is_spoilt"]
    pairs = pairs.assign(
        responds=is_consistent & ~is_spoilt, artefact=is_spoilt.where(is_consistent, pairs["is_fading"])
    )
    pairs = pairs[[*_FIRST, "p", "q", "responds", "artefact", *PEAKS]]
    placed = pairs[(pairs["region"] != "") & ~pairs["artefact"] & ~(pairs["distance"] < options.min_distance)]
    placed = placed.rename(columns={"site_region": "source", "region": "target"})
    if not (placed["source"] != "").any():
        message = (
            "No site and channel both have a region, so there is no network. Give --regions, or an --atlas."
        )
        warnings.warn(message, es.EcogscaleWarning, stacklevel=2)
    sites, regions = (
        _sites(summaries),
        np.array(sorted({*placed["source"], *placed["target"]} - {""}), object),
    )
    rows = pd.MultiIndex.from_arrays([sites[f"{SITE}patient"].values, sites[f"{SITE}name"].values])
    placed = placed.assign(site=rows.get_indexer(pd.MultiIndex.from_frame(placed[["patient", "site"]])))
    from_sites = _matrices(_responding(placed, ["site", "target"]), site=np.arange(len(rows)), target=regions)
    own = _responding(placed, ["patient", "source", "target"]).groupby(["source", "target"])
    pooled = (
        own[PEAKS]
        .median()
        .assign(probability=own["probability"].mean(), n_pairs=own["n_pairs"].sum(), n_patients=own.size())
    )
    return (
        _matrices(pooled, source=regions, target=regions)
        .assign({f"{SITE}{name}": values for name, values in from_sites.drop_vars("site").items()})
        .assign({f"{PAIR}{name}": ("pair", column.to_numpy()) for name, column in pairs.items()})
        .merge(sites, join="exact", compat="override")
    )


def _sites(summaries: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Each site, with the mean response of its most consistent channel."""
    waves = xr.concat([own["wave"] for own in summaries.values()], "wave_site")
    patients = np.repeat(list(summaries), [own.sizes["wave_site"] for own in summaries.values()])
    labels = {"patient": patients, "name": waves["wave_site"].values, "channel": waves["wave_channel"].values}
    coords = {f"{SITE}{name}": ("site", values.astype(object)) for name, values in labels.items()}
    wave = (("site", "time"), waves.values, waves.attrs)
    return xr.Dataset({f"{SITE}wave": wave}, coords).assign_coords(time=waves["time"].variable)


def _responding(pairs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The share of each group's pairs that respond, and the median peaks of those, whatever their sign."""
    peaks = pairs[PEAKS].where(pairs["responds"]).abs()
    groups = pairs.assign(**peaks).groupby(keys)
    return groups[PEAKS].median().assign(probability=groups["responds"].mean(), n_pairs=groups.size())


def _matrices(table: pd.DataFrame, **labels: np.ndarray) -> xr.Dataset:
    """A count is zero, and all else is missing, where no pair was recorded."""
    whole, shape = (
        table.reindex(pd.MultiIndex.from_product(list(labels.values()))),
        tuple(map(len, labels.values())),
    )
    counts = [name for name in whole if name.startswith("n_")]
    whole[counts] = whole[counts].fillna(0).astype(int)
    order = ["probability", *counts, *PEAKS]
    return xr.Dataset({name: (list(labels), whole[name].to_numpy().reshape(shape)) for name in order}, labels)
