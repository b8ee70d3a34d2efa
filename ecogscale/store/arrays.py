"""The one way in which arrays are written and read.

A writer takes whole shards only, one to a task: tasks that shared a shard would race and lose values.
Every shard is written, even one of NaN, so a reader can tell a lost shard from a gap. Every chunk has
a checksum, so it can tell an altered one from signal.
"""

import base64
import math
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.storage import FsspecStore, LocalStore

from ecogscale.errors import DamagedError, InputError, StoreError
from ecogscale.schema import Attrs
from ecogscale.store import objects, publish
from ecogscale.store.damage import LOST, Damage, Flaw
from ecogscale.store.disk import DRAFT_SUFFIX
from ecogscale.store.documents import MARKER, Document, arrays_of, read_document, write_document
from ecogscale.store.location import Location
from ecogscale.store.shards import BLOSC, Index, Layout, Region, encode_shard, read_shard, tiles, view

SHARD_BYTES = 1 << 23
CHUNK_BYTES = 1 << 21

_INLINE = "values"  # in the metadata of an array that has no files
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC32C = {"name": "crc32c"}
_ZARR_NUMBERS = "?bBhHiIlLqQefdFD"  # NumPy's codes of the types that Zarr 3 has


def codec_threads(count: int) -> AbstractContextManager[object]:
    """A context that caps Zarr's pool of compression threads, each of which holds on to memory of its own."""
    return zarr.config.set({"threading.max_workers": count})


def array_metadata(
    shape: Sequence[int],
    dtype: DTypeLike,
    dims: Sequence[Hashable],
    *,
    shard: Sequence[int] | None = None,
    chunk: Sequence[int] | None = None,
    attributes: Attrs | None = None,
) -> Attrs:
    """Zarr 3 metadata of an array in files of shape `shard`, compressed in pieces of shape `chunk`."""
    dtype = np.dtype(dtype)
    shard = [max(1, int(size)) for size in shard or shape]
    codecs: list[Attrs]
    if dtype.kind in "OUT":  # Variable width: a fixed one would cut LHIP10 and LHIP11 to the same name.
        data_type, fill, codecs = "string", "", [{"name": "vlen-utf8", "configuration": {}}]
    elif dtype.char not in _ZARR_NUMBERS:
        raise InputError(f"Cannot store values of type {dtype}. Convert them to numbers or text.")
    else:
        fills: Attrs = {"f": "NaN", "c": ["NaN", "NaN"], "b": False}
        data_type, fill = dtype.name, fills.get(dtype.kind, 0)
        codecs = [_BYTES, {"name": "blosc", "configuration": BLOSC | {"typesize": dtype.itemsize}}]
    codecs.append(_CRC32C)
    if chunk:
        sharding = {
            "chunk_shape": [int(size) for size in chunk],
            "codecs": codecs,
            "index_codecs": [_BYTES, _CRC32C],
            "index_location": "end",
        }
        codecs = [{"name": "sharding_indexed", "configuration": sharding}]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [int(size) for size in shape],
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shard}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill,
        "codecs": codecs,
        "dimension_names": [str(dim) for dim in dims],
        "attributes": attributes or {},
    }


