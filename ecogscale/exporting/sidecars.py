"""What a table's columns mean, as a BIDS sidecar says it."""

import tomllib
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from functools import cache
from importlib.resources import files

from ecogscale.schema import Attrs

UNDESCRIBED = "The analysis does not describe this column."


@cache
def _glossary() -> Attrs:
    return tomllib.loads((files("ecogscale.exporting") / "columns.toml").read_text(encoding="utf-8"))


def sidecar(analysis: str, table: str, columns: Iterable[str], variables: Mapping[str, Attrs]) -> Attrs:
    """From the attributes of the stored `variables` that are named as the columns, or else from the glossary."""
    glossary = _glossary()
    # A user's analysis may mean anything by a word, so for that only the names in the schema are explained.
    known = glossary["all"]
    if analysis in glossary:
        known = known | glossary["statistics"] | glossary[analysis] | glossary.get(f"{analysis}/{table}", {})
    described = {}
    for column in columns:
        attrs = variables.get(column, {})
        own = attrs.get("description") or attrs.get("long_name")
        alike = (text for pattern, text in known.items() if fnmatchcase(column, pattern))
        description, _, units = (known.get(column) or next(alike, UNDESCRIBED)).partition(" | ")
        described[column] = {"Description": own or description}
        if description == UNDESCRIBED or own:  # Otherwise a variable may share no more than its name.
            units = attrs.get("units", units)
        if units:
            described[column]["Units"] = units
    return described
