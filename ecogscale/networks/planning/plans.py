"""A patient's usable trials and channels, settled from events and tables before any signal is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.anatomy.marks import is_epileptic
from ecogscale.anatomy.pairs import with_contacts
from ecogscale.anatomy.regions import Regions, assign_regions, sides
from ecogscale.errors import InputError, listing, warn
from ecogscale.features.cutting import (
    NoTrialsError,
    good_throughout,
    whole_epochs,
)
from ecogscale.framework.patients import LEFT_OUT, NOTES
from ecogscale.networks.options import SLACK, EpochOptions
from ecogscale.networks.planning.confounds import Trends, confounds, label_trends
from ecogscale.networks.planning.epochs import SessionTrials, spent_on_evoked
from ecogscale.networks.planning.labels import labelled_trials
from ecogscale.networks.presets import RETRIEVAL_LABELS
from ecogscale.schema import COMMON_SPACE, XYZ, to_samples
from ecogscale.spectral.wavelets import Morlet, check_below_nyquist
from ecogscale.stats.permutation import permutations
from ecogscale.stats.strata import strata_of, unshuffled
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.session import Session

_FEWEST_TRIALS = 2  # of each kind, for any measure


@dataclass(frozen=True, eq=False)
class Plan:
    patient: str
    notes: list[str]  # of what was dropped
    left_out: str = ""  # why the patient cannot be analysed, if so
    channels: pd.DataFrame = field(
        default_factory=pd.DataFrame
    )  # name, region, side, x, y, z, anode, cathode
    sessions: tuple[SessionTrials, ...] = ()
    strata: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # Labels are shuffled within each.
    trends: Trends = field(default_factory=dict)
    reference: str = ""

    @property
    def labels(self) -> np.ndarray:
        return np.concatenate([session.labels for session in self.sessions])

    def orders(self, seed: int, shuffles: slice) -> np.ndarray:
        """For each of these shuffles, the order in which the labels are dealt to the trials."""
        return permutations(seed, self.patient, self.strata, shuffles)

    @property
    def attrs(self) -> dict[str, object]:
        """The account that a summary gives of its patient."""
        if self.left_out:
            return {NOTES: self.notes, LEFT_OUT: self.left_out}
        counts = [int(self.labels.sum()), int((~self.labels).sum())]
        return {NOTES: self.notes, "n_trials": counts, "trends": self.trends, "reference": self.reference}


def trial_counts(summaries: Mapping[str, xr.Dataset]) -> dict[str, list[int]]:
    return {patient: summary.attrs["n_trials"] for patient, summary in summaries.items()}


def warn_of_confounds(summaries: Mapping[str, xr.Dataset]) -> list[str]:
    found = confounds({patient: summary.attrs["trends"] for patient, summary in summaries.items()})
    for sentence in found:
        warn(sentence)
    return found


def plan_of(
    patient: Cohort, options: EpochOptions, regions: Regions | None = None, chosen: pd.DataFrame | None = None
) -> Plan:
    """The plan for a cohort of one patient. `chosen` is a table of the only channels of theirs to use."""
    sessions = sessions_of(patient)
    label, found, notes, reason = sessions[0].patient, {}, [], ""
    for session in sessions:
        try:
            trials, remarks = labelled_trials(session.events(), options)
        except NoTrialsError as error:
            reason = str(error)
            notes.append(f"session {session.session}: not used: {reason}")
            continue
        whole, lost = _whole(session, trials, options)
        notes += [f"session {session.session}: {note}" for note in (*remarks, *lost)]
        reason = f"No trial is whole ({'; '.join(lost) or 'there are none'})."
        if whole.any():
            found[session] = trials[whole].astype({"label": bool})
    if not found:
        return Plan(label, [], reason)
    if reason := _too_few(list(found.values()), options.min_trials):
        return Plan(label, notes, reason)
    channels, dropped = _channels(list(found), options, regions, chosen)
    if channels.empty:
        return Plan(label, notes + dropped, "No chosen channel is good in every session and has a region.")
    return _planned(Plan(label, notes + dropped, channels=channels), found, options)


def with_enough_contacts(plan: Plan, min_contacts: int) -> Plan:
    if plan.left_out or len(plan.channels) >= min_contacts:
        return plan
    return replace(
        plan,
        left_out=f"{len(plan.channels)} channels can be used, where min_contacts asks for {min_contacts}.",
    )


def _whole(session: Session, trials: pd.DataFrame, options: EpochOptions) -> tuple[np.ndarray, list[str]]:
    margin, edges = _margin(session, options), to_samples(options.edges, session.sfreq)
    first, last = edges[0] - margin, edges[-1] + margin
    if options.mirrors:
        last = min(last, 0)
    return whole_epochs(session, to_samples(trials["onset"].to_numpy(), session.sfreq) + first, last - first)


def _planned(plan: Plan, found: Mapping[Session, pd.DataFrame], options: EpochOptions) -> Plan:
    """The plan with its sessions' trials, and with how those are shuffled."""
    parts, tables, notes = [], [], list(plan.notes)
    for session, trials in found.items():
        onsets, labels = to_samples(trials["onset"].to_numpy(), session.sfreq), trials["label"].to_numpy()
        used = ~spent_on_evoked(labels) if options.subtract_evoked else np.ones(len(labels), bool)
        spent = dict(zip(labels[~used].tolist(), onsets[~used].tolist(), strict=True))
        if used.any():
            rows = session.rows_of(plan.channels["name"])
            parts.append(
                SessionTrials(
                    session.signal, session.sfreq, rows, onsets[used], labels[used], options.mirrors, spent
                )
            )
            tables.append(trials[used])
    if not tables or _too_few(tables, _FEWEST_TRIALS):
        return Plan(
            plan.patient, notes, "Too few trials are left once each session's evoked responses are estimated."
        )
    strata = strata_of(tables, options.shuffle_within)
    idle = unshuffled(np.concatenate([part.labels for part in parts]), strata)
    if idle.all():
        reason = f"The label has one value within each {listing(options.shuffle_within)}, so no shuffle changes it."
        return Plan(plan.patient, notes, reason)
    if idle.any() and options.shuffle_within:
        notes.append(
            f"{idle.sum()} of {len(idle)} trials lie in strata with one label only, and tell nothing"
        )
    # Retrieval trials are chosen by their time in the period, and lie in no list's order.
    trends = label_trends(tables, strata)
    if options.label in RETRIEVAL_LABELS:
        trends.pop("position", None)
    reference = next(iter(found)).reference
    return replace(
        plan, notes=notes, sessions=tuple(parts), strata=strata, trends=trends, reference=reference
    )


