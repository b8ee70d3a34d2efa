"""A URL with as much of a path's interface as the readers use. One listing answers what is there."""

import errno
import io
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, cast

from ecogscale.errors import InputError
from ecogscale.files.paths import absolute_path, check_url, is_url
from ecogscale.files.text import check_file
from ecogscale.readers.remote.requests import Listed, Requests
from ecogscale.readers.remote.streams import RemoteStream

_Members = dict[str, Listed | None]  # by name, with None for a folder


class _Status(NamedTuple):
    st_size: int


class RemotePath:
    """Paths that are made from one another share a listing. A folder that it lacks is listed when it is asked for.

    It has no ``__fspath__``, so that a library that needs a file fails plainly.
    """

    def __init__(self, url: str, anonymous: bool, folders: dict[str, _Members] | None = None) -> None:
        self.scheme, _, rest = url.partition("://")
        self.inner = PurePosixPath("/" + rest.lstrip("/"))
        self.url, self.anonymous = f"{self.scheme}:/{self.inner}", anonymous
        self._folders = {} if folders is None else folders

    def __reduce__(self) -> tuple[object, ...]:
        """Only the listings of its own folder, and of those within it, travel with it."""
        folders = [self.parent.url]
        if self.url in self._folders:
            folders += [url for url in self._folders if f"{url}/".startswith(f"{self.url}/")]
        carried = {url: self._folders[url] for url in folders if url in self._folders}
        return RemotePath, (self.url, self.anonymous, carried)

    def __str__(self) -> str:
        return self.url

    def __repr__(self) -> str:
        return f"RemotePath({self.url!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemotePath) and self.url == other.url

    def __hash__(self) -> int:
        return hash(self.url)

    def __lt__(self, other: "RemotePath") -> bool:
        return self.inner < other.inner

    def _at(self, inner: PurePosixPath) -> "RemotePath":
        return RemotePath(f"{self.scheme}:/{inner}", self.anonymous, self._folders)

    def __truediv__(self, name: str) -> "RemotePath":
        return self._at(self.inner / name)

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def stem(self) -> str:
        return self.inner.stem

    @property
    def suffix(self) -> str:
        return self.inner.suffix

    @property
    def parent(self) -> "RemotePath":
        return self._at(self.inner.parent)

    @property
    def parents(self) -> list["RemotePath"]:
        return [self._at(folder) for folder in self.inner.parents]

    def with_name(self, name: str) -> "RemotePath":
        return self._at(self.inner.with_name(name))

    def with_suffix(self, suffix: str) -> "RemotePath":
        return self._at(self.inner.with_suffix(suffix))

    def relative_to(self, folder: "RemotePath") -> PurePosixPath:
        return self.inner.relative_to(folder.inner)

    def absolute(self) -> "RemotePath":
        return self

    resolve = absolute

    @property
    def requests(self) -> Requests:
        return Requests(self.url, self.anonymous)

    def listed_afresh(self) -> "RemotePath":
        """This place with a new listing: of all below a folder, or of what lies beside a file."""
        fresh, found = RemotePath(self.url, self.anonymous), self.requests.members(recursive=True)
        if set(found) <= {""}:
            beside: _Members = {}
            with suppress(InputError):  # One may be allowed a file, and not its folder.
                beside = self.parent._members_now() if self.inner.parent.name or found else {}
            fresh._folders[self.parent.url] = beside | ({self.name: found[""]} if found else {})
            return fresh
        for relative, listed in found.items():
            *folders, name = relative.split("/")
            if {"", ".", ".."}.isdisjoint((*folders, name)):
                url = self.url
                for folder in folders:
                    fresh._folders.setdefault(url, {})[folder] = None
                    url = f"{url}/{folder}"
                fresh._folders.setdefault(url, {}).setdefault(name, listed)
        return fresh

    def _members_now(self) -> _Members:
        found = self.requests.members(recursive=False)
        return {name: listed for name, listed in found.items() if name not in ("", ".", "..")}

    def _members(self) -> _Members:
        if self.url not in self._folders:
            self._folders[self.url] = self._members_now()
        return self._folders[self.url]

    @property
    def listed(self) -> Listed | None:
        """What the listing says of this file, with no request; None if it was never listed."""
        return self._folders.get(self.parent.url, {}).get(self.name)

    @property
    def is_listed(self) -> bool:
        return bool(self._folders)

    def exists(self) -> bool:
        return bool(self._folders.get(self.url)) or self.name in self.parent._members()

    def is_file(self) -> bool:
        return self.exists() and self.listed is not None

    def is_dir(self) -> bool:
        return self.exists() and self.listed is None

    def is_symlink(self) -> bool:
        return False

    def _absent(self) -> FileNotFoundError:
        return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.url)

    def stat(self) -> _Status:
        if not self.exists():
            raise self._absent()
        return _Status(self.listed.size if self.listed else 0)

    def iterdir(self) -> Iterator["RemotePath"]:
        if self.listed:
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), self.url)
        return iter([self / name for name in self._members()])

    def rglob(self, pattern: str) -> Iterator["RemotePath"]:
        for member in self.iterdir():
            if member.inner.match(pattern):
                yield member
            if member.is_dir():
                yield from member.rglob(pattern)

    def stream(self) -> RemoteStream:
        return RemoteStream(self.requests, self.listed or self.requests.current())

    def open(
        self, mode: str = "r", buffering: int = -1, encoding: str | None = None, newline: str | None = None
    ) -> IO[bytes] | IO[str]:
        buffered = io.BufferedReader(self.stream(), max(buffering, io.DEFAULT_BUFFER_SIZE))
        return buffered if mode == "rb" else io.TextIOWrapper(buffered, encoding, newline=newline)

    def read_bytes(self) -> bytes:
        return self.stream().readall()

    def read_range(self, start: int, stop: int) -> bytes:
        return self.requests.read(start, stop, self.listed)


def as_remote(path: object) -> RemotePath | None:
    return path if isinstance(path, RemotePath) else None


def is_anonymous(path: Path) -> bool:
    remote = as_remote(path)
    return remote is not None and remote.anonymous


def as_path(remote: RemotePath) -> Path:
    """The readers are typed for `Path`, for which this one stands in."""
    return cast(Path, remote)


def source_path(source: str | os.PathLike[str], *, anonymous: bool = False) -> Path:
    """What a user names as a source. A URL is listed now, once."""
    check_url(text := os.fspath(source))
    if is_url(text):
        return as_path(RemotePath(text, anonymous).listed_afresh())
    return absolute_path(text.removeprefix("file://"))


def check_present(path: Path) -> None:
    """`check_file`, without a request for a remote file's content."""
    if not (as_remote(path) and path.exists()):
        check_file(path)
