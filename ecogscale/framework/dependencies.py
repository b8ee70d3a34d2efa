"""A digest of all that a user's function can be seen to depend on.

That is its code, its closure and defaults, the globals and the modules' members that it names, and so on in turn.
Objects count by what pickling would keep of them, files by their content, and installed libraries by their versions.
joblib and Dask's ``tokenize`` stop at the name of whatever can be imported, so they miss an edited helper.
"""

import copyreg
import dis
import hashlib
import os
import platform
import sys
import types
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from importlib import import_module
from importlib.metadata import packages_distributions, version
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from ecogscale.errors import warn
from ecogscale.fingerprints import is_library
from ecogscale.options.keys import by_content
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.summaries import digest, identity

_PLAIN = (type(None), bool, int, float, complex, bytes, type(Ellipsis), type(NotImplemented), range)
_LOOKS_UP_NAMES = {"globals", "vars", "getattr", "eval", "exec", "__dict__"}
_WRITING_MODES = {"a", "ab", "w", "wb"}
_FOUND_BY_NAME = {"import_module", "__import__"}
# Python's and pydantic's own records of a class, which follow from its other members.
_BOOKKEEPING = ("__", "_abc_", "model_")
_DIGITS = 20
READS_TRAITS = "+traits"  # ends the key of code that names a cohort's participants


def dependency_key(title: str, *values: object, only_users: bool = False) -> str:
    """It is like no other, with a warning about `title`, if something cannot be told apart from its earlier self.

    With `only_users` it is empty unless the values reach some code of the user's.
    """
    walk = _Walk()
    try:
        key = walk.digest(values, is_argument=True)
    except RecursionError:
        key, walk.opaque = "", ["a structure that is nested too deeply"]
    if only_users and not walk.has_users_code:
        return ""
    if walk.opaque:
        warn(
            f"{title} is computed again each time: it depends on {walk.opaque[0]}, which cannot be fingerprinted."
        )
        return uuid.uuid4().hex[:_DIGITS]
    if not walk.reads_traits:
        return key[:_DIGITS]
    return digest(key, walk.traits) + READS_TRAITS


