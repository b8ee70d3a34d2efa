"""Which members of an analysis's folder ecogscale wrote, and their checksums."""

import hashlib
import json
import re
from collections.abc import Iterable
from functools import cache
from importlib.resources import files

from ecogscale.errors import DamagedError
from ecogscale.schema import Attrs
from ecogscale.store import publish
from ecogscale.store.documents import Document, read_document
from ecogscale.store.location import Location

KIND_SUFFIX = " folder"
CONTENTS, SPARE_CHECKSUM = "contents", "spare_list_checksum"
SPARE_LIST = ".contents.json"  # tells our files from a user's, should the metadata be lost

# For each direct member, the checksum of a file or plain folder. A group has None, and so has a file of version 1.
Contents = dict[str, str | None]


def file_checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def analysis_of(name: str) -> str:
    """In a run's folder a result is named as its analysis, and one of several contrasts as ``analysis.contrast``."""
    return name.partition(".")[0]


def is_result_named(name: str, document: Document) -> bool:
    return publish.kind_of(document) == analysis_of(name) + KIND_SUFFIX


def measure_contents(place: Location, names: Iterable[str]) -> Contents:
    return {name: None if _is_own_group(place / name) else member_checksum(place / name) for name in names}


def _is_own_group(place: Location) -> bool:
    return place.size() is None and publish.kind_of(read_document(place) or {}) is not None


def member_checksum(place: Location) -> str:
    """Of a file, or of all the files in a plain folder."""
    if place.size() is not None:
        checksum = hashlib.sha256()
        for block in place.blocks():
            checksum.update(block)
        return checksum.hexdigest()
    checksums = {name: member_checksum(place / name) for name in sorted(place.files())}
    return file_checksum(json.dumps(checksums).encode())


def listed(place: Location) -> Attrs:
    """Attributes that list a finished folder's members. Their names are also written to a spare list."""
    contents = measure_contents(place, publish.published_names(place))
    spare = json.dumps(list(contents)).encode()
    (place / SPARE_LIST).write(spare)
    return {CONTENTS: contents, SPARE_CHECKSUM: file_checksum(spare)}


def contents_of(place: Location, document: Document | None) -> Contents:
    """The members that ecogscale wrote. Where nothing lists them, they are known by their names."""
    if document is not None and CONTENTS in document["attributes"]:
        return document["attributes"][CONTENTS]
    if spare := _spare_list(place):
        return dict.fromkeys(spare)
    names = publish.published_names(place)
    kind = None if document is None else publish.kind_of(document)
    analysis = _likeliest(names) if kind is None else kind.removesuffix(KIND_SUFFIX)
    if analysis not in released_folders():
        return {}
    folder = released_folders()[analysis]
    # What version 2 added counts only in a folder that has lost its metadata, and so may be of either version.
    added = set(folder["added"] if kind is None else ()).intersection(names)
    return dict.fromkeys(sorted({*folder["always"], *_among(folder, names), *added}))


def is_analysis_folder(place: Location) -> bool:
    """By its members, for a folder whose metadata are lost."""
    return bool(_spare_list(place) or _likeliest(publish.published_names(place)))


def _spare_list(place: Location) -> list[str]:
    try:
        spare = (place / SPARE_LIST).read_json()
    except (DamagedError, NotADirectoryError):
        return []
    return (
        [name for name in spare if isinstance(name, str) and "/" not in name]
        if isinstance(spare, list)
        else []
    )


@cache
def released_folders() -> dict[str, Attrs]:
    """What the folders of versions 0.1 and 0.2 held, which had no spare list. Nothing is ever added to this record."""
    return json.loads((files("ecogscale.store") / "released_folders.json").read_bytes())


def _among(folder: Attrs, names: list[str]) -> list[str]:
    return [name for name in names if name in folder["always"] or re.fullmatch(folder["sometimes"], name)]


def _likeliest(names: list[str]) -> str | None:
    counts = {analysis: len(_among(folder, names)) for analysis, folder in released_folders().items()}
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] else None


def strays(place: Location) -> list[str]:
    """The direct members of an analysis's folder that ecogscale did not write, apart from hidden ones."""
    place = publish.present_place(place)
    try:
        document = read_document(place)
    except DamagedError:
        document = None
    ours = contents_of(place, document)
    return [name for name in publish.published_names(place) if name not in ours]
