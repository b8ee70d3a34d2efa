"""The tables and the sentences of the analysis of activity."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.activity.options import IS_CHOSEN, Options
from ecogscale.activity.summary import CHANNEL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 5


def outputs(out: es.Outputs[Options]) -> None:
    out.bands = out.attrs["bands"]
    out.store("result")
    result = out.open("result").compute()
    out.tables(lambda: tables(result))
    out.figures(lambda: _figures(result))
    out.findings += findings(result)
    out.attention += result.attrs.get("channel_caveats", [])
    out.methods = methods(result)


def _figures(result: xr.Dataset) -> Mapping[str, "Figure"]:
    from ecogscale.activity.figures import figures  # Matplotlib is slow to import.

    return figures(result)


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    channels = es.to_table(result.drop_dims("region", errors="ignore")).drop(columns="channel")
    channels = channels.rename(columns=lambda name: name.removeprefix(CHANNEL)).rename(
        columns={"name": "channel"}
    )
    first = ["patient", "channel", "region", "band", "time"]
    found = {"regions": es.to_table(result.drop_dims("channel"))} if "region" in result.dims else {}
    if "p_any" in result:
        found["prevalence"] = es.to_table(result[["n_patients", "n_with_effect", "prevalence", "p_any"]])
    return found | {"channels": channels[[*first, *channels.columns.drop(first)]]}


def effect_name(result: xr.Dataset) -> str:
    predictor, levels = result.attrs["predictor"], result.attrs["levels"]
    if result.attrs["against"]:
        return "power, less that in the other trials (dB)"
    if predictor is None:
        return "power less its baseline (dB)"
    return f"power, {levels[0]} less {levels[1]} (dB)" if levels else f"change in power with {predictor} (dB)"


def band_name(result: xr.Dataset, band: str) -> str:
    low, high = result.attrs["bands"][band]
    return f"{band} ({low:g}–{high:g} Hz)"


def _predictor(result: xr.Dataset) -> str | None:
    return IS_CHOSEN if result.attrs["against"] else result.attrs["predictor"]


def findings(result: xr.Dataset) -> list[str]:
    attrs, found = result.attrs, tables(result)
    means = "clusters" if attrs["correction"] == "cluster" else "the maximum"
    corrected = f"p ≤ {attrs['alpha']:g}, corrected by {means}"
    question = f"follows {_predictor(result)}" if _predictor(result) else "differs from its baseline"
    smallest = found["channels"].groupby(["patient", "channel"])["p_fwe"].min()
    channels = (
        f"Power {question} in {(smallest <= attrs['alpha']).sum()} of {len(smallest)} channels ({corrected} over "
        "each patient's channels, bands and times)."
    )
    channels += _caveat(attrs.get("channel_caveats"), (smallest <= attrs["alpha"]).any())
    if "regions" not in found:
        return [channels, *attrs["region_notes"]]
    hits = found["regions"].query(f"p_fwe <= {attrs['alpha']}").assign(size=lambda rows: -rows["t"].abs())
    peaks = hits.sort_values(["p_fwe", "size"]).drop_duplicates(["region", "band"])
    named = [
        f"{band_name(result, row.band)} in {row.region} ({row.effect:+.2g} dB at {row.time:g} s)"
        for row in peaks.itertuples()
    ]
    regions = (
        f"Power {question} in {peaks['region'].nunique()} of {result.sizes['region']} regions ({corrected} over "
        "regions, bands and times)"
    )
    more = f", and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    regions += f": {', '.join(named[:_MOST_NAMED])}{more}." if named else "."
    some = [_in_some_patients(found["prevalence"], result, question)] if "prevalence" in found else []
    return [regions + _caveat(attrs.get("caveats"), bool(named)), *some, channels]


def _caveat(caveats: list[str] | None, has_finding: bool) -> str:
    return f" Caveat: {' '.join(caveats)}" if caveats and has_finding else ""


def _in_some_patients(table: pd.DataFrame, result: xr.Dataset, question: str) -> str:
    attrs = result.attrs
    hits = table[table["p_any"] <= attrs["alpha"]].sort_values(
        ["p_any", "prevalence"], ascending=[True, False]
    )
    named = [
        f"{row.region} ({row.n_with_effect} of {row.n_patients} patients; prevalence at least {row.prevalence:.0%})"
        for row in hits.itertuples()
    ]
    text = (
        f"In some patients, power {question} in some channel, in either direction, in {len(hits)} of {len(table)} "
        f"regions (p ≤ {attrs['alpha']:g}, corrected over regions)"
    )
    more = f", and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    text += f": {', '.join(named[:_MOST_NAMED])}{more}." if named else "."
    return text + _caveat(attrs["caveats"], bool(named))


def methods(result: xr.Dataset) -> str:
    attrs = result.attrs
    bands = ", ".join(f"{name} {low:g}–{high:g} Hz" for name, (low, high) in attrs["bands"].items())
    text = (
        f"Power was measured by Morlet wavelets of {attrs['n_cycles']:g} cycles, four to an octave, averaged in "
        f"windows of {attrs['window']:g} s from {attrs['tmin']:g} to {attrs['tmax']:g} s, converted to decibels "
        f"and averaged within bands ({bands})."
    )
    if attrs["subtract_baseline"]:
        text += f" Each trial's baseline, from {attrs['baseline'][0]:g} to {attrs['baseline'][1]:g} s, was subtracted."
    if predictor := _predictor(result):
        apart = ", ".join(["session", *attrs["shuffle_within"], *attrs["covariates"]])
        text += f" Its correlation with {predictor}, apart from {apart}, was tested by shuffling trials."
    else:
        text += " The change in its normal scores was tested by flipping the signs of trials."
    if "region" in result.dims and len(attrs["patients"]) > 1:
        text += (
            f" Regions with at least {attrs['min_patients']} patients were tested over patients, on the mean of their "
            "channels, against both that null and rotations of the patients' effects."
        )
    if "p_any" in result:
        text += (
            " Whether some patients had an effect in a region was tested by ranking the largest cluster of any of a "
            "patient's channels there among that patient's permutations, and summing −log p over patients."
        )
    if any("whole blocks" in note for note in attrs["notes"]) or attrs.get("shuffle_blocks"):
        text += " Where the predictor came in blocks, whole blocks were shuffled."
    largest = (
        "cluster over time (Maris and Oostenveld 2007)" if attrs["correction"] == "cluster" else "statistic"
    )
    return (
        f"{text} The largest {largest} in {attrs['n_permutations']} permutations set the family-wise error."
    )
