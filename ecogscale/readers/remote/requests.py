"""The requests that are made of a source behind a URL: listings, and ranges of a file's bytes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple, cast

from ecogscale.errors import ClusterError, EcogscaleError, InputError, MissingExtraError, this_host
from ecogscale.schema import Attrs
from ecogscale.store.location import Location
from ecogscale.store.outages import Persevering, http_status

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

# What tells one content from the next, as the file systems name it; the best first.
_VERSION_KEYS = ("ETag", "etag", "md5Hash", "mtime", "LastModified", "last_modified", "updated", "created")
_NO_CREDENTIALS = ("NoCredentialsError", "PartialCredentialsError")  # by name, as botocore is optional
_FOLDER_MARKERS = ("/", "_$folder$")
_BEYOND_THE_END = 416  # HTTP's status
_ANONYMOUS = "or, if the bucket is public, pass --anonymous (anonymous = true in a configuration)"


class Listed(NamedTuple):
    """What a listing says of a file."""

    size: int
    version: str  # its ETag, or else its time

    @classmethod
    def of(cls, entry: Attrs) -> "Listed":
        version = next((entry[key] for key in _VERSION_KEYS if entry.get(key)), "")
        version = version.timestamp() if isinstance(version, datetime) else version
        if entry.get("size") is None:
            raise InputError(f"The server does not give the size of {entry.get('name')}. Download it first.")
        return cls(int(entry["size"]), str(version).strip('"'))


def gone(path: object) -> InputError:
    return InputError(f"{path} does not exist any more. Restore it, or ingest it from where it is now.")


@dataclass(frozen=True)
class Requests:
    url: str
    anonymous: bool

    @contextmanager
    def _asking(self, *, was_listed: bool = False) -> Iterator[tuple["AbstractFileSystem", str]]:
        """A host that cannot reach at all what the client has listed is at fault, and not the recording."""
        try:
            yield Location(self.url).remote(anonymous=self.anonymous)
        except MissingExtraError as error:
            if was_listed:
                raise ClusterError(f"On {this_host()}: {error}") from error
            raise
        except (EcogscaleError, FileNotFoundError):
            raise
        except PermissionError as error:
            fix = "Give credentials that may read it, " + (
                "without --anonymous" if self.anonymous else _ANONYMOUS
            )
            raise InputError(f"Access to {self.url} is denied ({error}). {fix}.") from error
        except Exception as error:  # Each store's client has errors of its own.
            if type(error).__name__ not in _NO_CREDENTIALS:
                raise InputError(f"{self.url} cannot be read ({error}). Check the URL.") from error
            raise (ClusterError if was_listed else InputError)(
                f"{self.url} cannot be read: {this_host()} has no credentials. Set them in its environment, "
                f"{_ANONYMOUS}."
            ) from error

    def members(self, *, recursive: bool) -> dict[str, Listed | None]:
        """By relative path, with None for a folder. A file is its own member, under the empty name."""
        try:
            with self._asking() as (fs, path):
                if recursive:
                    found = fs.find(path, detail=True)
                else:
                    found = {entry["name"]: entry for entry in fs.ls(path, detail=True)}
                members: dict[str, Listed | None] = {}
                for name, entry in found.items():
                    if not f"{name}/".startswith(prefix := f"{path.rstrip('/')}/"):
                        continue
                    relative = name[len(prefix) :].rstrip("/")
                    if entry.get("type") == "directory":
                        members |= {relative: None} if relative else {}
                    elif not name.endswith(_FOLDER_MARKERS):
                        members[relative] = Listed.of(fs.info(name) if entry.get("size") is None else entry)
                return members
        except FileNotFoundError:
            return {}

    def current(self) -> Listed:
        try:
            with self._asking() as (fs, path):
                return Listed.of(fs.info(path))
        except FileNotFoundError as error:
            raise gone(self.url) from error

    def read(self, start: int, stop: int, listed: Listed | None) -> bytes:
        """Fewer bytes only where the file ends. They are of the file as it was `listed`, if that is given."""
        if listed:
            stop = min(stop, listed.size)
        if stop <= start:
            return b""
        try:
            with self._asking(was_listed=listed is not None) as (fs, path):
                if "s3" in fs.protocol:
                    store = "/".join(self.url.split("/")[:3])
                    patient = Persevering(cast("AbstractFileSystem", _S3Object(fs, path)), store)
                    data, version = cast(_S3Object, patient).read(start, stop)
                else:
                    data = bytes(fs.cat_file(path, start=start, end=stop))
                    version = Listed.of(fs.info(path)).version if listed else ""
        except FileNotFoundError as error:
            raise gone(self.url) from error
        if len(data) > stop - start:
            raise InputError(f"The server of {self.url} does not send parts of a file. Download it first.")
        if listed and (len(data) != stop - start or (listed.version and version != listed.version)):
            raise InputError(f"{self.url} changed while it was read. Ingest it again once it is whole.")
        return data


@dataclass(frozen=True)
class _S3Object:
    """S3 sends the ETag with the bytes, which saves a second request."""

    fs: "AbstractFileSystem"
    path: str

    def read(self, start: int, stop: int) -> tuple[bytes, str]:
        from fsspec.asyn import sync

        bucket, key, _ = self.fs.split_path(self.path)
        try:
            answer = self.fs.call_s3(
                "get_object", Bucket=bucket, Key=key, Range=f"bytes={start}-{stop - 1}", **self.fs.req_kw
            )
        except OSError as error:
            if http_status(error) == _BEYOND_THE_END:
                return b"", ""
            raise

        async def content() -> bytes:
            try:
                return bytes(await answer["Body"].read())
            finally:
                answer["Body"].close()

        return sync(self.fs.loop, content), answer.get("ETag", "").strip('"')