def _margin(session: Session, options: EpochOptions) -> int:
    """The buffer in samples, having checked that this recording can bear the wavelets and windows."""
    check_below_nyquist(options.freqs, session.sfreq, session.title)
    if options.window * session.sfreq < 1 - SLACK:
        raise InputError(f"A window of {options.window:g} s is shorter than one sample of {session.title}.")
    reach = Morlet(options.freqs[0], options.n_cycles, session.sfreq).reach
    if options.buffer is not None and options.buffer * session.sfreq < reach:
        raise InputError(
            f"The wavelet at {options.freqs[0]:g} Hz reaches {reach / session.sfreq:.3g} s "
            f"to each side, past the buffer of {options.buffer:g} s. Lengthen the buffer, or leave it out."
        )
    return reach if options.buffer is None else round(options.buffer * session.sfreq)


def _too_few(tables: list[pd.DataFrame], min_trials: int) -> str:
    sessions = [trials["label"].to_numpy() for trials in tables]
    labels = np.concatenate(sessions)
    counts = f"{labels.sum()} true and {(~labels).sum()} false"
    if labels.all() or not labels.any():
        return f"The label has one value only ({counts} trials), so there is nothing to contrast."
    if min(labels.sum(), (~labels).sum()) < min_trials:
        return f"Too few trials: {counts}, where min_trials asks for {min_trials} of each."
    if all(session.all() or not session.any() for session in sessions):
        return "The label has one value within each session, so shuffling within sessions changes nothing."
    return ""


def _channels(
    sessions: list[Session], options: EpochOptions, regions: Regions | None, chosen: pd.DataFrame | None
) -> tuple[pd.DataFrame, list[str]]:
    first = sessions[0]
    table = with_contacts(first.channels, first.reference).reindex(columns=["name", *XYZ, "anode", "cathode"])
    table = table.assign(region=assign_regions(regions, first) if regions else "", side=sides(first))
    if first.space != COMMON_SPACE:  # Results hold positions in MNI152 alone.
        table[XYZ] = np.nan
    good, notes = good_throughout(sessions)
    table = table[good]
    if chosen is not None:
        table = table[table["name"].isin(chosen["channel"])]
    if regions and (unassigned := table["region"] == "").any():
        notes.append(
            f"left out {unassigned.sum()} channels with no region: {listing(table['name'][unassigned], 6)}"
        )
        table = table[~unassigned]
    marked = table["name"].isin(
        [name for s in sessions for name in s.channels["name"][is_epileptic(s.channels)]]
    )
    if marked.any() and not options.keep_epileptic:
        notes.append(
            f"left out {marked.sum()} channels marked as seizure onset or spiking (keep_epileptic keeps them): "
            + listing(table["name"][marked], 6)
        )
        table = table[~marked]
    return table.reset_index(drop=True), notes
