"""Epochs as Lin et al. prepare them: notched, detrended, baseline-corrected, and cleared of artefacts.

Rejection, the inverse and gamma each need a pass over them. They are read once and held for those, unless they are too
large: then each pass reads them again, a few at a time.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecogscale.errors import InputError
from ecogscale.features.cutting import HELD_BYTES, read_epochs
from ecogscale.features.planning import TrialPlan, all_events, choose_channels, of_types
from ecogscale.preprocess.cleaning import filter_session
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.schema import to_samples
from ecogscale.sources.gamma import CYCLES
from ecogscale.sources.options import FEWEST_IN_BASELINE, EpochOptions
from ecogscale.spectral.wavelets import Morlet
from ecogscale.stats.parametric import pearson
from ecogscale.store.session import Session
from ecogscale.store.signal import ArraySignal, Signal
from ecogscale.tasks import spans

_BATCH_VALUES = 1 << 22
_ICA_SAMPLES = 30_000
_OCULAR_CORRELATION = 0.3


def trial_shares(labels: np.ndarray) -> np.ndarray:
    """Each trial's weight in the mean of those whose label is true, less the mean of any others."""
    return np.where(labels, 1 / labels.sum(), -1 / max(1, (~labels).sum()))


@dataclass(frozen=True, eq=False)
class Epochs:
    """Trials that are read when they are asked for, with a buffer at each end."""

    sessions: list[tuple[Signal, np.ndarray, np.ndarray]]  # each with its rows and its trials' first samples
    labels: np.ndarray  # false for the trials that are subtracted from the others
    times: np.ndarray
    core: slice  # without the buffers
    baseline: slice
    # (channel, channel): what the montage and ICA do to the data, and so to the lead field
    projector: np.ndarray | None = None

    def __len__(self) -> int:
        return sum(len(starts) for _, _, starts in self.sessions)

    def held(self) -> "Epochs":
        """With their samples in memory, end to end. Each worker that shares a patient's work gets a copy."""
        length, sessions = len(self.times), list[tuple[Signal, np.ndarray, np.ndarray]]()
        if sum(4 * len(rows) * len(starts) * length for _, rows, starts in self.sessions) > HELD_BYTES // 2:
            return self
        for signal, rows, starts in self.sessions:
            samples = np.empty((len(rows), len(starts), length), np.float32)
            for span in spans(len(starts), max(1, _BATCH_VALUES // (len(rows) * length))):
                samples[:, span] = read_epochs(signal, rows, starts[span], length).swapaxes(0, 1)
            joined = ArraySignal(samples.reshape(len(rows), -1))
            sessions.append((joined, np.arange(len(rows)), length * np.arange(len(starts))))
        return replace(self, sessions=sessions)

    def only(self, kept: np.ndarray) -> "Epochs":
        ends = np.cumsum([len(starts) for _, _, starts in self.sessions])[:-1]
        parts = zip(self.sessions, np.split(kept, ends), strict=True)
        sessions = [(signal, rows, starts[own]) for (signal, rows, starts), own in parts]
        return replace(self, sessions=sessions, labels=self.labels[kept])

    @property
    def session_numbers(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sessions)), [len(starts) for _, _, starts in self.sessions])

    def batches(self) -> Iterator[np.ndarray]:
        """(trial, channel, time), detrended and less the baseline's mean."""
        ramp = (self.times - self.times[self.core].mean()).astype(np.float32)
        slope, ramp = ramp[self.core] / (ramp[self.core] @ ramp[self.core]), ramp - ramp[self.baseline].mean()
        for signal, rows, starts in self.sessions:
            for span in spans(len(starts), max(1, _BATCH_VALUES // (len(rows) * len(ramp)))):
                values = read_epochs(signal, rows, starts[span], len(ramp))
                values -= values[:, :, self.baseline].mean(axis=2, keepdims=True)
                values -= (values[:, :, self.core] @ slope)[:, :, None] * ramp
                yield values if self.projector is None else self.projector.astype(np.float32) @ values


@dataclass(frozen=True, eq=False)
class Evoked:
    epochs: Epochs  # those that were kept
    wave: np.ndarray  # (channel, time): the mean, or the difference between the two conditions' means
    mean: np.ndarray  # of all the trials
    spread: np.ndarray  # each channel's standard deviation about that
    noise_covariance: np.ndarray  # from the baseline of all the trials, one after another
    notes: tuple[str, ...] = ()

    @property
    def response(self) -> np.ndarray:
        """The wave after the baseline."""
        return self.wave[:, self.epochs.baseline.stop : self.epochs.core.stop]

    @classmethod
    def of(cls, epochs: Epochs) -> "Evoked":
        wave = total = squares = products = np.zeros(())
        shares = trial_shares(epochs.labels)
        for values in epochs.batches():
            wave, shares = wave + np.tensordot(shares[: len(values)], values, 1), shares[len(values) :]
            quiet = np.hstack(list(values[:, :, epochs.baseline]), dtype=float)
            total, products = total + values.sum(axis=0, dtype=float), products + quiet @ quiet.T
            squares = squares + np.square(values[:, :, epochs.core]).mean(axis=2, dtype=float).sum(axis=0)
        mean, df = total / len(epochs), len(epochs) * (len(epochs.times[epochs.baseline]) - 1)
        variance = squares / len(epochs) - np.square(mean[:, epochs.core]).mean(axis=1)
        return cls(epochs, wave, mean, np.sqrt(variance.clip(0)), products / df)


class EpochPlan:
    """One patient's trials, settled from events before any signal is read."""

    def __init__(
        self, sessions: Sequence[Session], options: EpochOptions, lowest_wavelet: float | None
    ) -> None:
        self.options, kinds, events = options, [*options.trial_type, *options.against], all_events(sessions)
        for wanted in filter(None, (options.trial_type, options.against)):
            of_types(events, wanted)
        plan = TrialPlan.of(sessions, lambda session: session.events()[of_types(session.events(), kinds)])
        plan.check_alike("sfreq", "reference", "space", "band")
        self.sessions, self.sfreq = plan.sessions, plan.sessions[0].sfreq
        self._margin = Morlet(lowest_wavelet, CYCLES, self.sfreq).reach if lowest_wavelet else 0
        self._first, last = to_samples(np.array([options.tmin, options.tmax]), self.sfreq).tolist()
        self._length, before = last + 1 - self._first + 2 * self._margin, self._first - self._margin
        for session in self.sessions:
            plan.keep_whole(session, plan.onsets(session) + before, self._length)
        self._starts = [plan.onsets(session) + before for session in self.sessions]
        labels = [
            own["trial_type"].astype("str").isin(options.trial_type).to_numpy()
            for own in plan.events.values()
        ]
        self._labels = np.concatenate(labels)
        self._check_enough(self._labels, "are whole")
        if options.against and all(own.all() or not own.any() for own in labels):
            raise InputError("No session has both conditions, so they cannot be told from the sessions.")
        chosen, present = (
            choose_channels(self.sessions, options.keep_epileptic),
            set(events["trial_type"].astype("str")),
        )
        absent = [f"no event has the trial_type {kind!r}" for kind in kinds if kind not in present]
        self.used, self.notes = chosen.used, [*absent, *plan.notes, *chosen.notes]
        self._ocular = self._ocular_channels() if options.ica else []

    def _check_enough(self, labels: np.ndarray, how: str) -> None:
        count = min(labels.sum(), (~labels).sum()) if self.options.against else len(labels)
        if count < self.options.min_trials:
            raise InputError(
                f"Too few trials: {count} {how}, where min_trials asks for {self.options.min_trials}."
            )

    def _ocular_channels(self) -> list[str]:
        for kind in ("EOG", "EEG"):
            names = set.intersection(
                *(
                    set(s.channels["name"][(s.channels["type"] == kind) & (s.channels.get("std", 1) > 0)])
                    for s in self.sessions
                )
            )
            if names:
                self._by_scalp = kind == "EEG"
                return sorted(names)
        raise InputError(
            "ICA needs EOG or scalp EEG channels to tell the ocular component, and there are none."
        )

    def evoked(self, names: Sequence[str], montage: np.ndarray | None = None) -> Evoked:
        """The `montage` is applied first, so that nothing depends on the reference that it removes."""
        options, sessions = self.options, list(map(_notched, self.sessions))
        pairs = zip(self.sessions, sessions, strict=True)
        notes = [note for old, new in pairs for note in new.notes[len(old.notes) :]]
        times = (np.arange(self._length) + self._first - self._margin) / self.sfreq
        core = slice(self._margin, self._length - self._margin)
        baseline = slice(*np.searchsorted(times, np.add(options.quiet, -0.5 / self.sfreq)).tolist())
        if baseline.stop - baseline.start < FEWEST_IN_BASELINE:
            raise InputError(f"The baseline {options.quiet} holds fewer than three samples.")

        def of_channels(chosen: Sequence[str]) -> Epochs:
            parts = zip(sessions, self._starts, strict=True)
            return Epochs(
                [(s.signal, s.rows_of(chosen), at) for s, at in parts], self._labels, times, core, baseline
            )

        epochs = replace(of_channels(names).held(), projector=montage)
        if options.ica:
            samples = _some_samples(of_channels([*names, *self._ocular]))
            inside, outside = np.split(samples, [len(names)], axis=1)
            scalp = self._ocular if self._by_scalp else None
            montage = np.eye(len(names)) if montage is None else montage
            projector, note = _ocular_projector(inside @ montage.T, outside, scalp, options.seed)
            epochs, notes = replace(epochs, projector=projector @ montage), [*notes, note]
        evoked = Evoked.of(epochs)
        if options.reject:
            peaks = [
                np.abs(values[:, :, core] - evoked.mean[:, core].astype(np.float32)).max(axis=2)
                for values in epochs.batches()
            ]
            wild = (np.concatenate(peaks) > options.reject * evoked.spread).any(axis=1)
            self._check_enough(epochs.labels[~wild], "are free of artefact")
            if wild.any():
                notes.append(
                    f"rejected {wild.sum()} of {len(wild)} trials that pass {options.reject:g} standard deviations"
                )
                evoked = Evoked.of(epochs.only(~wild))
        return replace(evoked, notes=tuple(dict.fromkeys(notes)))


def _notched(session: Session) -> Session:
    already = any(step.get("harmonics") and step["line_freq"] for step in session.steps)
    return session if already else filter_session(session, PreprocessOptions(sfreq=None, harmonics=3))


def _some_samples(epochs: Epochs) -> np.ndarray:
    """(sample, channel), evenly from all the trials."""
    step, parts, seen = -(-len(epochs) * len(epochs.times) // _ICA_SAMPLES), [], 0
    for values in epochs.batches():
        samples = values.transpose(0, 2, 1).reshape(-1, values.shape[1])
        parts.append(samples[-seen % step :: step].astype(float))
        seen += len(samples)
    return np.concatenate(parts)


def _components(samples: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The mixing and unmixing matrices of (sample, channel) data, within its rank."""
    from sklearn.decomposition import FastICA

    scale, spread = samples.std(), np.linalg.svd(samples - samples.mean(axis=0), compute_uv=False)
    rank = int((spread > 1e-4 * spread[0]).sum())
    ica = FastICA(rank, whiten="unit-variance", random_state=seed, tol=1e-3, max_iter=60)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Components of Gaussian background never settle, and need not.
        ica.fit(samples / scale)
    return ica.mixing_ * scale, ica.components_ / scale


def _ocular_projector(
    inside: np.ndarray, outside: np.ndarray, scalp: list[str] | None, seed: int
) -> tuple[np.ndarray, str]:
    """The matrix that removes the independent component most like the eyes' signal."""
    if scalp is not None and len(scalp) > 1:  # The scalp component with the largest frontal deflection.
        mixing, unmixing = _components(outside, seed)
        frontal = pd.Series(scalp).str.contains(r"(?i)\b(?:fp|af|f[78])").to_numpy()
        outside = (
            outside @ unmixing[[np.abs(mixing[frontal] if frontal.any() else mixing).max(axis=0).argmax()]].T
        )
    mixing, unmixing = _components(inside, seed)
    likeness = np.nan_to_num(np.abs(pearson((unmixing @ inside.T)[:, None], outside.T)[0])).max(axis=1)
    best, projector = likeness.argmax(), np.eye(inside.shape[1])
    if likeness[best] < _OCULAR_CORRELATION:
        best_r = f"at most r = {likeness[best]:.2f}"
        return projector, f"no independent component follows the eyes ({best_r}); none was removed"
    projector -= np.outer(mixing[:, best], unmixing[best])
    return projector, f"removed the ocular component (r = {likeness[best]:.2f})"
