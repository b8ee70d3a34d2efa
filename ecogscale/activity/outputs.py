"""The tables and the sentences of the analysis of activity."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.activity.evoked import EVOKED
from ecogscale.activity.maps import MAP, map_of, volumes
from ecogscale.activity.options import Options
from ecogscale.activity.pooling import patient_effects
from ecogscale.activity.summary import CHANNEL
from ecogscale.activity.terms import Term, predictor_of, terms_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 5
_MARIS_2007 = (
    "Maris E, Oostenveld R (2007). Nonparametric statistical testing of EEG- and MEG-data. Journal of Neuroscience "
    "Methods 164:177–190."
)


def outputs(out: es.Outputs[Options]) -> None:
    out.bands = out.attrs["bands"]
    out.store("result")
    out.store(EVOKED, lambda: out.parts.get(EVOKED))
    result = out.open("result").compute()
    out.tables(lambda: tables(result))
    out.figures(lambda: _figures(result, out.parts.get(EVOKED)))
    out.findings += findings(result)
    out.attention += [*result.attrs.get("channel_caveats", []), *result.attrs.get("pooling_notes", [])]
    out.attention += [] if "n_patients" in result else result.attrs["region_notes"]
    out.methods = methods(result)
    out.references = [_MARIS_2007] if result.attrs["correction"] == "cluster" else []
    if f"{MAP}p" in result:
        out.volumes(lambda: volumes(result))
        for term in terms_of(result) if out.is_report else ():
            title, values = term.strongest_map()
            out.brain(title, values)


def _figures(result: xr.Dataset, evoked: xr.Dataset | None) -> Mapping[str, "Figure"]:
    from ecogscale.activity.figures import figures  # Matplotlib is slow to import.

    return figures(result, evoked)


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    def only(dim: str) -> xr.Dataset:
        return result.drop_dims({"channel", "region", "location", "patient"} - {dim}, errors="ignore")

    channels = es.to_table(only("channel")).drop(columns="channel")
    channels = channels.rename(columns=lambda name: name.removeprefix(CHANNEL)).rename(
        columns={"name": "channel"}
    )
    first = [name for name in ("patient", "channel", "region", "term", "band", "time") if name in channels]
    made = {"regions": es.to_table(only("region"))} if "n_patients" in result else {}
    if "p_any" in result:
        made["prevalence"] = es.to_table(result[["n_patients", "n_with_effect", "prevalence", "p_any"]])
    made["channels"] = channels[[*first, *channels.columns.drop(first)]]
    if "onset_latency" in channels:
        hits = channels[channels["p_fwe"] <= result.attrs["alpha"]]
        peaks = _peaks(hits, [name for name in first if name != "time"])
        made["onsets"] = peaks[[*first, "effect", "onset_latency"]].sort_index()
    patients = es.to_table(patient_effects(result)).dropna(subset="effect")
    return made | ({"patients": patients} if len(patients) else {})


def _peaks(hits: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Each group's row with the largest effect, which is the one whose onset is measured."""
    return hits.loc[
        hits.assign(size=hits["effect"].abs()).groupby(keys, sort=False, dropna=False)["size"].idxmax()
    ]


def findings(result: xr.Dataset) -> list[str]:
    return [sentence for term in terms_of(result) for sentence in _of_term(term)]


def _of_term(term: Term) -> list[str]:
    result, attrs = term.result, term.result.attrs
    means = "clusters" if attrs["correction"] == "cluster" else "the maximum"
    corrected = f"p ≤ {attrs['alpha']:g}, corrected by {means}"
    cells = "terms, bands and times" if term.name else "bands and times"
    has_effect = (result[f"{CHANNEL}p_fwe"] <= attrs["alpha"]).any(("band", "time")).values
    channels = (
        f"Power {term.question} in {has_effect.sum()} of {len(has_effect)} channels ({corrected} over "
        f"each patient's channels, {cells})."
    )
    sentences = []
    for prefix, dim, noun in (("", "region", "regions"), (MAP, "location", "places")):
        if f"{prefix}p_fwe" not in result:
            continue
        own = (
            map_of(result)
            if prefix
            else result.drop_dims(["channel", "location", "patient"], errors="ignore")
        )
        onset = own.get("onset_latency", np.nan)
        hits = (
            own[["effect", "p_fwe"]].assign(size=-term.size(prefix), onset=onset).to_dataframe().reset_index()
        )
        hits = hits[hits["p_fwe"] <= attrs["alpha"]].sort_values(["p_fwe", "size"])
        best = hits.drop_duplicates("band") if prefix else _peaks(hits, ["region", "band"])
        named = [
            f"{term.band_name(row.band)} "
            + (f"most of all at ({row.x:g}, {row.y:g}, {row.z:g}) mm" if prefix else f"in {row.region}")
            + f" ({row.effect:+.2g} dB at {row.time:g} s"
            + (")" if np.isnan(row.onset) else f", with its onset at {row.onset:.2f} s)")
            for row in best.itertuples()
        ]
        count = int(own["p_fwe"].notnull().any(("band", "time")).sum())
        text = f"Power {term.question} in {hits[dim].nunique()} of {count} {noun} ({corrected} over {noun}, {cells})"
        sentences.append(_naming(text, named, attrs.get("caveats")))
    if "p_any" in result:
        sentences.append(_in_some_patients(term))
    return [*sentences, channels + _caveat(attrs.get("channel_caveats"), has_effect.any())]


