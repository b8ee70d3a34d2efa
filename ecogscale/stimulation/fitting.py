"""One site's response against each network."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import logit

from ecogscale.schema import XYZ
from ecogscale.stats.corrections import holm
from ecogscale.stats.parametric import fisher_z, t_test
from ecogscale.stimulation.activation import FITTED, activation
from ecogscale.stimulation.baselines import COHERENCE_FREQS, band_freqs
from ecogscale.stimulation.options import Options
from ecogscale.stimulation.response import has_artefact, paired_t
from ecogscale.stimulation.sites import PARAMETERS
from ecogscale.stimulation.spatial import SpatialNull
from ecogscale.stimulation.windows import Windows

_LARGEST_T = 10.0  # beyond which a channel is left out of whole-brain power


@dataclass(frozen=True, eq=False)
class SitePlan:
    patient: str
    name: str
    node: int
    xyz: np.ndarray
    space: str
    trains: pd.DataFrame
    channels: pd.DataFrame  # name, x, y, z, node, excluded
    windows: list[Windows]


def _connectivity(
    site: SitePlan, options: Options, networks: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Unbounded connectivity of each channel with the site by network and by frequency, and the site's strength."""
    nodes = site.channels["node"].to_numpy()
    by_freq = np.where(nodes >= 0, networks["coherence"][:, site.node, nodes], np.nan)
    band = by_freq[np.isin(options.coherence_freqs, band_freqs(options.coherence_band))].mean(axis=0)
    rows = {
        name: np.where(nodes >= 0, values[site.node, nodes], np.nan)
        for name, values in networks.items()
        if name != "coherence"
    }
    rows["coherence"] = logit(band)
    if "envelope" in rows:
        rows["envelope"] = fisher_z(rows["envelope"])
    strength = t_test(band[site.channels["excluded"] != "shares a stimulated contact"]).mean
    by_network = np.array([rows[name] for name in networks])
    return by_network, logit(by_freq[np.isin(options.coherence_freqs, COHERENCE_FREQS)]), float(strength)


def fit_site(
    site: SitePlan, options: Options, parts: list[np.ndarray], networks: Mapping[str, np.ndarray]
) -> xr.Dataset:
    features = np.concatenate(parts, axis=1)
    excluded = site.channels["excluded"].to_numpy(dtype=object, copy=True)
    measured = np.flatnonzero(excluded == "")
    excluded[measured[has_artefact(features)]] = "artefact"
    kept, label = excluded == "", f"{site.patient}/{site.name}"
    xyz = site.channels[XYZ].to_numpy(dtype=float)
    distance, separation = np.linalg.norm(xyz - site.xyz, axis=1), cdist(xyz, xyz)
    changes = np.full((len(options.power_bands), features.shape[1], len(kept)), np.nan)
    changes[..., measured] = np.moveaxis((features[1] - features[0])[..., : len(changes)], -1, 0)
    nulls = [SpatialNull(distance, separation, own) for own in changes]
    by_network, by_freq, strength = _connectivity(site, options, networks)

    def responses(trains: np.ndarray | slice = slice(None)) -> np.ndarray:
        t = np.full((len(options.power_bands), len(kept)), np.nan)
        t[:, measured] = paired_t(features[:, trains]).T
        return t

    def fit(t: np.ndarray, connectivity: np.ndarray) -> np.ndarray:
        """(band, row of connectivity, FITTED)."""
        bands = zip(np.where(kept, t, np.nan), nulls, strict=True)
        return np.array(
            [activation(row, connectivity, distance, options, label, null) for row, null in bands]
        )

    def whole_brain(t: np.ndarray) -> np.ndarray:
        return t_test(np.where(kept & (t <= _LARGEST_T), t, np.nan), axis=1).mean

    t = responses()
    fits, freq_fits = np.split(fit(t, np.vstack([by_network, by_freq]))[None], [len(by_network)], axis=2)
    settings = [
        (name, value, responses((site.trains[name] == value).to_numpy()))
        for name in PARAMETERS
        for value, count in site.trains[name].value_counts().sort_index().items()
        if count >= options.min_trials
    ]
    setting_fits = np.reshape([fit(own, by_network[:1]) for _, _, own in settings], (-1, len(t), len(FITTED)))
    variables: dict[str, object] = {
        name: (("site", "band", "network"), fits[..., i]) for i, name in enumerate(FITTED)
    }
    variables |= {
        "p_fwe": (("site", "band", "network"), holm(fits[..., FITTED.index("p")])),
        "z_by_freq": (("site", "band", "freq"), freq_fits[..., 1]),
        "whole_brain_t": (("site", "band"), [whole_brain(t)]),
        "strength": ("site", [strength]),
        "n_trials": ("site", [len(site.trains)]),
        "n_channels": ("site", [int(kept.sum())]),
        "channel_t": (("channel", "band"), t.T),
        "channel_connectivity": (("channel", "network"), by_network.T),
        "channel_distance": ("channel", distance),
        "setting_z": (("setting", "band"), setting_fits[..., FITTED.index("z")]),
        "setting_strongest_t": (("setting", "band"), setting_fits[..., FITTED.index("strongest_t")]),
        "setting_whole_brain_t": (
            ("setting", "band"),
            np.reshape([whole_brain(own) for _, _, own in settings], (-1, len(t))),
        ),
    }
    text = partial(np.array, dtype=object)
    coords: dict[str, object] = {
        "site": text([label]),
        "patient": ("site", text([site.patient])),
        "contacts": ("site", text([site.name])),
        **{f"site_{axis}": ("site", [value]) for axis, value in zip(XYZ, site.xyz, strict=True)},
        "site_space": ("site", text([site.space])),
        "band": text(list(options.power_bands)),
        "network": text(list(networks)),
        "freq": COHERENCE_FREQS,
        "channel_site": ("channel", text([label] * len(kept))),
        "channel_name": ("channel", text(site.channels["name"])),
        "channel_excluded": ("channel", excluded),
        "setting_site": ("setting", text([label] * len(settings))),
        "setting_parameter": ("setting", text([name for name, _, _ in settings])),
        "setting_value": ("setting", np.array([value for _, value, _ in settings], float)),
    }
    return xr.Dataset(variables, coords)
