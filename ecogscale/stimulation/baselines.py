"""Networks at rest: multitaper coherence, and the correlation of slow high-frequency envelopes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from ecogscale.errors import InputError, check_choice, check_count, check_positive, warn
from ecogscale.features.cutting import read_batches
from ecogscale.features.planning import choose_channels
from ecogscale.kernels.gaps import merged
from ecogscale.preprocess.bands import band_signal
from ecogscale.preprocess.filters import Filtered, butterworth
from ecogscale.preprocess.line_noise import detect_line_freq, notch
from ecogscale.preprocess.mains_fit import MainsFitted, multiples, without_mains
from ecogscale.preprocess.sites import Site
from ecogscale.preprocess.trains import AFTER_TRAIN, every_train, train_spans
from ecogscale.schema import XYZ, to_samples
from ecogscale.spectral.multitaper import coherence, cross_spectral_sums
from ecogscale.spectral.wavelets import check_below_nyquist
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.results import provenance
from ecogscale.store.session import Session
from ecogscale.store.signal import ArraySignal, Signal
from ecogscale.tasks import compute, spans, task, tree

COHERENCE_FREQS = np.arange(4.0, 51.0)
COHERENCE_BAND = (5.0, 13.0)
_RESTING_EVENTS = r"(?i)countdown.?start|baseline.*|rest(ing)?"
_RESTING_TASKS = r"(?i)rest|baseline|wake|interictal"
_COUNTDOWN_SECONDS = 10.0
_WINDOWS_A_TASK = 60
_ENVELOPE_BAND, _ENVELOPE_SECONDS, _ENVELOPE_RATE = (50, 200), 240, 10


@dataclass(frozen=True)
class Baseline:
    """Which parts of a patient's recordings are at rest.

    By default they are the events named COUNTDOWN_START, baseline or rest, in any session. Failing those, they are
    whole sessions whose task is named as rest, baseline, wake or interictal. Gaps, trains and the second after them
    never are.

    Parameters
    ----------
    task, events : str, optional
        Only sessions of this task; only the time after events of this type.
    seconds : float, optional
        How long after each event. By default its duration, or 10 for a countdown.
    min_seconds : int
        The least that a patient needs. The dissertation's patients had 100 or more.
    """

    task: str | None = None
    events: str | None = None
    seconds: float | None = None
    min_seconds: int = 20

    def __post_init__(self) -> None:
        check_count("min_seconds", self.min_seconds)
        if self.seconds is not None:
            check_positive("seconds", self.seconds)

    def _periods(
        self, sessions: Sequence[Session], trial_type: str | None
    ) -> list[tuple[Session, np.ndarray]]:
        """The sessions that have some, each with its (start, stop) in samples."""
        sessions = [session for session in sessions if self.task in (None, session.task)]
        found = [] if self.task and not self.events else [(s, self._after_events(s)) for s in sessions]
        if not self.events and not any(len(seconds) for _, seconds in found):
            found = [
                (s, np.array([[0.0, np.inf]]))
                for s in sessions
                if self.task or re.search(_RESTING_TASKS, s.task)
            ]
        found = [
            (session, clear)
            for session, seconds in found
            if len(clear := _clear(session, seconds, trial_type))
        ]
        total = sum(len(_window_starts(*part)) for part in found)
        if total < self.min_seconds:
            raise InputError(
                f"There is no baseline: {total} s of rest were found, and {self.min_seconds} are needed. Say which "
                "task or events are rest (--baseline-task, --baseline-events)."
            )
        return found

    def _idle_options(self, sessions: Sequence[Session]) -> list[str]:
        if self.seconds is None or self.events:
            return []
        if not self.task and any(len(self._after_events(session)) for session in sessions):
            return []
        return [
            "the baseline's seconds have no effect: they count from events (--baseline-events), and here rest "
            "is whole sessions"
        ]

    def _after_events(self, session: Session) -> np.ndarray:
        events = session.events()
        kind = events["trial_type"].astype("str")
        chosen = events[kind == self.events if self.events else kind.str.fullmatch(_RESTING_EVENTS)]
        length = pd.to_numeric(chosen.get("duration", pd.Series(0.0, chosen.index)), errors="coerce").fillna(
            0
        )
        length = length.mask(kind[chosen.index].str.contains("(?i)countdown"), _COUNTDOWN_SECONDS)
        return merged(np.column_stack([chosen["onset"], chosen["onset"] + (self.seconds or length)]))


def _clear(session: Session, seconds: np.ndarray, trial_type: str | None) -> np.ndarray:
    """What is left of some periods, in samples, without gaps and trains, where it lasts a second or more."""
    end = session.signal.shape[1] / session.sfreq
    outside = np.r_[-np.inf, seconds.ravel(), np.inf].reshape(-1, 2)
    trains = train_spans(every_train(session.events(), trial_type), 0.05, AFTER_TRAIN)
    busy = merged(
        np.vstack([outside, [[-np.inf, 0], [end, np.inf]], np.reshape(session.gaps, (-1, 2)), trains])
    )
    samples = to_samples(busy.ravel()[1:-1].reshape(-1, 2), session.sfreq)
    return samples[samples[:, 1] - samples[:, 0] >= round(session.sfreq)]


def _window_starts(session: Session, periods: np.ndarray) -> np.ndarray:
    size = round(session.sfreq)
    return np.concatenate([np.arange(start, stop - size + 1, size) for start, stop in periods])


@dataclass(frozen=True, eq=False)
class _Nodes:
    """One session's good channels, followed by the signal across each site."""

    source: Signal
    rows: Sequence[tuple[int, ...]]
    mains: tuple[float, ...]  # the frequencies to fit out

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.source.shape[1]

    def read(self, start: int, stop: int) -> np.ndarray:
        block = self.source.read(start, stop)
        return np.array(
            [block[rows[0]] - block[rows[1]] if len(rows) > 1 else block[rows[0]] for rows in self.rows]
        )