class _Walk:
    def __init__(self) -> None:
        self.has_users_code = self.reads_traits = False
        self.traits: list[object] = []  # of the cohorts that are reached
        self.opaque: list[str] = []
        self._known: dict[
            tuple[int, bool], tuple[object, str]
        ] = {}  # The value is held, so that its id is no other's.
        self._open: dict[int, int] = {}  # how deep each value lies that is being described

    def digest(self, value: object, is_argument: bool = False) -> str:
        """A folder counts by its files only where it `is_argument`, as elsewhere it may be any, such as the output."""
        if type(value) in _PLAIN:
            return hashlib.sha256(repr(value).encode()).hexdigest()
        if id(value) in self._open:
            return f"enclosing {len(self._open) - self._open[id(value)]}"
        if (id(value), is_argument) not in self._known:
            self._open[id(value)] = len(self._open)
            parts = repr(self._parts(value, is_argument))
            del self._open[id(value)]
            self._known[id(value), is_argument] = value, hashlib.sha256(parts.encode()).hexdigest()
        return self._known[id(value), is_argument][1]

    def _each(self, *values: object) -> list[str]:
        return [self.digest(value) for value in values]

    def _parts(self, value: object, is_argument: bool) -> object:
        if isinstance(value, Path) or type(value) is str:
            return _text_or_file(value, is_argument)
        if type(value) is list or type(value) is tuple:
            return type(value).__name__, [self.digest(part, is_argument) for part in value]
        if type(value) is set or type(value) is frozenset:
            return type(value).__name__, sorted(self._each(*value))
        if type(value) is dict or type(value) is types.MappingProxyType:
            return [(self.digest(name), self.digest(part, is_argument)) for name, part in value.items()]
        if type(value) in (np.ndarray, np.memmap) and isinstance(value, np.ndarray):
            return repr(value.dtype), value.shape, self._array(value)
        if isinstance(value, Cohort):
            sessions = sessions_of(value)
            self.traits += [session.traits for session in sessions]
            return [session.label for session in sessions], identity(sessions)
        if isinstance(value, BaseModel):
            return self.digest(type(value)), self.digest(vars(value), is_argument)
        return self._code_or_object(value)

    def _array(self, values: np.ndarray) -> object:
        if values.dtype.hasobject:
            return self._each(*values.ravel().tolist())
        return hashlib.sha256(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data).hexdigest()

    def _code_or_object(self, value: object) -> object:
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.CodeType):
            arguments = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
            return (
                value.co_code,
                value.co_exceptiontable,
                value.co_names,
                arguments,
                self._each(*value.co_consts),
            )
        if isinstance(value, types.MethodType):
            return self._each(value.__func__, value.__self__)
        if isinstance(value, types.ModuleType):
            return self._module(value, None)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, property):
            return self._each(value.fget, value.fset)
        if isinstance(value, cached_property):
            return self.digest(value.func)
        if isinstance(value, staticmethod | classmethod):
            return type(value).__name__, self.digest(value.__func__)
        if type(value).__module__.startswith("numba.") and (source := _compiled_from(value)):
            return self._each(type(value), source)
        return self._object(value)

    def _function(self, function: types.FunctionType) -> object:
        module, closure = function.__globals__.get("__name__", ""), dict(_closure_of(function))
        defaults = function.__defaults__, function.__kwdefaults__
        if is_library(module):  # A decorator's wrapper holds the user's function in its closure.
            is_local = "<" in function.__code__.co_qualname and _member_named(function) is not function
            held = self._each(closure, defaults) if is_local else ()
            wrapped = self.digest(getattr(function, "__wrapped__", None))
            return _library(module), function.__code__.co_qualname, function.__qualname__, held, wrapped
        self.has_users_code = True
        codes = list(_codes_within(function.__code__))
        names = {
            name for code in codes for name in (*code.co_names, *code.co_consts) if isinstance(name, str)
        }
        self.reads_traits |= "participants" in names
        reached = _globals_of(codes, function.__globals__) | closure
        for name in (
            _only_written(codes) & reached.keys()
        ):  # A log grows with every call, and changes no result.
            if isinstance(log := reached[name], list | str | Path):
                reached[name] = None if isinstance(log, list) else os.fsencode(log)
        reached |= {f"import {own.__name__}": own for own in _imported(codes, names, function.__globals__)}
        described = self._each(function.__code__, defaults, vars(function))
        return function.__qualname__, described, self._members(reached, names)

    def _members(self, members: Mapping[str, object], names: Collection[str] | None) -> object:
        """Of a module among them only what has one of the `names` counts."""
        return [
            (name, self._module(value, names) if isinstance(value, types.ModuleType) else self.digest(value))
            for name, value in sorted(members.items())
        ]

    def _module(self, module: types.ModuleType, names: Collection[str] | None) -> object:
        if is_library(module.__name__):
            return module.__name__, _library(module.__name__)
        self.has_users_code = True
        if id(vars(module)) in self._open:  # Modules may import each other.
            return module.__name__
        self._open[id(vars(module))] = len(self._open)
        is_whole = names is None or not _LOOKS_UP_NAMES.isdisjoint(names)
        wanted = [name for name in vars(module) if not name.startswith("__")] if is_whole else names or ()
        described = self._members(
            {name: vars(module)[name] for name in wanted if name in vars(module)}, names
        )
        del self._open[id(vars(module))]
        return module.__name__, described

    def _class(self, kind: type) -> object:
        if is_library(kind.__module__) and _member_named(kind) is kind:
            return _library(kind.__module__), kind.__module__, kind.__qualname__
        self.has_users_code |= not is_library(kind.__module__)
        members = {
            name: value
            for name, value in vars(kind).items()
            if isinstance(value, types.FunctionType)
            or not name.startswith(_BOOKKEEPING)
            or _is_own(kind, name)
        }
        if issubclass(kind, BaseModel):
            members |= {name: (own.default, own.default_factory) for name, own in kind.model_fields.items()}
        return kind.__qualname__, self._each(*kind.__bases__), self._members(members, None)

    def _object(self, value: object) -> object:
        if isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
            return value.__name__
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            self.opaque.append(f"a {type(value).__module__}.{type(value).__qualname__}")
            return None
        if isinstance(reduced, str):  # It is known by its name, as a built-in function or a cached one is.
            module = getattr(value, "__module__", None) or type(value).__module__
            return (
                reduced,
                is_library(module) and _library(module),
                self.digest(getattr(value, "__wrapped__", None)),
            )
        return self._each(
            type(value), *(list(part) if isinstance(part, Iterator) else part for part in reduced)
        )


