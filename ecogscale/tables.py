"""Tables in memory: finding a column, reading flags, and laying a result out in rows."""

import math
import re
from collections.abc import Hashable

import pandas as pd
import xarray as xr

from ecogscale.errors import listing, warn

TRUE_WORDS = {"true", "yes", "y", "t", "wahr", "vrai", "ja", "oui"}
FALSE_WORDS = {"false", "no", "n", "f", "falsch", "faux", "nein", "non"}
_MOST_ROWS = 2_000_000
_REGION_DETAILS = ("region_x", "region_y", "region_z", "region_side")


def find_column(table: pd.DataFrame, name: str) -> str | None:
    """The column of that name, in whatever letter case."""
    return name if name in table else next((c for c in table if str(c).casefold() == name.casefold()), None)


def as_flags(values: pd.Series) -> pd.Series:
    """True and false in their usual spellings, 1 and 0 among them; anything else is missing."""
    words = dict.fromkeys((*TRUE_WORDS, "1", "1.0"), True) | dict.fromkeys((*FALSE_WORDS, "0", "0.0"), False)
    return values.astype("str").str.strip().str.lower().map(words).astype("boolean")


def to_table(result: xr.Dataset) -> pd.DataFrame:
    """Lay a result out as a tidy table.

    Parameters
    ----------
    result : xarray.Dataset
        Any result.

    Returns
    -------
    pandas.DataFrame
        A row for each tested cell, with each edge once, and without the nulls.
    """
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