def _mains(session: Session) -> tuple[float, ...]:
    line_freq = session.line_freq or detect_line_freq(session)
    return multiples(line_freq, session.sfreq) if line_freq else ()


class RestingData:
    """A patient's baseline, on the channels that are good throughout it and on the sites that it can show."""

    def __init__(
        self,
        sessions: Sequence[Session],
        baseline: Baseline,
        sites: Sequence[Site] = (),
        trial_type: str | None = None,
        fit_mains: bool = True,
    ) -> None:
        self.periods = baseline._periods(sessions, trial_type)
        self.notes = baseline._idle_options(sessions)
        used = [session for session, _ in self.periods]
        self.channels = (
            used[0].channels[choose_channels(used, keep_epileptic=True).used].reset_index(drop=True)
        )
        self.sites = [site for site in sites if all(site.rows(session) for session in used)]
        self.xyz = np.vstack(
            [self.channels[XYZ].to_numpy(dtype=float), *(site.position(used[0]) for site in self.sites)]
        )
        self._nodes = [
            _Nodes(
                s.signal,
                [(row,) for row in s.rows_of(self.channels["name"])]
                + [site.rows(s) or () for site in self.sites],
                _mains(s) if fit_mains else (),
            )
            for s in used
        ]

    def check_rate(self, highest: float) -> None:
        for session, _ in self.periods:
            check_below_nyquist([highest], session.sfreq, session.title)

    def coherence(self, freqs: np.ndarray) -> Delayed:
        """A task that gives (freq, node, node), from consecutive one-second windows."""
        return self._coherence(freqs, [_window_starts(*own) for own in self.periods], [])

    def envelope(self) -> Delayed:
        """A task that gives (node, node), from the first four minutes of periods of five seconds or more."""
        parts = []
        for number, start, stop in self._stretches():
            session, nodes = self.periods[number][0], self._nodes[number]
            parts.append(
                task(
                    "envelope", partial(_slow_envelopes, nodes, session.sfreq, session.line_freq, start, stop)
                )
            )
        return task("correlate", _envelope_correlation, parts)

    def coherence_and_envelope(self, freqs: np.ndarray) -> dict[str, Delayed]:
        """Both from one reading."""
        windows, parts = [_window_starts(*own) for own in self.periods], []
        for number, start, stop in self._stretches():
            session, starts = self.periods[number][0], windows[number]
            inside = (starts >= start) & (starts + round(session.sfreq) <= stop)
            both = partial(_of_stretch, self._nodes[number], session.sfreq, session.line_freq, start, stop)
            parts.append(task("rest", partial(both, starts[inside], freqs)))
            windows[number] = starts[~inside]
        sums, envelopes = ([task("part", itemgetter(index), part) for part in parts] for index in range(2))
        return {
            "coherence": self._coherence(freqs, windows, sums),
            "envelope": task("correlate", _envelope_correlation, envelopes),
        }

    def _coherence(self, freqs: np.ndarray, windows: list[np.ndarray], known: list[Delayed]) -> Delayed:
        """From each session's windows that begin at these samples, and the sums of any others."""
        self.check_rate(freqs.max())
        parts = [
            task("cross-spectra", partial(_cross_spectra, nodes, session.sfreq, starts[span], freqs))
            for (session, _), nodes, starts in zip(self.periods, self._nodes, windows, strict=True)
            for span in spans(len(starts), _WINDOWS_A_TASK)
        ]
        return task("coherence", coherence, tree("sum", sum, [*known, *parts], 4))

    def _stretches(self) -> list[tuple[int, int, int]]:
        """For the envelopes, of a minute at most: each one's session by number, and its first and last sample."""
        self.check_rate(_ENVELOPE_BAND[1])
        stretches, left = [], float(_ENVELOPE_SECONDS)
        for number, (session, periods) in enumerate(self.periods):
            for start, stop in periods.tolist():
                seconds = min(left, (stop - start) / session.sfreq)
                for span in spans(int(seconds * session.sfreq), round(60 * session.sfreq)):
                    if span.stop - span.start >= 5 * session.sfreq - 1:
                        stretches.append((number, start + span.start, start + span.stop))
                        left -= (span.stop - span.start) / session.sfreq
        if not stretches:
            raise InputError("No baseline period lasts the five seconds that a slow envelope needs.")
        return stretches


