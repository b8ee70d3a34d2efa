"""Where the windows before and after trains lie, which of them can be trusted, and their samples."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecogscale.errors import InputError
from ecogscale.features.cutting import read_epochs
from ecogscale.features.planning import TrialPlan
from ecogscale.kernels.gaps import merged, overlaps
from ecogscale.preprocess.line_noise import LINE_FREQS
from ecogscale.preprocess.mains_fit import multiples, without_mains
from ecogscale.preprocess.references import contacts_behind
from ecogscale.preprocess.saturation import saturated_samples
from ecogscale.preprocess.trains import SATURATED, every_train, train_spans
from ecogscale.schema import to_samples
from ecogscale.stimulation.options import ResponseOptions
from ecogscale.store.session import Session
from ecogscale.store.signal import Signal

_RESAMPLER_REACH = 10  # samples over which resampling spreads a step
_INSTANT = 1e-6  # seconds, which give a single pulse a length


@dataclass(frozen=True, eq=False)
class Windows:
    """Where one session's windows before and after a site's trains begin."""

    signal: Signal
    sfreq: float
    rows: np.ndarray
    before: np.ndarray
    after: np.ndarray
    length: int
    mains: tuple[float, ...]  # the frequencies to fit out of each
    saturated: np.ndarray  # (train, channel), as preprocessing found it

    def read(self, trains: slice) -> tuple[np.ndarray, np.ndarray]:
        """(before or after, train, channel, time) without mains, and which (train, channel) are saturated."""
        starts = np.r_[self.before[trains], self.after[trains]]
        epochs = read_epochs(self.signal, self.rows, starts, self.length)
        epochs = epochs.reshape(2, -1, len(self.rows), self.length)
        saturated = self.saturated[trains] | saturated_samples(epochs, self.sfreq).any(axis=(0, -1))
        return without_mains(epochs, self.sfreq, self.mains), saturated


def check_unsmeared(session: Session, trains: pd.DataFrame) -> None:
    gaps = np.reshape(session.gaps, (-1, 2))
    inside = trains["onset"].between(0, session.signal.shape[1] / session.sfreq, inclusive="left")
    blanked = (overlaps(gaps, *train_spans(trains[inside], _INSTANT, _INSTANT).T) > 0).all()
    for step in session.steps:
        if step["step"] == "band" or (step.get("filtered") and not step["blank_stimulation"]):
            raise InputError(
                f"{session.title} was filtered across its trains, which smears pulses into the windows. "
                "Preprocess it with stimulation blanked, or use the recording as ingested."
            )
        if step.get("filtered") and not blanked:
            raise InputError(
                f"{session.title} was filtered across trains that preprocessing did not know for trains. Put "
                '"stim" in their trial_type and preprocess it again, or use the recording as ingested.'
            )


def doubts(session: Session) -> list[str]:
    """What the first release's preprocessing leaves unknown."""
    changed = (step for step in session.steps if step.get("filtered") or step.get("reference"))
    if not (first := next(changed, None)) or SATURATED in first or not first["blank_stimulation"]:
        return []
    return [
        f"session {session.session} was preprocessed by an earlier release, which hid any saturation and whose "
        "notch rings beside each train; either can pass for a response, so preprocess it again"
    ]


def clear_windows(plan: TrialPlan, session: Session, rows: np.ndarray, options: ResponseOptions) -> Windows:
    """The windows that touch no train of any type, no gap and no edge. Trains without them leave the plan."""
    sfreq, length = session.sfreq, int(to_samples(options.tmax - options.tmin, session.sfreq))
    pulses = train_spans(every_train(session.events(), options.trial_type), _INSTANT, _INSTANT) * sfreq

    def starts() -> np.ndarray:
        """Of the windows before and after each train that is left."""
        onset, offset = train_spans(plan.events[session]).T
        return np.array(
            [to_samples(onset - options.tmin, sfreq) - length, to_samples(offset + options.tmin, sfreq)]
        )

    plan.drop(session, ~plan.events[session]["good"].to_numpy(), "bad")
    for side in range(2):
        plan.keep_whole(session, starts()[side], length)
        plan.drop(session, overlaps(pulses, starts()[side], starts()[side] + length) > 0, "crowded")
    lines = [session.line_freq] if session.line_freq else LINE_FREQS
    mains = (
        tuple(sorted({freq for line in lines for freq in multiples(line, sfreq)}))
        if options.fit_mains
        else ()
    )
    saturated = _noted_as_saturated(session, rows, starts(), length)
    return Windows(session.signal, sfreq, rows, starts()[0], starts()[1], length, mains, saturated)


def _noted_as_saturated(session: Session, rows: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """(train, channel). A saturated contact spoils its pairs, and through an average every channel."""
    found, table = np.zeros((starts.shape[1], len(rows)), bool), session.channels.iloc[rows]
    sources = contacts_behind(table)
    bad = set(session.channels["name"][~session.good])
    for index, step in enumerate(session.steps):
        averaged = session.reference == "average" and any(
            later.get("reference") == "average" for later in session.steps[index:]
        )
        for name, seconds in step.get(SATURATED, {}).items():
            spread = merged(np.array(seconds) * session.sfreq + _RESAMPLER_REACH * np.array([-1, 1]))
            touched = np.any([overlaps(spread, own, own + length) > 0 for own in starts], axis=0)
            found |= np.outer(touched, [name in own or (averaged and name not in bad) for own in sources])
    return found
