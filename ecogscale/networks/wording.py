"""A study's findings and methods in sentences."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

import ecogscale as es
from ecogscale.drawing.wording import quoted
from ecogscale.errors import counted, listing
from ecogscale.networks.options import Options
from ecogscale.networks.statistics import caveats
from ecogscale.networks.statistics.tables import ALPHA
from ecogscale.schema import Attrs
from ecogscale.spectral.bands import Limits, band_label, hertz

_MOST_NAMED = 3
_METRICS = {
    "plv": "phase-locking value",
    "wpli": "weighted phase lag index",
    "ppc": "pairwise phase consistency",
    "wpli_debiased": "debiased weighted phase lag index",
}


def first_kind(attrs: Attrs) -> str:
    """The trials that a positive contrast speaks of."""
    if not attrs["label"]:
        return f"trials of type {quoted(attrs['trial_type'][0])}"
    value = quoted(str(attrs["levels"][0])) if attrs.get("levels") else "true"
    return f"trials where {quoted(attrs['label'])} is {value}"


def in_a_sentence(findings: pd.DataFrame, bands: Mapping[str, Limits], trials: str) -> str:
    corrected = f"family-wise p ≤ {ALPHA:g}, by the maximum over all regions, edges, signs and bands"
    parts = []
    for (band, is_power, rises), own in findings.groupby(
        ["band", findings["kind"] == "power", _rises(findings)], sort=False
    ):
        regions, edges = (
            own[own["kind"].isin(["hub", "power"])]["region"].unique(),
            (own["kind"] == "edge").sum(),
        )
        places = ["the whole network"] if (own["kind"] == "network").any() else []
        places += [f"{edges} edge{'' if edges == 1 else 's'}"] if edges else []
        places += (
            [f"{'' if is_power else 'the hubs '}{listing(regions, _MOST_NAMED)}"] if len(regions) else []
        )
        measure = "power" if is_power else "synchrony"
        parts.append(
            f"{band_label(band, bands)} {measure} is {'greater' if rises else 'less'} in {', in '.join(places)}"
        )
    if not parts:
        return f"Nothing differs between the two kinds of trial ({corrected})."
    more = f"; and {len(parts) - _MOST_NAMED} more" if len(parts) > _MOST_NAMED else ""
    return f"In {trials}, {'; '.join(parts[:_MOST_NAMED])}{more} ({corrected})."


def caveat_sentences(findings: pd.DataFrame) -> tuple[list[str], list[str]]:
    """What stands with the findings, and the remedies."""
    counts = caveats.counted(findings)
    stated = [
        f"Caveat on {count} of {len(findings)} findings: {caveat.brief.partition(':')[0]}."
        for caveat, count in counts.items()
    ]
    return stated, [caveat.sentence for caveat in counts]


def _rises(findings: pd.DataFrame) -> pd.Series:
    """A large strength of asynchronous edges has a positive z."""
    return (findings["z"] > 0) & (findings["sign"] != "asynchronous")


def methods(attrs: Attrs) -> str:
    split = f", split by {quoted(attrs['label'])}," if attrs["label"] else ""
    tested = " Tests covered {:g} to {:g} s.".format(*attrs["interval"]) if attrs.get("interval") else ""
    first, second = np.sum([attrs["n_trials"][patient] for patient in attrs["patients"]], axis=0)
    counted_frequencies = f"{len(attrs['freqs'])} frequencies" if len(attrs["freqs"]) > 1 else "one frequency"
    within = ["sessions", *attrs.get("shuffle_within", ())]
    steps = {
        "subtract_evoked": " The mean response of successive trials of each kind was subtracted first.",
        "shuffle_blocks": " Whole blocks of trials with one label were shuffled.",
        "mirror_at_onset": " The signal after each event was replaced by the mirror image of that before it.",
        "hub_correction": " Findings were corrected over regions, edges, signs and bands by the maximum statistic.",
    }
    further = "".join(text for name, text in steps.items() if attrs.get(name))
    if attrs["label"] == "retrieval_search" and attrs.get("match_search"):
        further += (
            " Each recall had one search trial, matched in time into the period and since earlier speech."
        )
    return (
        f"Following Solomon (2019), events of type {quoted(attrs['trial_type'])}{split} were contrasted in "
        f"{counted(len(attrs['patients']), 'patient')} with at least {attrs['min_trials']} trials of each kind: "
        f"{first:,} against {second:,} in all. Phase came from "
        f"{attrs['n_cycles']:g}-cycle Morlet wavelets at {counted_frequencies} "
        f"({hertz(attrs['freqs'])}), and synchrony was the {_METRICS[attrs['metric']]} in "
        f"{1000 * attrs['window']:g} ms windows from {attrs['tmin']:g} to {attrs['tmax']:g} s. Differences were "
        "averaged over the channel pairs that join two regions and then over patients, for edges with at least "
        f"{counted(attrs['min_patients'], 'patient')}, and compared with {attrs['n_permutations']} "
        f"shuffles of the labels within {' and '.join(within)} (seed {attrs['seed']}).{tested}{further}"
    )


def planted_and_found(out: es.Outputs[Options], truth: Attrs) -> Iterator[tuple[str, str]]:
    if not out.path("findings.tsv"):
        return
    findings, regions, band = out.read("findings"), truth["regions"], truth["band"]
    planted = as_planted(findings, regions, band)
    edges, hubs = (findings[planted & (findings["kind"] == kind)] for kind in ("edge", "hub"))
    yield (
        f"{band} synchrony in recalled words among {listing(regions)}: {math.comb(len(regions), 2)} edges",
        f"{len(edges)} of those edges, and {hubs['region'].nunique()} of those regions as hubs",
    )
    yield "nothing in any other band or region, or in power", f"{(~planted).sum()} other findings"


def as_planted(findings: pd.DataFrame, regions: list[str], band: str) -> pd.Series:
    """Which findings a rise of synchrony among these regions accounts for."""
    among = findings[["region", "other_region"]].isin([*regions, ""]).all(axis=1)
    rising = (findings["z"] > 0) & findings["sign"].isin(["synchronous", "net"])
    return among & rising & (findings["band"] == band)
