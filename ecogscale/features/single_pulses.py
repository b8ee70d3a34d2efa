"""A patient's recordings cut around single pulses of stimulation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.anatomy.regions import Regions, assign_regions
from ecogscale.errors import InputError, LeftOut, listing
from ecogscale.features.planning import NoTrialsError
from ecogscale.features.selection import AnyRegions, cut, planned, samples_between, warn_of_losses
from ecogscale.kernels.gaps import overlaps
from ecogscale.options.queries import matching
from ecogscale.preprocess.sites import Site
from ecogscale.preprocess.trains import every_train, stimulation_trains, train_spans
from ecogscale.schema import XYZ
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session

_LONGEST_PULSE = 0.01  # seconds; what lasts longer is a train


def pulses(
    cohort: Cohort,
    patient: str,
    *,
    trial_type: str | None = None,
    tmin: float = -0.1,
    tmax: float = 0.3,
    query: str | None = None,
    session: str | Sequence[str] | None = None,
    regions: AnyRegions | None = None,
    keep_epileptic: bool = True,
    quiet: bool = False,
) -> xr.DataArray:
    """Cut one patient's good channels around each single pulse of stimulation.

    Pulses that the events mark as bad are dropped, and so are those whose epoch holds another pulse.

    Parameters
    ----------
    cohort : Cohort
        The recordings as they were ingested. Preprocessing makes each pulse a gap.
    patient : str
        The patient's label.
    trial_type : str, optional
        The type of the pulses' events. By default they are known by their stimulation site.
    tmin, tmax : float
        The first and last time of a trial, in seconds from its pulse.
    query : str, optional
        A condition on the events' columns that a pulse must meet.
    session : str or list of str, optional
        Use only these sessions.
    regions : str, Atlas, Regions or RegionOptions, optional
        How channels and sites get their regions. By default they come from the column ``region``.
    keep_epileptic : bool
        Use the contacts that are marked as seizure onset or as spiking. Either way a note counts them.
    quiet : bool
        Do not warn of what is dropped. It is still listed in ``attrs``.

    Returns
    -------
    xarray.DataArray
        As from `epochs`, over (trial, channel, time). On trial lie ``site``, which is named alike for both
        polarities, ``amplitude`` in milliamperes, ``site_region``, and ``site_x``, ``site_y`` and ``site_z``.
        ``stimulated(trial, channel)`` marks the channels that have one of the site's contacts.
    """
    notes = []

    def choose(own: Session) -> pd.DataFrame:
        events = own.events() if query is None else matching(own.events(), query)
        found, remarks = stimulation_trains(events, trial_type)
        if not (is_single := found["duration"] <= _LONGEST_PULSE).any():
            raise NoTrialsError(
                "No event is a single pulse, which needs a stimulation site and a duration of at most "
                f"{_LONGEST_PULSE:g} s."
            )
        notes.extend(remarks)
        return found[is_single]

    plan, named = planned(cohort, patient, session, regions, query, choose)
    samples = samples_between(tmin, tmax, plan.sessions[0].sfreq)
    plan.remarks += dict.fromkeys(notes)
    for own in plan.sessions:
        plan.drop(own, ~plan.events[own]["good"].to_numpy(), "bad")
        onsets = plan.events[own]["onset"].to_numpy()
        plan.drop(own, _pulses_within(own, trial_type, onsets + tmin, onsets + tmax) > 1, "crowded")
    try:
        trials = cut(plan, named, samples, keep_epileptic=keep_epileptic).drop_vars(
            ["good", "duration", "pulse_freq"]
        )
    except LeftOut as error:
        if not plan.dropped["gap"]:
            raise
        raise LeftOut(
            f"{error} Preprocessing makes each pulse a gap, so use the cohort as it was ingested "
            "(preprocess = false), or preprocess with --no-blank-stimulation."
        ) from None
    trials = _with_sites(trials, plan.sessions[0], named)
    if not quiet:
        warn_of_losses(trials)
    return trials


def _pulses_within(
    session: Session, trial_type: str | None, starts: np.ndarray, stops: np.ndarray
) -> np.ndarray:
    """Pulses and trains of any kind are counted, and not only those that were plan."""
    spans = train_spans(every_train(session.events(), trial_type).drop_duplicates("onset"))
    return overlaps(spans, starts, stops)


def _with_sites(trials: xr.DataArray, session: Session, regions: Regions) -> xr.DataArray:
    which, labels = pd.factorize(trials["site"].values)
    region_of, rows = assign_regions(regions, session), session.rows_of(trials["channel"].values)
    names, site_regions = np.array(labels, object), np.full(len(labels), "", object)
    xyz, stimulated = np.full((len(labels), 3), np.nan), np.zeros((len(labels), len(rows)), bool)
    unknown = []
    for i, label in enumerate(labels):
        try:
            site = Site.named(label, session)
        except InputError:
            unknown.append(label)
            continue
        names[i], xyz[i], stimulated[i] = (
            str(site),
            site.position(session),
            site.touches(session.channels)[rows],
        )
        site_regions[i] = next(filter(None, region_of[list(site.rows(session) or ())]), "")
    trials = trials.assign_coords(
        site=("trial", names[which]),
        site_region=("trial", site_regions[which]),
        stimulated=(("trial", "channel"), stimulated[which]),
    ).assign_coords({f"site_{axis}": ("trial", xyz[which, k]) for k, axis in enumerate(XYZ)})
    if unknown:
        note = f"these sites do not name two recorded contacts, and so have no position or region: {listing(unknown)}"
        trials.attrs["notes"] = [*trials.attrs["notes"], note]
    return trials
