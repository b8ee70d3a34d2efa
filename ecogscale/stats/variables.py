"""A column of trials or of patients as a variable of a test: numbers, or words with levels."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, LeftOut, listing
from ecogscale.tables import as_flags, find_column

Level: TypeAlias = str | float | bool
Levels: TypeAlias = Sequence[Level | Sequence[Level]]

_MOST_LEVELS = 20


def known(column: pd.Series) -> pd.Series:
    values = column[column.notna() & ~column.isin(["", np.inf, -np.inf])].infer_objects()
    return values.astype(float) if is_number(values) else values.astype("str")


def is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def check_levels(levels: Levels) -> None:
    sides = [] if isinstance(levels, str) else [set(_listed(side)) for side in levels]
    if len(sides) < 2 or not all(sides) or len(set.union(*sides)) < sum(map(len, sides)):
        raise InputError(
            f"levels must be two different values or more, each of which may be a list; got {levels!r}."
        )


def default_levels(name: str, tables: Iterable[pd.DataFrame], *, as_words: bool = False) -> Levels | None:
    """The values of a variable that is text, in order. Numbers and truth values need none."""
    columns = [known(table[own]) for table in tables if (own := find_column(table, name))]
    are_numbers = all(is_number(column) for column in columns if len(column))
    if are_numbers and not as_words:
        return None
    values = sorted({value if are_numbers else str(value) for column in columns for value in column})
    if not 2 <= len(values) <= _MOST_LEVELS:
        raise InputError(
            f"The predictor {name!r} has the values {listing(map(repr, values))}. Give from 2 to {_MOST_LEVELS} to "
            "compare as levels. Each of those may be a list of values."
        )
    return values


def level_of(column: pd.Series, name: str, levels: Levels, rows: str = "trials") -> pd.Series:
    """The number of each row's level, for the rows that have just one."""
    has = pd.DataFrame({number: _among(column, _listed(side)) for number, side in enumerate(levels)})
    if not has.any().all():
        raise LeftOut(
            f"the {rows} do not have {'both' if len(levels) == 2 else 'all'} of the levels "
            f"{listing(map(repr, levels))}; their {name} is {listing(map(repr, column.drop_duplicates().tolist()))}"
        )
    return has[has.sum(axis=1) == 1].idxmax(axis=1).astype(int)


def _listed(side: Level | Sequence[Level]) -> list[Level]:
    return [side] if isinstance(side, str | float | int | np.generic) else list(side)


def _among(column: pd.Series, levels: list[Level]) -> pd.Series:
    """A command gives its levels as text, whatever the column holds."""
    texts = pd.Series([str(level) for level in levels])
    if not is_number(column):
        return column.isin(texts)
    return column.isin(pd.to_numeric(texts, errors="coerce").fillna(as_flags(texts).astype(float)))
