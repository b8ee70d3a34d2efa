"""One file of a Zarr array, to and from its bytes.

Zarr's own writer takes twice as long, in copies. Its reader is slower too, and gives the fill value for a lost
file in ways that depend on how it is configured.
"""

import itertools
import math
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import zarr  # noqa: F401  It turns off Blosc's own threads.
from numcodecs import CRC32C, Blosc, VLenUTF8

from ecogscale.schema import Attrs
from ecogscale.store.damage import ALTERED, EMPTY, LOST, Flaw
from ecogscale.store.documents import Document

# Higher levels are slower by half, and make recordings no smaller.
BLOSC: Attrs = {"cname": "lz4", "clevel": 1, "shuffle": "bitshuffle", "blocksize": 0}

Index = tuple[int, ...]
Region = tuple[slice, ...]
# Gives a file's bytes as a slice would, or None if there is no such file.
Fetch = Callable[[int | None, int | None], bytes | None]

_ABSENT = 2**64 - 1
_CHECKSUM = struct.Struct("<I")
_BLOSC_HEADER = struct.Struct("<4xI4xI")  # bytes before compression, and after
_TEXT_HEADER = struct.Struct("<I")  # the number of strings
_INDEX_ENTRY_BYTES = 16
_CUT_SHORT = "it is cut short, or a chunk's header is altered"


