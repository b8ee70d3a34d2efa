"""A recording whose samples stay in their source. The cohort keeps how to read them, and a checksum of every chunk."""

import json
from dataclasses import dataclass
from functools import lru_cache
from pkgutil import resolve_name

import numpy as np
from numcodecs import CRC32C

from ecogscale.errors import InputError
from ecogscale.schema import Attrs
from ecogscale.store.arrays import StoredArray
from ecogscale.store.location import Location
from ecogscale.store.signal import Signal
from ecogscale.tasks import spans

CHECKSUMS, SOURCE = "checksums", "source"  # a recording's array and attribute, which stand in for its signal
_READER = "ecogscale.readers.recipes:signal_from"  # by name, as the readers lie above the store
CHANGED = "its samples have changed since it was ingested"
_MOST_OPEN = 16


@dataclass(frozen=True)
class LinkedSignal:
    array: StoredArray  # the checksums, whose identity is the signal's
    source: Attrs  # the ``file``, the ``recipe`` by which it is read, its ``shape``, and the samples in a ``chunk``

    @property
    def shape(self) -> tuple[int, int]:
        return self.source["shape"][0], self.source["shape"][1]

    def read(self, start: int, stop: int) -> np.ndarray:
        if stop <= start:
            return np.empty((self.shape[0], 0), np.float32)
        chunk = self.source["chunk"]
        first, last = start // chunk, -(-stop // chunk)
        expected = _checksums(self.array.place, json.dumps(self.array.metadata))[first:last]
        try:
            block = _opened(json.dumps(self.source["recipe"])).read(
                first * chunk, min(last * chunk, self.shape[1])
            )
        except (
            InputError,
            FileNotFoundError,
            NotADirectoryError,
            IsADirectoryError,
            PermissionError,
        ) as error:
            raise self._unusable(f"it is gone or cannot be read ({error})") from error
        if not np.array_equal(checksums_of(block, chunk), expected):
            block = with_plain_gaps(block)
            if not np.array_equal(checksums_of(block, chunk), expected):
                raise self._unusable(CHANGED)
        return np.ascontiguousarray(block[:, start - first * chunk : stop - first * chunk])

    def _unusable(self, why: str) -> InputError:
        return InputError(
            f"{self.array.place.parent} holds no copy, and reads {self.source['file']}, but {why}. Restore that "
            "file, or ingest it again from where it now is (with --overwrite, if that finds no change)."
        )


def with_plain_gaps(block: np.ndarray) -> np.ndarray:
    """As it is stored: whatever is not finite is NaN, and always with the same bits."""
    return np.where(np.isfinite(block), block, np.float32(np.nan))


def checksums_of(block: np.ndarray, chunk: int) -> np.ndarray:
    pieces = (np.ascontiguousarray(block[:, span], "<f4") for span in spans(block.shape[1], chunk))
    return np.array([CRC32C.checksum(piece.reshape(-1).view(np.uint8)) for piece in pieces], np.uint32)


@lru_cache(_MOST_OPEN)
def _opened(recipe: str) -> Signal:
    return resolve_name(_READER)(json.loads(recipe))


@lru_cache(_MOST_OPEN)
def _checksums(place: Location, metadata: str) -> np.ndarray:
    return StoredArray(place, json.loads(metadata)).read()
