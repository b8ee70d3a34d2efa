"""Epochs as Lin et al. prepare them: notched, detrended, baseline-corrected, and cleared of artefacts."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, check_count, check_positive, listing
from ecogscale.preprocess.cleaning import Settings, filter_session
from ecogscale.stats.parametric import pearson
from ecogscale.store.epochs import read_epochs, to_samples, whole_epochs
from ecogscale.store.session import Session

_ICA_SAMPLES = 30_000
_OCULAR_CORRELATION = 0.3


@dataclass(frozen=True)
class EpochSettings:
    trial_type: tuple[str, ...]
    tmin: float
    tmax: float
    baseline: tuple[float, float]
    reject: float | None
    ica: bool
    min_trials: int
    seed: int

    def __post_init__(self) -> None:
        if not self.tmin <= self.baseline[0] < self.baseline[1] < self.tmax:
            raise InputError(
                f"The baseline {self.baseline} must lie between tmin ({self.tmin}) and tmax ({self.tmax})."
            )
        if self.reject is not None:
            check_positive("reject", self.reject)
        check_count("min_trials", self.min_trials, 2)


@dataclass(frozen=True, eq=False)
class Epochs:
    values: np.ndarray  # (trial, channel, time), with a buffer at each end
    times: np.ndarray
    core: slice  # without the buffers
    baseline: slice
    projector: (
        np.ndarray
    )  # (channel, channel): what ICA did to the data, and so must be done to the lead field
    notes: list[str]

    @property
    def noise_covariance(self) -> np.ndarray:
        """From the baseline of all the trials, one after another."""
        quiet = (
            self.values[:, :, self.baseline]
            .transpose(1, 0, 2)
            .reshape(self.values.shape[1], -1)
            .astype(float)
        )
        return quiet @ quiet.T / (quiet.shape[1] - len(self.values))


class EpochPlan:
    """One patient's trials, settled from events before any signal is read."""

    def __init__(self, sessions: Sequence[Session], settings: EpochSettings, buffer: float) -> None:
        self.settings, self.notes = settings, []
        found = [
            (s, events["onset"][events["trial_type"].astype("str").isin(settings.trial_type)])
            for s in sessions
            for events in [s.events()]
        ]
        self.sessions = [session for session, onsets in found if len(onsets)]
        if not self.sessions:
            known = sorted(
                {kind for s in sessions for kind in s.events()["trial_type"].dropna().astype("str")}
            )
            raise InputError(
                f"No event is of type {listing(map(repr, settings.trial_type))}; there are {listing(known, 30)}."
            )
        first = self.sessions[0]
        if len({(s.sfreq, s.reference, s.space, s.band) for s in self.sessions}) > 1:
            raise InputError(
                "Its sessions differ in rate, reference or space. Preprocess them alike, or select one task."
            )
        self.sfreq, self._margin = first.sfreq, int(np.ceil(buffer * first.sfreq))
        self._first, last = to_samples(np.array([settings.tmin, settings.tmax]), self.sfreq).tolist()
        self._length, self._starts = last + 1 - self._first + 2 * self._margin, []
        for session, onsets in (part for part in found if len(part[1])):
            starts = to_samples(onsets.to_numpy(), self.sfreq) + self._first - self._margin
            whole, notes = whole_epochs(session, starts, self._length)
            self._starts.append(starts[whole])
            self.notes += notes
        self._check_enough(sum(map(len, self._starts)), "are whole")
        good = set.intersection(*(set(s.channels["name"][s.good]) for s in self.sessions))
        self.good = first.channels["name"].isin(good).to_numpy()
        if partial := set(first.channels["name"][first.good]) - good:
            self.notes.append(
                f"left out channels that are not good in every session: {listing(sorted(partial))}"
            )
        self._ocular = self._ocular_channels() if settings.ica else []

    def _check_enough(self, count: int, how: str) -> None:
        if count < self.settings.min_trials:
            raise InputError(
                f"Too few trials: {count} {how}, where min_trials asks for {self.settings.min_trials}."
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

    def read(self, names: Sequence[str]) -> Epochs:
        settings, parts = self.settings, []
        notes: list[str] = []
        for session, starts in zip(self.sessions, self._starts, strict=True):
            if not any(step.get("harmonics") and step["line_freq"] for step in session.steps):
                notched = filter_session(session, Settings(sfreq=None, harmonics=3))
                session, notes = notched, [*notes, *notched.notes[len(session.notes) :]]
            rows = pd.Index(session.channels["name"]).get_indexer([*names, *self._ocular])
            parts.append(read_epochs(session.signal, rows, starts, self._length))
        values, times = (
            np.concatenate(parts),
            (np.arange(self._length) + self._first - self._margin) / self.sfreq,
        )
        core = slice(self._margin, self._length - self._margin)
        baseline = slice(*np.searchsorted(times, np.add(settings.baseline, -0.5 / self.sfreq)).tolist())
        if baseline.stop - baseline.start < 3:
            raise InputError(f"The baseline {settings.baseline} holds fewer than three samples.")
        values -= values[:, :, baseline].mean(axis=2, keepdims=True)
        ramp = (times - times[core].mean()).astype(np.float32)
        values -= (values[:, :, core] @ ramp[core] / (ramp[core] @ ramp[core]))[:, :, None] * (
            ramp - ramp[baseline].mean()
        )

        values, others, projector = values[:, : len(names)], values[:, len(names) :], np.eye(len(names))
        if settings.ica:
            projector, note = _ocular_projector(
                values, others, self._ocular if self._by_scalp else None, settings.seed
            )
            values, notes = projector.astype(np.float32) @ values, [*notes, note]
        if settings.reject is not None:
            deviation = np.abs(values[:, :, core] - values[:, :, core].mean(axis=0))
            spread = np.sqrt(np.square(deviation).mean(axis=(0, 2), dtype=float))
            wild = (deviation.max(axis=2) > settings.reject * spread).any(axis=1)
            self._check_enough(int((~wild).sum()), "are free of artefact")
            if wild.any():
                notes.append(
                    f"rejected {wild.sum()} of {len(wild)} trials that pass {settings.reject:g} standard deviations"
                )
            values = values[~wild]
        return Epochs(values, times, core, baseline, projector, list(dict.fromkeys(notes)))


def _components(samples: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The mixing and unmixing matrices of (sample, channel) data, within its rank."""
    from sklearn.decomposition import FastICA

    scale, spread = samples.std(), np.linalg.svd(samples - samples.mean(axis=0), compute_uv=False)
    ica = FastICA(
        int((spread > 1e-4 * spread[0]).sum()),
        whiten="unit-variance",
        random_state=seed,
        tol=1e-3,
        max_iter=60,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Components of Gaussian background never settle, and need not.
        ica.fit(samples / scale)
    return ica.mixing_ * scale, ica.components_ / scale


def _ocular_projector(
    values: np.ndarray, others: np.ndarray, scalp: list[str] | None, seed: int
) -> tuple[np.ndarray, str]:
    """The matrix that removes the independent component most like the eyes' signal."""
    step = -(-values.shape[0] * values.shape[2] // _ICA_SAMPLES)
    inside, outside = (
        v.transpose(0, 2, 1).reshape(-1, v.shape[1])[::step].astype(float) for v in (values, others)
    )
    if scalp is not None and len(scalp) > 1:  # The scalp component with the largest frontal deflection.
        mixing, unmixing = _components(outside, seed)
        frontal = pd.Series(scalp).str.contains(r"(?i)\b(?:fp|af|f[78])").to_numpy()
        outside = (
            outside @ unmixing[[np.abs(mixing[frontal] if frontal.any() else mixing).max(axis=0).argmax()]].T
        )
    mixing, unmixing = _components(inside, seed)
    likeness = np.nan_to_num(np.abs(pearson((unmixing @ inside.T)[:, None], outside.T)[0])).max(axis=1)
    best, projector = likeness.argmax(), np.eye(values.shape[1])
    if likeness[best] < _OCULAR_CORRELATION:
        return (
            projector,
            f"no independent component follows the eyes (at most r = {likeness[best]:.2f}); none was removed",
        )
    return projector - np.outer(
        mixing[:, best], unmixing[best]
    ), f"removed the ocular component (r = {likeness[best]:.2f})"
