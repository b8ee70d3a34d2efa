"""Parts of a file, whether it is local or remote."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError
from ecogscale.readers.remote.paths import RemotePath, as_remote
from ecogscale.readers.remote.requests import gone

REQUEST_BYTES = 1 << 23
_SKIPPED_BYTES = 1 << 20  # Fewer are fetched sooner than another request is answered.
_REQUESTS_AT_ONCE = 4

Piece = tuple[int, int]  # an offset and a size


def read_values(path: Path, dtype: str, count: int, offset: int) -> np.ndarray:
    if remote := as_remote(path):
        size = np.dtype(dtype).itemsize
        data = remote.read_range(int(offset), int(offset + count * size))
        values = np.frombuffer(data, dtype, len(data) // size).copy()
    else:
        try:
            values = np.fromfile(path, dtype, count, offset=offset)
        except (FileNotFoundError, NotADirectoryError) as error:
            raise gone(path) from error
    if len(values) < count:
        raise InputError(f"{path} became shorter while it was read. Ingest it again once it is whole.")
    return values


def read_pieces(path: Path, pieces: Iterable[Piece]) -> Iterator[bytes]:
    """The bytes of each, in rising order. Remote ones that lie close together share a request."""
    if remote := as_remote(path):
        yield from _remote_pieces(remote, pieces)
        return
    with path.open("rb", buffering=0) as file:
        for offset, size in pieces:
            file.seek(offset)
            yield file.read(size)


def _remote_pieces(path: RemotePath, pieces: Iterable[Piece]) -> Iterator[bytes]:
    def fetch(group: list[Piece]) -> list[bytes]:
        first = group[0][0]
        data = path.read_range(int(first), int(sum(group[-1])))
        return [data[offset - first : offset - first + size] for offset, size in group]

    groups = _grouped(pieces)
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        while batch := list(islice(groups, _REQUESTS_AT_ONCE)):
            for fetched in threads.map(fetch, batch):
                yield from fetched


def _grouped(pieces: Iterable[Piece]) -> Iterator[list[Piece]]:
    group: list[Piece] = []
    for offset, size in pieces:
        if group and (
            offset - sum(group[-1]) > _SKIPPED_BYTES or offset + size - group[0][0] > REQUEST_BYTES
        ):
            yield group
            group = []
        group.append((offset, size))
    if group:
        yield group
