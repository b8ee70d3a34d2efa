"""Telling whether two processes run the same code: ecogscale's, and the user's own that some work reaches."""

import hashlib
import io
import os
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path

import cloudpickle

from ecogscale.errors import ClusterError, this_host

_DIGITS = 12
_PACKAGE = "ecogscale"
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_first_seen: dict[str, tuple[object, "Code"]] = {}  # by name, with the spec, which a reload replaces


@dataclass(frozen=True)
class Code:
    """A package or a lone module, as one process has it."""

    name: str
    version: str
    fingerprint: str

    def __str__(self) -> str:
        return " ".join(filter(None, (self.name, self.version, f"(code {self.fingerprint})")))

    def check(self) -> None:
        try:
            here = code_of(self.name)
        except Exception as error:
            raise ClusterError(
                f"The module {self.name}, which this work uses, cannot be imported on {this_host()} ({error}). "
                "Install it there, or send a single file with client.upload_file."
            ) from error
        if here.fingerprint != self.fingerprint:
            raise ClusterError(
                f"The client runs {self}, but {this_host()} runs {here}. Install the same code on both, and "
                "restart whichever was running before its code changed."
            )


def code_of(name: str) -> Code:
    """As it was when first asked for, since a process goes on running what it has imported."""
    module = import_module(name)
    if name not in _first_seen or _first_seen[name][0] is not module.__spec__:
        file = Path(module.__file__ or "")
        checksum = hashlib.sha256()
        for source in _sources(file.parent) if hasattr(module, "__path__") else [file]:
            with suppress(OSError):  # Code in an archive counts by its version alone.
                checksum.update(source.read_bytes().replace(b"\r\n", b"\n") + source.name.encode())
        checksum.update((version := _version_of(module)).encode())
        _first_seen[name] = module.__spec__, Code(name, version, checksum.hexdigest()[:_DIGITS])
    return _first_seen[name][1]


def _version_of(module: types.ModuleType) -> str:
    return str(vars(module).get("__version__", ""))


def _sources(package: Path) -> Iterator[Path]:
    for name in sorted(os.listdir(package)) if package.is_dir() else ():
        if name.endswith(".py"):
            yield package / name
        elif "." not in name and (package / name / "__init__.py").is_file():
            yield from _sources(package / name)


def users_code(work: object) -> list[Code]:
    """What a worker must import to load `work`, and all that imports in turn, apart from installed libraries."""
    finder = _ImportFinder()
    with suppress(Exception):  # What cannot be pickled is refused when it is sent, with the reason.
        finder.dump(work)
    found: set[str] = set()
    waiting = list(finder.modules)
    while waiting:
        name = waiting.pop()
        if name not in found and _is_users(name):
            found.add(name)
            waiting += filter(None, map(_module_name, vars(sys.modules[name]).values()))
    return [code_of(name) for name in sorted(set(map(_outermost_package, found)))]


class _ImportFinder(cloudpickle.Pickler):
    def __init__(self) -> None:
        super().__init__(io.BytesIO(), protocol=5, buffer_callback=lambda _: None)  # No array is copied.
        self.modules: set[str] = set()

    def reducer_override(self, value: object) -> object:
        by_value = super().reducer_override(value)
        if by_value is NotImplemented and (name := _module_name(value)):
            self.modules.add(name)
        return by_value


def _module_name(value: object) -> str | None:
    if issubclass(type(value), types.ModuleType):
        return vars(value).get("__name__")
    return value.__module__ if issubclass(type(value), type | types.FunctionType) else None


def _is_users(name: str) -> bool:
    sent_whole = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    has_file = getattr(sys.modules.get(name), "__file__", None)
    return bool(has_file) and not {name.partition(".")[0], name} & sent_whole and not is_library(name)


def is_library(module: str) -> bool:
    """Whether a module is Python's, ecogscale's or installed. A plug-in is the user's, however it was installed."""
    top = module.partition(".")[0]
    if top == _PACKAGE or top in sys.builtin_module_names:
        return True
    members = vars(sys.modules.get(module) or sys.modules.get(top) or types.ModuleType(""))
    place = members.get("__file__") or next(iter(members.get("__path__", ())), "")
    if not place:
        return top in sys.stdlib_module_names or (top != module and is_library(top))
    return top != "__main__" and place.startswith(_LIBRARY_FOLDERS) and top not in _plug_ins()


@cache
def _plug_ins() -> set[str]:
    from importlib.metadata import entry_points

    return {point.module.partition(".")[0] for point in entry_points(group=f"{_PACKAGE}.analyses")}


def _outermost_package(name: str) -> str:
    """A folder without ``__init__.py`` may hold anything, so its modules count one by one."""
    parts = name.split(".")
    enclosing = (".".join(parts[: depth + 1]) for depth in range(len(parts)))
    return next(own for own in enclosing if getattr(sys.modules.get(own), "__file__", None))


OWN_CODE = code_of(_PACKAGE)  # Taken now, while the files are still those that were imported.
