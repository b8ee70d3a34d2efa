"""Tables in memory: finding a column, reading flags, and laying a result out in rows."""

import math
import re
from collections.abc import Collection, Hashable

import pandas as pd
import xarray as xr

from ecogscale.errors import InputError, listing, warn

TRUE_WORDS = {"true", "yes", "y", "t", "wahr", "vrai", "ja", "oui"}
FALSE_WORDS = {"false", "no", "n", "f", "falsch", "faux", "nein", "non"}
PATIENT_SPELLINGS = ("participant_id", "participant", "patient_id", "subject_id", "subject", "sub")
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
_PREFIXES = {"k": ("k", "kilo"), "m": ("m", "milli"), "u": ("u", "µ", "μ", "micro")}
_UNITS = {"s": "s|sec(?:ond)?s?", "A": "a|amp(?:ere)?s?", "Hz": "hz|hertz"}
_UNIT = re.compile(rf"(k|kilo|m|milli|[uµμ]|micro|)[ -]?({'|'.join(_UNITS.values())})")
_MOST_ROWS = 2_000_000
_REGION_DETAILS = ("region_x", "region_y", "region_z", "region_side")


def find_column(table: pd.DataFrame, name: str) -> str | None:
    """The column of that name, in whatever letter case."""
    return name if name in table else next((c for c in table if str(c).casefold() == name.casefold()), None)


def is_same_label(written: str, label: str, labels: Collection[str]) -> bool:
    """A spreadsheet saves 01 as 1 or 1.0, which is understood unless it could be another of the labels."""
    number = re.fullmatch(r"0*(\d*)(?:[.,]0+)?", written)
    if written == label or not (written and number and label.isdecimal()) or number[1] != label.lstrip("0"):
        return written == label
    return [own for own in labels if own.lstrip("0") == number[1]] == [label]


def as_flags(values: pd.Series) -> pd.Series:
    """True and false in their usual spellings, 1 and 0 among them; anything else is missing."""
    words = dict.fromkeys((*TRUE_WORDS, "1", "1.0"), True) | dict.fromkeys((*FALSE_WORDS, "0", "0.0"), False)
    return values.astype("str").str.strip().str.lower().map(words).astype("boolean")


def with_fields(table: pd.DataFrame, fields: pd.DataFrame) -> pd.DataFrame:
    """A file's own further columns. One whose name is taken gets a suffix."""
    return table.join(fields.rename(columns={name: f"{name}_field" for name in table}))


def as_labels(values: pd.Series) -> pd.Series:
    """As text. A column of whole numbers that has a gap is held as floats, but its 2.0 is the label 2."""
    text = values.astype("str")
    return text.str.removesuffix(".0") if values.dtype.kind == "f" else text


def unit_symbol(unit: str) -> str:
    """``uA`` for ``µA`` or ``microamperes``. Any other text is returned as it is."""
    match = _UNIT.fullmatch(unit.strip().lower())
    if match is None:
        return unit
    prefix = next((symbol for symbol, words in _PREFIXES.items() if match[1] in words), "")
    return prefix + next(symbol for symbol, words in _UNITS.items() if re.fullmatch(words, match[2]))


def unit_of(table: pd.DataFrame, column: str) -> str:
    """What the column beside it states for all rows, if there is one."""
    beside = find_column(table, f"{column}_unit") or find_column(table, f"{column}_units")
    stated = set() if beside is None else {unit_symbol(str(unit)) for unit in table[beside].dropna()}
    if len(stated) > 1:
        raise InputError(
            f"The column {beside} holds the units {listing(sorted(stated))}. Give {column} in one."
        )
    return stated.pop() if stated else ""


def to_table(result: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """Lay a result out as a tidy table.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        Any result, or one variable.

    Returns
    -------
    pandas.DataFrame
        A row for each tested cell, with each edge once, and without the nulls.
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(
            name="value" if result.name is None or result.name in result.coords else result.name
        )
    if not isinstance(result, xr.Dataset):
        raise InputError(f"to_table takes an xarray Dataset or DataArray; got {type(result).__name__}.")
    if "effect" in result:  # Each of these makes a table of its own.
        result = result.drop_dims([dim for dim in ("patient", "channel") if _is_apart(result, dim)])
    bulky = [
        name
        for name, values in result.variables.items()
        if {"permutation", "draw", "sample", "shift"} & set(values.dims)
    ]
    result = result.drop_vars([*bulky, *(name for name in _REGION_DETAILS if name in result.coords)])
    if not result.sizes:
        return pd.DataFrame([{name: values.item() for name, values in result.compute().items()}])
    table = result.to_dataframe(list(max(result.values(), key=lambda values: values.ndim).dims)).reset_index()
    if "region_b" in table:
        order = {name: i for i, name in enumerate(result["region_a"].values)}
        table = table[~(table["region_a"].map(order) >= table["region_b"].map(order))]
    measured = [name for name, values in result.items() if values.dtype.kind == "f"]
    return (table.dropna(subset=measured, how="all") if measured else table).reset_index(drop=True)


def _is_apart(result: xr.Dataset, dim: str) -> bool:
    return f"{dim}_effect" in result and dim in result.dims and dim not in result["effect"].dims


def tables_by_shape(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The first variable and all of its shape as ``result``, and a table for each other shape."""
    shapes: dict[frozenset[Hashable], list[Hashable]] = {}
    for name, values in result.items():
        shapes.setdefault(frozenset(values.dims), []).append(name)
    tables: dict[str, pd.DataFrame] = {}
    for dims, names in shapes.items():
        if math.prod(result.sizes[dim] for dim in dims) > _MOST_ROWS:
            warn(f"{listing(names)} would make too long a table, and can be read from result.zarr.")
        else:
            shape = "_".join(sorted(re.sub(r"\W", "", str(dim)) for dim in dims)) or "nothing"
            tables[f"result_by_{shape}" if tables else "result"] = to_table(result[names])
    return tables
