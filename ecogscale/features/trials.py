"""A patient's recordings cut around their events, or into stretches of rest."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError, check_positive, listing, suggestion
from ecogscale.features.planning import NoTrialsError, of_types, whole_stretches
from ecogscale.features.selection import AnyRegions, cut, planned, samples_between, warn_of_losses
from ecogscale.kernels.gaps import merged
from ecogscale.options.queries import matching
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session
from ecogscale.tables import SECONDS, find_column, unit_of

_TMIN, _TMAX = -0.5, 1.5


def epochs(
    cohort: Cohort,
    patient: str,
    *,
    trial_type: str | Sequence[str] | None = None,
    tmin: float = _TMIN,
    tmax: float = _TMAX,
    length: float | None = None,
    lock: str | None = None,
    query: str | None = None,
    reject: float | None = None,
    reject_sd: float | None = None,
    session: str | None = None,
    regions: AnyRegions | None = None,
    keep_epileptic: bool = True,
    quiet: bool = False,
) -> xr.DataArray:
    """Cut one patient's good channels around their events, or into stretches of equal length.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    patient : str
        The patient's label.
    trial_type : str or list of str, optional
        The types of event that are trials. By default all are.
    tmin, tmax : float
        The first and last time of a trial, in seconds from its event. Both are included, as in MNE.
    length : float, optional
        For rest: cut whole stretches of so many seconds, end to end between the gaps, in place of trials around events.
        With `trial_type` or `query` they lie within the durations of those events.
    lock : str, optional
        A column of the events, such as a reaction time. Time zero is then the onset plus that many seconds.
    query : str, optional
        A condition on the events' columns that a trial must meet, such as ``"list > 0"``.
    reject : float, optional
        Drop a trial whose range, from lowest to highest, exceeds so many volts in any channel. The trials are
        then read once at this call.
    reject_sd : float, optional
        Make a trial NaN in one channel alone, where its range lies so many robust deviations above that channel's
        median in its session. The trials are read once for this too.
    session : str, optional
        Use only this session. By default the trials of all sessions follow one another, in the channels that
        are good in every one.
    regions : str, Atlas, Regions or RegionOptions, optional
        How channels get their regions. By default they come from the electrode table's column ``region``.
    keep_epileptic : bool
        Use the contacts that are marked as seizure onset or as spiking. Either way a note counts them.
    quiet : bool
        Do not warn of what is dropped. It is still listed in ``attrs``.

    Returns
    -------
    xarray.DataArray
        Lazy volts over (trial, channel, time). The events' columns and ``session`` lie on trial, and ``region``,
        ``x``, ``y`` and ``z`` on channel. ``attrs["dropped"]`` counts the trials that were dropped for each reason,
        and ``attrs["notes"]`` says so in sentences.

    Raises
    ------
    LeftOut
        If the patient has no such trial. Within an analysis, the other patients then go on.

    Examples
    --------
    >>> cohort = es.simulate.memory_cohort(1, lists=2)
    >>> trials = es.features.epochs(cohort, "01", trial_type="WORD", tmin=-0.5, tmax=1.5)
    >>> trials.dims
    ('trial', 'channel', 'time')
    >>> rest = es.features.epochs(es.simulate.Field().cohort(1, duration=10), "01", length=2.0)
    >>> es.features.spectrum(rest).sizes["trial"]
    5
    """
    for name, limit in (("reject", reject), ("reject_sd", reject_sd)):
        if limit is not None:
            check_positive(name, limit)
    if not isinstance(lock, str | None):
        raise InputError(f"lock must be the name of one column of the events; got {lock!r}.")
    if length is not None:
        check_positive("length", length)
        if lock or (tmin, tmax) != (_TMIN, _TMAX):
            raise InputError(
                "length cuts stretches that have no event, so it goes without tmin, tmax and lock."
            )

    def choose(own: Session) -> pd.DataFrame:
        if length and not (trial_type or query):
            return _stretches(own, np.array([[0, np.inf]]), length)
        events = own.events()
        if events.empty:
            raise NoTrialsError(
                "There are no events. Ingest the recording with its event table (--events), or give a length for rest."
            )
        if trial_type:
            events = events[of_types(events, [trial_type] if isinstance(trial_type, str) else trial_type)]
        events = events if query is None else matching(events, query)
        if length:
            durations = pd.to_numeric(
                events.get("duration", pd.Series(0, events.index)), errors="coerce"
            ).fillna(0)
            if not (durations > 0).any():
                raise NoTrialsError(
                    "length cuts stretches within the events, but these have no duration. Leave it out."
                )
            return _stretches(
                own, merged(np.column_stack([events["onset"], events["onset"] + durations])), length
            )
        return events.assign(**{lock: _delays(events, lock)}) if lock else events

    plan, named = planned(cohort, patient, session, regions, query, choose)
    sfreq = plan.sessions[0].sfreq
    samples = np.arange(round(length * sfreq)) if length else samples_between(tmin, tmax, sfreq)
    for own in plan.sessions if lock else ():
        plan.drop(own, ~np.isfinite(plan.events[own][lock].to_numpy()), "unlocked")
    trials = cut(
        plan, named, samples, keep_epileptic=keep_epileptic, reject=reject, reject_sd=reject_sd, lock=lock
    )
    if not quiet:
        warn_of_losses(trials)
    return trials


def _stretches(session: Session, periods: np.ndarray, seconds: float) -> pd.DataFrame:
    if (length := round(seconds * session.sfreq)) < 2:
        raise InputError(f"A length of {seconds:g} s holds fewer than two samples at {session.sfreq:g} Hz.")
    if not len(starts := whole_stretches(session, periods, length)):
        raise NoTrialsError(f"No stretch of {seconds:g} s is whole. Give a shorter length.")
    return pd.DataFrame({"onset": starts / session.sfreq, "duration": length / session.sfreq})


def _delays(events: pd.DataFrame, lock: str) -> pd.Series:
    if (column := find_column(events, lock)) is None:
        raise NoTrialsError(
            f"lock names {lock!r}, but the events have the columns {listing(events, 30)}.{suggestion(lock, events)}"
        )
    seconds = pd.to_numeric(events[column], errors="coerce").astype(float)
    if seconds.isna().all() or pd.api.types.is_bool_dtype(events[column]):
        raise NoTrialsError(f"lock needs a column of seconds, but {lock!r} holds no number for these events.")
    return seconds * SECONDS.get(unit_of(events, column), 1.0)
