"""Listing, copying and deleting behind an fsspec URL, with every path taken literally.

fsspec's ``rm`` and ``copy`` read ``*``, ``?`` and ``[`` as patterns, so only its calls for one file are used.
Consoles and sync tools mark a folder with an empty object, which is no file and no member of that folder.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from ecogscale.schema import Attrs
from ecogscale.store.outages import http_status

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Item = TypeVar("Item")

REQUESTS_AT_ONCE = 16
_KEYS_AT_ONCE = 1000
_CONDITION_FAILED, _NOT_OFFERED = 412, (400, 501)  # HTTP's statuses
_FOLDER_MARKERS = ("/", "_$folder$")


def for_each(fs: "AbstractFileSystem", request: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Make a request for each item, several at once where the file system allows it."""
    if fs.async_impl and len(items) > 1:
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
            list(threads.map(request, items))
    else:
        for item in items:
            request(item)


def children(fs: "AbstractFileSystem", path: str) -> list[str]:
    names = {entry.rstrip("/") for entry in fs.ls(path, detail=False)} - {path.rstrip("/")}
    return sorted(name.rpartition("/")[2] for name in names if not name.endswith(_FOLDER_MARKERS))


def entries(fs: "AbstractFileSystem", path: str) -> dict[str, Attrs]:
    """Every file below a folder, by its relative path."""
    return {
        name.removeprefix(f"{path}/"): entry
        for name, entry in fs.find(path, detail=True).items()
        if name.startswith(f"{path}/") and entry["type"] != "directory" and not name.endswith(_FOLDER_MARKERS)
    }


def sizes(fs: "AbstractFileSystem", path: str) -> dict[str, int]:
    return {name: entry["size"] for name, entry in entries(fs, path).items()}


def create(fs: "AbstractFileSystem", path: str, data: bytes) -> None:
    """Write a file. Where the store has conditional writes, one that is there stays, and FileExistsError is raised."""
    try:
        fs.pipe_file(path, data, mode="create")
    except (OSError, NotImplementedError) as error:
        if http_status(error) == _CONDITION_FAILED:
            raise FileExistsError(path) from error
        if http_status(error) not in _NOT_OFFERED and not isinstance(error, NotImplementedError):
            raise
        if fs.exists(path):
            raise FileExistsError(path) from error
        fs.pipe_file(path, data)


def delete_unchanged(fs: "AbstractFileSystem", path: str, listed: Attrs) -> None:
    """Delete a file. Where the store has conditional deletes, one that was replaced raises FileExistsError."""
    with suppress(FileNotFoundError):
        if "s3" in fs.protocol and "ETag" in listed:
            bucket, key, _ = fs.split_path(path)
            try:
                fs.call_s3("delete_object", Bucket=bucket, Key=key, IfMatch=listed["ETag"])
                return
            except OSError as error:
                if http_status(error) not in (_CONDITION_FAILED, *_NOT_OFFERED):
                    raise
            if fs.info(path).get("ETag") != listed["ETag"]:
                raise FileExistsError(path)
        fs.rm_file(path)


def copy(fs: "AbstractFileSystem", origin: str, destination: str, names: Sequence[str]) -> None:
    for_each(fs, lambda name: fs.cp_file(f"{origin}/{name}", f"{destination}/{name}"), names)


def _deleted_together(fs: "AbstractFileSystem", files: Sequence[str]) -> bool:
    """Whether S3 took them in a request for each thousand. Not all its imitations do."""
    if "s3" not in fs.protocol or len(files) < 2:
        return False
    bucket, keys = fs.split_path(files[0])[0], [{"Key": fs.split_path(file)[1]} for file in files]
    try:
        batches = (keys[first : first + _KEYS_AT_ONCE] for first in range(0, len(keys), _KEYS_AT_ONCE))
        answers = [
            fs.call_s3("delete_objects", Bucket=bucket, Delete={"Objects": batch}) for batch in batches
        ]
    except OSError:
        return False
    return not any(answer.get("Errors") for answer in answers)


def remove(fs: "AbstractFileSystem", path: str) -> None:
    """Delete a file, or a folder with all its files and markers."""

    def delete(name: str) -> None:
        with suppress(FileNotFoundError):
            fs.rm_file(name)

    found = fs.find(path, withdirs=True, detail=True)
    folders = [name for name, entry in found.items() if entry["type"] == "directory"]
    files = sorted(found.keys() - folders)
    if not _deleted_together(fs, files):
        for_each(fs, delete, files)
    # Only some file systems have folders that outlast their files.
    if folders and "s3" not in fs.protocol and fs.exists(path):
        for folder in sorted(folders, reverse=True):
            with suppress(OSError):
                fs.rmdir(folder)
