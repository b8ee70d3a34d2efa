"""Marking channels that spike, by their kurtosis away from stimulation, and those that would spoil an average."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ecogscale.kernels.moments import Moments, channel_moments, combine
from ecogscale.preprocess.faults import MAINS
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.preprocess.quality import FAULTS_VERSION, gross_faults, sampled_faults
from ecogscale.preprocess.trains import SATURATED, away_from_stimulation
from ecogscale.preprocess.user_marks import Marks, kept_note
from ecogscale.store.session import Session
from ecogscale.store.signal import reduce_blocks
from ecogscale.store.writing import with_quality
from ecogscale.tasks import task

Kurtosis = dict[str, float]  # of a recording's channels that were good before it was screened


@dataclass(frozen=True, eq=False)
class Screen:
    """All that one patient's screening needs."""

    options: PreprocessOptions
    others: Sequence[Kurtosis]  # of their recordings that were screened earlier
    sources: Mapping[str, Session]  # by label, before any filter
    marks: Mapping[str, Marks]

    def without_faults(self, session: Session) -> Session:
        """Of a recording as it came. Its origin keeps what was found, even where the user overrules that."""
        faults = gross_faults(session) if self.options.screen_faults and self.options.averages else {}
        session = replace(
            session, origin=session.origin | {"faulty": sorted(faults), "checks": FAULTS_VERSION}
        )
        for reason in dict.fromkeys(faults.values()):
            names = [name for name in faults if faults[name] == reason]
            session = self._marking(session, names, f"{reason}, so it is in no average")
        return session

    def measured(self, sessions: list[Session]) -> Delayed:
        """A task that reads the sessions away from any blanked stimulation, and screens them."""
        quiet = [away_from_stimulation(s) if SATURATED in s.steps[-1] else s.signal for s in sessions]
        parts = [reduce_blocks("moments", signal, _block_moments, combine) for signal in quiet]
        return task("screen", partial(self._of_moments, sessions), parts)

    def _of_moments(self, sessions: list[Session], parts: list[Moments]) -> list[Session]:
        return self.screened([_with_moments(s, whole) for s, whole in zip(sessions, parts, strict=True)])

    def screened(self, sessions: list[Session]) -> list[Session]:
        """Mark spiking channels in all the sessions, and keep those that are then `usable`.

        Each one's origin keeps its part in the verdict.
        """
        if self.options.max_kurtosis is None:
            return self.usable(sessions)
        measures = [s.channels[s.good].set_index("name")["kurtosis"].dropna().to_dict() for s in sessions]
        spiking, marked = _spiking(self.options, [*self.others, *measures]), []
        for session, own in zip(sessions, measures, strict=True):
            screened = session.channels["name"][session.good].tolist()
            names = sorted(spiking.intersection(screened))
            verdict = {"kurtosis": own, "screened": screened, "spiking": names}
            session = replace(session, origin=session.origin | verdict)
            # A notch rings at the ends of a channel with heavy mains, which would read as spikes.
            has_notch = bool(names and self.options.harmonics and session.line_freq)
            reasons = sampled_faults(self.sources[session.session])[0] if has_notch else {}
            session = self._marking(session, [name for name in names if reasons.get(name) == MAINS], MAINS)
            marked.append(self._marking(session, names, f"kurtosis of {self.options.max_kurtosis:g} or more"))
        return self.usable(marked)

    def usable(self, sessions: list[Session]) -> list[Session]:
        """Those that have two good channels."""
        kept = [session for session in sessions if session.good.sum() >= 2]
        # Each says how many there are, so that a patient whose writing was cut short is known.
        return [
            replace(own, origin=own.origin | {"sessions": str(len(kept)), "marks": self._effect(own)})
            for own in kept
        ]

    def _effect(self, session: Session) -> dict[str, list[str]]:
        return self.marks[session.session].effect(self.sources[session.session], objections_of(session))

    def _marking(self, session: Session, names: Sequence[str], reason: str) -> Session:
        vouched = [name for name in names if name in self.marks[session.session].good]
        session = session.noting(kept_note(vouched, reason)) if vouched else session
        return session.marking(session.channels["name"].isin(set(names) - set(vouched)).to_numpy(), reason)


def objections_of(done: Session) -> list[str]:
    """The channels that screening would mark, whatever the user has said."""
    return [*done.origin.get("faulty", ()), *done.origin.get("spiking", ())]


def _block_moments(_index: int, block: np.ndarray) -> Moments:
    return channel_moments(block)


def _with_moments(session: Session, moments: Moments) -> Session:
    if SATURATED not in session.steps[-1]:
        return with_quality(session, moments)
    enough = moments.count >= session.sfreq
    if not enough.any():
        session = session.noting(
            "the trains leave less than a second of quiet, so kurtosis is not screened here"
        )
    return replace(
        session, channels=session.channels.assign(kurtosis=np.where(enough, moments.kurtosis, np.nan))
    )


def kurtosis_of(done: Session) -> Kurtosis:
    return done.origin.get("kurtosis", {})


def verdicts_stand(options: PreprocessOptions, done: Sequence[Session]) -> bool:
    """Whether screening these stored recordings together would mark the channels that each has marked."""
    if options.max_kurtosis is None:
        return True
    spiking = _spiking(options, [kurtosis_of(session) for session in done])
    return all(sorted(spiking.intersection(s.origin["screened"])) == s.origin["spiking"] for s in done)


def _spiking(options: PreprocessOptions, measures: Sequence[Kurtosis]) -> set[str]:
    kurtosis = (
        pd.DataFrame(list(measures), dtype=float).agg(options.kurtosis_over) if any(measures) else pd.Series()
    )
    return set(kurtosis.index[kurtosis >= options.max_kurtosis])
