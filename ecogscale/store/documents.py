"""The bytes of a ``zarr.json``, which carry their own checksum.

The checksum is the first attribute, because Zarr refuses a group with any other field. It covers every byte
after it, so checking it takes no second encoding of the document.
"""

import hashlib
import json
import zlib
from contextlib import suppress

from ecogscale.errors import DamagedError, StoreError
from ecogscale.schema import CHECKSUMS_SINCE, FORMAT_VERSION, Attrs
from ecogscale.store.damage import ALTERED, EMPTY, Damage, Flaw
from ecogscale.store.location import Location, plain

MARKER = "zarr.json"
CHECKSUM = "ecogscale_checksum"
EDIT = (
    "ecogscale_edit"  # of a recording or its events: a digest of the attributes as another program left them
)

Document = Attrs

_OPENING = b'{"attributes": '  # Version 1 began with another key.
_LEAD = _OPENING + f'{{"{CHECKSUM}": "'.encode()
_DIGITS, _EDIT_DIGITS, _HEAD_BYTES = 8, 20, 128
_INDENTED = (b"{\n", b"{\r\n")  # how Zarr lays out what it writes, and ecogscale never does


def _sealed(rest: bytes) -> bytes:
    return _LEAD + f"{zlib.crc32(rest):0{_DIGITS}x}".encode() + rest


def write_document(place: Location, document: Document) -> None:
    """Write the metadata of the group or array at `place`."""
    attributes = {key: value for key, value in document["attributes"].items() if key != CHECKSUM}
    others = {key: value for key, value in document.items() if key != "attributes"}
    text = json.dumps({"attributes": {CHECKSUM: ""} | attributes} | others, default=plain)
    (place / MARKER).write(_sealed(text.encode()[len(_LEAD) :]))


def has_checksum(data: bytes) -> bool:
    """Whether a document has a checksum, and matches it."""
    return data == _sealed(data[len(_LEAD) + _DIGITS :])


def version_of(document: Document) -> int:
    """The format version of a group, or 0 for a part that has none of its own."""
    return document["attributes"].get("format_version", 0)


def decode_document(place: Location, data: bytes) -> Document:
    """The metadata of `place`, without the checksum. One that Zarr or xarray has rewritten is taken as it is."""
    if not data:
        raise Flaw(EMPTY)
    try:
        document = json.loads(data)
    except ValueError as error:
        raise Flaw(f"it is not valid JSON ({error})") from error
    if not isinstance(document, dict) or not isinstance(document.setdefault("attributes", {}), dict):
        raise Flaw("it is not the JSON object that Zarr's metadata must be")
    version = version_of(document)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise StoreError(
            f"{place} has format version {version}, from a newer ecogscale; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade ecogscale to open it."
        )
    # Each of these is a sign of a checksum, so damage to one of them does not hide it.
    stated = document["attributes"].pop(CHECKSUM, None)
    begins_so = data.startswith(_OPENING) or CHECKSUM.encode() in data[: len(_LEAD)]
    expected = stated is not None or begins_so or version >= CHECKSUMS_SINCE
    if expected and not data.startswith(_INDENTED) and not has_checksum(data):
        raise Flaw(ALTERED)
    if "zarr_format" not in document or "node_type" not in document:
        raise Flaw("it lacks the fields of Zarr's metadata")
    attributes = document["attributes"]
    if data.startswith(_INDENTED) and (place.name == "events" or attributes.get("ecogscale") == "recording"):
        attributes.pop(EDIT, None)
        edit = hashlib.sha256(json.dumps(attributes, sort_keys=True).encode()).hexdigest()[:_EDIT_DIGITS]
        document["attributes"] = {EDIT: edit} | attributes
    return document


def read_document(place: Location) -> Document | None:
    """The metadata of the group or array at `place`, or None if it has none."""
    data = (place / MARKER).read()
    try:
        return None if data is None else decode_document(place, data)
    except Flaw as flaw:
        raise Damage(place / MARKER, str(flaw)).error() from flaw


def edit_of(place: Location) -> str:
    """Empty unless another program has rewritten these metadata, which their first bytes tell."""
    with suppress(DamagedError, IsADirectoryError):  # Damage is raised where they are used.
        head = (place / MARKER).read(0, _HEAD_BYTES) or b""
        if head.startswith(_INDENTED) or EDIT.encode() in head:
            return str((read_document(place) or {"attributes": {}})["attributes"].get(EDIT, ""))
    return ""


def arrays_of(document: Document) -> dict[str, Document]:
    """The metadata of a group's arrays, as the group repeats it."""
    members = (document.get("consolidated_metadata") or {}).get("metadata", {})
    return {name: member for name, member in members.items() if member.get("node_type") != "group"}
