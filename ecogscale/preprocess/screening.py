"""Marking channels that spike, by their kurtosis away from stimulation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ecogscale.kernels.moments import Moments, channel_moments, combine
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.preprocess.trains import SATURATED, away_from_stimulation
from ecogscale.store.session import Session
from ecogscale.store.signal import reduce_blocks
from ecogscale.store.writing import with_quality
from ecogscale.tasks import task

Kurtosis = dict[str, float]  # of a recording's channels that were good before it was screened


def measured(options: PreprocessOptions, others: Sequence[Kurtosis], sessions: list[Session]) -> Delayed:
    """A task that reads a patient's sessions away from any blanked stimulation, and screens them."""
    quiet = [away_from_stimulation(s) if SATURATED in s.steps[-1] else s.signal for s in sessions]
    parts = [reduce_blocks("moments", signal, _block_moments, combine) for signal in quiet]
    return task("screen", partial(_screen_measured, options, others, sessions), parts)


def _block_moments(_index: int, block: np.ndarray) -> Moments:
    return channel_moments(block)


def _screen_measured(
    options: PreprocessOptions, others: Sequence[Kurtosis], sessions: list[Session], parts: list[Moments]
) -> list[Session]:
    return screened(
        options, others, [_with_moments(s, whole) for s, whole in zip(sessions, parts, strict=True)]
    )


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


def screened(
    options: PreprocessOptions, others: Sequence[Kurtosis], sessions: list[Session]
) -> list[Session]:
    """Mark spiking channels in all of a patient's sessions, and keep the sessions that are then `usable`.

    `others` are the patient's recordings that were screened earlier. Each one's origin keeps its part in the verdict.
    """
    if options.max_kurtosis is None:
        return usable(sessions)
    measures = [s.channels[s.good].set_index("name")["kurtosis"].dropna().to_dict() for s in sessions]
    spiking = _spiking(options, [*others, *measures])
    marked = []
    for session, own in zip(sessions, measures, strict=True):
        names = session.channels["name"]
        verdict = {"kurtosis": own, "screened": names[session.good].tolist()}
        verdict["spiking"] = sorted(spiking.intersection(verdict["screened"]))
        session = replace(session, origin=session.origin | verdict)
        marked.append(
            session.marking(names.isin(spiking).to_numpy(), f"kurtosis of {options.max_kurtosis:g} or more")
        )
    return usable(marked)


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


def usable(sessions: list[Session]) -> list[Session]:
    """Those that have two good channels."""
    kept = [session for session in sessions if session.good.sum() >= 2]
    # Each says how many there are, so that a patient whose writing was cut short is known.
    return [replace(session, origin=session.origin | {"sessions": str(len(kept))}) for session in kept]
