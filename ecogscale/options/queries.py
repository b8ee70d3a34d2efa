"""Choosing events or patients by a condition on their columns. A condition can compare values, and cannot run code."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator, Sized

import pandas as pd

from ecogscale.errors import InputError, listing, suggestion
from ecogscale.options.mistakes import shortened

_LONGEST = 100_000  # characters
_DEEPEST = 200  # operations within one another
_LARGEST = 1e300
_EXAMPLE = """such as "list > 0 and item != 'PRACTICE'\""""
_ARITHMETIC: dict[type[ast.AST], Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_GROWING = (ast.Mult, ast.Mod, ast.Pow)  # Of text, the first repeats and the second pads.
_SYNTAX: tuple[type[ast.AST], ...] = (
    *(ast.Expression, ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Attribute),
    *(
        ast.boolop,
        ast.BitAnd,
        ast.BitOr,
        ast.BitXor,
        ast.unaryop,
        ast.cmpop,
        ast.Load,
        ast.Name,
        ast.Constant,
        ast.List,
        ast.Tuple,
    ),
    *_ARITHMETIC,
)
_METHODS = ("isna", "notna", "isin", "between", "abs", "str", "startswith", "endswith", "contains")
_QUOTED_NAME = re.compile(r"`([^`]*)`")


class NoMatchError(InputError):
    """One table has nothing that was asked for. Another's, such as the next recording's, still may."""


def columns_in(query: str) -> list[str]:
    """The columns that a query names, having checked that it is one."""
    return [node.id for node in ast.walk(_checked(query)) if isinstance(node, ast.Name)]


def _checked(query: str) -> ast.Expression:
    tree = _parsed(query)
    for node in ast.walk(tree):
        is_foreign = isinstance(node, ast.Attribute) and node.attr not in _METHODS
        is_function = isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute)
        if is_foreign or is_function or not isinstance(node, _SYNTAX):
            raise InputError(
                f"The query {shortened(query)} may only compare columns, {_EXAMPLE}, and use {listing(_METHODS)}."
            )
    for _, operand in _grown(tree):
        is_number = isinstance(operand, ast.Constant) and isinstance(operand.value, int | float)
        is_of_columns = any(isinstance(node, ast.Name) for node in ast.walk(operand))
        if isinstance(operand, ast.List | ast.Tuple) or not (is_number or is_of_columns):
            raise _not_numbers(query, shortened(ast.unparse(operand)))
    try:
        _constant(tree)
    except (ArithmeticError, ValueError) as error:
        raise InputError(
            f"The query {shortened(query)} computes a number that is undefined or beyond {_LARGEST:g}. "
            "Write the number itself."
        ) from error
    return tree


def _parsed(query: str) -> ast.Expression:
    """A name in backticks becomes a name like any other."""
    if len(query) > _LONGEST:
        raise InputError(
            f"The query has more than {_LONGEST} characters. Put the choice in a column of the events."
        )
    quoted: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}_"] = found[1]
        return f"({name})"

    try:
        tree = ast.parse(_QUOTED_NAME.sub(stand_in, query).strip(), mode="eval")
    except (MemoryError, RecursionError):  # The first is the parser's own stack.
        raise _too_deep(query) from None
    except (SyntaxError, ValueError) as error:
        raise InputError(
            f"The query {shortened(query)} cannot be read. Write a condition, {_EXAMPLE}."
        ) from error
    pending: list[tuple[ast.AST, int]] = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > _DEEPEST:
            raise _too_deep(query)
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
        # pandas nests the terms of a chain, as if each stood in brackets.
        is_chain = isinstance(node, ast.BoolOp | ast.Compare)
        children = [
            child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr | ast.keyword)
        ]
        pending += [(child, depth + (len(children) - 1 if is_chain else 1)) for child in children]
    return tree


def _too_deep(query: str) -> InputError:
    return InputError(
        f"The query {shortened(query)} nests or chains too many operations; the limit is {_DEEPEST}. "
        'Shorten it, with a list such as "item in [1, 2, 3]".'
    )


def _not_numbers(query: str, culprit: str) -> InputError:
    return InputError(
        f"The query {shortened(query)} uses *, ** or % on {culprit}, but those take only numbers and columns of "
        "numbers. Compare it as it is."
    )


def _grown(node: ast.AST, by: ast.operator | None = None) -> Iterator[tuple[ast.operator, ast.AST]]:
    """The values that enter a product, a remainder or a power, each with that operator. A power comes first."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, _GROWING) and not isinstance(by, ast.Pow):
        by = node.op
    is_signed = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub)
    is_logic = isinstance(node, ast.BinOp) and type(node.op) not in _ARITHMETIC
    if is_logic or not (is_signed or isinstance(node, ast.BinOp)):
        if by and isinstance(node, ast.expr):
            yield by, node
        by = None
    for child in ast.iter_child_nodes(node):
        yield from _grown(child, by)


def _constant(node: ast.AST) -> float | None:
    """The value of a part that holds only numbers. Python's integers have no bound, so each step is checked."""
    parts = [_constant(child) for child in ast.iter_child_nodes(node) if not isinstance(child, ast.operator)]
    match node, parts:
        case ast.Constant(int() | float() as value), _:
            pass
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign), [_, int() | float() as operand]:
            value = -operand if isinstance(sign, ast.USub) else operand
        case ast.BinOp(op=op), [int() | float() as left, int() | float() as right] if type(op) in _ARITHMETIC:
            if isinstance(op, ast.Pow):
                math.pow(left, right)  # This overflows at once.
            value = _ARITHMETIC[type(op)](left, right)
        case _:
            return None
    if isinstance(value, int) and abs(value) > _LARGEST:
        raise OverflowError
    return value


def _check_operands(table: pd.DataFrame, query: str) -> None:
    for by, operand in _grown(_checked(query)):
        if not isinstance(operand, ast.Name) or table[operand.id].dtype.kind != "O":
            continue
        if isinstance(by, ast.Pow) or any(isinstance(value, Sized) for value in table[operand.id]):
            raise _not_numbers(query, f"the column {operand.id!r}")


def matching(table: pd.DataFrame, query: str, row: str = "event") -> pd.DataFrame:
    for name in columns_in(query):
        if name not in table:
            raise NoMatchError(
                f"The query {query!r} names {name!r}, but the {row}s have the columns {listing(table, 30)}. "
                f"Text goes in quotes.{suggestion(name, table)}"
            )
    _check_operands(table, query)
    try:
        chosen = table.eval(query.strip(), engine="python", local_dict={}, global_dict={})
    except RecursionError:
        raise _too_deep(query) from None
    except re.error as error:
        raise InputError(f"The query {query!r} holds a pattern that cannot be read: {error}.") from error
    except (ArithmeticError, AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise InputError(
            f"The query {query!r} does not fit the types of the {row}s' columns: {error}"
        ) from error
    if not isinstance(chosen, pd.Series) or chosen.dtype.kind != "b":
        raise InputError(f"The query {query!r} must be true or false of each {row}.")
    if not chosen.any():
        raise NoMatchError(f"No {row} meets the query {query!r}.")
    return table[chosen.fillna(False)]
