"""Making a Zarr group visible only when it is complete.

A group is written as a hidden draft beside its target, and counts as complete once its ``zarr.json``
exists. Publishing moves the present version aside, moves the draft in and deletes the old version.
Should that be cut short, readers find the version that was moved aside. A local draft is flushed to the disk
before it moves, and its new folder before the old version goes.

A writer may be stalled at any point, and go on after another has published. So a draft begins with a token, which
whoever clears the draft takes away, and which its writer looks for after it has seen what it would replace. It then
deletes only what it saw, and where an object store offers conditions, it names them in its requests.
"""

import errno
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ecogscale.errors import DamagedError, ExistsError, StoreError, listing
from ecogscale.needs import confirm_locks, needing
from ecogscale.schema import FORMAT_VERSION, Attrs
from ecogscale.store import disk, objects
from ecogscale.store.documents import MARKER, Document, arrays_of, read_document, write_document
from ecogscale.store.location import Location
from ecogscale.store.sharing import Seen

_TOKEN = ".begun"
SIGNS_OF_A_RIVAL = (StoreError, FileNotFoundError)  # what a writer may meet once another has published
HOW_TO_REPLACE = "Choose another path, or replace it with overwrite (--overwrite)."


def write_group(place: Location, attributes: Attrs, arrays: Attrs | None = None) -> None:
    """Write a group's metadata, which marks it complete. `arrays` are its members' metadata."""
    document: Document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if arrays:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": arrays}
    write_document(place, document)


def stamp(kind: str) -> Attrs:
    return {"ecogscale": kind, "format_version": FORMAT_VERSION}


def _aside(target: Location) -> Location:
    return target.parent / f".{target.name}.previous"


def published_names(folder: Location) -> list[str]:
    """Names in a folder that may hold a complete group, at their own place or moved aside."""
    names = {re.sub(r"^\.(.+)\.previous$", r"\1", name) for name in folder.children()}
    return sorted(name for name in names if not name.startswith(".") and name != MARKER)


def find(target: Location) -> tuple[Location, Document] | None:
    """Where the complete version of `target` is and its metadata, or None."""
    # The target is tried again in case a writer finished between the first two looks.
    for place in (target, _aside(target), target):
        document = read_document(place)
        if document is not None:
            return place, document
    return None


def present_place(target: Location) -> Location:
    """Where `find` would look, without reading metadata that may be damaged."""
    if not (target / MARKER).exists() and (_aside(target) / MARKER).exists():
        return _aside(target)
    return target


def has_lost_marker(target: Location) -> bool:
    """Whether a group's files are there without its ``zarr.json``, and no write in progress explains it."""
    if (present_place(target) / MARKER).exists():
        return False
    if all(any(part.startswith(".") for part in Path(name).parts) for name in target.files()):
        return False
    if not target.is_local and any(_drafts(target)):
        return False
    return not (target / MARKER).exists()  # A writer may have finished meanwhile.


def is_published(place: Location) -> bool:
    """Whether a group was once complete here, however damaged it is now."""
    return (present_place(place) / MARKER).exists() or has_lost_marker(place)


def holds(target: Location, arrays: Attrs) -> bool:
    """Whether these very arrays are published there, as when Dask repeats a task whose worker died."""
    try:
        present = arrays_of(read_document(target) or {})
    except DamagedError:
        return False
    ids = [
        (present.get(name, {}).get("attributes", {}).get("write_id"), a["attributes"]["write_id"])
        for name, a in arrays.items()
    ]
    return bool(ids) and all(theirs == ours for theirs, ours in ids)


def kind_of(document: Document) -> str | None:
    return document.get("attributes", {}).get("ecogscale")


def open_group(target: Location, kind: str) -> tuple[Location, Document]:
    found = find(target)
    if found is None:
        raise _why_absent(target, kind)
    if kind_of(found[1]) != kind:
        raise StoreError(f"{target} holds a {kind_of(found[1]) or 'foreign Zarr store'}, not a {kind}.")
    return found


