"""A table of the patients' traits, such as BIDS's participants.tsv."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from ecogscale.errors import InputError, listing, warn
from ecogscale.files.cells import read_table
from ecogscale.schema import Attrs
from ecogscale.store.participants import traits_by_patient
from ecogscale.tables import PATIENT_SPELLINGS, is_same_label


def read_participants(path: Path, patients: Collection[str], encoding: str | None) -> dict[str, Attrs]:
    """The traits of each of these patients who has a row."""
    table = read_table(path, ["patient"], {"patient": PATIENT_SPELLINGS}, encoding=encoding)
    for note in table.notes:
        warn(f"{path}: {note}")
    written = table.text("patient").dropna().str.removeprefix("sub-")
    labels = written.map(
        lambda own: next((p for p in patients if is_same_label(own, p, patients)), None)
    ).dropna()
    traits = pd.DataFrame(table.others(skip=["patient"]), table.cells.index).loc[labels.index]
    for name, column in traits.select_dtypes(exclude=["number", "bool"]).items():
        words = column.dropna()[pd.to_numeric(column.dropna(), errors="coerce").isna()]
        if 0 < len(words) < column.count() / 2:
            warn(f"{path}, line {words.index[0]}: {name} is {words.iloc[0]!r}, so the whole column is words.")
    distinct = ~traits.assign(patient=labels).duplicated()
    if (repeated := labels[distinct].duplicated(keep=False)).any():
        lines = labels[distinct][repeated]
        raise InputError(
            f"{path}, lines {listing(lines.index)}: patient {lines.iloc[0]} has rows that differ. Keep one for each."
        )
    return traits_by_patient(traits[distinct].set_axis(labels[distinct].tolist()))
