"""A place in a local folder or behind an fsspec URL, with the few operations that stores need."""

import json
import os
import re
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ecogscale.errors import MissingExtraError, StoreError

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Location:
    url: str

    @classmethod
    def of(cls, path: "PathLike | Location") -> "Location":
        if isinstance(path, Location):
            return path
        text = os.fspath(path).removeprefix("file://")
        if re.match(r"[a-z][a-z0-9+]+://", text):
            return cls(text.rstrip("/"))
        # Absolute, because workers need not share the client's working directory.
        return cls(str(Path(text).expanduser().resolve()))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return os.path.basename(self.url)

    @property
    def parent(self) -> "Location":
        return Location(os.path.dirname(self.url))

    def remote(self) -> tuple[Any, str]:
        """The fsspec file system and the path in it. Listings are not cached: workers write too."""
        from fsspec.core import url_to_fs

        try:
            return url_to_fs(self.url, use_listings_cache=False)
        except ImportError as error:
            raise MissingExtraError(f"Cannot open {self}: {error}") from error
        except ValueError as error:
            raise StoreError(f"Cannot open {self}: {error}") from error

    def exists(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.url)
        fs, path = self.remote()
        return bool(fs.exists(path))

    def children(self) -> list[str]:
        try:
            if self.is_local:
                return sorted(os.listdir(self.url))
            fs, path = self.remote()
            return sorted(os.path.basename(child.rstrip("/")) for child in fs.ls(path, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self) -> list[str]:
        """Every file below here, as a relative path."""
        if self.is_local:
            walk = os.walk(self.url)
            return [
                os.path.relpath(f"{folder}/{name}", self.url) for folder, _, names in walk for name in names
            ]
        fs, path = self.remote()
        return [found[len(path) + 1 :] for found in fs.find(path)]

    def read(self) -> bytes | None:
        try:
            if self.is_local:
                return Path(self.url).read_bytes()
            fs, path = self.remote()
            return bytes(fs.cat_file(path))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, data: bytes) -> None:
        """Write a whole file or nothing."""
        if not self.is_local:
            fs, path = self.remote()
            fs.pipe_file(path, data)
            return
        os.makedirs(self.parent.url, exist_ok=True)
        draft = Path(self.parent.url, f".{uuid.uuid4().hex}.partial")
        try:
            draft.write_bytes(data)
            draft.replace(self.url)
        finally:
            draft.unlink(missing_ok=True)

    def read_json(self) -> Any:
        data = self.read()
        try:
            return None if data is None else json.loads(data)
        except ValueError as error:
            raise StoreError(f"{self} is damaged ({error}). Restore it or write it again.") from error

    def write_json(self, value: Any) -> None:
        self.write(json.dumps(value, default=plain).encode())

    def remove(self) -> None:
        if not self.is_local:
            fs, path = self.remote()
            if fs.exists(path):
                fs.rm(path, recursive=True)
        elif os.path.isdir(self.url) and not os.path.islink(self.url):
            shutil.rmtree(self.url, onerror=_unless_gone)
        else:
            Path(self.url).unlink(missing_ok=True)

    def free_bytes(self) -> int | None:
        """Room on the disk that would hold this place; None on an object store."""
        if not self.is_local:
            return None
        path = Path(self.url)
        return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free


def plain(value: Any) -> Any:
    """What JSON makes of a value that it does not know."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _unless_gone(_function: Any, _path: str, failure: Any) -> None:
    if not isinstance(failure[1], FileNotFoundError):
        raise failure[1]


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def check_room(target: Location, size: float, fix: str) -> None:
    free = target.free_bytes()
    if free is not None and size > free:
        raise StoreError(
            f"{target} would take about {format_bytes(size)}, but only {format_bytes(free)} is free. {fix}"
        )
