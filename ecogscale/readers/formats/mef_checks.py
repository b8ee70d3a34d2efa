"""Checking a MEF3 session before its C library sees it: that trusts every file, and crashes on a bad one."""

import os
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError
from ecogscale.files.text import check_file
from ecogscale.kernels.koopman import koopman
from ecogscale.readers.formats.signal_file import check_channel_count

_HEADER_BYTES, _METADATA_BYTES, _BLOCK_HEADER_BYTES = 1024, 16384, 304
_CHECKSUM_BYTES, _NO_CHECKSUM = 4, 0
_MOST_PATH_BYTES = 1023
_MACOS_COMPANION = "._"
# Checksums of the header and of the body, the kind of file, and its number of entries.
_HEADER = struct.Struct("<II4s20xq")
_PASSWORD_FIELDS = slice(868, 900)
# The rate, and the segment's first sample, samples, blocks and most samples in a block.
_METADATA = struct.Struct("<8720xd184xqqq8xI")
_RECORD_HEADER = struct.Struct("<I4s4xI8x")  # its checksum, its kind, and the size of its body
_RECORD_KINDS = (b"Note", b"EDFA", b"LNTP", b"Seiz", b"CSti", b"ESti", b"SyLg", b"Curs", b"Epoc")
_RECORD_INDEX_BYTES, _VIDEO_INDEX_BYTES = 24, 64
_BLOCK_HEADER = struct.Struct("<I28xII")  # its checksum, samples and size
_INDEX = np.dtype(
    {
        "names": ["offset", "first", "samples", "size"],
        "formats": ["<i8", "<i8", "<u4", "<u4"],
        "offsets": [0, 16, 24, 28],
        "itemsize": 56,
    }
)
# The library opens every file whose name ends so, to look for a password.
_ENDINGS = ("mefd", "segd", "rdat", "ridx", "vidd", "vmet", "vidx", "timd", "tmet", "tdat", "tidx")


@dataclass(frozen=True, eq=False)
class Segment:
    data: Path
    first: int  # its first sample, in the channel
    length: int
    blocks: np.ndarray  # of _INDEX


def check_session(path: Path) -> dict[str, list[Segment]]:
    """Each channel's segments. Their samples are checked as they are read, by `check_blocks`."""
    try:
        channels = _folders(path, ".timd")
        if not channels:
            raise _fault(path, "holds no channel, which is a folder whose name ends in .timd")
        check_channel_count(path, len(channels))
        _check_all_open(path)
        _check_records(path)
        for video in _folders(path, ".vidd"):
            for folder in _segment_folders(video):
                _read_metadata(_member(folder, ".vmet"))
                _read_entries(_member(folder, ".vidx"), _VIDEO_INDEX_BYTES)
        return {channel.stem: _check_channel(channel) for channel in channels}
    except OSError as error:
        raise _fault(Path(error.filename or path), f"cannot be read ({error.strerror})") from error


def check_blocks(segments: list[Segment], start: int, stop: int) -> None:
    """Check the blocks that the library decodes for these samples, which include a neighbour on each side."""
    for segment in segments:
        firsts = segment.first + segment.blocks["first"]
        wanted = segment.blocks[(firsts <= stop + 1) & (firsts + segment.blocks["samples"] >= start - 1)]
        if not len(wanted):
            continue
        try:
            with segment.data.open("rb") as file:
                for offset, _, samples, size in wanted.tolist():
                    file.seek(offset)
                    if not _is_block(file.read(size), samples, size):
                        raise _fault(segment.data, f"is damaged or cut short in its block at byte {offset:,}")
        except OSError as error:
            raise _fault(segment.data, f"cannot be read ({error.strerror})") from error


def _is_block(block: bytes, samples: int, size: int) -> bool:
    if len(block) < size:
        return False
    return _BLOCK_HEADER.unpack_from(block) == (koopman(block[_CHECKSUM_BYTES:]), samples, size)


def _fault(path: Path, cause: str) -> InputError:
    return InputError(f"{path} {cause}. Copy the MEF3 session again, or export it again.")


def _folders(parent: Path, suffix: str) -> list[Path]:
    names = (name for name in os.listdir(parent) if not name.startswith(_MACOS_COMPANION))
    found = sorted(parent / name for name in names if name.endswith(suffix))
    for folder in found:
        check_file(folder)
        if not folder.is_dir():
            raise InputError(f"{folder} is named as a folder of MEF3, but is a file. Remove or replace it.")
    return found


def _member(folder: Path, suffix: str) -> Path:
    return folder / f"{folder.stem}{suffix}"


def _segment_folders(channel: Path) -> list[Path]:
    folders = _folders(channel, ".segd")
    if not folders:
        raise _fault(channel, "holds no segment, which is a folder whose name ends in .segd")
    for folder in (channel, *folders):
        _check_records(folder)
    return folders


def _check_all_open(session: Path) -> None:
    for folder, _, names in os.walk(session):
        for name in names:
            if name.endswith(_ENDINGS):
                _read(Path(folder, name), _HEADER_BYTES)


