"""The one planner of a patient's trials and channels. It reads only tables, and accounts for all that it drops."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ecogscale.anatomy.marks import is_epileptic
from ecogscale.anatomy.regions import Regions, assign_regions
from ecogscale.errors import InputError, LeftOut, counted, listing, suggestion
from ecogscale.kernels.gaps import overlaps
from ecogscale.options.queries import NoMatchError
from ecogscale.schema import to_samples
from ecogscale.store.session import Session

_ROUNDING = 1e-6  # of a sample
_MOST_NAMED = 6
_REASONS = {
    "edge": "that touch an end of the recording",
    "gap": "that touch a gap",
    "amplitude": "whose range in some channel exceeds the limit",
    "bad": "that the events mark as bad",
    "crowded": "whose epoch holds another pulse",
    "unlocked": "that have no time to be locked to",
}


class NoTrialsError(NoMatchError):
    """One recording's events give no trials. That is fatal only if it holds for them all."""


def of_types(events: pd.DataFrame, trial_types: Sequence[str]) -> pd.Series:
    """Which events are of these types. Some must be."""
    chosen = events["trial_type"].astype("str").isin(trial_types)
    if not chosen.any():
        known = sorted(events["trial_type"].dropna().astype("str").unique())
        raise NoTrialsError(
            f"No event has the trial_type {listing(map(repr, trial_types))}; there are {listing(known, 30)}."
            + suggestion(trial_types[0], known)
        )
    return chosen


def all_events(sessions: Sequence[Session]) -> pd.DataFrame:
    return pd.concat([session.events() for session in sessions], ignore_index=True)


def most_placed(sessions: Sequence[Session]) -> int:
    """The most good channels with a position that any of these recordings has."""
    return max((int((s.good & np.isfinite(s.xyz).all(axis=1)).sum()) for s in sessions), default=0)


class Channels(NamedTuple):
    """Each mask is over the channels of the first session."""

    used: np.ndarray
    good: np.ndarray  # in every session
    epileptic: np.ndarray  # in any
    notes: list[str]


def choose_channels(
    sessions: Sequence[Session],
    keep_epileptic: bool,
    regions: Regions | None = None,
    only: Iterable[str] | None = None,
) -> Channels:
    """Those that are good in every session, and if these are given, have a region and are among `only`."""
    names = sessions[0].channels["name"]
    good_in = [set(session.channels["name"][session.good]) for session in sessions]
    common = set.intersection(*good_in)
    lost = sorted(set.union(*good_in) - common)
    notes = [f"left out channels that are not good in every session: {listing(lost)}"] if lost else []
    used = good = names.isin(common).to_numpy()
    if only is not None:
        used = used & names.isin(list(only)).to_numpy()
    if regions and (unassigned := used & (assign_regions(regions, sessions[0]) == "")).any():
        notes.append(
            f"left out {counted(unassigned.sum(), 'channel')} with no region: {listing(names[unassigned], _MOST_NAMED)}"
        )
        used = used & ~unassigned
    epileptic = names.isin(epileptic_names(sessions)).to_numpy()
    notes += epileptic_notes(names[used & epileptic], keep_epileptic)
    return Channels(used if keep_epileptic else used & ~epileptic, good, epileptic, notes)


def epileptic_names(sessions: Sequence[Session]) -> set[str]:
    """A contact that is marked in one of a patient's sessions counts as marked in all."""
    return {name for session in sessions for name in session.channels["name"][is_epileptic(session.channels)]}


def epileptic_notes(names: Iterable[str], is_kept: bool) -> list[str]:
    marked = list(names)
    if not marked:
        return []
    did, how = (
        ("used", "turn keep_epileptic off to leave them out")
        if is_kept
        else ("left out", "keep_epileptic keeps them")
    )
    return [
        f"{did} {counted(len(marked), 'channel')} marked as seizure onset or spiking ({how}): "
        f"{listing(marked, _MOST_NAMED)}"
    ]


def task_notes(sessions: Iterable[Session]) -> list[str]:
    """Of recordings that are analysed as one."""
    tasks = sorted({session.task for session in sessions} - {""})
    return [f"the tasks {listing(tasks)} were pooled (--task chooses one)"] if len(tasks) > 1 else []


def whole_stretches(session: Session, periods: np.ndarray, length: int) -> np.ndarray:
    """The first samples of stretches of `length` samples, end to end within the periods and between the gaps."""
    gaps = np.reshape(session.gaps, (-1, 2)) * session.sfreq
    begins, ends = (
        np.r_[0, np.ceil(gaps[:, 1] - _ROUNDING)],
        np.floor(np.r_[gaps[:, 0], session.signal.shape[1]] + _ROUNDING),
    )
    starts = [np.empty(0, int)]
    for first, last in np.round(periods * session.sfreq):
        clear = zip(np.maximum(begins, first).astype(int), np.minimum(ends, last).astype(int), strict=True)
        starts += [np.arange(begin, end - length + 1, length) for begin, end in clear]
    return np.concatenate(starts)


@dataclass
class TrialPlan:
    """One patient's trials: for each session a table of events, of which the unusable are dropped step by step."""

    events: dict[Session, pd.DataFrame]
    remarks: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, sessions: Sequence[Session], choose: Callable[[Session], pd.DataFrame]) -> Self:
        """`choose` gives a recording's events, or raises `NoTrialsError`."""
        events, reasons = {}, {}
        for session in sessions:
            try:
                events[session] = choose(session)
            except NoMatchError as error:
                reasons[session.session] = str(error)
        if not events:
            raise LeftOut(" ".join(dict.fromkeys(reasons.values())))
        unused = [f"session {label}: not used: {reason}" for label, reason in reasons.items()]
        return cls(events, unused + task_notes(session for session, own in events.items() if len(own)))

    @property
    def sessions(self) -> list[Session]:
        return list(self.events)

    @property
    def n_trials(self) -> int:
        return sum(map(len, self.events.values()))

    @property
    def losses(self) -> list[str]:
        total = self.dropped.total() + self.n_trials
        return [f"dropped {n} of {total} trials {_REASONS[why]}" for why, n in self.dropped.items() if n]

    @property
    def notes(self) -> list[str]:
        return [*self.remarks, *self.losses]

    def onsets(self, session: Session) -> np.ndarray:
        """In samples."""
        return to_samples(self.events[session]["onset"].to_numpy(), session.sfreq)

    def drop(self, session: Session, lost: np.ndarray, reason: str) -> None:
        self.dropped[reason] += int(lost.sum())
        self.events[session] = self.events[session][~lost]

    def keep_whole(self, session: Session, starts: np.ndarray, length: int) -> None:
        """Drop the trials whose `length` samples from `starts` touch an end of the recording or a gap."""
        edge = (starts < 0) | (starts + length > session.signal.shape[1])
        gaps = np.reshape(session.gaps, (-1, 2)) * session.sfreq + np.array([_ROUNDING, -_ROUNDING])
        self.drop(session, edge, "edge")
        self.drop(session, overlaps(gaps, starts, starts + length)[~edge] > 0, "gap")

    def check_alike(self, *aspects: str) -> None:
        for aspect in aspects:
            if len(kinds := {getattr(session, aspect) for session in self.events}) > 1:
                raise InputError(
                    f"The recordings of patient {self.sessions[0].patient} differ in their {aspect} "
                    f"({listing(sorted(kinds))}). Preprocess them alike, or choose one session or task."
                )