def _of_stretch(
    nodes: _Nodes,
    sfreq: float,
    line_freq: float | None,
    start: int,
    stop: int,
    starts: np.ndarray,
    freqs: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    held = _Nodes(
        ArraySignal(nodes.read(start, stop)), [(row,) for row in range(len(nodes.rows))], nodes.mains
    )
    return _cross_spectra(held, sfreq, starts - start, freqs), _slow_envelopes(
        held, sfreq, line_freq, 0, stop - start
    )


def _cross_spectra(nodes: _Nodes, sfreq: float, starts: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    size = round(sfreq)
    batches = read_batches(nodes, np.arange(nodes.shape[0]), starts, size)
    windows = np.array([block[:, at : at + size] for block, offsets in batches for at in offsets])
    return cross_spectral_sums(without_mains(windows, sfreq, nodes.mains), sfreq, freqs)


def _slow_envelopes(
    nodes: _Nodes, sfreq: float, line_freq: float | None, start: int, stop: int
) -> np.ndarray:
    """(band, node, time) amplitudes in bands of 10 Hz, below 1 Hz and less a second at each end."""
    signal, length = ArraySignal(nodes.read(start, stop)), stop - start
    if nodes.mains:
        signal = ArraySignal(MainsFitted(signal, sfreq, nodes.mains, 2.0).read(0, length))
    elif line_freq:
        signal = ArraySignal(Filtered(signal, notch(line_freq, sfreq, 4, 2.0)).read(0, length))
    slow, bands = butterworth(4, 1.0, "lowpass", sfreq), []
    for low in range(*_ENVELOPE_BAND, 10):
        amplitude = np.sqrt(band_signal(signal, sfreq, low, low + 10, power=True).read(0, length))
        smooth = Filtered(ArraySignal(amplitude), slow, sfreq / _ENVELOPE_RATE)
        bands.append(smooth.read(_ENVELOPE_RATE, smooth.shape[1] - _ENVELOPE_RATE))
    return np.array(bands)


def _envelope_correlation(parts: list[np.ndarray]) -> np.ndarray:
    amplitudes = np.concatenate(parts, axis=2).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.corrcoef((amplitudes / amplitudes.mean(axis=2, keepdims=True)).mean(axis=0))


def band_freqs(band: tuple[float, float]) -> np.ndarray:
    freqs = np.arange(np.ceil(band[0]), np.floor(band[1]) + 1)
    if not len(freqs) or freqs[0] < 1:
        raise InputError(f"A coherence band must hold a whole frequency of 1 Hz or more; got {band}.")
    return freqs


def baseline_network(
    cohort: Cohort,
    patient: str,
    *,
    network: str = "coherence",
    coherence_band: tuple[float, float] | None = COHERENCE_BAND,
    baseline: Baseline | None = None,
) -> xr.DataArray:
    """Measure one patient's network at rest.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    patient : str
        The patient's label.
    network : str
        ``"coherence"``, or ``"envelope"`` for the correlation of the 50 to 200 Hz amplitude below 1 Hz.
    coherence_band : tuple of float
        The hertz over whose whole frequencies coherence is averaged. With None it is given at each from 4 to 50 Hz.
    baseline : Baseline, optional
        Where the patient is at rest.

    Returns
    -------
    xarray.DataArray
        Over (channel_a, channel_b), and freq if coherence is not averaged.
    """
    check_choice("network", network, ("coherence", "envelope"))
    rest = RestingData(sessions_of(cohort.select(patients=patient)), baseline or Baseline())
    for note in rest.notes:
        warn(f"patient {patient}: {note}")
    if network == "envelope" and coherence_band is not None and tuple(coherence_band) != COHERENCE_BAND:
        warn("coherence_band has no effect on the envelope network.")
    freqs = COHERENCE_FREQS if coherence_band is None else band_freqs(coherence_band)
    names = rest.channels["name"].to_numpy(dtype=object)
    [values] = compute(
        "measuring the baseline", [rest.envelope() if network == "envelope" else rest.coherence(freqs)]
    )
    coords = ({"freq": freqs} if values.ndim == 3 else {}) | {"channel_a": names, "channel_b": names}
    out = xr.DataArray(values, coords, list(coords), network)
    return (out.mean("freq") if coherence_band and values.ndim == 3 else out).assign_attrs(
        provenance({"coherence_band": coherence_band, "baseline": baseline})
    )
