"""A remote file as a stream that can seek. Small reads, as of headers, share blocks that each process keeps."""

import io
from functools import lru_cache

from ecogscale.readers.remote.requests import Listed, Requests

_BLOCK_BYTES, _KEPT_BLOCKS = 1 << 19, 64


@lru_cache(_KEPT_BLOCKS)
def _block(file: Requests, listed: Listed, number: int) -> bytes:
    return file.read(number * _BLOCK_BYTES, (number + 1) * _BLOCK_BYTES, listed)


class RemoteStream(io.RawIOBase):
    def __init__(self, file: Requests, listed: Listed) -> None:
        self._file, self._listed, self._position = file, listed, 0

    def __repr__(self) -> str:
        return self._file.url

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = int(offset) + (0, self._position, self._listed.size)[whence]
        if position < 0:
            raise OSError(f"{self._file.url} has no byte {position}")
        self._position = position
        return position

    def _next(self, count: int) -> bytes:
        start, stop = self._position, min(self._position + count, self._listed.size)
        if stop <= start:
            return b""
        # Without a version, a kept block could outlast a change of the file.
        if stop - start > _BLOCK_BYTES or not self._listed.version:
            data = self._file.read(start, stop, self._listed)
        else:
            data = b"".join(
                _block(self._file, self._listed, n)[
                    max(0, start - n * _BLOCK_BYTES) : stop - n * _BLOCK_BYTES
                ]
                for n in range(start // _BLOCK_BYTES, (stop - 1) // _BLOCK_BYTES + 1)
            )
        self._position = stop
        return data

    def readall(self) -> bytes:
        return self._next(self._listed.size)

    def readinto(self, buffer: bytearray | memoryview) -> int:  # type: ignore[override]
        view = memoryview(buffer).cast("B")
        data = self._next(len(view))
        view[: len(data)] = data
        return len(data)
