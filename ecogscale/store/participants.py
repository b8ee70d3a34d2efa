"""Patients' traits. Each recording holds its patient's, so they go wherever it goes, and leave with it."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from ecogscale.errors import InputError, listing, warn
from ecogscale.options.queries import NoMatchError, columns_in, matching
from ecogscale.schema import Attrs
from ecogscale.store.location import Location
from ecogscale.store.recordings import changing, relabel
from ecogscale.store.session import Session
from ecogscale.store.tables import encode_table


def traits_by_patient(table: pd.DataFrame) -> dict[str, Attrs]:
    """As plain values, from a table that is indexed by patient."""
    columns = encode_table(table)
    return {
        str(label): {own["name"]: own["values"][row] for own in columns}
        for row, label in enumerate(table.index)
    }


def participants_of(patients: Mapping[str, Sequence[Session]]) -> pd.DataFrame:
    rows = [
        next((session.traits for session in sessions if session.traits), {}) for sessions in patients.values()
    ]
    table = pd.DataFrame(rows, pd.Index(list(patients), "str", name="patient"))
    flags = [
        name for name in table if pd.api.types.infer_dtype(table[name]) == "boolean" and table[name].hasnans
    ]
    return table.astype(dict.fromkeys(flags, "boolean"))


def patients_meeting(patients: Mapping[str, Sequence[Session]], query: str) -> list[str]:
    """A patient who lacks a trait that the query names is left out by name, unless it asks what is missing."""
    table = participants_of(patients)
    if table.columns.empty and set(columns_in(query)) - {"patient"}:
        raise InputError(
            f"The query {query!r} needs the patients' traits, but the cohort has none. Ingest it again with a "
            "participants.tsv, or with --participants."
        )
    table = table.assign(patient=table.index)
    try:
        chosen = matching(table, query, "patient").index
    except NoMatchError as error:
        raise InputError(str(error)) from None
    if "isna" in query or "notna" in query:
        return chosen.tolist()
    is_unknown = table[columns_in(query)].isna()
    # Under "or", a patient may meet one condition though the other is unknown. NaN != 1 meets none.
    lacking = table.index[is_unknown.all(axis=1) | (is_unknown.any(axis=1) & ~table.index.isin(chosen))]
    if len(lacking):
        warn(f"These patients lack a trait that {query!r} names, and are left out: {listing(lacking, 30)}.")
    return chosen.difference(lacking, sort=False).tolist()


def store_traits(root: Location, sessions: Iterable[Session], traits: Mapping[str, Attrs]) -> bool:
    """Of the patients who are in `traits`. No signal changes, so nothing is redone. Tells whether any differed."""
    behind = [
        session for session in sessions if traits.get(session.patient, session.traits) != session.traits
    ]
    with changing(root, [session.patient for session in behind]):
        root.map(lambda session: relabel(root, session, traits=traits[session.patient]), behind)
    return bool(behind)