@dataclass(frozen=True)
class Layout:
    """How an array's values lie in each of its files."""

    shard: Index
    chunk: Index
    dtype: np.dtype  # object, for text
    indexed: bool  # whether a file holds several chunks and their index, or is one chunk
    checksums: bool

    @classmethod
    def of(cls, metadata: Document) -> "Layout | None":
        """None for codecs that ecogscale never writes."""
        shard = chunk = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        codecs = metadata["codecs"]
        indexed = _names(codecs) == ["sharding_indexed"]
        if indexed:
            sharding = codecs[0]["configuration"]
            if _names(sharding["index_codecs"]) != ["bytes", "crc32c"] or sharding["index_location"] != "end":
                return None
            chunk, codecs = tuple(sharding["chunk_shape"]), sharding["codecs"]
        names = _names(codecs)
        checksums = names[-1] == "crc32c"
        if checksums:
            names.pop()
        if names == ["vlen-utf8"]:
            return cls(shard, chunk, np.dtype(object), indexed, checksums)
        if names == ["bytes", "blosc"] and codecs[0].get("configuration", {}).get("endian") != "big":
            return cls(shard, chunk, np.dtype(metadata["data_type"]).newbyteorder("<"), indexed, checksums)
        return None

    @property
    def grid(self) -> Index:
        return tuple(whole // size for whole, size in zip(self.shard, self.chunk, strict=True))

    @property
    def is_text(self) -> bool:
        return self.dtype.kind == "O"


def _names(codecs: Sequence[Document]) -> list[str]:
    return [codec["name"] for codec in codecs]


def tiles(region: Region, shape: Sequence[int]) -> Iterator[tuple[Index, Region, Region]]:
    """Each tile of this shape that a region meets: its index, and the part met in the tile and in the region."""
    axes = []
    for span, size in zip(region, shape, strict=True):
        met = []
        for i in range(span.start // size, -(-span.stop // size)):
            low, high = max(span.start, i * size), min(span.stop, (i + 1) * size)
            met.append(
                (i, slice(low - i * size, high - i * size), slice(low - span.start, high - span.start))
            )
        axes.append(met)
    for parts in itertools.product(*axes):
        yield tuple(p[0] for p in parts), tuple(p[1] for p in parts), tuple(p[2] for p in parts)


def view(values: np.ndarray, region: Region) -> np.ndarray:
    """A region as an array, even of an array without dimensions."""
    return values[region] if region else values[...]


def _checksum(data: bytes | np.ndarray) -> bytes:
    return _CHECKSUM.pack(CRC32C.checksum(np.frombuffer(data, np.uint8)))


def encode_shard(values: np.ndarray, layout: Layout) -> list[bytes]:
    """The file in pieces, which are not joined because that would copy them.

    `values` fall short of the shard's shape at an array's ends; a chunk that they only enter is padded.
    """
    index, parts, offset = np.full((*layout.grid, 2), _ABSENT, "<u8"), [], 0
    for at, _, region in tiles(tuple(slice(0, length) for length in values.shape), layout.chunk):
        encoded = [_encode_chunk(view(values, region), layout)]
        if layout.checksums:
            encoded.append(_checksum(encoded[0]))
        length = sum(map(len, encoded))
        index[at] = offset, length
        parts += encoded
        offset += length
    if layout.indexed:
        parts += [index.tobytes(), _checksum(index.tobytes())]
    return parts


def _encode_chunk(piece: np.ndarray, layout: Layout) -> bytes:
    if layout.is_text:
        piece = piece.astype(np.dtypes.StringDType())
    if piece.shape != layout.chunk:
        padded = np.zeros(layout.chunk, piece.dtype)
        padded[tuple(map(slice, piece.shape))] = piece
        piece = padded
    if layout.is_text:
        return bytes(VLenUTF8().encode(piece.astype(object).ravel()))
    return Blosc(**BLOSC | {"shuffle": Blosc.BITSHUFFLE}).encode(np.ascontiguousarray(piece, layout.dtype))


def read_shard(fetch: Fetch, layout: Layout, region: Region, out: np.ndarray) -> None:
    """Decode a region of one shard into `out`, fetching only the chunks that it meets."""
    wanted = list(tiles(region, layout.chunk))
    chunks = _chunks(fetch, layout, [at for at, _, _ in wanted])
    for (_, inside, outside), data in zip(wanted, chunks, strict=True):
        target = view(out, outside)
        if data is None:  # Zarr leaves out a chunk that holds only the fill value.
            target[...] = {"O": "", "f": np.nan, "c": complex(np.nan, np.nan)}.get(layout.dtype.kind, 0)
        elif target.shape == layout.chunk and target.flags.c_contiguous:
            _decode_chunk(data, layout, target)
        else:
            whole = np.empty(layout.chunk, layout.dtype)
            _decode_chunk(data, layout, whole)
            target[...] = view(whole, inside)


def check_shard(fetch: Fetch, layout: Layout) -> None:
    """Test every chunk's checksum, or where there is none, that it decodes."""
    for data in _chunks(fetch, layout, list(np.ndindex(layout.grid))):
        if data is not None and not layout.checksums:
            _decode_chunk(data, layout, np.empty(layout.chunk, layout.dtype))


def _fetched(fetch: Fetch, start: int | None = None, stop: int | None = None) -> np.ndarray:
    data = fetch(start, stop)
    if data is None:
        raise Flaw(LOST)
    if not data:
        raise Flaw(EMPTY)
    return np.frombuffer(data, np.uint8)


def _checked(data: np.ndarray, cause: str) -> np.ndarray:
    body, stated = data[: -_CHECKSUM.size], data[-_CHECKSUM.size :]
    if not body.size or _checksum(body) != stated.tobytes():
        raise Flaw(cause)
    return body


def _chunks(fetch: Fetch, layout: Layout, wanted: list[Index]) -> Iterator[np.ndarray | None]:
    """The compressed bytes of these chunks, checked against their checksums."""
    if not layout.indexed:
        data = _fetched(fetch)
        yield _checked(data, f"{ALTERED}, so it is altered or cut short") if layout.checksums else data
        return
    index_bytes = math.prod(layout.grid) * _INDEX_ENTRY_BYTES + _CHECKSUM.size
    is_whole = len(wanted) == math.prod(layout.grid)
    data = _fetched(fetch) if is_whole else _fetched(fetch, -index_bytes)
    if data.size < index_bytes:
        raise Flaw("it is cut short")
    index = _checked(data[-index_bytes:], "it is cut short, or its index does not match its checksum")
    entries = np.frombuffer(index.tobytes(), "<u8").reshape(*layout.grid, 2)
    spans = [entries[at].tolist() for at in wanted]
    present = [(offset, offset + length) for offset, length in spans if offset != _ABSENT]
    first = 0
    if present and not is_whole:
        first = min(start for start, _ in present)
        data = _fetched(fetch, first, max(stop for _, stop in present))
    for offset, length in spans:
        if offset == _ABSENT:
            yield None
        else:
            chunk = data[offset - first : offset - first + length]
            yield _checked(chunk, "a chunk does not match its checksum") if layout.checksums else chunk


def _decode_chunk(data: np.ndarray, layout: Layout, out: np.ndarray) -> None:
    # The decoders trust these headers, and would read or write beyond their buffers.
    header, expected = (
        (_TEXT_HEADER, (out.size,)) if layout.is_text else (_BLOSC_HEADER, (out.nbytes, data.size))
    )
    if data.size < header.size or header.unpack_from(data.data) != expected:
        raise Flaw(_CUT_SHORT)
    try:
        if layout.is_text:
            out[...] = VLenUTF8().decode(data).reshape(out.shape)
        else:
            Blosc().decode(data, out.reshape(-1))
    except (ValueError, RuntimeError) as error:
        raise Flaw(f"a chunk cannot be decoded ({error})") from error
