"""A cohort's list of its recordings, which tells when one has vanished, and spares an object store's requests.

It needs no lock and no conditional write. A writer leaves a mark while it works. Then it writes a list under a new
name, and deletes those that it saw before it looked at the recordings. So a list is current if it is the only one and
there is no mark. Otherwise readers look at the recordings themselves, as they always do on a disk.
"""

import json
import uuid
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from ecogscale.errors import DamagedError, LockLostError, OutageError
from ecogscale.needs import confirm_locks
from ecogscale.schema import FORMAT_VERSION, LISTS_SINCE
from ecogscale.store import publish
from ecogscale.store.damage import ALTERED, EMPTY, LOST, Damage
from ecogscale.store.documents import Document, edit_of, read_document, version_of, write_document
from ecogscale.store.location import Location, plain

EVENTS_EDIT = "events_edit"  # beside a listed recording's metadata
_LIST, _MARK = ".recordings-", ".changing-"

# By the names of a patient's folder and of a recording's. Only an object store's list repeats the metadata.
Shelf = dict[str, Document | None]
Register = dict[str, Shelf]


def shelves(root: Location) -> Register:
    """Each place that may hold a recording, with its metadata where a current list has them."""
    names = root.children()
    lists = _named(names, _LIST)
    is_current = not root.is_local and len(lists) == 1 and not _named(names, _MARK)
    listed = (_read(root / lists[0]) if is_current else None) or {}

    def shelf(folder: str) -> Shelf:
        known = listed.get(folder)
        return known if known and all(known.values()) else unread_shelf(root / folder)

    folders = _named(names, "sub-")
    return dict(zip(folders, root.map(shelf, folders), strict=True))


def unread_shelf(folder: Location) -> Shelf:
    return dict.fromkeys(_named(publish.published_names(folder), "ses-"))


@contextmanager
def changing(root: Location, folders: Collection[str], removed: Collection[str] = ()) -> Iterator[None]:
    """Recordings in these patients' folders change within. Those `removed`, as folder/name or a folder, go for good."""
    if not folders:
        yield
        return
    confirm_locks()
    mark = root / f"{_MARK}{uuid.uuid4().hex}"
    mark.write(b"")
    try:
        if removed:  # First, or a removal that is cut short would look like a loss.
            _update(root, (), removed)
        yield
    except BaseException as error:
        # The mark stays unless the list is mended, and the first error is the one that matters.
        with suppress(OSError, OutageError):
            if not isinstance(error, OutageError | LockLostError):
                _update(root, folders)
                mark.unlink()
        raise
    _update(root, folders, removed)
    mark.unlink()


def needs_rebuilding(root: Location) -> bool:
    names = root.children()
    lists = _named(names, _LIST)
    if not lists and not _named(names, _MARK):
        return any(unread_shelf(root / folder) for folder in _named(names, "sub-"))
    return len(lists) != 1 or bool(_named(names, _MARK)) or _read(root / lists[0]) is None


def rebuild(root: Location) -> None:
    """List every recording anew, and clear the marks of writers that were killed."""
    marks = _named(root.children(), _MARK)
    _update(root, None)
    for name in marks:
        (root / name).unlink()


def damage_of(root: Location) -> Iterator[Damage]:
    """Of the list itself, and the recordings that it has and the cohort lacks."""
    names = root.children()
    lists = {root / name: _read(root / name) for name in _named(names, _LIST)}
    advice = f"; make it again with: ecogscale upgrade {root}"
    for file, listed in lists.items():
        if listed is None and (size := file.size()) is not None:
            yield Damage(file, (ALTERED if size else EMPTY) + advice)
    if not lists and not _named(names, _MARK) and needs_rebuilding(root) and _version(root) >= LISTS_SINCE:
        yield Damage(root / f"{_LIST}*.json", LOST + advice)
    for folder, shelf in _in_all(list(lists.values())).items():
        present = unread_shelf(root / folder)
        lost = [root / folder / name for name in shelf if name not in present] if present else [root / folder]
        yield from (Damage(place, f"{LOST}, though the cohort lists it") for place in lost)


def listed_names(root: Location) -> Register:
    """All that the cohort should have, whether or not it is there."""
    return _in_all([_read(root / name) for name in _named(root.children(), _LIST)])


def _update(root: Location, folders: Collection[str] | None, removed: Collection[str] = ()) -> None:
    """Look at these folders again, or at all. A recording that has vanished stays listed."""
    confirm_locks()
    names = root.children()
    earlier = {name: _read(root / name) for name in _named(names, _LIST)}
    register = _in_all(list(earlier.values()))
    if folders is None or len(earlier) != 1 or None in earlier.values():
        folders = {*register, *_named(names, "sub-")}
    for folder, shelf in zip(folders, root.map(_read_shelf, [root / name for name in folders]), strict=True):
        register[folder] = dict.fromkeys(register.get(folder, ())) | shelf
    kept = {
        folder: {name: own for name, own in shelf.items() if f"{folder}/{name}" not in removed}
        for folder, shelf in register.items()
        if folder not in removed
    }
    if (
        0 < _version(root) < LISTS_SINCE
    ):  # An earlier release would change the cohort and leave its list as it was.
        document = read_document(root) or {}
        write_document(
            root, document | {"attributes": document["attributes"] | {"format_version": FORMAT_VERSION}}
        )
    kept = {folder: kept[folder] for folder in sorted(kept) if kept[folder]}
    if root.is_local and list(earlier.values()) == [kept]:
        return
    if kept:
        body = json.dumps(kept, default=plain).encode()
        (root / f"{_LIST}{uuid.uuid4().hex}.json").write(_sealed(body))
    for name in earlier:
        (root / name).unlink()


def _read_shelf(folder: Location) -> Shelf:
    shelf: Shelf = {}
    for name in unread_shelf(folder):
        shelf[name] = None
        with suppress(DamagedError):
            if folder.is_local:
                continue
            if document := read_document(folder / name):
                shelf[name] = document | {EVENTS_EDIT: edit_of(folder / name / "events")}
            elif not publish.is_published(folder / name):
                del shelf[name]
    return shelf


def _in_all(lists: list[Register | None]) -> Register:
    """What only some lists have may have been removed by another's writer."""
    first, *others = [listed for listed in lists if listed is not None] or [{}]
    common = {
        folder: {
            name: own for name, own in shelf.items() if all(name in other.get(folder, ()) for other in others)
        }
        for folder, shelf in first.items()
    }
    return {folder: shelf for folder, shelf in common.items() if shelf}


def _named(names: list[str], prefix: str) -> list[str]:
    return [name for name in names if name.startswith(prefix)]


def _version(root: Location) -> int:
    try:
        return version_of(read_document(root) or {"attributes": {}})
    except DamagedError:
        return 0


def _sealed(body: bytes) -> bytes:
    return b'{"checksum": "%08x", "recordings": %b}' % (zlib.crc32(body), body)


def _read(file: Location) -> Register | None:
    """None if it is damaged, or has just been replaced."""
    data = file.read() or b""
    body = data[len(_sealed(b"")) - 1 : -1]
    return json.loads(body) if data == _sealed(body) else None
