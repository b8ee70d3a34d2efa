"""Answering many questions about a folder on an object store from one listing."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

from ecogscale.schema import Attrs
from ecogscale.store import objects

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_taken: ContextVar[tuple[tuple[str, "_Snapshot"], ...]] = ContextVar("snapshots", default=())


class _Snapshot:
    """A file system that lists a folder as it was. Files are still read from the store."""

    def __init__(self, system: "AbstractFileSystem", root: str) -> None:
        self._system = system
        self._files = {f"{root}/{name}": entry for name, entry in objects.entries(system, root).items()}
        self._members: dict[str, set[str]] = {}
        for path in self._files:
            while path != root and path not in self._members.setdefault(
                folder := path.rpartition("/")[0], set()
            ):
                self._members[folder].add(path)
                path = folder

    def __getattr__(self, name: str) -> object:
        return getattr(self._system, name)

    def exists(self, path: str) -> bool:
        return path in self._files or path in self._members

    def ls(self, path: str, **_: object) -> list[str]:
        return list(self._members.get(path, ()))

    def find(self, path: str, **_: object) -> dict[str, Attrs]:
        if path in self._files:
            return {path: self._files[path]}
        return {name: entry for member in self.ls(path) for name, entry in self.find(member).items()}


@contextmanager
def taken(url: str, system: "AbstractFileSystem", path: str) -> Iterator[None]:
    token = _taken.set((*_taken.get(), (f"{url}/", _Snapshot(system, path))))
    try:
        yield
    finally:
        _taken.reset(token)


def answering_for(url: str) -> "AbstractFileSystem | None":
    return next((snapshot for root, snapshot in _taken.get() if f"{url}/".startswith(root)), None)
