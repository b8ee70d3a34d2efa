"""Two rules that no linter has: another module's private names are its own, and a conditional is written as one."""

import ast
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ecogscale"

NAMED_TUPLE = {"_asdict", "_replace", "_fields"}
WITHOUT_PUBLIC_FORM = {
    "_getframe",  # sys: a warning's caller
    "_click",  # Typer: its own copy of Click, whose help formatter it does not export
}


def is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree: ast.Module) -> Iterator[str]:
    """Functions, classes, their attributes, and what is assigned to ``self``."""
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name):
                yield name
            case ast.ClassDef(name, body=body):
                yield name
                for line in body:
                    match line:
                        case ast.AnnAssign(ast.Name(attribute)) | ast.Assign([ast.Name(attribute)]):
                            yield attribute
            case ast.Attribute(ast.Name("self" | "cls"), name, ast.Store()):
                yield name


def foreign_privates(tree: ast.Module) -> Iterator[ast.stmt | ast.expr]:
    allowed = {*defined_names(tree), *NAMED_TUPLE, *WITHOUT_PUBLIC_FORM}
    for node in ast.walk(tree):
        match node:
            case ast.Import(names) | ast.ImportFrom(names=names):
                dotted = [getattr(node, "module", None) or "", *(alias.name for alias in names)]
                parts = {part for name in dotted for part in name.split(".")}
                if any(map(is_private, parts - WITHOUT_PUBLIC_FORM)):
                    yield node
            case ast.Attribute(attr=name) if is_private(name) and name not in allowed:
                yield node


def is_condition(node: ast.expr | None) -> bool:
    match node:
        case ast.Compare() | ast.UnaryOp(ast.Not()):
            return True
        case ast.Call(ast.Name("bool" | "isinstance" | "hasattr" | "any" | "all")):
            return True
        case ast.BoolOp(values=values):
            return is_condition(values[-1])
    return False


def is_sequence(node: ast.expr) -> bool:
    match node:
        case ast.List() | ast.ListComp() | ast.Tuple() | ast.JoinedStr() | ast.Constant(str() | bytes()):
            return True
    return False


def is_mask(node: ast.expr) -> bool:
    """Whether it may be an array of conditions, as in ``values[values > 0]``."""
    return isinstance(node, ast.Compare) and not isinstance(
        node.ops[0], ast.Is | ast.IsNot | ast.In | ast.NotIn
    )


def hidden_conditionals(tree: ast.Module) -> Iterator[ast.expr]:
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(a, ast.Mult(), b):
                if (is_sequence(a) and is_condition(b)) or (is_sequence(b) and is_condition(a)):
                    yield node
            case ast.Subscript(slice=ast.Slice(lower, upper, step)):
                if any(map(is_condition, (lower, upper, step))):
                    yield node
            case ast.Subscript(value, index) if is_condition(index):
                if is_sequence(value) or not is_mask(index):
                    yield node


@pytest.mark.parametrize("rule", [foreign_privates, hidden_conditionals])
def test_the_package_keeps_the_rule(rule: Callable) -> None:
    modules = sorted(PACKAGE.rglob("*.py"))
    assert modules
    found = [
        f"{path.relative_to(PACKAGE.parent)}:{node.lineno}: {ast.unparse(node)}"
        for path in modules
        for node in rule(ast.parse(path.read_bytes(), path))
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("rule", "source"),
    [
        (foreign_privates, "from ecogscale.tasks import _blas"),
        (foreign_privates, "from ecogscale.tasks import _blas as blas"),
        (foreign_privates, "from scipy._lib import util"),
        (foreign_privates, "import scipy._lib"),
        (foreign_privates, "cohort._source"),
        (foreign_privates, "cohort._source = None"),
        (foreign_privates, "_source = cohort._source"),
        (hidden_conditionals, "[x] * bool(c)"),
        (hidden_conditionals, "(a > b) * (x,)"),
        (hidden_conditionals, "'s' * (n != 1)"),
        (hidden_conditionals, "f'{x}' * (not c)"),
        (hidden_conditionals, "'.0' * isinstance(x, float)"),
        (hidden_conditionals, "[x] * (a and not b)"),
        (hidden_conditionals, "(a, b)[not c:]"),
        (hidden_conditionals, "names[: n > 1]"),
        (hidden_conditionals, "(a, b)[n > 1]"),
        (hidden_conditionals, "names[bool(c)]"),
        (hidden_conditionals, "names[x is None]"),
    ],
)
def test_a_breach_is_found(rule: Callable, source: str) -> None:
    assert len(list(rule(ast.parse(source)))) == 1


@pytest.mark.parametrize(
    "source",
    [
        "from __future__ import annotations",
        "row._asdict(), x.__name__",
        "class A:\n    _n: int\n    def _f(self, other):\n        self._m = other._m + other._n + other._f()",
        "[x] if c else []",
        "[''] * width",
        "values[values > 0] * (weights > 0)",
    ],
)
def test_plain_code_passes(source: str) -> None:
    tree = ast.parse(source)
    assert not [*foreign_privates(tree), *hidden_conditionals(tree)]
