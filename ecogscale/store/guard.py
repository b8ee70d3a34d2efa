"""The one guard that every writer passes: nothing destroys its input, or what its kind of step did not write."""

import os
import posixpath
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ecogscale.errors import DamagedError, ExistsError, listing
from ecogscale.store import contents, publish
from ecogscale.store.documents import Document, arrays_of, read_document
from ecogscale.store.location import Location, PathLike
from ecogscale.store.writers import WRITER_PHRASES, same_kind, writer_of

Inputs = Iterable[PathLike | Location | None]

_HEAD_BYTES = 1 << 16


class FileKind(NamedTuple):
    """A kind of single file, and how one is known by its first bytes."""

    name: str
    recognises: Callable[[bytes], bool]


def check_store(
    target: Location, kind: str, overwrite: bool, *, inputs: Inputs = (), writer: str | None = None
) -> None:
    """Refuse to write a group there unless that is safe. A cohort is replaced only by the `writer` that made it."""
    found = publish.find(target)
    if found is None or publish.kind_of(found[1]) == kind:  # Otherwise its kind is the plainer reason.
        check_apart(target, inputs)
    publish.check_target(target, kind, overwrite)
    if found is None:
        return
    if writer is not None:
        _check_cohort_writer(*found, writer)
    if foreign := strays(found[0]):
        raise ExistsError(
            f"{target} holds {listing(foreign)}, which ecogscale did not write and will not delete. "
            "Move that elsewhere, or choose another path."
        )


@contextmanager
def drafting(
    target: Location, kind: str, overwrite: bool, *, inputs: Inputs = (), writer: str | None = None
) -> Iterator[Location]:
    """Yield a draft to fill, and publish it if no error is raised. The target is checked before and after."""
    check = partial(check_store, target, kind, overwrite, inputs=list(inputs), writer=writer)
    check()
    with publish.drafting(target, kind, overwrite) as draft:
        yield draft
        check()


def check_file(
    path: PathLike | Location, kind: FileKind, overwrite: bool, *, inputs: Inputs = ()
) -> Location:
    """Refuse to write a file there unless that is safe."""
    target = Location.of(path)
    check_apart(target, inputs)
    if target.is_local and os.path.isdir(target.url):
        raise ExistsError(f"{target} is a folder. Give the name of a file.")
    if not target.exists():
        return target
    if not overwrite:
        raise ExistsError(f"{target} exists. {publish.HOW_TO_REPLACE}")
    head = _head(target)
    if head and not kind.recognises(head):
        raise ExistsError(
            f"{target} is not {kind.name}, so it is not replaced. Choose another path, or delete it yourself."
        )
    return target


def check_apart(target: Location, inputs: Inputs) -> None:
    """Refuse a target that is, holds or lies inside an input, by whatever spelling or link."""
    ours = _lineage(target)
    for source in dict.fromkeys(Location.of(path) for path in inputs if path is not None):
        theirs = _lineage(source)
        if ours[0] == theirs[0]:
            relation = "is the same as"
        elif ours[0] in theirs:
            relation = "holds"
        elif theirs[0] in ours:
            relation = "lies inside"
        else:
            continue
        raise ExistsError(
            f"{target} {relation} the input {source}, which is never written over. Choose another path."
        )


def lies_inside(place: Location, folder: Location) -> bool:
    return _lineage(folder)[0] in _lineage(place)[1:]


def check_recording_writer(target: Location, present: str, writer: str) -> None:
    if not same_kind(present, writer):
        raise ExistsError(
            f"{target} {WRITER_PHRASES[present]}, and only that kind of step may replace it. Choose another "
            "label, or delete it first (ecogscale remove)."
        )


def strays(place: Location) -> list[str]:
    """The direct members of a group that ecogscale did not write."""
    document = read_document(place) or {"attributes": {}}
    kind = publish.kind_of(document) or ""
    if kind.endswith(contents.KIND_SUFFIX):
        return contents.strays(place)
    names = [name for name in place.children() if not name.startswith(".") and name != publish.MARKER]
    if kind == "cohort":
        return [name for name in names if not name.startswith("sub-")]
    return [name for name in names if name not in arrays_of(document)]


def _check_cohort_writer(place: Location, document: Document, writer: str) -> None:
    writers, damaged = set(), False
    for patient in (name for name in publish.published_names(place) if name.startswith("sub-")):
        for session in publish.published_names(place / patient):
            found = None
            with suppress(DamagedError):
                found = publish.find(place / patient / session)
            if found:
                writers.add(writer_of(found[1]["attributes"], simulated="planted" in document["attributes"]))
            damaged |= found is None
    if others := sorted(other for other in writers if not same_kind(other, writer)):
        raise ExistsError(
            f"{place} holds a recording that {WRITER_PHRASES[others[0]]}, and only that kind of step may "
            "replace it. Choose another path, or delete it yourself."
        )
    if damaged and not writers:
        raise ExistsError(
            f"{place} is too damaged to tell what wrote it. Choose another path, or delete it yourself."
        )


def _lineage(place: Location) -> list[Hashable]:
    """What identifies a place, and then each folder above it. Links and letter case disguise no inode."""
    if place.is_local:
        path = place.url
    else:
        system, path = place.remote()
        if "file" not in system.protocol:
            key = Path(posixpath.normpath(f"/{path.lstrip('/')}"))
            return [(str(system.protocol), folder) for folder in (key, *key.parents)]
    real = Path(os.path.realpath(path))
    return [_inode(folder) for folder in (real, *real.parents)]


def _inode(path: Path) -> Hashable:
    try:
        status = path.stat()
    except OSError:
        return path
    return (status.st_dev, status.st_ino) if status.st_ino else path


def _head(place: Location) -> bytes:
    if not place.is_local:
        return (place.read() or b"")[:_HEAD_BYTES]
    with open(place.url, "rb") as file:
        return file.read(_HEAD_BYTES)
