"""The planned trials of a patient as a lazy labelled array."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.anatomy.atlas import Atlas
from ecogscale.anatomy.options import RegionOptions, regions_of
from ecogscale.anatomy.regions import Regions, as_regions, assign_regions, check_regions
from ecogscale.errors import InputError, LeftOut, listing, warn
from ecogscale.features.cutting import read_epochs
from ecogscale.features.planning import TrialPlan, choose_channels
from ecogscale.options.queries import columns_in
from ecogscale.schema import XYZ, to_samples
from ecogscale.store.cohort import Cohort, session_of, sessions_of
from ecogscale.store.session import Session, column_values
from ecogscale.store.signal import Signal
from ecogscale.tasks import compute, even_chunks, lazy_array

AnyRegions: TypeAlias = str | Sequence[str] | Atlas | Regions | RegionOptions

_BLOCK_BYTES = 1 << 23
_MAD_TO_SD = 1.4826
_LEAST_SPREAD = 0.05  # of the median range, since few trials or coarse samples can have none
_MOST_NAMED = 6
# An event's column of such a name becomes ``event_<name>``.
_TAKEN = ("trial", "channel", "time", "freq", "region", "session", "channel_a", "channel_b", *XYZ)


def planned(
    cohort: Cohort,
    patient: str,
    session: str | Sequence[str] | None,
    regions: AnyRegions | None,
    query: str | None,
    choose: Callable[[Session], pd.DataFrame],
) -> tuple[TrialPlan, Regions]:
    if query is not None:
        columns_in(query)
    sessions = sessions_of(cohort, patient) if session is None else []
    labels = [session] if session is None or isinstance(session, str) else session
    sessions = sessions or [session_of(cohort, patient, label) for label in labels]
    named = regions_of(regions) if isinstance(regions, RegionOptions) else regions and as_regions(regions)
    try:
        plan = TrialPlan.of(sessions, choose)
    except LeftOut as reason:
        raise LeftOut(f"Patient {patient}: {reason}") from None
    if named:
        check_regions(named, plan.sessions)
    plan.check_alike("sfreq", "reference", "units")
    return plan, named or Regions()


def samples_between(tmin: float, tmax: float, sfreq: float) -> np.ndarray:
    if not -np.inf < tmin < tmax < np.inf:
        raise InputError(f"tmin must be earlier than tmax; got {tmin!r} and {tmax!r}.")
    return np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1)


def cut(
    plan: TrialPlan,
    regions: Regions,
    samples: np.ndarray,
    *,
    keep_epileptic: bool,
    reject: float | None = None,
    reject_sd: float | None = None,
    lock: str | None = None,
) -> xr.DataArray:
    """Drop the trials that cannot be used, and give the others as (trial, channel, time).

    `samples` count from each event's onset, or from that plus its column `lock`.
    """
    first, chosen = plan.sessions[0], choose_channels(plan.sessions, keep_epileptic)
    if not chosen.used.any():
        unmarked = " and is not marked as epileptic" if chosen.good.any() else ""
        raise LeftOut(f"Patient {first.patient} has no channel that is good in every session{unmarked}.")
    channels, outliers = first.channels[chosen.used], dict[Session, np.ndarray]()

    def starts(session: Session) -> np.ndarray:
        events = plan.events[session]
        zeros = events["onset"] + events[lock] if lock else events["onset"]
        return to_samples(zeros.to_numpy(float), session.sfreq) + samples[0]

    def read(session: Session) -> da.Array:
        rows = session.rows_of(channels["name"])
        return _lazy_epochs(session.signal, rows, starts(session), len(samples), outliers.get(session))

    for session in plan.sessions:
        plan.keep_whole(session, starts(session), len(samples))
        if (reject or reject_sd) and len(plan.events[session]):
            [ranges] = compute("rejecting", [da.ptp(read(session), 2)])
            is_lost = ranges.max(axis=1) > (reject or np.inf)
            if reject:
                plan.drop(session, is_lost, "amplitude")
            if reject_sd and not is_lost.all():
                outliers[session] = _outlying(ranges[~is_lost], reject_sd)
    if not plan.n_trials:
        raise LeftOut(f"Patient {first.patient} has no trial left: {'; '.join(plan.losses)}.")
    used = [session for session, events in plan.events.items() if len(events)]
    renamed = {name: f"event_{name}" for name in _TAKEN}
    tables = (
        plan.events[session].rename(columns=renamed).assign(session=session.session) for session in used
    )
    coords = {
        "channel": column_values(channels["name"]),
        "time": ("time", samples / first.sfreq, {"units": "s"}),
        "region": ("channel", assign_regions(regions, first)[chosen.used]),
        **{axis: ("channel", channels[axis].to_numpy(float)) for axis in XYZ},
        **{
            name: ("trial", column_values(column))
            for name, column in pd.concat(tables, ignore_index=True).items()
        },
    }
    attrs = {name: getattr(first, name) for name in ("patient", "sfreq", "units", "reference", "space")}
    notes = [*plan.remarks, *chosen.notes, *plan.losses, *_outlier_notes(channels["name"], outliers.values())]
    attrs |= {"dropped": dict(plan.dropped), "notes": notes}
    return xr.DataArray(
        da.concatenate(list(map(read, used))), coords, ("trial", "channel", "time"), "signal", attrs
    )


def _outlying(ranges: np.ndarray, limit: float) -> np.ndarray:
    """Over (trial, channel). It knows no labels, so shuffling them stays a valid test."""
    excess = ranges - np.median(ranges, axis=0)
    deviation = _MAD_TO_SD * np.median(np.abs(excess), axis=0)
    return excess > limit * np.maximum(deviation, _LEAST_SPREAD * np.median(ranges, axis=0))


def _outlier_notes(names: pd.Series, outliers: Collection[np.ndarray]) -> list[str]:
    lost = np.concatenate([np.empty((0, len(names)), bool), *outliers])
    counts = pd.Series(lost.sum(axis=0), names).sort_values(ascending=False, kind="stable")
    named = listing((f"{name} {count}" for name, count in counts.items() if count), _MOST_NAMED)
    return (
        [f"of {len(lost)} trials, so many are outliers and missing in one channel: {named}"]
        if lost.any()
        else []
    )


def _lazy_epochs(
    signal: Signal, rows: np.ndarray, starts: np.ndarray, length: int, lost: np.ndarray | None
) -> da.Array:
    trials = even_chunks(len(starts), max(1, _BLOCK_BYTES // (4 * len(rows) * length)))
    read = partial(_block, signal, rows, starts, lost)
    return lazy_array("epochs", read, [trials, [len(rows)], [length]], np.float32)


def _block(
    signal: Signal,
    rows: np.ndarray,
    starts: np.ndarray,
    lost: np.ndarray | None,
    trials: slice,
    _channels: slice,
    times: slice,
) -> np.ndarray:
    block = read_epochs(signal, rows, starts[trials], times.stop)
    if lost is not None:
        block[lost[trials]] = np.nan
    return block


def warn_of_losses(trials: xr.DataArray) -> None:
    for note in trials.attrs["notes"]:
        warn(f"patient {trials.attrs['patient']}: {note}")
