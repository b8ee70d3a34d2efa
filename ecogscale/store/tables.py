"""Tables as JSON for Zarr attributes, and as TSV for people."""

import math
import re
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError
from ecogscale.schema import Attrs
from ecogscale.store import guard
from ecogscale.store.location import Location, PathLike
from ecogscale.tables import to_table


def encode_table(table: pd.DataFrame) -> list[Attrs]:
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


def decode_table(columns: list[Attrs]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            c["name"]: (pd.array if c["type"] in ("str", "boolean") else np.array)(c["values"], c["type"])
            for c in columns
        },
        copy=False,
    )


def table_kind(name: str, *marks: str) -> guard.FileKind:
    """Tables as `save_table` writes them. With `marks`, only those that have one of these columns."""
    return guard.FileKind(name, partial(_is_table, marks))


_TEXT_SUFFIXES = ("tsv", "csv", "txt", "tab", "dat", "out", "tmp")


def _is_table(marks: tuple[str, ...], head: bytes) -> bool:
    heading, newline, _ = head.partition(b"\n")
    if (
        not newline
        or b"\0" in head
        or heading.endswith(b"\r")
        or heading.startswith((b"#", b"{", b"[", b"<"))
    ):
        return False
    columns = re.split("[\t,]", heading.decode(errors="replace"))
    return any(mark in columns for mark in marks) if marks else " = " not in columns[0]


def _inert(value: object) -> object:
    """Spreadsheets run text that starts like a formula; a leading apostrophe keeps it text."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def as_text(table: pd.DataFrame, separator: str = "\t") -> str:
    table = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_inert))
    return table.rename(columns=_inert).to_csv(sep=separator, index=False, na_rep="n/a", lineterminator="\n")


def save_table(
    table: pd.DataFrame | xr.Dataset | xr.DataArray, path: "PathLike | Location", *, overwrite: bool = False
) -> None:
    """Write a table, whole or not at all.

    Parameters
    ----------
    table : pandas.DataFrame, xarray.Dataset or xarray.DataArray
        A table, or a result that `to_table` lays out as one.
    path : path
        The file to write. It is CSV if its name says so, and otherwise TSV. Another format's suffix is refused.
    overwrite : bool
        Replace what is there, if it is of the same kind.
    """
    target = guard.check_file(path, table_kind("a table"), overwrite)
    if (suffix := re.search(r"\.([a-z]\w*)$", target.name.lower())) and suffix[1] not in _TEXT_SUFFIXES:
        raise InputError(
            f"{target}: a table is written as text, and not as {suffix[0]}. End the name in .tsv or .csv."
        )
    table = table if isinstance(table, pd.DataFrame) else to_table(table)
    target.write(as_text(table, "," if target.name.lower().endswith(".csv") else "\t").encode())
