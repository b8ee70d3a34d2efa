"""Finding each channel's contacts in the electrode table."""

import numpy as np
import pandas as pd

from ecogscale.anatomy.names import NameIndex, tidy_label
from ecogscale.anatomy.pairs import pair_table
from ecogscale.readers.channels.montage import Lead
from ecogscale.schema import PAIR_VECTOR, XYZ

# Names that a cohort's table of channels uses itself; a table's column of such a name is kept with a prefix.
RESERVED_COLUMNS = (
    *("good", "reason", "label", "std", "kurtosis", "clipped", "anode", "cathode", "units", *PAIR_VECTOR),
    *("patient", "session", "channel"),
)


def locate(
    labels: list[str], leads: list[Lead], contacts: pd.DataFrame | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Each channel with its contact's row, or placed between its two contacts, and which were found."""
    names = [
        tidy_label(label) if lead.cathode else lead.contact for label, lead in zip(labels, leads, strict=True)
    ]
    table, located = pd.DataFrame({"name": names, "x": np.nan}), np.zeros(len(labels), bool)
    if contacts is not None:
        contacts = contacts.rename(columns={name: f"electrode_{name}" for name in RESERVED_COLUMNS})
        index, singles, pairs, halves = NameIndex(contacts["name"]), {}, {}, {}
        for i, (label, lead) in enumerate(zip(labels, leads, strict=True)):
            found = [row for name in lead.contacts if (row := index.find(name)) is not None]
            own = None if lead.cathode and names[i] == lead.contact else index.find(label)
            if own is not None:
                singles[i] = own
            elif len(found) == 2:
                pairs[i] = found
            elif found and lead.cathode:
                halves[i] = found[0]
            elif found:
                singles[i] = found[0]
        parts = [contacts.iloc[list(singles.values())].set_axis(list(singles))]
        if pairs:
            anodes, cathodes = zip(*pairs.values(), strict=True)
            parts.append(pair_table(contacts, anodes, cathodes).set_axis(list(pairs)))
        if halves:  # With one contact unknown, so is the middle.
            parts.append(
                contacts.drop(columns=["name", *XYZ]).iloc[list(halves.values())].set_axis(list(halves))
            )
        located[[*singles, *pairs, *halves]] = True
        table = pd.concat([part for part in parts if len(part)] or parts).reindex(range(len(labels)))
        table = table.reindex(columns=table.columns.union(["name", *XYZ], sort=False))
        keeps_name = [
            bool(lead.cathode) and lead.contact == name for lead, name in zip(leads, names, strict=True)
        ]
        own_name = table["name"].isna() | np.array(keeps_name)
        table = table.assign(name=table["name"].astype("str").mask(own_name, names)).infer_objects()
    if any(lead.cathode for lead in leads):
        ends = pd.DataFrame(
            [lead.contacts if lead.cathode else (None, None) for lead in leads],
            columns=["anode", "cathode"],
            dtype="str",
        )
        for end in ends:
            table[end] = table[end].fillna(ends[end]) if end in table else ends[end]
    return table, located