def _why_absent(target: Location, kind: str) -> StoreError:
    if not target.exists():
        return StoreError(f"{target} does not exist. Give the path of a {kind}.")
    has_groups = any((target / name / MARKER).exists() for name in published_names(target))
    if has_groups and has_lost_marker(target):
        return DamagedError(
            f"{target} has lost its {MARKER}, if it is a {kind}. Restore {target / MARKER} from a backup, or "
            f"remove the {kind} and write it again."
        )
    return StoreError(
        f"{target} has no {MARKER}: it is not a complete ecogscale store, or has lost that file. "
        f"Give the path of a {kind}."
    )


def _is_occupied(target: Location) -> bool:
    if target.is_local:
        return bool(target.children()) or target.size() is not None
    if target.size():  # An empty object may be a folder's marker.
        return True
    return bool(target.files()) and not any(_drafts(target))  # Half a copy of a draft is ours to replace.


def check_target(target: Location, kind: str, overwrite: bool) -> None:
    """Refuse to replace anything unasked, and ever to replace what is not one of ours of this kind."""
    found = find(target)
    if found is None:
        if _is_occupied(target):
            held = f" It holds {listing(target.children(), 4)}." if target.children() else ""
            raise ExistsError(
                f"{target} exists and is not an ecogscale {kind}, or has lost its {MARKER}.{held} "
                "Move that away, or choose another path."
            )
    elif kind_of(found[1]) != kind:
        raise ExistsError(f"{target} exists and is not an ecogscale {kind}. Choose another path.")
    elif not overwrite:
        raise ExistsError(f"{target} exists. {HOW_TO_REPLACE}")


def new_draft(target: Location) -> Location:
    if target.parent.is_local and not target.is_local:
        raise StoreError(
            f"{target} is a whole bucket. Give a path within it, such as {target / 'study.zarr'}."
        )
    return target.parent / f".{target.name}.{uuid.uuid4().hex[:12]}.partial"


def begin_draft(target: Location) -> Location:
    confirm_locks()
    draft = new_draft(target)
    (draft / _TOKEN).write(b"")
    return draft


def _check_token(draft: Location, target: Location) -> None:
    if not (draft / _TOKEN).exists():
        raise _overtaken(target)


def _overtaken(target: Location) -> StoreError:
    return StoreError(f"Another writer took over {target} meanwhile, and what it wrote was kept. Run again.")


def _drafts(target: Location) -> Iterator[Location]:
    pattern = re.compile(re.escape(f".{target.name}.") + r"[0-9a-f]{12}\.partial")
    return (target.parent / name for name in target.parent.children() if pattern.fullmatch(name))


def _discard(place: Location) -> None:
    if names := place.children():
        for name in (name for name in (_TOKEN, MARKER) if name in names):
            (place / name).unlink()
    if names or place.is_local:
        place.remove()


def _needs_flushing(target: Location) -> bool:
    """What lies in a larger draft is flushed with that."""
    return target.is_local and not disk.in_draft(Path(target.url))


def publish(draft: Location, target: Location, kind: str, overwrite: bool, *, is_shared: bool = True) -> None:
    """Dask may give one draft to two workers. Whichever publishes it, both succeed.

    They know it by its marker, which must be like no other if the draft `is_shared`. A cohort's is like any cohort's.
    """
    marker, seen = (draft / MARKER).read(), (target / MARKER).read()
    is_due = seen != marker or not is_shared
    try:
        confirm_locks()
        if marker is None:
            raise _overtaken(target)
        check_target(target, kind, overwrite)
        if is_due and target.is_local:
            _rename_in(draft, target, seen)
        elif is_due:
            _copy_in(draft, target, seen, marker)
    except SIGNS_OF_A_RIVAL:
        if not is_shared or marker is None or (target / MARKER).read() != marker:
            raise
    _discard(draft)
    is_tidy = (
        seen is None and not target.is_local and not has_earlier_version(target)
    )  # Rivals' drafts went before.
    if not is_tidy and (target / MARKER).read() == marker:  # Or what is left over is by now another writer's.
        _discard_leftovers(target)


