"""An option in words, for a command's help and for the reference page."""

from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from typing import Literal, get_args, get_origin

from ecogscale.options.declaration import Declared, unwrap

_LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def choices(option: Declared) -> list[object]:
    found: list[object] = []
    for kind in option.kinds:
        if get_origin(kind) is Literal:
            found += get_args(kind)
        elif isinstance(kind, type) and issubclass(kind, Enum):
            found += [member.value for member in kind]
    return found


def limits(option: Declared) -> str:
    """The choices and bounds of an option, or of each of its items."""
    bounds = [
        f"{words} {getattr(mark, name):.12g}"
        for mark in (*option.marks, *_marks_within(option.kinds))
        for name, words in _LIMITS.items()
        if isinstance(getattr(mark, name, None), int | float)
    ]
    lengths = [f"up to {most} items" for mark in option.marks if (most := getattr(mark, "max_length", None))]
    return ", ".join(dict.fromkeys([*bounds, *lengths, *map(str, choices(option))]))


def _marks_within(kinds: Iterable[object]) -> Iterator[object]:
    for part in (part for kind in kinds for part in get_args(kind)):
        inner, marks = unwrap(part)
        yield from (*marks, *_marks_within(inner))


def type_in_words(option: Declared) -> str:
    """As NumPy's docstrings give a parameter's type."""
    names = ["path" if kind is str and option.unit == "path" else _named(kind) for kind in option.kinds]
    optional = ", optional" if default_of(option) is None and not option.field.is_required() else ""
    return " or ".join(dict.fromkeys(names)) + optional


def _named(kind: object) -> str:
    origin = get_origin(kind)
    if origin is Literal:
        return "{" + ", ".join(map(repr, get_args(kind))) + "}"
    if not isinstance(origin, type):
        return getattr(kind, "__name__", str(kind))
    if issubclass(origin, Mapping):
        return "dict"
    items = [_named(item) for part in get_args(kind) if part is not ... for item in unwrap(part)[0]]
    return f"{'tuple' if origin is tuple else 'list'} of {' or '.join(dict.fromkeys(items))}"


def default_of(option: Declared) -> object:
    return None if option.field.is_required() else option.field.get_default(call_default_factory=True)


def as_typed(value: object) -> str:
    """A value as it would be given on the command line."""
    if isinstance(value, Mapping):
        return " ".join(f"{name}={as_typed(part)}" for name, part in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(as_typed, value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Enum):
        return str(value.value)
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def help_of(option: Declared) -> str:
    return " ".join((option.field.description or "").split())
