"""Samples written as text. One pass notes where the cells lie, so that any span can be read alone."""

import codecs
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError

_PIECE_BYTES = 1 << 16
_LONGEST_SKIPPED_LINE = 1 << 24


@dataclass(frozen=True, eq=False)
class Cells:
    """A text file as one sequence of cells, in pieces that each begin at a cell."""

    path: Path
    plain: bytes  # a translation to blanks, line feeds and decimal points
    offsets: np.ndarray  # of each piece in bytes, and the end
    firsts: np.ndarray  # the number of each piece's first cell, and the count of all

    def words(self, first: int, count: int) -> list[bytes]:
        low = np.searchsorted(self.firsts, first, "right") - 1
        high = min(int(np.searchsorted(self.firsts, first + count)), len(self.firsts) - 1)
        with self.path.open("rb") as file:
            file.seek(self.offsets[low])
            words = file.read(self.offsets[high] - self.offsets[low]).translate(self.plain).split()
        if len(words) != self.firsts[high] - self.firsts[low]:
            raise InputError(f"{self.path} changed while it was read. Ingest it again once it is whole.")
        return words[first - self.firsts[low] :][:count]

    def numbers(self, words: list[bytes]) -> np.ndarray:
        try:
            return np.fromiter(map(float, words), float, len(words))
        except ValueError as error:
            raise InputError(
                f"{self.path} holds a sample that is no number ({str(error)[:80]}). "
                "Check DecimalSymbol, SkipLines and SkipColumns in its header."
            ) from error


def index_cells(path: Path, skip_lines: int, separators: bytes, decimal: bytes) -> tuple[Cells, np.ndarray]:
    """The cells, and how many each line has that is not blank."""
    blanks = b"\t\v\f\x1a" + separators
    plain = bytes.maketrans(b"\r" + decimal + blanks, b"\n." + b" " * len(blanks))
    offsets, firsts, line_ends, rest = [_after_lines(path, skip_lines)], [0], [], b""
    with path.open("rb") as file:
        file.seek(offsets[0])
        while text := rest + (fresh := file.read(_PIECE_BYTES)).translate(plain):
            end = max(text.rfind(b" "), text.rfind(b"\n")) + 1 if fresh else len(text)
            piece, rest = np.frombuffer(text[:end], np.uint8), text[end:]
            if len(rest) > _PIECE_BYTES:
                raise InputError(f"{path} does not hold numbers as text. Check DataFormat in its header.")
            filled = (piece != ord(" ")) & (piece != ord("\n"))
            starts = np.flatnonzero(filled & ~np.r_[False, filled[:-1]])
            line_ends.append(
                firsts[-1] + np.unique(np.searchsorted(starts, np.flatnonzero(piece == ord("\n"))))
            )
            offsets.append(offsets[-1] + end)
            firsts.append(firsts[-1] + len(starts))
    counts = np.diff(np.concatenate([[0], *line_ends, firsts[-1:]]))
    return Cells(path, plain, np.array(offsets), np.array(firsts)), counts[counts > 0]


def _after_lines(path: Path, count: int) -> int:
    with path.open(encoding="latin-1", newline="") as file:
        if not count:
            return len(codecs.BOM_UTF8) if file.read(3).encode("latin-1") == codecs.BOM_UTF8 else 0
        offset = 0
        while count and (line := file.readline(_LONGEST_SKIPPED_LINE)):
            offset, count = offset + len(line), count - line.endswith(("\r", "\n"))
        return offset


@dataclass(frozen=True, eq=False)
class TextSignal:
    cells: Cells
    shape: tuple[int, int]
    gain: np.ndarray
    origins: np.ndarray  # the cell of each channel's first sample
    step: int  # cells from one of a channel's samples to the next

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((self.shape[0], stop - start), np.float32)
        stride = max(1, _PIECE_BYTES * 4 // self.step)  # A cell as an object takes many times its bytes.
        for low in range(start, stop, stride):
            count = min(stride, stop - low)
            lines = self.cells.words(low * self.step, count * self.step) if self.step > 1 else []
            for row, origin in enumerate(self.origins):
                words = lines[origin :: self.step] if lines else self.cells.words(origin + low, count)
                out[row, low - start :][:count] = self.cells.numbers(words) * self.gain[row]
        return out
