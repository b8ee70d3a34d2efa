"""The sentences on preprocessing that begin each analysis's paragraph of methods."""

from collections import Counter
from collections.abc import Sequence

from ecogscale.errors import counted
from ecogscale.store.session import Session

_CHANNELS = {"laplacian": "Laplacian", "shaft": "shaft-averaged", "contacts": "re-referenced"}


def preprocessing(sessions: Sequence[Session]) -> str:
    """From the recordings themselves, whose rates and mains frequencies may differ."""
    steps = [step for session in sessions for step in session.steps if step["step"] == "preprocess"]
    references = " or ".join(sorted({_CHANNELS.get(s.reference, s.reference) for s in sessions}))
    low, high = min(s.sfreq for s in sessions), max(s.sfreq for s in sessions)
    rates = f"{low:g}" if low == high else f"{low:g}–{high:g}"
    good = {(s.patient, name) for s in sessions for name in s.channels["name"][s.good]}
    patients = counted(len({s.patient for s in sessions}), "patient")
    text = (
        f"The analysis read {counted(len(sessions), 'recording')} of {patients} at {rates} Hz, with "
        f"{counted(len(good), f'good {references} channel')} in all."
    )
    if not steps:
        return f"{text} They were not preprocessed by ecogscale."
    step = steps[0]
    lines = Counter(own["line_freq"] for own in steps if own["line_freq"] and own["harmonics"])
    if lines:
        harmonics = f" and its harmonics up to number {step['harmonics']}" if step["harmonics"] > 1 else ""
        text += (
            f" Mains noise at {' or '.join(f'{freq:g}' for freq in sorted(lines))} Hz{harmonics}"
            f" was removed from {lines.total()} of {len(steps)} recordings with a zero-phase fourth-order "
            f"Butterworth band-stop {step['notch_width']:g} Hz wide."
        )
    if step["max_kurtosis"]:
        over = "in any session" if step["kurtosis_over"] == "max" else "on average over sessions"
        text += f" Channels with an excess kurtosis of {step['max_kurtosis']:g} or more {over} were excluded."
    if any(session.origin.get("faulty") for session in sessions):
        text += " Grossly faulty channels were excluded before the reference was averaged."
    if any(session.origin.get("marks") for session in sessions):
        text += " A table of good and bad channels overruled the screening."
    return text
