"""A place in a local folder or behind an fsspec URL, with the few operations that stores need."""

import json
import os
import re
import shutil
import stat
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import copy_context
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, TypeVar

from ecogscale.errors import DamagedError, MissingExtraError, StoreError
from ecogscale.schema import Attrs
from ecogscale.store import disk, objects, snapshots
from ecogscale.store.outages import Persevering, brief_retries

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

PathLike = str | os.PathLike[str]
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_BLOCK_BYTES = 1 << 25
_VERSION_QUERY = "?versionId="  # s3fs drops this and all after it from a key, and so reaches another object.
# fsspec's options for access without credentials, by protocol.
_ANONYMOUS: dict[str, Attrs] = {
    **{protocol: {"anon": True} for protocol in ("s3", "s3a", "az", "abfs")},
    **{protocol: {"token": "anon"} for protocol in ("gs", "gcs")},
}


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

    def remote(self, *, anonymous: bool = False) -> tuple["AbstractFileSystem", str]:
        """The fsspec file system and the path in it. Listings are not cached: workers write too."""
        from fsspec.core import url_to_fs

        if _VERSION_QUERY in self.url:
            raise StoreError(
                f"Cannot open {self}: {_VERSION_QUERY} names a version. Choose a path without it."
            )
        access = _ANONYMOUS.get(self.url.partition("://")[0], {}) if anonymous else {}
        try:
            system, path = url_to_fs(self.url, use_listings_cache=False, **brief_retries(self.url), **access)
        except ImportError as error:
            raise MissingExtraError(f"Cannot open {self}: {error}") from error
        except ValueError as error:
            raise StoreError(f"Cannot open {self}: {error}") from error
        return snapshots.answering_for(self.url) or Persevering(
            system, "/".join(self.url.split("/")[:3])
        ), path

    def as_listed(self) -> AbstractContextManager[None]:
        """Within, one listing of an object store says what lies below here. That is for looking, not for writing."""
        return nullcontext() if self.is_local else snapshots.taken(self.url, *self.remote())

    def map(
        self, request: Callable[[_Item], _Result], items: Sequence[_Item], *, reads: bool = False
    ) -> list[_Result]:
        """Ask something of this storage for each item: several at once on an object store, or if each `reads` much."""
        if (self.is_local and not reads) or len(items) < 2:
            return [request(item) for item in items]
        with ThreadPoolExecutor(objects.REQUESTS_AT_ONCE) as threads:
            asked = [threads.submit(copy_context().run, request, item) for item in items]
            try:
                return [answer.result() for answer in asked]
            finally:
                threads.shutdown(cancel_futures=True)

    def exists(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.url)
        fs, path = self.remote()
        return bool(fs.exists(path))

    def children(self) -> list[str]:
        try:
            if self.is_local:
                return sorted(os.listdir(self.url))
            return objects.children(*self.remote())
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self) -> list[str]:
        """Every file below here, as a relative path with ``/`` on every system."""
        if self.is_local:
            paths = (f"{folder}/{name}" for folder, _, names in os.walk(self.url) for name in names)
            return [os.path.relpath(path, self.url).replace(os.path.sep, "/") for path in paths]
        return list(objects.sizes(*self.remote()))

    def size(self) -> int | None:
        """The bytes in this file, or None if it is no file."""
        try:
            if self.is_local:
                status = os.stat(self.url)
                return status.st_size if stat.S_ISREG(status.st_mode) else None
            fs, path = self.remote()
            entry = fs.info(path)
            return None if entry["type"] == "directory" else entry["size"]
        except (FileNotFoundError, NotADirectoryError):
            return None

    def sizes_of(self, files: Sequence["Location"]) -> list[int | None]:
        """The sizes of files below here. An object store gives them all in one listing."""
        if self.is_local:
            return [file.size() for file in files]
        listed = objects.sizes(*self.remote())
        return [listed.get(file.url.removeprefix(f"{self.url}/")) for file in files]

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        """The file's bytes, or a slice of them; None if there is no such file."""
        try:
            return self._read_local(start, stop) if self.is_local else self._read_remote(start, stop)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def blocks(self) -> Iterator[bytes]:
        """The file's bytes, a part at a time."""
        for start in range(0, self.size() or 0, _BLOCK_BYTES):
            yield self.read(start, start + _BLOCK_BYTES) or b""

    def _read_local(self, start: int | None, stop: int | None) -> bytes:
        with open(self.url, "rb") as file:
            if start is None and stop is None:
                return file.read()
            first, last, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
            file.seek(first)
            return file.read(max(0, last - first))

    def _read_remote(self, start: int | None, stop: int | None) -> bytes:
        fs, path = self.remote()
        try:
            return bytes(fs.cat_file(path, start=start, end=stop))
        except OSError:
            if start is not None and fs.size(path) <= max(0, start):  # S3 refuses a range beyond the end.
                return b""
            raise

    def write(self, *pieces: bytes) -> None:
        """Write a whole file or nothing. It is on the disk by the time that it, or its draft, is published."""
        if self.is_local:
            disk.write_file(Path(self.url), pieces)
        else:
            fs, path = self.remote()
            fs.pipe_file(path, b"".join(pieces))

    def replace_with(self, draft: Path) -> None:
        """Rename a finished local file to this place, with the flushes that let it survive a power cut."""
        disk.replace_file(draft, Path(self.url))

    def read_json(self) -> Attrs | None:
        data = self.read()
        try:
            return None if data is None else json.loads(data)
        except ValueError as error:
            cause = f"it is not valid JSON ({error})" if data else "it is empty"
            raise DamagedError(f"{self} is damaged: {cause}. Restore it or write it again.") from error

    def write_json(self, value: object) -> None:
        self.write(json.dumps(value, default=plain).encode())

    def unlink(self) -> None:
        """Delete one file, if it is there."""
        with suppress(FileNotFoundError):
            if self.is_local:
                os.unlink(self.url)
            else:
                fs, path = self.remote()
                fs.rm_file(path)

    def remove(self) -> None:
        if not self.is_local:
            objects.remove(*self.remote())
        elif os.path.isdir(self.url) and not os.path.islink(self.url):
            shutil.rmtree(self.url, onerror=_unless_gone)
        elif os.path.lexists(self.url):
            Path(self.url).unlink(missing_ok=True)

    def free_bytes(self) -> int | None:
        """Room on the disk that would hold this place; None on an object store."""
        if not self.is_local:
            return None
        path = Path(self.url)
        return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free


def plain(value: object) -> object:
    """What JSON makes of a value that it does not know."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _unless_gone(_function: object, _path: str, failure: tuple[type, BaseException, TracebackType]) -> None:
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
