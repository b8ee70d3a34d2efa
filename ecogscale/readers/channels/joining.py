"""A recording's channel table: the file's labels, joined by name with the channel and electrode tables."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecogscale.anatomy.marks import is_marked_bad
from ecogscale.anatomy.names import NameIndex, plain_label
from ecogscale.anatomy.pairs import merged_rows
from ecogscale.errors import InputError, listing
from ecogscale.readers.channels.kinds import Evidence, channel_types, label_types
from ecogscale.readers.channels.montage import Lead, decide_reference, read_leads
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.readers.tables.channel_rows import TEXT_COLUMNS, find_rows
from ecogscale.readers.tables.contact_rows import RESERVED_COLUMNS, locate
from ecogscale.schema import INTRACRANIAL_TYPES, XYZ
from ecogscale.store.session import channel_table

_RECORDINGS_FIELDS = ("task", "time", "signal", "reference", "sfreq", "space", "line_freq")
_OWN_FIELDS = ["name", "type", "units", "status"]


class Channels(NamedTuple):
    table: pd.DataFrame
    units: list[str]  # as channels.tsv gives them
    reference: str


class _Joined(NamedTuple):
    """What the tables say of each channel."""

    leads: list[Lead]
    table: pd.DataFrame  # the electrode table's rows
    located: np.ndarray
    side: pd.DataFrame  # the rows of channels.tsv
    rows: list[int | None]


def describe_channels(
    file: SignalFile,
    described: pd.DataFrame | None,
    contacts: pd.DataFrame | None,
    notes: list[str],
    *,
    sidecar_reference: str = "",
    stated_reference: str | None = None,
    stated_units: str | None = None,
    bad_contacts: Sequence[str] = (),
    triggers: Sequence[int] = (),
) -> Channels:
    """The channel table and the montage. `described` is BIDS's channels.tsv."""
    joined = _join(file.labels, described, contacts, stated_reference, notes, file.references)
    table, side = joined.table, joined.side
    has_tables = contacts is not None or described is not None
    evidence = Evidence(file, joined.leads, side, joined.located, table["x"].notna().to_numpy(), has_tables)
    table["type"] = channel_types(evidence, triggers, stated_units, notes)
    table["label"] = file.labels
    inside = table["type"].isin(INTRACRANIAL_TYPES)
    marked = _marked_bad(joined, file, described, contacts, bad_contacts, notes)
    if described is not None:
        _check_match(joined, described, inside.to_numpy(), marked)
        table = _with_columns(table, side)

    if file.columns is not None:
        table = _with_columns(
            table, file.columns.rename(columns={name: f"channel_{name}" for name in _OWN_FIELDS})
        )
    reason = pd.Series("", table.index, dtype="str")
    reason[marked] = ("status is bad: " + side["status_description"][marked]).str.removesuffix(": ")
    reason[file.inexact] = "recorded at another rate"
    reason[~inside] = "not intracranial"
    _settle_repeats(table, reason, inside, notes)

    used, against = np.flatnonzero(inside & ~table.index.isin(file.inexact)), side["reference"].tolist()
    reference = decide_reference(
        [joined.leads[i] for i in used],
        [file.labels[i] for i in used],
        [against[i] for i in used],
        sidecar=sidecar_reference,
        stated=stated_reference,
        notes=notes,
    )
    for what, rows in (
        ("marked bad by their status", marked & inside),
        ("kept out of analyses, as not intracranial or in no table", ~inside),
        ("without a position", inside & ~marked & table["x"].isna()),
    ):
        if rows.any():
            notes.append(f"{rows.sum()} of {len(rows)} channels {what}: {listing(table['name'][rows])}")
    table = channel_table(table.assign(good=reason == "", reason=reason))
    return Channels(table, side["units"].tolist(), reference)


def likely_intracranial(
    described: pd.DataFrame | None, contacts: pd.DataFrame | None, labels: list[str]
) -> np.ndarray:
    """Which labels are intracranial, for a reader that must choose among sampling rates."""
    if described is not None and described["type"].isin(INTRACRANIAL_TYPES).any():
        rows, _ = find_rows(labels, read_leads(labels), described["name"].tolist(), [])
        types = described["type"].tolist()
        return np.array([row is not None and types[row] in INTRACRANIAL_TYPES for row in rows])
    if contacts is not None:
        return _join(labels, described, contacts, None, []).located
    return np.array(label_types(read_leads(labels))) == ""


def _join(
    labels: list[str],
    described: pd.DataFrame | None,
    contacts: pd.DataFrame | None,
    stated: str | None,
    notes: list[str],
    references: Sequence[str] = (),
) -> _Joined:
    known = [] if contacts is None else contacts["name"].tolist()
    names, leads = list(labels), read_leads(labels, known, stated=stated)
    rows: list[int | None] = [None] * len(labels)
    renamed: list[int] = []
    if described is None:
        side = pd.DataFrame("", range(len(labels)), list(TEXT_COLUMNS), dtype="str")
    else:
        listed, index = described["name"].tolist(), NameIndex(known)
        rows, renamed = find_rows(labels, leads, listed, notes)
        for i in renamed:  # The new name holds, unless the electrode table has only the old one.
            if index.find(listed[i]) is not None or index.find(leads[i].contact) is None:
                names[i] = listed[i]
        side = _rows_of(described, rows)
        if listed != labels and any(lead.cathode for lead in leads):
            find = NameIndex(listed).find
            side = merged_rows(side, _rows_of(described, [find(lead.cathode or "\0") for lead in leads]))
    against = side["reference"].tolist()
    if not any(against) and len(references) == len(labels):
        against = list(references)
    if renamed or any(against):
        leads = read_leads(names, known, against, stated)
    return _Joined(leads, *locate(names, leads, contacts), side, rows)


