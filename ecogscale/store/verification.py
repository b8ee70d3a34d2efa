"""Finding the damage in one unit: a recording, summary, result, model, head or analysis's folder."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ecogscale.store import contents, publish
from ecogscale.store.arrays import StoredArray
from ecogscale.store.damage import ALTERED, EMPTY, LOST, Damage, Flaw
from ecogscale.store.documents import MARKER, Document, arrays_of, decode_document, has_checksum
from ecogscale.store.location import Location
from ecogscale.store.shards import check_shard

__all__ = ["Damage", "Findings", "check_group"]

_CONTAINERS = ("cohort", "folder of summaries", "run folder")


def check_group(place: Location, *, thorough: bool, only: Collection[str] | None = None) -> list[Damage]:
    """Each damaged or lost file of a unit, or the unit itself if it is not there.

    The metadata are checked, and that each file is present and not empty. `thorough` reads every file too, or
    `only` those with these URLs. A unit of a newer format version is not damaged, and raises a StoreError.
    """
    findings = Findings(thorough, only)
    findings.check_group(place)
    return findings.damage


@dataclass
class Findings:
    """What is damaged, and the groups and arrays that lack the checksums which would tell."""

    thorough: bool
    only: Collection[str] | None = None
    damage: list[Damage] = field(default_factory=list)
    unchecked: list[Location] = field(default_factory=list)

    def _reads(self, file: Location) -> bool:
        return self.thorough and (self.only is None or file.url in self.only)

    @contextmanager
    def _noting(self, file: Location) -> Iterator[None]:
        try:
            yield
        except Flaw as flaw:
            self.damage.append(Damage(file, str(flaw)))
        except OSError as error:
            if error.errno is None or not file.is_local:  # A network's failure says nothing of the file.
                raise
            self.damage.append(Damage(file, f"it cannot be read ({error.strerror})"))

    def check_document(self, place: Location) -> Document | None:
        """The metadata of a group or an array, unless they are damaged."""
        with self._noting(place / MARKER):
            data = (place / MARKER).read()
            if data is None:
                raise Flaw(LOST)
            document = decode_document(place, data)
            if not has_checksum(data):
                self.unchecked.append(place)
            return document
        return None

    def check_group(self, target: Location) -> None:
        place = publish.present_place(target)
        if not place.exists():
            self.damage.append(Damage(target, LOST))
            return
        document = self.check_document(place)
        if document is None:
            self._check_remains(place)
            return
        kind = publish.kind_of(document)
        if kind is None:
            self.damage.append(Damage(place / MARKER, "it does not say what kind of store this is"))
        elif kind in _CONTAINERS:
            return
        elif kind.endswith(contents.KIND_SUFFIX):
            for name, checksum in contents.contents_of(place, document).items():
                self._check_member(place / name, checksum)
            if spare := document["attributes"].get(contents.SPARE_CHECKSUM):
                self._check_member(place / contents.SPARE_LIST, spare)
        else:
            for name, metadata in arrays_of(document).items():
                self._check_array(place / name, metadata)
            if kind == "recording":
                self.check_document(place / "events")

    def _check_remains(self, place: Location) -> None:
        """Without a group's own metadata, each member is checked against what it says of itself."""
        names = publish.published_names(place)
        if contents.is_analysis_folder(place):
            for name in sorted(set(names) - set(contents.strays(place))):
                self._check_member(place / name, None)
            return
        for name in names:
            if (place / name / MARKER).exists():
                document = self.check_document(place / name)
                if document is not None and document["node_type"] == "array":
                    self._check_shards(StoredArray(place / name, document))

    def _check_member(self, place: Location, checksum: str | None) -> None:
        if checksum is None and (place.name.endswith(".zarr") or place.children()):
            self.check_group(place)
            return
        with self._noting(place):
            size = place.size()
            if size is None and not place.children():
                raise Flaw(LOST)
            if size == 0 and checksum != contents.file_checksum(b""):
                raise Flaw(EMPTY)
            is_read = self._reads(place) or (
                size is None and any(self._reads(place / name) for name in place.files())
            )
            if is_read and checksum not in (None, contents.member_checksum(place)):
                raise Flaw(ALTERED)

    def _check_array(self, place: Location, listed: Document) -> None:
        if not place.exists():
            self.damage.append(Damage(place, LOST))
            return
        own, array = self.check_document(place), StoredArray(place, listed)
        if own is not None and not array.is_described_by(own):
            self.damage.append(Damage(place / MARKER, "it disagrees with its group's metadata"))
        self._check_shards(array)

    def _check_shards(self, array: StoredArray) -> None:
        try:
            layout, files = array.layout, [array.file(index) for index in array.indices()]
        except (LookupError, TypeError, ValueError, ZeroDivisionError) as error:
            self.damage.append(Damage(array.place.parent / MARKER, f"it misdescribes an array ({error!r})"))
            return
        if layout is None or not layout.checksums:
            self.unchecked.append(array.place)
        for file, size in zip(files, array.place.sizes_of(files), strict=True):
            with self._noting(file):
                if not size:
                    raise Flaw(LOST if size is None else EMPTY)
                if self._reads(file) and layout is not None:
                    check_shard(file.read, layout)
