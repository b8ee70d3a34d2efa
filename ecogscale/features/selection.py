"""The planned trials of a patient as a lazy labelled array."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.anatomy.atlas import Atlas
from ecogscale.anatomy.options import RegionOptions, regions_of
from ecogscale.anatomy.regions import Regions, as_regions, assign_regions, check_regions
from ecogscale.errors import InputError, LeftOut, warn
from ecogscale.features.cutting import read_epochs
from ecogscale.features.planning import TrialPlan, choose_channels
from ecogscale.features.queries import columns_in
from ecogscale.schema import XYZ, to_samples
from ecogscale.store.cohort import Cohort, session_of, sessions_of
from ecogscale.store.session import Session, column_values
from ecogscale.store.signal import Signal
from ecogscale.tasks import compute, even_chunks, lazy_array

AnyRegions: TypeAlias = str | Sequence[str] | Atlas | Regions | RegionOptions

_BLOCK_BYTES = 1 << 23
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
    lock: str | None = None,
) -> xr.DataArray:
    """Drop the trials that cannot be used, and give the others as (trial, channel, time).

    `samples` count from each event's onset, or from that plus its column `lock`.
    """
    first, chosen = plan.sessions[0], choose_channels(plan.sessions, keep_epileptic)
    if not chosen.used.any():
        unmarked = " and is not marked as epileptic" if chosen.good.any() else ""
        raise LeftOut(f"Patient {first.patient} has no channel that is good in every session{unmarked}.")
    channels = first.channels[chosen.used]

    def starts(session: Session) -> np.ndarray:
        events = plan.events[session]
        zeros = events["onset"] + events[lock] if lock else events["onset"]
        return to_samples(zeros.to_numpy(float), session.sfreq) + samples[0]

    def read(session: Session) -> da.Array:
        return _lazy_epochs(session.signal, session.rows_of(channels["name"]), starts(session), len(samples))

    for session in plan.sessions:
        plan.keep_whole(session, starts(session), len(samples))
        if reject is not None and len(plan.events[session]):
            [ranges] = compute("rejecting", [da.ptp(read(session), 2).max(1)])
            plan.drop(session, ranges > reject, "amplitude")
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
    attrs |= {"dropped": dict(plan.dropped), "notes": [*plan.remarks, *chosen.notes, *plan.losses]}
    return xr.DataArray(
        da.concatenate(list(map(read, used))), coords, ("trial", "channel", "time"), "signal", attrs
    )


def _lazy_epochs(signal: Signal, rows: np.ndarray, starts: np.ndarray, length: int) -> da.Array:
    trials = even_chunks(len(starts), max(1, _BLOCK_BYTES // (4 * len(rows) * length)))
    return lazy_array(
        "epochs", partial(_block, signal, rows, starts), [trials, [len(rows)], [length]], np.float32
    )


def _block(
    signal: Signal, rows: np.ndarray, starts: np.ndarray, trials: slice, _channels: slice, times: slice
) -> np.ndarray:
    return read_epochs(signal, rows, starts[trials], times.stop)


def warn_of_losses(trials: xr.DataArray) -> None:
    for note in trials.attrs["notes"]:
        warn(f"patient {trials.attrs['patient']}: {note}")