def _rows_of(described: pd.DataFrame, rows: list[int | None]) -> pd.DataFrame:
    if rows == list(range(len(described))):
        return described
    flags = dict.fromkeys(described.select_dtypes(bool), "boolean")
    table = described.astype(flags).reindex([-1 if row is None else row for row in rows])
    return table.fillna(dict.fromkeys(TEXT_COLUMNS, "")).reset_index(drop=True)


def _marked_bad(
    joined: _Joined,
    file: SignalFile,
    described: pd.DataFrame | None,
    contacts: pd.DataFrame | None,
    bad_contacts: Sequence[str],
    notes: list[str],
) -> np.ndarray:
    """Channels that the file or either table calls bad, and pairs of which one contact is."""
    marked = is_marked_bad(joined.side) | is_marked_bad(joined.table)
    marked[file.bad] = True
    bad = {
        plain_label(lead.contact)
        for lead, mark in zip(joined.leads, marked, strict=True)
        if mark and not lead.cathode
    }
    # Marks that no channel has for its own, as when a name is listed twice.
    spare = set(map(plain_label, bad_contacts))
    if described is not None:
        rows = set(np.flatnonzero(is_marked_bad(described)).tolist()) - set(joined.rows)
        spare |= {plain_label(described["name"].iat[row]) for row in rows}
    if contacts is not None and (rows_marked := is_marked_bad(contacts)).any():
        spare |= {
            plain_label(name) for name in set(contacts["name"][rows_marked]) - set(joined.table["name"])
        }
    for i, (label, lead) in enumerate(zip(file.labels, joined.leads, strict=True)):
        own = {plain_label(name) for name in (label, *lead.contacts)}
        marked[i] |= bool(own & spare) or bool(lead.cathode and own & bad)
    if references := {
        lead.reference
        for lead in joined.leads
        if lead.reference and plain_label(lead.reference) in bad | spare
    }:
        notes.append(
            f"the reference {listing(sorted(references))} is marked bad, which affects every channel that has it"
        )
    return marked


def _check_match(joined: _Joined, described: pd.DataFrame, inside: np.ndarray, marked: np.ndarray) -> None:
    """Refuse a channels.tsv that fits no channel, or whose bad channel may be in use under another name."""
    strangers = np.array([row is None for row in joined.rows])
    if not strangers.any():
        return
    present = {plain_label(name) for lead in joined.leads for name in lead.contacts}
    absent = ~described.index.isin(joined.rows) & ~described["name"].map(plain_label).isin(present)
    lost = described["name"][absent & is_marked_bad(described)]
    if (len(lost) and (strangers & inside & ~marked).any()) or (strangers.all() and not inside.any()):
        stake = f" It marks {listing(lost)} as bad, and that mark would be lost." if len(lost) else ""
        raise InputError(
            f"The names in channels.tsv do not match the recording's: only the table has "
            f"{listing(described['name'][absent], 4)}, and only the recording has "
            f"{listing(joined.table['label'][strangers], 4)}. Their number or order differs too.{stake} "
            "Give channels.tsv the recording's names, or one row for each channel in the recording's order."
        )


def _with_columns(table: pd.DataFrame, side: pd.DataFrame) -> pd.DataFrame:
    """With the further columns of channels.tsv. One that contradicts the electrode table gets a prefix."""
    added = {}
    for name in side.columns.drop(_OWN_FIELDS, errors="ignore"):
        values = side[name]
        if name in TEXT_COLUMNS and not values.any():
            continue
        if name in (*RESERVED_COLUMNS, *_RECORDINGS_FIELDS, *XYZ):
            added[f"channel_{name}"] = values
        elif name not in table:
            added[name] = values
        elif name in TEXT_COLUMNS:
            added[name] = values.where(values != "", table[name].astype("str").fillna(""))
        elif table[name].isna().all():
            added[name] = values
        elif not table[name].equals(values):
            added[f"channel_{name}"] = values
    return table.assign(**added)


def _settle_repeats(table: pd.DataFrame, reason: pd.Series, inside: pd.Series, notes: list[str]) -> None:
    """Give every channel its own name. Where several claim one contact, none is trusted unless exact."""
    table["name"] = table["name"].replace("", "unnamed")
    taken = set(table["name"])
    for name in [name for name, count in Counter(table["name"]).items() if count > 1]:
        rows = table.index[table["name"] == name]
        usable = [row for row in rows if reason[row] == ""]
        exact = [row for row in usable if table["label"][row] == name]
        keeper = next((found[0] for found in (usable, exact) if len(found) == 1), None)
        if inside[rows].sum() > 1:
            used = "none is used" if keeper is None else f"channel {keeper + 1} is used"
            notes.append(f"channels {listing(map(repr, table['label'][rows]))} all match {name}; {used}")
        for row in rows.drop(keeper, errors="ignore"):
            number = next(n for n in range(1, len(taken) + 2) if f"{name}#{n}" not in taken)
            table.loc[row, "name"] = f"{name}#{number}"
            taken.add(f"{name}#{number}")
            reason[row] = reason[row] or f"one of several channels that match {name}"
