"""Copies of remote files, for libraries that need a file. Each process keeps its own, within a limit."""

import os
import shutil
import tempfile
import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ecogscale.errors import EcogscaleError, InputError
from ecogscale.readers.remote.paths import as_remote
from ecogscale.readers.remote.ranges import REQUEST_BYTES, read_pieces
from ecogscale.store.location import format_bytes
from ecogscale.store.signal import Signal

LIMIT_VARIABLE = "ECOGSCALE_SCRATCH_GB"
_LIMIT_GB = 20.0
_MOST_COPIES = 4  # that are kept while nothing reads them


@dataclass(eq=False)
class Copy:
    """A temporary folder that stands for a remote one. It is removed at exit, at the latest."""

    remote: Path
    size: int
    folder: "tempfile.TemporaryDirectory[str]"
    users: int = 0
    fetched: set[Path] = field(default_factory=set)
    signals: dict[Hashable, Signal] = field(default_factory=dict)  # that were opened from it
    lock: threading.RLock = field(default_factory=threading.RLock)

    def local(self, file: Path) -> Path:
        return Path(self.folder.name, file.relative_to(self.remote))

    def with_urls(self, message: str) -> str:
        return message.replace(self.folder.name, str(self.remote))

    def fetch(self, file: Path) -> Path:
        target, size = self.local(file), file.stat().st_size
        with self.lock:
            if file in self.fetched:
                return target
            pieces = ((start, min(REQUEST_BYTES, size - start)) for start in range(0, size, REQUEST_BYTES))
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("wb") as written:
                    written.writelines(read_pieces(file, pieces))
            except EcogscaleError:
                raise
            except OSError as error:
                raise InputError(
                    f"{file} cannot be copied to {tempfile.gettempdir()} ({error.strerror}). Make room there, "
                    "or set TMPDIR to a larger disk."
                ) from error
            self.fetched.add(file)
        return target


_copies: dict[Hashable, Copy] = {}  # the least recently used first
_changed = threading.Condition()


def _limit() -> float:
    text = os.environ.get(LIMIT_VARIABLE, _LIMIT_GB)
    try:
        return float(text) * 1e9
    except ValueError as error:
        raise InputError(f"{LIMIT_VARIABLE} must be a number of gigabytes; got {text!r}.") from error


def _make_room(size: int, limit: float) -> bool:
    """Remove idle copies, and say whether another then fits."""

    def fits() -> bool:
        return size + sum(copy.size for copy in _copies.values()) <= limit

    for key in [key for key, copy in _copies.items() if not copy.users]:
        crowded = len(_copies) >= _MOST_COPIES or size > shutil.disk_usage(tempfile.gettempdir()).free
        if crowded or not fits():
            _copies.pop(key).folder.cleanup()
    return fits()


@contextmanager
def room_for(path: Path, files: Sequence[Path]) -> Iterator[Copy]:
    """A place for the `files` of the recording at `path`. A thread holds one at a time, since it may wait for room."""
    size, limit = sum(file.stat().st_size for file in files), _limit()
    if not size <= limit:
        raise InputError(
            f"{path} must be copied to be read, and its {format_bytes(size)} exceed the scratch folder's limit "
            f"of {format_bytes(limit)}. Raise {LIMIT_VARIABLE} on each worker, or export it as EDF."
        )
    key = path, tuple((remote.url, remote.listed) for remote in map(as_remote, files) if remote)
    with _changed:
        _changed.wait_for(lambda: key in _copies or _make_room(size, limit))
        copy = _copies.pop(key, None) or Copy(
            path.parent, size, tempfile.TemporaryDirectory(prefix="ecogscale-")
        )
        _copies[key] = copy
        copy.users += 1
    try:
        yield copy
    except EcogscaleError as error:
        if copy.folder.name not in str(error):
            raise
        raise type(error)(copy.with_urls(str(error))) from error
    finally:
        with _changed:
            copy.users -= 1
            _changed.notify_all()


@contextmanager
def local_file(path: Path) -> Iterator[Path]:
    """The file itself, or a copy if it is remote."""
    if as_remote(path):
        with room_for(path, [path]) as copy:
            yield copy.fetch(path)
    else:
        yield path