def _is_own(kind: type, name: str) -> bool:
    """Whether a member whose name is like pydantic's is the user's."""
    return name.startswith("model_") and not issubclass(kind, BaseModel)


def _text_or_file(value: str | Path, is_argument: bool) -> object:
    text = str(value)
    is_path = isinstance(value, Path) or os.path.isabs(text)
    if is_argument and is_path and (os.path.exists(text) or "{patient}" in text):
        return text, by_content(value)
    suffix = os.path.splitext(text)[1]
    if (is_path or suffix) and suffix != ".log" and os.path.isfile(text):
        return text, by_content(Path(text))
    return type(value).__name__, text


def _compiled_from(value: object) -> object:
    """The Python function behind one of Numba's."""
    return getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)


def _member_named(value: type | types.FunctionType) -> object:
    member: object = sys.modules.get(value.__module__)
    for name in value.__qualname__.split("."):
        member = getattr(member, name, None)
    return value if value.__module__ == "builtins" else member


def _closure_of(function: types.FunctionType) -> Iterator[tuple[str, object]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has no value yet.
            yield name, cell.cell_contents


def _codes_within(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes_within(constant)


def _globals_of(codes: list[types.CodeType], namespace: Mapping[str, object]) -> dict[str, object]:
    """Those that some code loads, or all if it looks them up as it runs."""
    steps = (step for code in codes for step in dis.get_instructions(code))
    loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    if loaded & {"globals", "eval"}:
        loaded = {name for name in namespace if not name.startswith("__")}
    return {name: namespace[name] for name in loaded if name in namespace}


def _only_written(codes: list[types.CodeType]) -> set[str]:
    """The names that some code loads only to append to a list, or to open a file for writing."""
    is_written: dict[str, bool] = {}
    for code in codes:
        steps = list(dis.get_instructions(code))
        for i, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"):
                first, second = (
                    own.argval if isinstance(own.argval, str) else ""
                    for own in (steps[i + 1], steps[min(i + 2, len(steps) - 1)])
                )
                is_opened = i > 0 and steps[i - 1].argval == "open" and first in _WRITING_MODES
                writes = is_opened or (first == "open" and second in _WRITING_MODES)
                writes |= first == "append" and steps[i + 1].opname in ("LOAD_METHOD", "LOAD_ATTR")
                is_written[step.argval] = writes and is_written.get(step.argval, True)
    return {name for name, is_so in is_written.items() if is_so}


def _imported(
    codes: list[types.CodeType], names: set[str], namespace: Mapping[str, object]
) -> Iterator[types.ModuleType]:
    """The modules that some code imports as it runs."""
    constants = (own for code in codes for own in code.co_consts if isinstance(own, str))
    wanted = [name for name in constants if name in sys.modules] if names & _FOUND_BY_NAME else []
    for code in codes:
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                module = resolve_name("." * level.argval + step.argval, str(namespace.get("__package__")))
                wanted += [module, *(f"{module}.{member}" for member in members.argval or ())]
    for name in sorted(wanted):
        with suppress(ImportError):
            yield import_module(name)


@cache
def _library(module: str) -> str:
    """The name and version of what a module belongs to."""
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names:
        return "Python " + ".".join(platform.python_version_tuple()[:2])
    stated = getattr(sys.modules.get(package), "__version__", None)
    return f"{package} {stated or sorted(map(version, _distributions().get(package, ())))}"


@cache
def _distributions() -> Mapping[str, list[str]]:
    return packages_distributions()
