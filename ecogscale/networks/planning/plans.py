"""A patient's usable trials and channels, settled from events and tables before any signal is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.anatomy.pairs import with_contacts
from ecogscale.anatomy.regions import Regions, assign_regions, sides
from ecogscale.errors import InputError, LeftOut, counted, listing, warn
from ecogscale.features.cutting import HELD_BYTES
from ecogscale.features.planning import TrialPlan, choose_channels
from ecogscale.networks.options import SLACK, EpochOptions
from ecogscale.networks.planning.confounds import Trends, confounds, label_trends
from ecogscale.networks.planning.epochs import Evoked, SessionTrials
from ecogscale.networks.planning.labels import labelled_trials
from ecogscale.networks.presets import RETRIEVAL_LABELS
from ecogscale.schema import COMMON_SPACE, LEFT_OUT, NOTES, XYZ, to_samples
from ecogscale.spectral.wavelets import Morlet, check_below_nyquist
from ecogscale.stats.blocks import block_permutations, comes_in_blocks
from ecogscale.stats.permutation import permutations
from ecogscale.stats.strata import strata_of, unshuffled
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.session import Session

_NO_CHANNEL = "No chosen channel is good in every session and has a region."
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
    in_blocks: bool = False  # whether the labels come so
    shuffle_blocks: bool = False

    @property
    def labels(self) -> np.ndarray:
        return np.concatenate([session.labels for session in self.sessions])

    def orders(self, seed: int, shuffles: slice) -> np.ndarray:
        """For each of these shuffles, the order in which the labels are dealt to the trials."""
        if self.shuffle_blocks:
            return block_permutations(seed, self.patient, self.labels, self.strata, shuffles)
        return permutations(seed, self.patient, self.strata, shuffles)

    @property
    def onsets(self) -> list[list[int]]:
        return [session.onsets.tolist() for session in self.sessions]

    def holding(self, edges: np.ndarray, freq: float, n_cycles: float) -> "Plan":
        """With its trials read, for wavelets down to `freq` within these seconds, unless they are too large."""
        spans = []
        for session in self.sessions:
            cuts, reach = to_samples(edges, session.sfreq), Morlet(freq, n_cycles, session.sfreq).reach
            spans.append((session, cuts[0] - reach, cuts[-1] + reach))
        if sum(session.bytes_of(first, last) for session, first, last in spans) > HELD_BYTES:
            return self
        return replace(self, sessions=tuple(session.holding(first, last) for session, first, last in spans))

    def of_channels(self, names: Iterable[str]) -> "Plan":
        """With only these of its channels."""
        if self.left_out:
            return self
        if not (kept := self.channels["name"].isin(list(names)).to_numpy()).any():
            return replace(self, left_out=_NO_CHANNEL)
        sessions = tuple(replace(session, rows=session.rows[kept]) for session in self.sessions)
        return replace(self, channels=self.channels[kept].reset_index(drop=True), sessions=sessions)

    @property
    def attrs(self) -> dict[str, object]:
        """The account that a summary gives of its patient."""
        if self.left_out:
            return {NOTES: self.notes, LEFT_OUT: self.left_out}
        counts = [int(self.labels.sum()), int((~self.labels).sum())]
        return {
            NOTES: self.notes,
            "n_trials": counts,
            "trends": self.trends,
            "reference": self.reference,
            "unshuffled_blocks": self.in_blocks and not self.shuffle_blocks,
        }


def trial_counts(summaries: Mapping[str, xr.Dataset]) -> dict[str, list[int]]:
    return {patient: summary.attrs["n_trials"] for patient, summary in summaries.items()}


def warn_of_confounds(summaries: Mapping[str, xr.Dataset]) -> list[str]:
    accounts = [summary.attrs for summary in summaries.values()]
    sentences = confounds(
        [own["trends"] for own in accounts], [own.get("unshuffled_blocks", False) for own in accounts]
    )
    for sentence in sentences:
        warn(sentence)
    return sentences


def plan_of(
    patient: Cohort,
    options: EpochOptions,
    freqs: Sequence[float],
    regions: Regions | None = None,
    only: Iterable[str] | None = None,
) -> Plan:
    """The plan of a cohort of one patient, for wavelets at `freqs`. `only` names the only channels to use."""
    sessions, notes = sessions_of(patient), list[str]()

    def choose(session: Session) -> pd.DataFrame:
        trials, remarks = labelled_trials(session.events(), options)
        notes.extend(f"session {session.session}: {remark}" for remark in remarks)
        return trials.astype({"label": bool})

    label = sessions[0].patient
    try:
        plan = TrialPlan.of(sessions, choose)
    except LeftOut as reason:
        return Plan(label, [], str(reason))
    for session in plan.sessions:
        margin, edges = _margin(session, options, freqs), to_samples(options.edges, session.sfreq)
        first, last = edges[0] - margin, min(edges[-1] + margin, 0) if options.mirrors else edges[-1] + margin
        plan.keep_whole(session, plan.onsets(session) + first, last - first)
    if not plan.n_trials:
        return Plan(label, [], f"No trial is whole ({'; '.join(plan.losses) or 'there are none'}).")
    whole, notes = (
        {session: trials for session, trials in plan.events.items() if len(trials)},
        notes + plan.notes,
    )
    if why := _too_few(list(whole.values()), options.min_trials):
        return Plan(label, notes, why)
    chosen = choose_channels(list(whole), options.keep_epileptic, regions, only)
    if not chosen.used.any():
        return Plan(label, notes + chosen.notes, _NO_CHANNEL)
    channels = _described(next(iter(whole)), regions)[chosen.used].reset_index(drop=True)
    return _planned(Plan(label, notes + chosen.notes, channels=channels), whole, options)


def with_enough_contacts(plan: Plan, min_contacts: int) -> Plan:
    if plan.left_out or len(plan.channels) >= min_contacts:
        return plan
    return replace(
        plan,
        left_out=f"{counted(len(plan.channels), 'channel')} can be used, where min_contacts asks for {min_contacts}.",
    )


def _planned(plan: Plan, whole: Mapping[Session, pd.DataFrame], options: EpochOptions) -> Plan:
    """The plan with its sessions' trials, and with how those are shuffled."""
    parts, tables, notes = [], [], list(plan.notes)
    for session, trials in whole.items():
        onsets, labels = to_samples(trials["onset"].to_numpy(), session.sfreq), trials["label"].to_numpy()
        evoked, used = None, np.ones(len(labels), bool)
        if options.subtract_evoked:
            own_strata = strata_of([trials], options.shuffle_within)
            evoked, used = Evoked.of(onsets, labels, own_strata, options.evoked_group)
            notes.append(
                f"session {session.session}: spent {(~used).sum()} of {len(used)} trials on evoked responses"
            )
        if used.any():
            rows = session.rows_of(plan.channels["name"])
            parts.append(
                SessionTrials(
                    session.signal, session.sfreq, rows, onsets[used], labels[used], options.mirrors, evoked
                )
            )
            tables.append(trials[used])
    if not tables or _too_few(tables, _FEWEST_TRIALS):
        return Plan(
            plan.patient, notes, "Too few trials are left once each session's evoked responses are estimated."
        )
    strata = strata_of(tables, options.shuffle_within)
    labels = np.concatenate([part.labels for part in parts])
    idle, in_blocks = unshuffled(labels, strata), comes_in_blocks(labels, strata)
    if idle.all():
        reason = f"The label has one value within each {listing(options.shuffle_within)}, so no shuffle changes it."
        if comes_in_blocks(labels, strata_of(tables, ())):
            reason += " The labels come in blocks, so give shuffle_blocks (--shuffle-blocks) in its place."
        return Plan(plan.patient, notes, reason)
    if idle.any() and options.shuffle_within:
        notes.append(
            f"{idle.sum()} of {len(idle)} trials lie in strata with one label only, and tell nothing"
        )
    # Retrieval trials are chosen by their time in the period, and lie in no list's order.
    trends = label_trends(tables, strata, in_blocks or options.shuffle_blocks)
    if options.label in RETRIEVAL_LABELS:
        trends.pop("position", None)
    reference = next(iter(whole)).reference
    return replace(
        plan,
        notes=notes,
        sessions=tuple(parts),
        strata=strata,
        trends=trends,
        reference=reference,
        in_blocks=in_blocks,
        shuffle_blocks=options.shuffle_blocks,
    )


def _margin(session: Session, options: EpochOptions, freqs: Sequence[float]) -> int:
    """The buffer in samples, having checked that this recording can bear the wavelets and windows."""
    check_below_nyquist(freqs, session.sfreq, session.title)
    if options.window * session.sfreq < 1 - SLACK:
        raise InputError(f"A window of {options.window:g} s is shorter than one sample of {session.title}.")
    reach = Morlet(min(freqs), options.n_cycles, session.sfreq).reach
    if options.buffer is not None and options.buffer * session.sfreq < reach:
        raise InputError(
            f"The wavelet at {min(freqs):g} Hz reaches {reach / session.sfreq:.3g} s "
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


def _described(session: Session, regions: Regions | None) -> pd.DataFrame:
    table = with_contacts(session.channels, session.reference).reindex(
        columns=["name", *XYZ, "anode", "cathode"]
    )
    if session.space != COMMON_SPACE:  # Results hold positions in MNI152 alone.
        table[XYZ] = np.nan
    return table.assign(region=assign_regions(regions, session) if regions else "", side=sides(session))
