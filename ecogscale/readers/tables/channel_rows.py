"""BIDS's channels.tsv: reading it, and finding the row of each of a recording's channels."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ecogscale.anatomy.marks import BAD_WORDS, GOOD_WORDS
from ecogscale.anatomy.names import NameIndex
from ecogscale.errors import InputError, listing
from ecogscale.files.cells import read_table
from ecogscale.readers.channels.montage import Lead
from ecogscale.schema import Attrs

TEXT_COLUMNS = ("name", "type", "units", "status", "status_description", "group", "reference")
_SPELLINGS = dict.fromkeys((*TEXT_COLUMNS, "region"), ()) | {
    "name": ("channel_name", "channel", "label"),
    "units": ("unit",),
    "status": ("channel_status",),
}
_TYPE_SPELLINGS = {"DEPTH": "SEEG", "STEREOEEG": "SEEG", "GRID": "ECOG", "STRIP": "ECOG", "EKG": "ECG"}


def read_channels(
    path: Path, encoding: str | None, sidecar: Attrs | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The `TEXT_COLUMNS`, empty where the table is silent, and every other column that holds anything."""
    source = read_table(path, ["name"], _SPELLINGS, encoding=encoding)
    source.declare(sidecar or {})
    blank = pd.Series("", source.cells.index, dtype="str")
    columns = {name: source.text(name).fillna("") if name in source else blank for name in TEXT_COLUMNS}
    for line, status in columns["status"].items():
        if status.lower() not in {"", "na", "nan", "unknown", *GOOD_WORDS, *BAD_WORDS}:
            raise InputError(f"{path}, line {line}: status is {status!r}. Write good or bad.")
    columns["type"] = columns["type"].map(lambda kind: _TYPE_SPELLINGS.get(kind.upper(), kind.upper()))
    empty = [name for name, cells in source.cells.items() if set(cells.tolist()) <= {"", "n/a"}]
    columns |= source.others(skip=[*TEXT_COLUMNS, *empty], as_text=["region"])
    return pd.DataFrame(columns).reset_index(drop=True), source.notes


def find_rows(
    labels: list[str], leads: Sequence[Lead], listed: list[str], notes: list[str]
) -> tuple[list[int | None], list[int]]:
    """Each channel's row among the `listed` names, and the channels that the table has renamed.

    A row is found by the label, or else by its contact. The rest are matched by their place, if the table has a
    row for each channel and no name contradicts that order.
    """
    if listed == labels:
        return list(range(len(labels))), []
    index = NameIndex(listed)
    rows = [
        next((row for name in (label, *lead.contacts) if (row := index.find(name)) is not None), None)
        for label, lead in zip(labels, leads, strict=True)
    ]
    if len(listed) == len(labels) and all(row in (None, i) for i, row in enumerate(rows)):
        renamed = [i for i, row in enumerate(rows) if row is None]
        if renamed:
            notes.append(
                "channels.tsv has other names than the recording, and its rows were matched by their order: "
                + listing(f"{labels[i]} is {listed[i]}" for i in renamed)
            )
        return list(range(len(labels))), renamed
    used = {*rows, *(index.find(lead.cathode) for lead in leads if lead.cathode)}
    if absent := [name for row, name in enumerate(listed) if row not in used]:
        notes.append(f"channels.tsv lists channels that the recording lacks: {listing(absent)}")
    return rows, []
