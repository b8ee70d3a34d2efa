"""One patient's sites: which can be analysed, and the tasks that fit them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from ecogscale.errors import InputError, LeftOut
from ecogscale.features.planning import TrialPlan, choose_channels, task_notes
from ecogscale.preprocess.sites import Site
from ecogscale.preprocess.trains import stimulation_trains
from ecogscale.schema import COMMON_SPACE, LEFT_OUT, NOTES, XYZ
from ecogscale.stimulation.activation import FEWEST_CHANNELS
from ecogscale.stimulation.baselines import RestingData
from ecogscale.stimulation.context import Networks
from ecogscale.stimulation.fitting import SitePlan, fit_site
from ecogscale.stimulation.options import Options
from ecogscale.stimulation.pooling import LEFT_OUT_SITES, join
from ecogscale.stimulation.response import is_saturated, measure
from ecogscale.stimulation.windows import check_unsmeared, clear_windows, doubts
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.session import Session
from ecogscale.tasks import task


def summarise(patient: Cohort, options: Options, context: Networks) -> xr.Dataset | Delayed:
    """A task for each site's response in each session, one that fits each site, and one that joins the sites."""
    try:
        plan = _PatientPlan(sessions_of(patient), options)
    except InputError as error:
        raise LeftOut(str(error)) from error
    if not plan.sites:
        why = "No site is left. " + " ".join(f"{site}: {why}." for site, why in plan.refused.items())
        return xr.Dataset(attrs=_account(plan.notes, plan.refused) | {LEFT_OUT: why})
    networks, fits = task("networks", dict, plan.networks(context)), []
    for site in plan.sites:
        parts = [task("response", partial(measure, windows, options.power_bands)) for windows in site.windows]
        fits.append(task("site", partial(_fit_unsaturated, site, options), parts, networks))
    connectome = str(context.connectome) if context.connectome else None
    return task("sites", partial(_usable_sites, plan.notes, plan.refused, connectome), fits)


def _fit_unsaturated(
    site: SitePlan, options: Options, parts: list[np.ndarray], networks: dict[str, np.ndarray]
) -> xr.Dataset:
    """Count each channel's saturated trains, and fit the site without the channels that have too few others."""
    measured, counts = (site.channels["excluded"] == "").to_numpy(), np.zeros(len(site.channels), int)
    counts[measured] = sum(is_saturated(part).sum(axis=0) for part in parts)
    lost = len(site.trains) - counts < options.min_trials
    channels = site.channels.assign(excluded=site.channels["excluded"].mask(lost, "saturated"))
    parts = [part[:, :, ~lost[measured]] for part in parts]
    fit = fit_site(replace(site, channels=channels), options, parts, networks)
    return fit.assign(channel_saturated=("channel", counts))


def _saturation_notes(fits: list[xr.Dataset]) -> list[str]:
    return [
        f"{fit['contacts'].item()}: dropped {counts.sum()} pairs of windows in {np.count_nonzero(counts)} "
        "channels, as the amplifier was saturated"
        for fit in fits
        if (counts := fit["channel_saturated"].values).any()
    ]


def _usable_sites(
    notes: list[str], refused: dict[str, str], connectome: str | None, fits: list[xr.Dataset]
) -> xr.Dataset:
    summary = join(fits)
    few = summary["n_channels"].values < FEWEST_CHANNELS
    refused = refused | {
        site: f"only {count} channels are free of artefact and saturation, and {FEWEST_CHANNELS} are needed"
        for site, count in zip(
            summary["contacts"].values[few], summary["n_channels"].values[few], strict=True
        )
    }
    attrs = _account(notes + _saturation_notes(fits), refused)
    if few.all():
        return xr.Dataset(
            attrs=attrs
            | {LEFT_OUT: f"No site has {FEWEST_CHANNELS} channels free of artefact and saturation."}
        )
    return summary.isel(site=~few).assign_attrs(attrs, connectome=connectome)


def _account(notes: list[str], refused: dict[str, str]) -> dict[str, object]:
    refusals = [f"site {site} is left out: {why}" for site, why in refused.items()]
    return {NOTES: notes + refusals, LEFT_OUT_SITES: refused}


