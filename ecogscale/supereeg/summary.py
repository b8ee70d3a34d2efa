"""Reading each of a patient's recordings once, for the correlations of its channels."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

import ecogscale as es
from ecogscale.anatomy.pairs import electrodes_of, with_contacts
from ecogscale.errors import InputError, LeftOut, listing
from ecogscale.features.planning import epileptic_names, epileptic_notes, task_notes
from ecogscale.kernels.moments import Moments, combine, joint_moments
from ecogscale.preprocess.bands import extract_band
from ecogscale.schema import COMMON_SPACE, LEFT_OUT, LOCAL_AVERAGES, NOTES
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.session import Session
from ecogscale.store.signal import reduce_blocks
from ecogscale.supereeg.correlations import ELECTRODE_COLUMNS, SessionSummary, Summary
from ecogscale.supereeg.model_store import flatten, unflatten, unflatten_each
from ecogscale.supereeg.options import Options, SignalOptions
from ecogscale.tasks import task

SUMMARY_NAME = "correlations"
_FEWEST_SAMPLES = 3


def summarise(patient: Cohort, options: Options) -> Delayed:
    """A task that gives the patient's `Summary` in its stored form."""
    if native := {session.space for session in sessions_of(patient)} - {COMMON_SPACE}:
        raise LeftOut(f"Its positions are in the native space {min(native)}. Ingest it with an affine.")
    sessions, notes = screened(sessions_of(in_band(patient, options)), options.keep_epileptic)
    rows = [usable_rows(session)[0] for session in sessions]
    moments = [
        session_moments(s, own) if len(own) > 1 else None for s, own in zip(sessions, rows, strict=True)
    ]
    return task("summary", partial(_summarised, sessions, notes + task_notes(sessions)), moments)


def summarise_all(cohort: Cohort, keep_epileptic: bool = True) -> dict[str, Summary]:
    """The same step for a `Model`. That has no record of failures, so a patient's error is raised."""
    check_usable(sessions_of(cohort))
    correlations = es.Analysis(SUMMARY_NAME, Options, summarise, _side_by_side, plans_only=True)
    return unflatten(correlations.run(cohort, Options(keep_epileptic=keep_epileptic), strict=True))


def _side_by_side(summaries: Mapping[str, xr.Dataset], _options: Options) -> xr.Dataset:
    return flatten(unflatten_each(summaries.values()))


def screened(sessions: Sequence[Session], keep_epileptic: bool) -> tuple[list[Session], list[str]]:
    """A patient's sessions, in which marked contacts are not good unless they are kept, and a note of those."""
    marked = epileptic_names(sessions)
    usable = (name for session in sessions for name in session.channels["name"].iloc[usable_rows(session)[0]])
    notes = epileptic_notes(
        dict.fromkeys(name for name in usable if name in marked) if marked else (), keep_epileptic
    )
    if keep_epileptic:
        return list(sessions), notes
    return [s.marking(s.channels["name"].isin(marked).to_numpy(), "epileptic") for s in sessions], notes


def in_band(cohort: Cohort, options: SignalOptions) -> Cohort:
    return extract_band(cohort, options.band, window=options.window) if options.band else cohort


def usable_rows(session: Session) -> tuple[np.ndarray, list[str]]:
    """The good channels that have a position, and a note of those that have none."""
    placed = np.isfinite(session.xyz).all(axis=1)
    lost = session.channels["name"][session.good & ~placed]
    notes = [f"left out channels with no position: {listing(lost)}"] if len(lost) else []
    return np.flatnonzero(session.good & placed), notes


def check_usable(sessions: Sequence[Session]) -> None:
    native = {s.patient or "the recording": s.space for s in sessions if s.space != COMMON_SPACE}
    if native:
        raise InputError(
            f"SuperEEG needs positions in MNI152, but these are in a native space: "
            f"{listing(f'{patient} ({space})' for patient, space in native.items())}. Ingest them with "
            "--affine, or leave them out."
        )
    if local := {
        s.patient or "the recording": s.reference for s in sessions if s.reference in LOCAL_AVERAGES
    }:
        raise InputError(
            f"Under a {next(iter(local.values()))} reference a held-out electrode is part of its neighbours, so "
            f"SuperEEG cannot use {listing(local)}. Preprocess with --reference bipolar or average."
        )


def _block_moments(rows: np.ndarray, _index: int, block: np.ndarray) -> Moments:
    return joint_moments(block, rows)


def session_moments(session: Session, rows: np.ndarray) -> Delayed:
    return reduce_blocks("correlate", session.signal, partial(_block_moments, rows), combine)


def _summarised(
    sessions: Sequence[Session], remarks: list[str], measured: list[Moments | None]
) -> xr.Dataset:
    parts, notes = [], list(remarks)
    for session, moments in zip(sessions, measured, strict=True):
        rows, dropped = usable_rows(session)
        if moments is None:
            dropped = ["fewer than two good channels have a position"]
        elif moments.count[0] < _FEWEST_SAMPLES or (moments.sum2 > 0).sum() < 2:
            dropped = ["no two of its good channels vary at times when all are present"]
        else:
            if len(flat := session.channels["name"].iloc[rows[moments.sum2 <= 0]]):
                dropped.append(f"left out flat channels: {listing(flat)}")
            parts.append((session, rows, moments))
        notes += [f"session {session.session}: {note}" for note in dropped]
    if not parts:
        return xr.Dataset(attrs={LEFT_OUT: "; ".join(notes)})
    if len({session.reference == "bipolar" for session, _, _ in parts}) > 1:
        notes.append("some sessions are bipolar, so all count as such")
    return flatten({sessions[0].patient: _joined(parts)}).assign_attrs({NOTES: notes})


def _joined(parts: Sequence[tuple[Session, np.ndarray, Moments]]) -> Summary:
    """Join a patient's sessions. A channel is the same if its name and position are."""
    index: dict[tuple[object, ...], int] = {}
    tables, sessions = [], []
    for session, rows, moments in parts:
        varying = moments.sum2 > 0
        table = session.channels.iloc[rows[varying]].rename(columns={"name": "channel"})[ELECTRODE_COLUMNS]
        keys = list(zip(*(table[column] for column in ELECTRODE_COLUMNS), strict=True))
        table = table.assign(
            shaft=electrodes_of(with_contacts(session.channels, session.reference))[rows[varying]]
        )
        tables.append(table[[key not in index for key in keys]])
        at = np.array([index.setdefault(key, len(index)) for key in keys])
        seconds = float(moments.count[0] / session.sfreq)
        correlation = moments.correlation[np.ix_(varying, varying)]
        sessions.append(
            SessionSummary(session.session, session.task, seconds, at, correlation, moments.std[varying])
        )
    references = {session.reference for session, _, _ in parts}
    reference = "bipolar" if "bipolar" in references else min(references)
    return Summary(pd.concat(tables, ignore_index=True), tuple(sessions), reference, parts[0][0].band)