@dataclass(frozen=True)
class StoredArray:
    """An array's place and metadata. It is small, so tasks carry it and reach storage themselves."""

    place: Location
    metadata: Attrs

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.metadata["shape"])

    @property
    def shard(self) -> tuple[int, ...]:
        return tuple(self.metadata["chunk_grid"]["configuration"]["chunk_shape"])

    @property
    def layout(self) -> Layout | None:
        return Layout.of(self.metadata)

    def indices(self) -> list[Index]:
        """The index of every shard."""
        counts = (-(-length // size) for length, size in zip(self.shape, self.shard, strict=True))
        return list(np.ndindex(*counts))

    def region(self, index: Sequence[int]) -> Region:
        return tuple(
            slice(i * size, min((i + 1) * size, length))
            for i, size, length in zip(index, self.shard, self.shape, strict=True)
        )

    def file(self, index: Sequence[int]) -> Location:
        return self.place / "/".join(map(str, ("c", *index)))

    def read(self, *where: slice) -> np.ndarray:
        """Some slices of the array, or all of it. Every chunk that is read is checked."""
        where += (slice(None),) * (len(self.shape) - len(where))
        spans = [range(length)[span] for span, length in zip(where, self.shape, strict=True)]
        try:
            values = self._read(tuple(slice(span.start, max(span.start, span.stop)) for span in spans))
        except DamagedError:
            self._check_unchanged()
            raise
        self._check_unchanged()
        return view(values, tuple(slice(None, None, span.step) for span in spans))

    def _read(self, region: Region) -> np.ndarray:
        layout = self.layout
        if layout is None:
            return self._read_with_zarr(region)
        out = np.empty([span.stop - span.start for span in region], layout.dtype)

        def read_part(part: tuple[Index, Region, Region]) -> None:
            index, inside, outside = part
            try:
                read_shard(
                    self._inline if _INLINE in self.metadata else self.file(index).read,
                    layout,
                    inside,
                    view(out, outside),
                )
            except Flaw as flaw:
                raise Damage(self.file(index), str(flaw)).error() from flaw

        parts = list(tiles(region, self.shard)) if out.size else []
        if self.place.is_local:
            for part in parts:
                read_part(part)
        else:
            objects.for_each(self.place.remote()[0], read_part, parts)
        return out

    def _inline(self, start: int | None, stop: int | None) -> bytes:
        return base64.b64decode(self.metadata[_INLINE])[start:stop]

    def _read_with_zarr(self, region: Region) -> np.ndarray:
        """For an array that another program added to a store, with codecs of its own choice."""
        for index, _, _ in tiles(region, self.shard):
            if not self.file(index).exists():
                raise Damage(self.file(index), LOST).error()
        url = self.place.url
        store = LocalStore(url) if self.place.is_local else FsspecStore.from_url(url, read_only=True)
        try:
            return np.asarray(zarr.open_array(store, mode="r")[region])
        except (ValueError, RuntimeError, IndexError) as error:
            raise Damage(self.place, f"Zarr cannot decode it ({error})").error() from error

    def is_described_by(self, document: Document) -> bool:
        """Whether some metadata are of this very array, as it was written."""
        try:
            other = StoredArray(self.place, document)
            return (other._write_id, other.shape, other.layout) == (self._write_id, self.shape, self.layout)
        except (LookupError, TypeError, ValueError):
            return False

    @property
    def _write_id(self) -> str | None:
        return self.metadata["attributes"].get("write_id")

    def _check_unchanged(self) -> None:
        if _INLINE in self.metadata:
            return
        own = read_document(self.place)
        if own is not None and self.is_described_by(own):
            return
        group = self.place.parent
        if self.is_described_by(arrays_of(read_document(group) or {}).get(self.place.name, {})):
            cause = LOST if own is None else "it disagrees with its group's metadata"
            raise Damage(self.place / MARKER, cause).error()
        if publish.has_lost_marker(group):
            raise Damage(group / MARKER, LOST).error()
        raise StoreError(f"{self.place} was replaced or removed after it was opened. Open it again.")

    def write_shard(self, index: Sequence[int], values: np.ndarray) -> None:
        expected, layout = tuple(span.stop - span.start for span in self.region(index)), self.layout
        if np.shape(values) != expected:
            raise StoreError(f"Shard {tuple(index)} of {self.place} is {expected}; got {np.shape(values)}.")
        if layout is None:
            raise StoreError(f"{self.place} has codecs that ecogscale does not write. Write it with Zarr.")
        self.file(index).write(*encode_shard(np.asarray(values), layout))

    def finish(self) -> Attrs:
        """Check that every shard is there, then write the metadata and return it."""
        expected = math.prod(-(-length // size) for length, size in zip(self.shape, self.shard, strict=True))
        present = sum(not name.endswith(DRAFT_SUFFIX) and name != MARKER for name in self.place.files())
        if present != expected:
            raise StoreError(
                f"{self.place} has {present} of its {expected} shards. Another writer replaced it meanwhile, "
                "or the workers do not share this storage."
            )
        write_document(self.place, self.metadata)
        return self.metadata


def write_small(place: Location, values: np.ndarray, dims: Sequence[Hashable]) -> Attrs:
    """Write an array that is in memory as one shard, and return its metadata."""
    array = StoredArray(place, array_metadata(values.shape, values.dtype, dims))
    if values.size:
        array.write_shard((0,) * values.ndim, values)
    write_document(place, array.metadata)
    return array.metadata


def with_values(metadata: Attrs, values: np.ndarray) -> Attrs:
    """The metadata of an array of one shard, which then hold that shard themselves."""
    layout = Layout.of(metadata)
    assert layout is not None
    shard = b"".join(encode_shard(values, layout)) if values.size else b""
    return metadata | {_INLINE: base64.b64encode(shard).decode()}
