"""Bringing a store to the present format version, in place.

Each unit is copied to a draft and published like any other write, so the store can be read throughout, and
holds one whole version of each unit whenever the work is cut short. A group is marked with the new version
after all that it holds.
"""

from contextlib import AbstractContextManager, ExitStack
from functools import partial

from ecogscale.errors import DamagedError, StoreError, listing
from ecogscale.needs import confirm_locks
from ecogscale.schema import FORMAT_VERSION
from ecogscale.store import publish, register
from ecogscale.store.arrays import StoredArray, array_metadata
from ecogscale.store.audit import examine
from ecogscale.store.contents import CONTENTS, KIND_SUFFIX, contents_of, measure_contents
from ecogscale.store.documents import (
    MARKER,
    Document,
    arrays_of,
    read_document,
    version_of,
    write_document,
)
from ecogscale.store.inventory import COHORT, RUN, Part, kind_of_store, parts_of
from ecogscale.store.location import Location, PathLike, check_room
from ecogscale.store.lock import lease
from ecogscale.store.shards import Index
from ecogscale.tasks import compute, task


def upgrade(path: PathLike) -> list[str]:
    """Rewrite a store in the present format version, with a checksum of every chunk, and a cohort's list made anew.

    No value changes, and nothing that rests on the store becomes stale. It needs room for one recording or
    result at a time, and if it is interrupted, carries on when called again. Damaged parts are left as they
    are, and named in an error once the others are done.

    Parameters
    ----------
    path : path
        A path or an fsspec URL.

    Returns
    -------
    list of str
        The paths of the parts that were rewritten.
    """
    root = Location.of(path)
    kind = kind_of_store(root)
    done: list[str] = []
    refused: dict[Location, str] = {}
    with ExitStack() as stack:
        if kind == RUN:
            stack.enter_context(lease(root))
        for part in list(parts_of(root, kind)):
            confirm_locks()
            if any(place.url.startswith(f"{part.place}/") for place in refused):
                continue
            try:
                with _keeping_list(part):
                    is_rewritten = _upgrade_part(part)
                if is_rewritten:
                    done.append(str(part.place))
            except DamagedError as error:
                refused[part.place] = str(error)
    if refused:
        raise DamagedError(
            f"{len(done)} parts of {root} were upgraded, but not these, which are damaged: {listing(refused)}. "
            f"Mend them and upgrade again. {next(iter(refused.values()))}"
        )
    return done


def _keeping_list(part: Part) -> AbstractContextManager[None]:
    """On an object store a cohort's list repeats each recording's metadata."""
    folder = part.place.parent
    is_listed = (
        not folder.is_local
        and part.place.name.startswith("ses-")
        and not register.needs_rebuilding(folder.parent)
    )
    is_rewritten = is_listed and bool(examine(part, thorough=False).unchecked)
    return register.changing(folder.parent, [folder.name] if is_rewritten else [])


def _upgrade_part(part: Part) -> bool:
    """Whether the part had to be rewritten. What is damaged must not be given a checksum that vouches for it."""
    findings = examine(part, thorough=False)
    found = publish.find(part.place)
    if findings.damage or found is None:
        raise findings.damage[0].error()
    place, document = found
    is_stale = bool(findings.unchecked) or 0 < version_of(document) < FORMAT_VERSION
    kind = publish.kind_of(document) or ""
    if not part.is_unit:
        if is_stale:
            write_document(place, _stamped(document))
        if kind == COHORT:
            is_stale |= register.needs_rebuilding(place)
            if is_stale or not place.is_local:  # Only there can a list that looks sound be behind.
                register.rebuild(place)
    elif kind.endswith(KIND_SUFFIX):
        if is_stale:
            _upgrade_folder(place, document)
    elif findings.unchecked:
        _upgrade_arrays(part.place, place, document, kind)
    elif is_stale:
        write_document(place, _stamped(document))
    elif publish.has_earlier_version(part.place):
        publish.tidy(part.place)
    return is_stale


def _stamped(document: Document) -> Document:
    kind = publish.kind_of(document)
    return (
        document if kind is None else document | {"attributes": document["attributes"] | publish.stamp(kind)}
    )


def _upgrade_folder(place: Location, document: Document) -> None:
    listed = contents_of(place, document)
    for name in listed:
        if publish.find(place / name) is not None:
            _upgrade_part(Part(place / name, is_unit=True))
    if CONTENTS not in document["attributes"]:
        attributes = document["attributes"] | {CONTENTS: measure_contents(place, listed)}
        document = document | {"attributes": attributes}
    write_document(place, _stamped(document))


def _upgrade_arrays(target: Location, place: Location, document: Document, kind: str) -> None:
    publish.tidy(target)
    files = place.files()
    size = sum(size or 0 for size in place.sizes_of([place / name for name in files]))
    check_room(target, size, "Make room, and upgrade again.")
    with publish.drafting(target, kind, overwrite=True) as draft:
        arrays = {
            name: _copy_array(StoredArray(place / name, metadata), draft / name)
            for name, metadata in arrays_of(document).items()
        }
        written = {MARKER, *draft.files()}
        for name in files:  # A recording's events, and whatever a user has put here.
            if name == f"events/{MARKER}" and "events" not in arrays:
                write_document(draft / "events", read_document(place / "events") or {})
            elif name not in written:
                (draft / name).write((place / name).read() or b"")
        if repr(read_document(place)) != repr(document):  # As text, because NaN is not equal to itself.
            raise StoreError(f"{target} was changed while it was being upgraded. Upgrade again.")
        publish.write_group(draft, _stamped(document)["attributes"], arrays)


def _copy_array(old: StoredArray, place: Location) -> Document:
    layout = old.layout
    if layout is None:  # Another program added it, and its files are copied as they are.
        write_document(place, old.metadata)
        return old.metadata
    metadata = array_metadata(
        old.shape,
        layout.dtype,
        (),
        shard=layout.shard,
        chunk=layout.chunk if layout.indexed else None,
    )
    new = StoredArray(place, old.metadata | {"codecs": metadata["codecs"]})
    copies = [partial(_copy_shard, old, new, index) for index in old.indices()]
    if len(copies) == 1:
        copies[0]()
    else:
        compute("upgrading", [task("upgrade", copy) for copy in copies])
    return new.finish()


def _copy_shard(old: StoredArray, new: StoredArray, index: Index) -> None:
    new.write_shard(index, old.read(*old.region(index)))