def _read(path: Path, most: int = -1) -> bytes:
    if len(os.fsencode(path)) > _MOST_PATH_BYTES:
        raise InputError(f"{path} is too long a path for MEF3's library. Move the session to a shorter one.")
    if not os.path.lexists(path):
        raise _fault(path, "is missing")
    check_file(path)
    if not path.is_file():
        raise _fault(path, "is not a file")
    with path.open("rb") as file:
        content = file.read(most)
    if len(content) < _HEADER_BYTES:
        raise _fault(path, "is cut short")
    return content


def _check_header(path: Path, content: bytes) -> tuple[int, int]:
    """Gives the body's checksum, and its number of entries."""
    checksum, body_checksum, kind, entries = _HEADER.unpack_from(content)
    if f".{kind.decode('latin-1')}" != path.suffix or not _agrees(
        checksum, content[_CHECKSUM_BYTES:_HEADER_BYTES]
    ):
        raise _fault(path, "is damaged in its header")
    if any(content[_PASSWORD_FIELDS]):
        raise InputError(f"{path} is encrypted. Export the session without a password.")
    return body_checksum, entries


def _agrees(checksum: int, content: bytes) -> bool:
    return checksum in (_NO_CHECKSUM, koopman(content))


def _read_metadata(path: Path) -> bytes:
    content = _read(path)
    checksum, _ = _check_header(path, content)
    if len(content) < _METADATA_BYTES:
        raise _fault(path, "is cut short")
    if not _agrees(checksum, content[_HEADER_BYTES:_METADATA_BYTES]):
        raise _fault(path, "is damaged: its checksum does not match")
    return content


def _read_entries(path: Path, entry_bytes: int) -> bytes:
    content = _read(path)
    checksum, entries = _check_header(path, content)
    body = content[_HEADER_BYTES : _HEADER_BYTES + entries * entry_bytes]
    if len(body) < entries * entry_bytes:
        raise _fault(path, "is cut short")
    if entries < 0 or not _agrees(checksum, body):
        raise _fault(path, "is damaged: its checksum does not match")
    return body


def _check_records(folder: Path) -> None:
    """Records are not used, but the library reads them wherever it finds their index."""
    index, data = _member(folder, ".ridx"), _member(folder, ".rdat")
    if not os.path.lexists(index):
        return
    indexed = len(_read_entries(index, _RECORD_INDEX_BYTES)) // _RECORD_INDEX_BYTES
    content, start = _read(data), _HEADER_BYTES
    _, entries = _check_header(data, content)
    for _ in range(max(indexed, entries)):
        if start + _RECORD_HEADER.size > len(content):
            raise _fault(data, "is cut short")
        checksum, kind, size = _RECORD_HEADER.unpack_from(content, start)
        stop = start + _RECORD_HEADER.size + size
        if stop > len(content) or not _agrees(checksum, content[start + _CHECKSUM_BYTES : stop]):
            raise _fault(data, f"is damaged or cut short in its record at byte {start:,}")
        if kind not in _RECORD_KINDS:
            raise InputError(
                f"{data} is damaged, or holds a kind of record that pymef cannot read ({kind!r}). Records are "
                f"not used: move that file and {index.name} out of the session."
            )
        start = stop


def _check_channel(channel: Path) -> list[Segment]:
    segments, expected = [], 0
    for folder in _segment_folders(channel):
        segment = _check_segment(folder)
        if segment.first != expected:
            raise _fault(
                folder,
                f"begins at sample {segment.first:,} and not {expected:,}, so a segment is missing or misplaced",
            )
        segments.append(segment)
        expected += segment.length
    return segments


def _check_segment(folder: Path) -> Segment:
    metadata, index, data = (_member(folder, suffix) for suffix in (".tmet", ".tidx", ".tdat"))
    rate, first, length, count, longest = _METADATA.unpack_from(_read_metadata(metadata))
    if not 0 < rate < np.inf:
        raise _fault(metadata, f"claims a rate of {rate:g} Hz")
    blocks = np.frombuffer(_read_entries(index, _INDEX.itemsize), _INDEX)
    _check_header(data, _read(data, _HEADER_BYTES))
    if not len(blocks):
        raise _fault(index, "lists no samples")
    samples, sizes = blocks["samples"].astype(np.int64), blocks["size"].astype(np.int64)
    if (count, length) != (len(blocks), samples.sum()) or samples.max() > longest:
        raise _fault(index, f"does not list the samples that {metadata.name} describes")
    ends = _HEADER_BYTES + np.cumsum(sizes)
    is_in_order = np.array_equal(blocks["offset"], ends - sizes)
    is_in_order &= np.array_equal(blocks["first"], np.cumsum(samples) - samples)
    if not is_in_order or sizes.min() < _BLOCK_HEADER_BYTES:
        raise _fault(index, "is damaged: its blocks do not follow one another")
    if data.stat().st_size < ends[-1]:
        raise _fault(data, "is cut short")
    return Segment(data, first, length, blocks)
