"""Methods paragraphs, made from the parameters that results recorded."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ecogscale.store.session import Session

Attrs = Mapping[str, Any]

REFERENCES = {
    "Owen et al., 2020": "Owen LLW, Muntianu TA, Heusser AC, Daly PM, Scangos KW, Manning JR (2020). A Gaussian "
    "process model of human electrocorticographic data. Cerebral Cortex 30:5333–5345. doi:10.1093/cercor/bhaa115",
    "Solomon, 2019": "Solomon EA (2019). Characterization and perturbation of functional networks that support "
    "human memory. PhD dissertation, University of Pennsylvania.",
    "Lin et al., 2021": "Lin FH, Lee HJ, Ahveninen J, Jääskeläinen IP, Yu HY, Lee CC, Chou CC, Kuo WJ (2021). "
    "Distributed source modeling of intracranial stereoelectro-encephalographic measurements. NeuroImage "
    "230:117746. doi:10.1016/j.neuroimage.2021.117746",
}
_METRICS = {
    "plv": "phase-locking value",
    "wpli": "weighted phase lag index",
    "ppc": "pairwise phase consistency",
    "wpli_debiased": "debiased weighted phase lag index",
}
_INVERSES = {"dspm": "dSPM against the baseline", "dspm_dale": "noise-normalised dSPM", "sloreta": "sLORETA"}


def _hertz(values: Sequence[float]) -> str:
    low, high = min(values), max(values)
    return f"{low:g} Hz" if low == high else f"{low:g}–{high:g} Hz"


def _names(value: Any) -> str:
    return ", ".join(f"“{name}”" for name in ([value] if isinstance(value, str) else value))


def preprocessing(sessions: Sequence[Session]) -> str:
    """From the recordings themselves, whose rates and mains frequencies may differ."""
    steps = [step for session in sessions for step in session.steps if step["step"] == "preprocess"]
    references = " or ".join(sorted({session.reference for session in sessions}))
    text = f"Recordings were analysed at {_hertz([s.sfreq for s in sessions])}, with {references} channels."
    if not steps:
        return f"{text} They were not preprocessed by ecogscale."
    step = steps[0]
    lines = Counter(own["line_freq"] for own in steps if own["line_freq"] and own["harmonics"])
    if lines:
        text += (
            f" Mains noise at {' or '.join(f'{freq:g}' for freq in sorted(lines))} Hz"
            + f" and its harmonics up to number {step['harmonics']}" * (step["harmonics"] > 1)
            + f" was removed from {lines.total()} of {len(steps)} recordings with a zero-phase fourth-order "
            f"Butterworth band-stop {step['notch_width']:g} Hz wide."
        )
    if step["max_kurtosis"]:
        over = "in any session" if step["kurtosis_over"] == "max" else "on average over sessions"
        text += f" Channels with an excess kurtosis of {step['max_kurtosis']:g} or more {over} were excluded."
    return text


def _supereeg(a: Attrs) -> str:
    estimator = {
        "paper": f"radial basis functions exp(−d²/λ) with λ = {a['width'] or 0:g} mm²",
        "distance": "a curve of correlation against distance",
        "hierarchical": "ecogscale's hierarchical estimator, which blends the cohort's and the patient's own "
        "correlations with weights chosen on the training patients",
    }[a["estimator"]]
    weights = "equally" if a["session_weights"] == "equal" else "by duration"
    return (
        f"Activity ({a['band'].replace('_', ' ')}) was reconstructed by Gaussian process regression (Owen et al., "
        f"2020) in {len(a['patients'])} patients. Sessions were weighted {weights}, and correlations were extended "
        f"to all places by {estimator}. Accuracy was the correlation between each held-out electrode and its "
        "reconstruction, with its patient left out of the cohort, averaged as Fisher z over electrodes and patients."
    )


def _networks(a: Attrs) -> str:
    split = f", split by {_names(a['label'])}," if a["label"] else ""
    tested = " Tests covered {:g} to {:g} s.".format(*a["interval"]) if a.get("interval") else ""
    return (
        f"Following Solomon (2019), events of type {_names(a['trial_type'])}{split} were contrasted in "
        f"{len(a['patients'])} patients with at least {a['min_trials']} trials of each kind. Phase came from "
        f"{a['n_cycles']:g}-cycle Morlet wavelets at {len(a['freqs'])} frequencies ({_hertz(a['freqs'])}), and "
        f"synchrony was the {_METRICS[a['metric']]} in {1000 * a['window']:g} ms windows from {a['tmin']:g} to "
        f"{a['tmax']:g} s. Differences were averaged over the channel pairs that join two regions and then over "
        f"patients, for edges with at least {a['min_patients']} patients, and compared with {a['n_permutations']} "
        f"shuffles of the labels within sessions (seed {a['seed']}).{tested}"
    )


def _stimulation(a: Attrs) -> str:
    bands = ", ".join(f"{name} {_hertz(edges)}" for name, edges in a["bands"].items())
    null = "the predictors" if a["null"] == "predictors" else "the residuals (Freedman–Lane)"
    return (
        f"Following Solomon (2019), multitaper power ({bands}) from {a['tmin']:g} to {a['tmax']:g} s after "
        f"each train was compared with that before it by a paired t-test, at sites with at least {a['min_trials']} "
        f"trains in {len(a['patients'])} patients. Channels' t was regressed on their proximity to the site and "
        f"their baseline connectivity with it ({', '.join(a['networks'])}; coherence at "
        f"{_hertz(a['coherence_band'])}). The coefficient of connectivity was compared with {a['n_permutations']} "
        f"permutations of {null} (seed {a['seed']})."
    )


def _sources(a: Attrs) -> str:
    templates = sum(name == "template" for name in a["anatomy"].values())
    snr = "chosen by generalised cross-validation" if a["snr"] == "gcv" else f"of {a['snr']:g}"
    return (
        f"Sources were modelled as by Lin et al. (2021) in {len(a['patients'])} patients, {templates} of them on a "
        f"template head, with three-layer boundary elements. Epochs ran from {a['tmin']:g} to {a['tmax']:g} s around "
        f"events of type {_names(a['trial_type'])}, with a baseline from {a['baseline'][0]:g} to "
        f"{a['baseline'][1]:g} s."
        + (f" Trials beyond {a['reject']:g} standard deviations were rejected." if a["reject"] else "")
        + " The ocular component was removed by ICA." * a["ica"]
        + f" Minimum-norm estimates used a {'diagonal' if a['diagonal'] else 'full'} noise covariance and a "
        f"signal-to-noise ratio {snr}, were expressed as {_INVERSES.get(a['method'], 'currents')}, and were averaged "
        f"over patients{' weighted by sensitivity' * a['weighted']}, with Bonferroni's correction at {a['alpha']:g}."
        + (f" High broadband gamma spanned {_hertz(a['gamma_freqs'])}." if a["gamma_freqs"] else "")
    )


def paragraph(analysis: str, attrs: Attrs, sessions: Sequence[Session]) -> str:
    describe = {
        "supereeg": _supereeg,
        "networks": _networks,
        "stimulation": _stimulation,
        "sources": _sources,
    }
    return f"{preprocessing(sessions) if sessions else ''} {describe[analysis](attrs)}".strip()


def references(analyses: Sequence[str]) -> list[str]:
    cited = {"supereeg": "Owen et al., 2020", "sources": "Lin et al., 2021"}
    return sorted({REFERENCES[cited.get(name, "Solomon, 2019")] for name in analyses})