class _PatientPlan:
    """Settles from events and tables what can be analysed. What cannot is in `notes` and `refused`."""

    def __init__(self, sessions: Sequence[Session], options: Options) -> None:
        self.patient, self.options = sessions[0].patient, options
        self.space = " and ".join(sorted({session.space for session in sessions}))
        self.notes: list[str] = []
        self.refused: dict[str, str] = {}
        by_site: dict[Site, list[tuple[Session, pd.DataFrame]]] = {}
        for session in sessions:
            trains, notes = stimulation_trains(session.events(), options.trial_type)
            if len(trains):
                check_unsmeared(session, trains)
                notes += doubts(session)
            self.notes += [note for note in notes if note not in self.notes]
            for label, own in trains.groupby("site"):
                try:
                    by_site.setdefault(Site.named(str(label), session), []).append((session, own))
                except InputError as error:
                    self.refused[str(label)] = str(error)
        if not by_site and not self.refused:
            raise InputError("There are no stimulation events, with an anode and a cathode or with a site.")
        self.sites: list[SitePlan] = []
        if by_site:
            self.rest = RestingData(
                sessions, options.baseline, list(by_site), options.trial_type, options.fit_mains
            )
            self.notes += self.rest.notes
            self._measured = self._measured_networks()
        for site, parts in sorted(by_site.items(), key=lambda item: str(item[0])):
            try:
                self.sites.append(self._site_plan(site, parts))
            except InputError as error:
                self.refused[str(site)] = str(error)

    def _measured_networks(self) -> dict[str, Delayed]:
        freqs = self.options.coherence_freqs
        self.rest.check_rate(freqs.max())
        if self.options.envelope:
            try:
                return self.rest.coherence_and_envelope(freqs)
            except InputError as error:
                self.notes.append(f"there is no envelope network: {error}")
        return {"coherence": self.rest.coherence(freqs)}

    def networks(self, context: Networks) -> dict[str, Delayed | np.ndarray]:
        """Each network that was asked for. One that this patient cannot have is NaN throughout."""
        unknown = np.full((len(self.rest.xyz),) * 2, np.nan)
        networks = {name: self._measured.get(name, unknown) for name in context.names}
        if context.connectome:
            if self.space == COMMON_SPACE:
                networks["connectome"] = context.connectome.at(self.rest.xyz)
            else:
                self.notes.append("there is no connectome network: the positions are not in MNI152")
        return networks

    def _site_plan(self, site: Site, parts: list[tuple[Session, pd.DataFrame]]) -> SitePlan:
        if site not in self.rest.sites:
            raise InputError("the baseline has no channel across it")
        node, first = len(self.rest.channels) + self.rest.sites.index(site), parts[0][0]
        if np.isnan(self.rest.xyz[node]).any():
            raise InputError("its contacts have no position")
        # One session may spell a site in two ways, one for each polarity.
        sessions = dict.fromkeys(session for session, _ in parts)
        plan = TrialPlan({s: pd.concat(own for session, own in parts if session is s) for s in sessions})
        table = first.channels[first.intracranial].reset_index(drop=True)
        nodes = pd.Index(self.rest.channels["name"]).get_indexer(table["name"])
        chosen = choose_channels(plan.sessions, self.options.keep_epileptic)
        self.notes += [note for note in (*chosen.notes, *task_notes(plan.sessions)) if note not in self.notes]
        is_marked = chosen.epileptic[first.intracranial] & (not self.options.keep_epileptic)
        reasons = {
            "shares a stimulated contact": site.touches(table),
            "marked epileptic": is_marked,
            "not good": ~chosen.good[first.intracranial] | (nodes < 0),
            "no position": table["x"].isna().to_numpy(),
        }
        table = table[["name", *XYZ]].assign(
            node=nodes, excluded=np.select(list(reasons.values()), list(reasons), "")
        )
        names, total = table["name"][table["excluded"] == ""], plan.n_trials
        if len(names) < FEWEST_CHANNELS:
            raise InputError(f"only {len(names)} channels are left, and {FEWEST_CHANNELS} are needed")
        windows = [
            clear_windows(plan, session, session.rows_of(names), self.options) for session in plan.sessions
        ]
        for session in plan.sessions:
            for band, (_, high) in self.options.power_bands.items():
                note = f"{band} is left out of session {session.session}: {high:g} Hz is not below Nyquist"
                if high >= session.sfreq / 2 and note not in self.notes:
                    self.notes.append(note)
        trains = pd.concat(plan.events.values())
        if len(trains) < self.options.min_trials:
            raise InputError(
                f"only {len(trains)} of {total} trains are clear; {self.options.min_trials} are needed"
            )
        if len(trains) < total:
            self.notes.append(
                f"{site}: dropped {total - len(trains)} of {total} trains: bad, or near another, a gap or an end"
            )
        return SitePlan(
            self.patient, str(site), node, self.rest.xyz[node], self.space, trains, table, windows
        )
