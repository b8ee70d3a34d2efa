"""Tables as JSON for Zarr attributes, and as TSV for people."""

import math
from typing import Any

import pandas as pd

from ecogscale.errors import ExistsError
from ecogscale.store.location import Location, PathLike


def encode_table(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Columns with their types, so that the label ``007`` stays text and a flag stays a flag."""
    columns = []
    for name, column in table.items():
        column = column.infer_objects()
        kind = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}.get(column.dtype.kind, "str")
        if kind == "str" and pd.api.types.infer_dtype(column) == "boolean":
            kind = "bool"
        missing = column.isna().tolist()
        if any(missing):
            kind = {"bool": "boolean", "int64": "float64"}.get(kind, kind)
        values = [
            None if gone else str(value) if kind == "str" or not math.isfinite(value) else value
            for value, gone in zip(column.tolist(), missing, strict=True)
        ]
        columns.append({"name": str(name), "type": kind, "values": values})
    return columns


def decode_table(columns: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame({c["name"]: pd.Series(c["values"], dtype=c["type"]) for c in columns})


def check_file_target(path: "PathLike | Location", overwrite: bool) -> Location:
    target = Location.of(path)
    if target.is_local and target.children():
        raise ExistsError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise ExistsError(
            f"{target} exists. Choose another path, or replace it with overwrite (--overwrite)."
        )
    return target


def _inert(value: Any) -> Any:
    """Spreadsheets run text that starts like a formula; a leading apostrophe keeps it text."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def write_table(table: pd.DataFrame, path: "PathLike | Location", *, overwrite: bool = False) -> None:
    """Write a TSV file (CSV if the name says so) whole or not at all, with ``n/a`` for missing values."""
    target = check_file_target(path, overwrite)
    table = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_inert))
    separator = "," if target.name.lower().endswith(".csv") else "\t"
    text = table.rename(columns=_inert).to_csv(sep=separator, index=False, na_rep="n/a", lineterminator="\n")
    target.write(text.encode())
