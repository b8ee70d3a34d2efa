"""Choosing events by a condition on their columns. A condition can compare values, and cannot run code."""

import ast
import re

import pandas as pd

from ecogscale.errors import InputError, listing, suggestion
from ecogscale.features.planning import NoTrialsError

_SYNTAX = (
    *(ast.Expression, ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Attribute),
    *(
        ast.boolop,
        ast.operator,
        ast.unaryop,
        ast.cmpop,
        ast.Load,
        ast.Name,
        ast.Constant,
        ast.List,
        ast.Tuple,
    ),
)
_METHODS = ("isna", "notna", "isin", "between", "abs", "str", "startswith", "endswith", "contains")
_QUOTED_NAME = re.compile(r"`([^`]*)`")


def columns_in(query: str) -> list[str]:
    """The columns that a query names, having checked that it is one."""
    example = """such as "list > 0 and item != 'PRACTICE'\""""
    try:
        nodes = list(ast.walk(ast.parse(_QUOTED_NAME.sub("(0)", query).strip(), mode="eval")))
    except (SyntaxError, ValueError) as error:
        raise InputError(f"The query {query!r} cannot be read. Write a condition, {example}.") from error
    for node in nodes:
        is_foreign = isinstance(node, ast.Attribute) and node.attr not in _METHODS
        is_function = isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute)
        if is_foreign or is_function or not isinstance(node, _SYNTAX):
            raise InputError(
                f"The query {query!r} may only compare columns, {example}, and use {listing(_METHODS)}."
            )
    return [*(node.id for node in nodes if isinstance(node, ast.Name)), *_QUOTED_NAME.findall(query)]


def matching(events: pd.DataFrame, query: str) -> pd.DataFrame:
    for name in columns_in(query):
        if name not in events:
            raise NoTrialsError(
                f"The query {query!r} names {name!r}, but the events have the columns {listing(events, 30)}. "
                f"Text goes in quotes.{suggestion(name, events)}"
            )
    try:
        chosen = events.eval(query.strip(), engine="python", local_dict={}, global_dict={})
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise InputError(
            f"The query {query!r} does not fit the types of the events' columns: {error}"
        ) from error
    if not isinstance(chosen, pd.Series) or chosen.dtype.kind != "b":
        raise InputError(f"The query {query!r} must be true or false of each event.")
    if not chosen.any():
        raise NoTrialsError(f"No event meets the query {query!r}.")
    return events[chosen.fillna(False)]
