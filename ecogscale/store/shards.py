"""A whole shard of numbers as the bytes of Zarr's sharding codec. Zarr's own writer takes twice as long, in copies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr  # noqa: F401  It turns off Blosc's own threads.
from numcodecs import CRC32C, Blosc

BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 5, "shuffle": "bitshuffle", "blocksize": 0}
_ABSENT = 2**64 - 1


def encode_shard(values: np.ndarray, shard: Sequence[int], chunk: Sequence[int], data_type: str) -> bytes:
    """`values` fall short of the shape `shard` at an array's ends; a chunk that they only enter is padded."""
    blosc, dtype = Blosc(**BLOSC | {"shuffle": Blosc.BITSHUFFLE}), np.dtype(data_type).newbyteorder("<")
    grid = tuple(whole // size for whole, size in zip(shard, chunk, strict=True))
    index, parts, offset = np.full((*grid, 2), _ABSENT, "<u8"), [], 0
    for at in np.ndindex(grid):
        piece = np.asarray(values)[
            tuple(slice(i * size, (i + 1) * size) for i, size in zip(at, chunk, strict=True))
        ]
        if not piece.size:
            continue
        if piece.shape != tuple(chunk):
            piece = np.pad(piece, [(0, size - n) for size, n in zip(chunk, piece.shape, strict=True)])
        parts.append(blosc.encode(np.ascontiguousarray(piece, dtype)))
        index[at] = offset, len(parts[-1])
        offset += len(parts[-1])
    return b"".join([*parts, CRC32C(location="end").encode(index)])
