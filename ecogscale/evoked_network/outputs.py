"""The tables and the sentences of the evoked network."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.evoked_network.options import Options
from ecogscale.evoked_network.pooling import PAIR, SITE

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def outputs(out: es.Outputs[Options]) -> None:
    out.store("result")
    result = out.open("result").compute()
    out.tables(lambda: tables(result))
    out.figures(lambda: _figures(result))
    out.findings += findings(result)
    out.methods = methods(result)


def _figures(result: xr.Dataset) -> Mapping[str, "Figure"]:
    from ecogscale.evoked_network.figures import figures  # Matplotlib is slow to import.

    return figures(result)


def responses(result: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame(
        {str(name).removeprefix(PAIR): own.values for name, own in result.items() if "pair" in own.dims}
    )


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    sites = (
        _recorded(result, ["site", "target"], SITE)
        .drop(columns=["site", "channel"])
        .rename(columns={"name": "site"})
    )
    first = ["patient", "site", "target"]
    return {
        "region_to_region": _recorded(result, ["source", "target"], ""),
        "site_to_region": sites[[*first, *sites.columns.drop(first)]],
        "responses": responses(result),
    }


def _recorded(result: xr.Dataset, dims: list[str], prefix: str) -> pd.DataFrame:
    table = result.drop_dims(set(result.dims) - set(dims)).to_dataframe(dims).reset_index()
    return table.rename(columns=lambda name: name.removeprefix(prefix)).query("n_pairs > 0")


def findings(result: xr.Dataset) -> list[str]:
    pairs = responses(result)
    found = pairs[pairs["responds"]]
    text = (
        f"{len(found)} of {len(pairs)} pairs of a site and a channel respond consistently to single pulses (false "
        f"discovery rate {result.attrs['alpha']:g} in each patient)"
    )
    if found["n1_latency"].notna().any():
        latencies = found["n1_latency"].dropna()
        text += f", {len(latencies)} of them with an N1, at a median of {1000 * latencies.median():.0f} ms"
    if hidden := pairs["artefact"].sum():
        text += f". The pulse's artefact hides whatever {hidden} others do"
    edges = _recorded(result, ["source", "target"], "").query("source != target")
    network = f"Some channel responds in {(edges['probability'] > 0).sum()} of {len(edges)} directed pairs of regions."
    return [f"{text}.", network] if len(edges) else [f"{text}."]


def methods(result: xr.Dataset) -> str:
    attrs = result.attrs
    baseline, n1, n2 = (
        f"{1000 * attrs[name][0]:g} to {1000 * attrs[name][1]:g} ms" for name in ("baseline", "n1", "n2")
    )
    far = (
        f" Channels within {attrs['min_distance']:g} mm of the site were not counted."
        if attrs["min_distance"]
        else ""
    )
    if attrs.get("method", "plain") == "robust":  # Earlier releases had no other, and so name none.
        timing = (
            " Time was counted from the pulse's artefact where the marker missed it."
            if attrs["align"]
            else ""
        )
        removed = "their means, fitted exponential decays and any mains at 50 or 60 Hz, and whitened"
        ranked = ", and a pair that beat all its own flips was ranked among the best flips of the other pairs"
        peaks = " They were measured without the decay, and N1 had to stand out from both its flanks."
        artefact = "Channels that saturated, or had a decay of over 1 mV and no response,"
    else:
        timing, removed, ranked, peaks = "", "their means and any mains at 50 or 60 Hz", "", ""
        artefact = "Channels whose consistent response was largest at its first sample"
    pairs = responses(result)
    pulses = pairs.groupby(["patient", "site"])["n_pulses"].max()
    return (
        f"The sites numbered {len(pulses):,}, their pulses {pulses.sum():,}, and the recording channels "
        f"{len(pairs.drop_duplicates(['patient', 'channel'])):,}. "
        f"Responses to single pulses were measured at sites with at least {attrs['min_pulses']} pulses of one current, "
        f"in channels without a stimulated contact, after subtracting each trial's mean from {baseline}.{timing} Their "
        f"consistency was the mean cosine between trials, less {removed}. "
        f"It was tested by up to {attrs['n_permutations']} flips of the trials' signs, at a false discovery "
        f"rate of {attrs['alpha']:g} in each patient{ranked}. N1 and N2 were the largest peaks of the mean, of "
        f"{attrs['polarity']} sign, from {n1} and from {n2}.{peaks} The probability of a connection was the share of "
        f"responding pairs of a site and a channel, averaged over patients. {artefact} "
        f"were taken to show the pulse's artefact, and not counted.{far}"
    )
