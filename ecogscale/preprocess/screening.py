"""Marking channels that spike, by their kurtosis away from stimulation."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ecogscale.kernels.moments import Moments, channel_moments, combine
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.preprocess.trains import SATURATED, away_from_stimulation
from ecogscale.store.recordings import with_quality
from ecogscale.store.session import Session
from ecogscale.store.signal import over_blocks
from ecogscale.tasks import task


def measured(options: PreprocessOptions, sessions: list[Session]) -> Delayed:
    """A task that reads a patient's sessions away from any blanked stimulation, and screens them."""
    quiet = [away_from_stimulation(s) if SATURATED in s.steps[-1] else s.signal for s in sessions]
    parts = [over_blocks("moments", signal, _block_moments) for signal in quiet]
    return task("screen", partial(_screen_measured, options, sessions), parts)


def _block_moments(_index: int, block: np.ndarray) -> Moments:
    return channel_moments(block)


def _screen_measured(
    options: PreprocessOptions, sessions: list[Session], parts: list[list[Moments]]
) -> list[Session]:
    return screened(
        options, [_with_moments(s, combine(blocks)) for s, blocks in zip(sessions, parts, strict=True)]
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


def screened(options: PreprocessOptions, sessions: list[Session]) -> list[Session]:
    """Mark spiking channels in all of a patient's sessions, and keep the sessions that are then `usable`."""
    if options.max_kurtosis is not None:
        good = pd.concat([session.channels[session.good] for session in sessions])
        kurtosis = good.groupby("name")["kurtosis"].agg(options.kurtosis_over)
        spiking = kurtosis.index[kurtosis >= options.max_kurtosis]
        reason = f"kurtosis of {options.max_kurtosis:g} or more"
        sessions = [s.marking(s.channels["name"].isin(spiking).to_numpy(), reason) for s in sessions]
    return usable(sessions)


def usable(sessions: list[Session]) -> list[Session]:
    """Those that have two good channels."""
    kept = [session for session in sessions if session.good.sum() >= 2]
    # Each says how many there are, so that a patient whose writing was cut short is known.
    return [replace(session, origin=session.origin | {"sessions": str(len(kept))}) for session in kept]