def _rename_in(draft: Location, target: Location, seen: bytes | None) -> None:
    if _needs_flushing(target):
        disk.flush_tree(Path(draft.url))
    _check_token(draft, target)
    if seen is not None:
        _discard(_aside(target))
        os.rename(target.url, _aside(target).url)
    try:
        if seen is not None and (_aside(target) / MARKER).read() != seen:
            raise _overtaken(target)
        os.rename(draft.url, target.url)
    except OSError as error:
        with suppress(OSError):
            os.rename(_aside(target).url, target.url)
        if error.errno in (errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY):
            raise _overtaken(target) from error
        raise
    (target / _TOKEN).remove()
    if _needs_flushing(target):
        disk.flush(Path(target.parent.url))


def _copy_in(draft: Location, target: Location, seen: bytes | None, marker: bytes) -> None:
    """Object stores cannot rename. The marker is the first to go and the last to arrive."""
    (fs, origin), (_, destination) = draft.remote(), target.remote()
    old, new = objects.entries(fs, destination), objects.entries(fs, origin).keys() - {MARKER, _TOKEN}
    if MARKER in old and (target / MARKER).read() != seen:
        raise _overtaken(target)
    _check_token(draft, target)
    for rival in _drafts(target):
        if rival != draft:  # Its writer then has nothing left to copy over ours.
            _discard(rival)
    try:
        if MARKER in old:
            aside = _aside(target).remote()[1]
            _discard(_aside(target))
            objects.copy(fs, destination, aside, sorted(old.keys() - {MARKER}))
            _check_token(draft, target)
            (_aside(target) / MARKER).write(seen or b"")
            _check_token(draft, target)
            objects.delete_unchanged(fs, f"{destination}/{MARKER}", old[MARKER])
        if needless := sorted(old.keys() - new - {MARKER}):
            _check_token(draft, target)
            objects.for_each(
                fs, lambda name: objects.delete_unchanged(fs, f"{destination}/{name}", old[name]), needless
            )
        objects.copy(fs, origin, destination, sorted(new))
        _check_token(draft, target)
        objects.create(fs, f"{destination}/{MARKER}", marker)
    except (FileNotFoundError, FileExistsError) as error:
        raise _overtaken(target) from error


def abandon(draft: Location, target: Location) -> None:
    """Delete a draft that was not published, or what is left of one that was."""
    if not draft.exists():
        return
    if not target.is_local and not (target / MARKER).exists() and target.files():
        _claim_remains(target)
    _discard(draft)


def _claim_remains(target: Location) -> None:
    """On an object store, a draft is the sign that files without a marker are ours."""
    (new_draft(target) / "withdrawn").write(b"")


def has_earlier_version(target: Location) -> bool:
    return _aside(target).exists()


def tidy(target: Location) -> None:
    """Delete what a write that was cut short left beside a group, unless readers still need it."""
    if present_place(target) == target:
        _discard_leftovers(target)
    elif target.is_local:  # On an object store, a draft is the sign that half a copy of it is ours.
        _discard_drafts(target)


def _discard_leftovers(target: Location) -> None:
    _discard(_aside(target))
    _discard_drafts(target)


def _discard_drafts(target: Location) -> None:
    for stale in _drafts(target):
        if stale.is_local:  # Renamed first: a writer that is still alive must not publish what remains.
            doomed = new_draft(target)
            with suppress(FileNotFoundError):
                os.rename(stale.url, doomed.url)
            stale = doomed
        _discard(stale)


def withdraw(target: Location) -> None:
    """Delete a group, with every draft and earlier version of it."""
    confirm_locks()
    _discard(_aside(target))
    if not target.is_local:
        _claim_remains(target)
        _discard(target)
    elif target.exists():
        os.rename(target.url, new_draft(target).url)
        disk.flush(Path(target.parent.url))
    _discard_leftovers(target)


@contextmanager
def drafting(target: Location, kind: str, overwrite: bool) -> Iterator[Location]:
    """Yield a draft to fill, and publish it if no error is raised."""
    check_target(target, kind, overwrite)
    draft = begin_draft(target)
    try:
        with needing(lambda: [Seen(draft / _TOKEN, target)]):
            yield draft
        publish(draft, target, kind, overwrite, is_shared=False)
    except BaseException:
        abandon(draft, target)
        raise