def _naming(text: str, named: list[str], caveats: list[str] | None) -> str:
    more = f", and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    text += f": {', '.join(named[:_MOST_NAMED])}{more}." if named else "."
    return text + _caveat(caveats, bool(named))


def _caveat(caveats: list[str] | None, has_finding: bool) -> str:
    """Its first sentence. The remedy that follows is for the reader's attention."""
    if not (caveats and has_finding):
        return ""
    return f" Caveat: {' '.join(own.partition('. ')[0] + '.' for own in caveats)}"


def _in_some_patients(term: Term) -> str:
    attrs, question = term.result.attrs, term.question
    table = es.to_table(term.result[["n_patients", "n_with_effect", "prevalence", "p_any"]])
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
    return _naming(text, named, attrs["caveats"])


def methods(result: xr.Dataset) -> str:
    attrs = result.attrs
    bands = ", ".join(f"{name} {low:g}–{high:g} Hz" for name, (low, high) in attrs["bands"].items())
    text = (
        f"Power was measured by Morlet wavelets of {attrs['n_cycles']:g} cycles, four to an octave, averaged in "
        f"windows of {attrs['window']:g} s from {attrs['tmin']:g} to {attrs['tmax']:g} s, converted to decibels "
        f"and averaged within bands ({bands})."
    )
    if counts := attrs.get("n_trials"):
        trials, channels = sum(counts.values()), result.sizes["channel"]
        text = f"The tests used {trials:,} trials and {channels:,} of those channels. {text}"
    if attrs["subtract_baseline"]:
        text += f" Each trial's baseline, from {attrs['baseline'][0]:g} to {attrs['baseline'][1]:g} s, was subtracted."
    if predictor := predictor_of(result):
        apart = ", ".join(["session", *attrs["shuffle_within"], *attrs["covariates"]])
        is_model = "term" in result.dims or f"{CHANNEL}F" in result
        tested = "Each term of the model" if is_model else "Its correlation with"
        text += f" {tested} {predictor}, apart from {apart}, was tested by shuffling trials."
    else:
        text += " The change in its normal scores was tested by flipping the signs of trials."
    if "n_patients" in result and len(attrs["patients"]) > 1:
        text += (
            f" Regions that at least {attrs['min_patients']} of the patients had were tested over them, on the "
            "mean of their channels, against both that null and rotations of the patients' effects."
        )
    if "p_any" in result:
        text += (
            " Whether some patients had an effect in a region was tested by ranking the largest cluster of any of a "
            "patient's channels there among that patient's permutations, and summing −log p over patients."
        )
    if f"{MAP}p" in result:
        text += (
            f" The test over patients was also made at each place of a {attrs['grid']:g} mm grid that at least "
            f"{attrs['min_patients']} of them sampled within {attrs['radius']:g} mm."
        )
    if any("whole blocks" in note for note in attrs["notes"]) or attrs.get("shuffle_blocks"):
        text += " Where the predictor came in blocks, whole blocks were shuffled."
    if f"{CHANNEL}onset_latency" in result:
        text += " An onset is when a significant effect first reached half of its peak."
    largest = (
        "cluster over time (Maris and Oostenveld 2007)" if attrs["correction"] == "cluster" else "statistic"
    )
    return (
        f"{text} The largest {largest} in {attrs['n_permutations']} permutations set the family-wise error."
    )
