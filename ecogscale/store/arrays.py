"""The one way in which arrays are written and read.

A writer takes whole shards only, one to a task: tasks that shared a shard would race and lose values.
Every shard is written, even one of NaN, so a reader can tell a lost shard from a gap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from ecogscale.errors import StoreError
from ecogscale.store.location import Location
from ecogscale.store.publish import MARKER
from ecogscale.store.shards import BLOSC, encode_shard

SHARD_BYTES = 1 << 23
CHUNK_BYTES = 1 << 21

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}


class _WholeStore(WrapperStore[Any]):
    """Raises for a missing shard, where Zarr would quietly give the fill value."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and "c" in key.split("/"):
            raise StoreError(
                f"{self._store} has lost {key}: it was removed or replaced after it was opened, or is "
                "damaged. Open it again, or restore it."
            )
        return value


def zarr_store(place: Location, *, read_only: bool = True) -> Any:
    if place.is_local:
        store: Any = LocalStore(place.url, read_only=read_only)
    else:
        store = FsspecStore.from_url(place.url, {"use_listings_cache": False}, read_only=read_only)
    return _WholeStore(store) if read_only else store


def codec_threads(count: int) -> Any:
    """A context that caps Zarr's pool of compression threads, each of which holds on to memory of its own."""
    return zarr.config.set({"threading.max_workers": count})


def array_metadata(
    shape: Sequence[int],
    dtype: Any,
    dims: Sequence[Any],
    *,
    shard: Sequence[int] | None = None,
    chunk: Sequence[int] | None = None,
    attributes: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Zarr 3 metadata of an array in files of shape `shard`, compressed in pieces of shape `chunk`."""
    dtype = np.dtype(dtype)
    shard = [max(1, int(size)) for size in shard or shape]
    codecs: list[dict[str, Any]]
    if dtype.kind in "OUT":  # Variable width: a fixed one would cut LHIP10 and LHIP11 to the same name.
        data_type, fill, codecs = "string", "", [{"name": "vlen-utf8", "configuration": {}}]
    else:
        fills: dict[str, Any] = {"f": "NaN", "c": ["NaN", "NaN"], "b": False}
        data_type, fill = dtype.name, fills.get(dtype.kind, 0)
        codecs = [_BYTES, {"name": "blosc", "configuration": BLOSC | {"typesize": dtype.itemsize}}]
    if chunk:
        sharding = {
            "chunk_shape": [int(size) for size in chunk],
            "codecs": codecs,
            "index_codecs": [_BYTES, {"name": "crc32c"}],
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
    metadata: dict[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.metadata["shape"])

    @property
    def shard(self) -> tuple[int, ...]:
        return tuple(self.metadata["chunk_grid"]["configuration"]["chunk_shape"])

    def _open(self, *, read_only: bool) -> Any:
        path = StorePath(zarr_store(self.place, read_only=read_only))
        metadata: Any = self.metadata
        return zarr.Array(zarr.AsyncArray(metadata, path, {"write_empty_chunks": True}))

    def read(self, *where: slice) -> np.ndarray:
        try:
            values = self._open(read_only=True)[where]
        except (ValueError, RuntimeError, IndexError) as error:
            self._check_unchanged()
            raise StoreError(f"{self.place} is damaged ({error}). Restore it or write it again.") from error
        self._check_unchanged()
        return np.asarray(values)

    def _check_unchanged(self) -> None:
        present = (self.place / MARKER).read_json() or {}
        if present.get("attributes", {}).get("write_id") != self.metadata["attributes"].get("write_id"):
            raise StoreError(f"{self.place} was replaced or removed after it was opened. Open it again.")

    def write_shard(self, index: Sequence[int], values: np.ndarray) -> None:
        where = tuple(
            slice(i * size, min((i + 1) * size, length))
            for i, size, length in zip(index, self.shard, self.shape, strict=True)
        )
        expected = tuple(span.stop - span.start for span in where)
        if np.shape(values) != expected:
            raise StoreError(f"Shard {tuple(index)} of {self.place} is {expected}; got {np.shape(values)}.")
        [first, *_] = self.metadata["codecs"]
        if first["name"] == "sharding_indexed" and self.metadata["data_type"] != "string":
            place = self.place / "/".join(map(str, ("c", *index)))
            place.write(
                encode_shard(
                    values, self.shard, first["configuration"]["chunk_shape"], self.metadata["data_type"]
                )
            )
        else:
            self._open(read_only=False)[where] = values

    def finish(self) -> dict[str, Any]:
        """Check that every shard is there, then write the metadata and return it."""
        expected = math.prod(-(-length // size) for length, size in zip(self.shape, self.shard, strict=True))
        present = sum(not name.endswith(".partial") and name != MARKER for name in self.place.files())
        if present != expected:
            raise StoreError(
                f"{self.place} has {present} of its {expected} shards. Another writer replaced it meanwhile, "
                "or the workers do not share this storage."
            )
        (self.place / MARKER).write_json(self.metadata)
        return self.metadata


def write_small(place: Location, values: np.ndarray, dims: Sequence[Any]) -> dict[str, Any]:
    """Write an array that is in memory as one shard, and return its metadata."""
    array = StoredArray(place, array_metadata(values.shape, values.dtype, dims))
    array.write_shard((0,) * values.ndim, values)
    return array.finish()
