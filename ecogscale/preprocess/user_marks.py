"""A user's own table of good and bad channels, which overrules ours either way."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ecogscale.anatomy.marks import BAD_WORDS, GOOD_WORDS
from ecogscale.anatomy.names import NameIndex
from ecogscale.errors import InputError, listing
from ecogscale.files.cells import read_table
from ecogscale.preprocess.references import channel_contacts
from ecogscale.store.session import Session
from ecogscale.tables import PATIENT_SPELLINGS, is_same_label

_SPELLINGS = {
    "patient": PATIENT_SPELLINGS,
    "session": ("session_id", "ses"),
    "channel": ("name", "label", "electrode", "contact"),
    "status": (),
    "reason": ("status_description",),
}
_NO_SIGNAL = ("flat", "mostly missing")  # reasons that no table can overrule


class _Row(NamedTuple):
    line: int
    session: str
    channel: str
    is_good: bool
    reason: str


class Marks(NamedTuple):
    """What the table says of one recording, by its channels' own names."""

    bad: dict[str, str]  # with the reason
    good: frozenset[str]
    unknown: tuple[str, ...] = ()

    def applied(self, session: Session) -> Session:
        channels = session.channels
        restored = channels["name"].isin(self.good) & ~channels["good"] & ~channels["reason"].isin(_NO_SIGNAL)
        if restored.any():
            channels = channels.copy()
            channels.loc[restored, ["good", "reason"]] = True, ""
            session = replace(session, channels=channels).noting(
                kept_note(channels["name"][restored], "marked bad")
            )
        if self.unknown:
            session = session.noting(
                f"the table of bad channels names some that it lacks: {listing(self.unknown)}"
            )
        for reason in dict.fromkeys(self.bad.values()):
            names = [name for name, own in self.bad.items() if own == reason]
            session = session.marking(channels["name"].isin(names).to_numpy(), reason)
        return session

    def effect(self, source: Session, objections: Collection[str]) -> dict[str, list[str]]:
        """All that they change in a recording, given the channels that screening would mark in it."""
        good = set(source.channels["name"][source.good])
        changes = {"bad": good & self.bad.keys(), "good": (self.good - good) | (self.good & set(objections))}
        return {status: sorted(names) for status, names in changes.items() if names}


NO_MARKS = Marks({}, frozenset())


def kept_note(names: Collection[str], despite: str) -> str:
    return f"kept channels that the table of bad channels calls good ({despite}): {listing(names)}"


@dataclass(frozen=True)
class MarkTable:
    path: str
    rows: dict[str, list[_Row]]  # by patient, as the table spells them

    @classmethod
    def read(cls, path: str | None) -> "MarkTable":
        if path is None:
            return cls("", {})
        table = read_table(Path(path), ["patient", "channel", "status"], _SPELLINGS)
        columns = table.cells.reindex(columns=list(_SPELLINGS), fill_value="")
        # Saving a table puts an apostrophe before text that a spreadsheet would run.
        columns = columns.replace(r"^'(?=[=+\-@])|(?i:^#?n/a$)", "", regex=True)
        rows: dict[str, list[_Row]] = {}
        for line, patient, session, channel, status, reason in columns.itertuples():
            if not status:
                continue
            if status.lower() not in GOOD_WORDS | BAD_WORDS or not (patient and channel):
                raise InputError(
                    f"{path}, line {line}: each row needs a patient, a channel and the status good or bad; "
                    f"this one has {patient!r}, {channel!r} and {status!r}."
                )
            row = _Row(line, session.removeprefix("ses-"), channel, status.lower() in GOOD_WORDS, reason)
            rows.setdefault(patient.removeprefix("sub-"), []).append(row)
        return cls(path, rows)

    def strangers(self, patients: Collection[str]) -> list[str]:
        """The table's patients who are none of these."""
        return [
            label for label in self.rows if not any(is_same_label(label, own, patients) for own in patients)
        ]

    def of(self, session: Session, patients: Collection[str], sessions: Collection[str]) -> Marks:
        """`patients` are all the cohort's labels, and `sessions` all of this patient's."""
        own = [
            row
            for label in self.rows
            if is_same_label(label, session.patient, patients)
            for row in self.rows[label]
        ]
        if not own:
            return NO_MARKS
        channels = session.channels[session.intracranial]
        names, contacts = channels["name"].tolist(), channel_contacts(channels)
        index, said, unknown = NameIndex(names), dict[str, _Row](), []
        for row in sorted(
            own, key=lambda row: bool(row.session)
        ):  # A session's own row overrules the others.
            if row.session and not is_same_label(row.session, session.session, sessions):
                is_lost = not any(is_same_label(row.session, label, sessions) for label in sessions)
                unknown += [f"{row.channel} of session {row.session}"] if is_lost and not row.is_good else []
                continue
            found = index.find(row.channel)
            is_named = np.arange(len(names)) == found
            if found is None and not row.is_good:  # A bad contact spoils its pairs.
                is_named = np.array([row.channel in pair for pair in contacts])
                unknown += [] if is_named.any() else [row.channel]
            for name in (names[i] for i in np.flatnonzero(is_named)):
                earlier = said.get(name, row)
                if found is not None and earlier.channel == row.channel and earlier.session == row.session:
                    self._check_agree(earlier, row)
                if earlier.channel == row.channel or earlier.is_good:
                    said[name] = row
        bad = {name: row.reason or "marked bad in the table" for name, row in said.items() if not row.is_good}
        return Marks(bad, frozenset(said.keys() - bad.keys()), tuple(unknown))

    def _check_agree(self, first: _Row, second: _Row) -> None:
        if first.is_good != second.is_good:
            raise InputError(
                f"{self.path}, lines {first.line} and {second.line}: {first.channel} is both good and bad. "
                "Delete one of the rows."
            )
