"""The findings and the methods of a source study in sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.drawing.wording import quoted
from ecogscale.errors import counted
from ecogscale.schema import XYZ, Attrs
from ecogscale.sources.inverse import SLORETA_SNR_SHARE
from ecogscale.sources.pooling import VISIBLE_MM
from ecogscale.spectral.bands import hertz

LIN_2021 = (
    "Lin FH, Lee HJ, Ahveninen J, Jääskeläinen IP, Yu HY, Lee CC, Chou CC, Kuo WJ (2021). Distributed source "
    "modeling of intracranial stereoelectro-encephalographic measurements. NeuroImage 230:117746. "
    "doi:10.1016/j.neuroimage.2021.117746"
)
PASCUAL_MARQUI_2002 = (
    "Pascual-Marqui RD (2002). Standardized low-resolution brain electromagnetic tomography (sLORETA): technical "
    "details. Methods and Findings in Experimental and Clinical Pharmacology 24 Suppl D:5-12."
)
# Each map with the paper's counterpart, which is all that a folder of the first release has.
MAPS = {("sloreta", "dspm"): "The evoked response", ("gamma_sloreta", "gamma"): "High broadband gamma"}
_INVERSES = {"dspm": "dSPM against the baseline", "dspm_dale": "noise-normalised dSPM", "sloreta": "sLORETA"}


def visibility(result: xr.Dataset) -> Iterator[str]:
    visible = result["visible"].compute()
    yield (
        f"{visible.sum().item():,} of {visible.size:,} sources lie within {VISIBLE_MM:g} mm of a contact. The others "
        "are left uncoloured, and hold no peak."
    )
    yield "A map spreads far beyond its generator, so significance shows that there is one, and the peak shows where."


def findings(result: xr.Dataset, peaks: pd.DataFrame) -> Iterator[str]:
    alpha, parts = result.attrs["alpha"], []
    for (name, _), text in MAPS.items():
        if name not in result:
            continue
        own = peaks[(peaks["map"] == name) & (peaks["p_fwe"] <= alpha)].sort_values("p_fwe", kind="stable")
        where = [
            f"({row.x:.0f}, {row.y:.0f}, {row.z:.0f}) mm and {1000 * row.time:.0f} ms"
            + (" as a decrease" if row.change == "decrease" else "")
            for row in own.itertuples()
        ]
        parts.append(
            f"{text} peaks at {', and at '.join(where)}" if where else f"{text} has no significant peak"
        )
    yield f"{'. '.join(parts)} (family-wise p ≤ {alpha:g} in each map, by the maximum over sources and times)."


def methods(result: xr.Dataset, attrs: Attrs) -> str:
    templates = sum(name == "template" for name in attrs["anatomy"].values())
    is_tested = "n_permutations" in attrs  # The first release had the paper's maps alone.
    share = SLORETA_SNR_SHARE if is_tested else 1
    snr = (
        "chosen by generalised cross-validation" if attrs["snr"] == "gcv" else f"of {share * attrs['snr']:g}"
    )
    weighting = ", weighted by sensitivity" if attrs["weighted"] else ""
    sentences = [
        f"Sources were modelled as by Lin et al. (2021) in {counted(len(attrs['patients']), 'patient')}, from "
        f"{result.sizes['channel']:,} channels and {int(result['n_trials'].sum()):,} trials, with {templates} "
        f"on a template head, by three-layer boundary elements. Epochs ran from {attrs['tmin']:g} to "
        f"{attrs['tmax']:g} s around events of type {quoted(attrs['trial_type'])}, with a baseline from "
        f"{attrs['baseline'][0]:g} to {attrs['baseline'][1]:g} s."
    ]
    if attrs["reject"]:
        sentences.append(f"Trials beyond {attrs['reject']:g} standard deviations were rejected.")
    if attrs["ica"]:
        sentences.append("The ocular component was removed by ICA.")
    if attrs.get("against"):
        sentences.append(f"The response to events of type {quoted(attrs['against'])} was subtracted.")
    if attrs.get("reference") == "unknown" and not attrs["scalp_reference"]:
        sentences.append("The mean of referential channels was projected out of the data and the lead field.")
    expressed = "sLORETA (Pascual-Marqui 2002)" if is_tested else _INVERSES.get(attrs["method"], "currents")
    among = " who had contacts in the source's hemisphere" if attrs.get("by_hemisphere") else ""
    sentences.append(
        f"Minimum-norm estimates used a {'diagonal' if attrs['diagonal'] else 'full'} noise covariance and a "
        f"signal-to-noise ratio {snr}, were expressed as {expressed}, and were averaged over "
        f"patients{among}{weighting}."
    )
    if attrs["gamma_freqs"]:
        sentences.append(f"High broadband gamma spanned {hertz(attrs['gamma_freqs'])}.")
    sentences += (
        _test(attrs) if is_tested else [f"Bonferroni's correction was applied at {attrs['alpha']:g}."]
    )
    return " ".join(sentences)


def _test(attrs: Attrs) -> Iterator[str]:
    if attrs["gamma_freqs"]:
        window = min(attrs["gamma_window"], attrs["baseline"][1] - attrs["baseline"][0])
        yield f"Its sLORETA power in a sliding window of {window:g} s was taken less that of the baseline."
    drawn = "shuffles of the trials' conditions" if attrs["against"] else "flips of the trials' signs"
    yield (
        f"Each map was tested against its maximum over sources and times in {attrs['n_permutations']:,} {drawn}, at a "
        f"family-wise rate of {attrs['alpha']:g}. Peaks were sought within {VISIBLE_MM:g} mm of a contact."
    )


def planted_and_found(peaks: pd.DataFrame, planted: Attrs) -> Iterator[tuple[str, str]]:
    xyz, time = planted["xyz"], planted["time"]
    peak = peaks[peaks["map"].isin(["sloreta", "dspm"])].iloc[0]  # The first release had no sLORETA.
    miss = np.linalg.norm(peak[XYZ].to_numpy(dtype=float) - xyz)
    yield (
        f"a dipole at ({', '.join(f'{mm:g}' for mm in xyz)}) that peaks at {1000 * time:g} ms",
        f"a peak {miss:.1f} mm from it, at {1000 * peak['time']:g} ms",
    )
