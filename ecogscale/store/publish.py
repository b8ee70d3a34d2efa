"""Making a Zarr group visible only when it is complete.

A group is written as a hidden draft beside its target, and counts as complete once its ``zarr.json``
exists. Publishing moves the present version aside, moves the draft in and deletes the old version.
Should that be cut short, readers find the version that was moved aside.
"""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ecogscale.errors import ExistsError, StoreError
from ecogscale.schema import FORMAT_VERSION
from ecogscale.store.location import Location

MARKER = "zarr.json"


def write_group(place: Location, attributes: dict[str, Any], arrays: dict[str, Any] | None = None) -> None:
    """Write a group's metadata, which marks it complete. `arrays` are its members' metadata."""
    document: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if arrays:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": arrays}
    (place / MARKER).write_json(document)


def stamp(kind: str) -> dict[str, Any]:
    return {"ecogscale": kind, "format_version": FORMAT_VERSION}


def _aside(target: Location) -> Location:
    return target.parent / f".{target.name}.previous"


def published_names(folder: Location) -> list[str]:
    """Names in a folder that may hold a complete group, at their own place or moved aside."""
    names = {re.sub(r"^\.(.+)\.previous$", r"\1", name) for name in folder.children()}
    return sorted(name for name in names if not name.startswith(".") and name != MARKER)


def find(target: Location) -> tuple[Location, dict[str, Any]] | None:
    """Where the complete version of `target` is and its metadata, or None."""
    # The target is tried again in case a writer finished between the first two looks.
    for place in (target, _aside(target), target):
        document = (place / MARKER).read_json()
        if isinstance(document, dict):
            version = document.get("attributes", {}).get("format_version", 0)
            if not isinstance(version, int) or version > FORMAT_VERSION:
                raise StoreError(
                    f"{target} has format version {version}, from a newer ecogscale; this one reads up to "
                    f"version {FORMAT_VERSION}. Upgrade ecogscale to open it."
                )
            return place, document
    return None


def holds(target: Location, arrays: dict[str, Any]) -> bool:
    """Whether these very arrays are published there, as when Dask repeats a task whose worker died."""
    present = ((target / MARKER).read_json() or {}).get("consolidated_metadata", {}).get("metadata", {})
    ids = [
        (present.get(name, {}).get("attributes", {}).get("write_id"), a["attributes"]["write_id"])
        for name, a in arrays.items()
    ]
    return bool(ids) and all(theirs == ours for theirs, ours in ids)


def kind_of(document: dict[str, Any]) -> str | None:
    return document.get("attributes", {}).get("ecogscale")


def open_group(target: Location, kind: str) -> tuple[Location, dict[str, Any]]:
    found = find(target)
    if found is None:
        cause = "is not a complete ecogscale store" if target.exists() else "does not exist"
        raise StoreError(f"{target} {cause}. Give the path of a {kind}.")
    if kind_of(found[1]) != kind:
        raise StoreError(f"{target} holds a {kind_of(found[1]) or 'foreign Zarr store'}, not a {kind}.")
    return found


def check_target(target: Location, kind: str, overwrite: bool) -> None:
    """Refuse to replace anything unasked, and ever to replace what is not one of ours of this kind."""
    found = find(target)
    if found is None:
        interrupted = any(_drafts(target))  # An object store may hold half a copy of such a draft.
        occupied = target.children() or (target.is_local and os.path.isfile(target.url))
        if occupied and (target.is_local or not interrupted):
            raise ExistsError(f"{target} exists and is not an ecogscale {kind}. Choose another path.")
    elif kind_of(found[1]) != kind:
        raise ExistsError(f"{target} exists and is not an ecogscale {kind}. Choose another path.")
    elif not overwrite:
        raise ExistsError(
            f"{target} exists. Choose another path, or replace it with overwrite (--overwrite)."
        )


def new_draft(target: Location) -> Location:
    return target.parent / f".{target.name}.{uuid.uuid4().hex[:12]}.partial"


def _drafts(target: Location) -> Iterator[Location]:
    pattern = re.compile(re.escape(f".{target.name}.") + r"[0-9a-f]{12}\.partial")
    return (target.parent / name for name in target.parent.children() if pattern.fullmatch(name))


def _move(source: Location, target: Location) -> None:
    if source.is_local:
        os.rename(source.url, target.url)
        return
    # Object stores cannot rename. The marker is the last to arrive and the first to go.
    (fs, origin), (_, destination) = source.remote(), target.remote()
    members = [name for name in source.files() if name != MARKER]
    try:
        if members:
            fs.copy([f"{origin}/{name}" for name in members], [f"{destination}/{name}" for name in members])
        fs.cp_file(f"{origin}/{MARKER}", f"{destination}/{MARKER}")
    except Exception:
        target.remove()
        raise
    _discard(source)


def _discard(place: Location) -> None:
    (place / MARKER).remove()
    place.remove()


def publish(draft: Location, target: Location, kind: str, overwrite: bool) -> None:
    check_target(target, kind, overwrite)
    if (target / MARKER).exists():
        _discard(_aside(target))
        _move(target, _aside(target))
    elif not target.is_local:
        target.remove()
    _move(draft, target)
    _discard_leftovers(target)


def _discard_leftovers(target: Location) -> None:
    _discard(_aside(target))
    for stale in _drafts(target):
        if stale.is_local:  # Renamed first: a writer that is still alive must not publish what remains.
            doomed = new_draft(target)
            with suppress(FileNotFoundError):
                os.rename(stale.url, doomed.url)
            stale = doomed
        _discard(stale)


def withdraw(target: Location) -> None:
    """Delete a group, with every draft and earlier version of it."""
    _discard(_aside(target))
    if not target.is_local:
        (new_draft(target) / "withdrawn").write(b"")  # Tells check_target that what is left is ours.
        _discard(target)
    elif target.exists():
        _move(target, new_draft(target))
    _discard_leftovers(target)


@contextmanager
def drafting(target: Location, kind: str, overwrite: bool) -> Iterator[Location]:
    """Yield a draft to fill, and publish it if no error is raised."""
    check_target(target, kind, overwrite)
    draft = new_draft(target)
    try:
        yield draft
        publish(draft, target, kind, overwrite)
    finally:
        draft.remove()
