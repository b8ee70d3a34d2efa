"""What the vendors' formats share: samples in packets, stamped by the same clock as the events."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

from ecogscale.errors import EcogscaleError, InputError, import_extra
from ecogscale.readers.formats.signal_file import SignalFile

Event = tuple[float, float, str]  # its stamp and its duration, in seconds, and its text
EXTRA = "vendors"
CUT_SHORT = "the file is cut short, and was read as far as it goes"
_JITTER_SECONDS = 2.5e-4
_JITTER_SAMPLES = 0.75
_RESET_SECONDS = 0.1


def neo_module(name: str, path: Path) -> ModuleType:
    import_extra("neo", EXTRA, f"Reading {path}")
    return import_extra(f"neo.rawio.{name}", EXTRA, f"Reading {path}")


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Borrowed parsers meet a damaged header with whatever error comes first."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except EcogscaleError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind} ({error}). Copy it again, or export it as EDF+."
        ) from error


def records(path: Path, dtype: np.dtype, offset: int, count: int) -> np.ndarray:
    """Exactly `count` records, which are checked against the file's size before any memory is taken."""
    if min(offset, count) < 0 or offset + count * dtype.itemsize > path.stat().st_size:
        raise InputError(
            f"{path} is damaged or cut short: it ends before byte {offset + count * dtype.itemsize:,}. Copy it again."
        )
    return np.fromfile(path, dtype, count, offset=offset)


def mapped(path: Path, dtype: np.dtype, offset: int) -> np.ndarray:
    """All the whole records from `offset` on, left on disk."""
    count = (path.stat().st_size - offset) // dtype.itemsize
    return np.memmap(path, dtype, "r", offset, (count,)) if count > 0 else np.empty(0, dtype)


def field_text(raw: bytes) -> str:
    """A field of fixed width may hold remnants after its end."""
    return raw.partition(b"\0")[0].decode("latin-1").strip()


@dataclass(frozen=True, eq=False)
class Frames:
    """Stretches of a file in which each frame holds one value of every channel, in its field ``values``."""

    path: Path
    frame: np.dtype
    offsets: np.ndarray  # of each stretch, in bytes
    firsts: np.ndarray  # each stretch's first sample, and the length last
    gains: np.ndarray
    zeros: np.ndarray  # the stored value that means no voltage

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.gains), int(self.firsts[-1])

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((self.shape[0], stop - start), np.float32)
        lows, highs = np.maximum(self.firsts[:-1], start), np.minimum(self.firsts[1:], stop)
        for i in np.flatnonzero(highs > lows):
            offset = int(self.offsets[i] + (lows[i] - self.firsts[i]) * self.frame.itemsize)
            values = records(self.path, self.frame, offset, int(highs[i] - lows[i]))["values"].T
            # Four-byte counts lose their last digits in float32, unless the zero goes first.
            exact = np.result_type(values.dtype, np.float32)
            out[:, lows[i] - start : highs[i] - start] = values - self.zeros.astype(exact)[:, None]
        out *= self.gains.astype(np.float32)[:, None]
        return out


def jitter(sfreq: float) -> float:
    """By how many seconds a stamp may be off before that counts as a pause."""
    return max(_JITTER_SAMPLES / sfreq, _JITTER_SECONDS)


@dataclass(frozen=True, eq=False)
class Clock:
    """When each packet begins, in seconds, and how many samples it holds."""

    stamps: np.ndarray
    counts: np.ndarray
    sfreq: float

    @property
    def pauses(self) -> np.ndarray:
        """The samples missing before each packet; negative where it overlaps the one before."""
        late = np.diff(self.stamps) - self.counts[:-1] / self.sfreq
        return np.r_[0, np.where(np.abs(late) > jitter(self.sfreq), np.rint(late * self.sfreq), 0)]

    @property
    def resets(self) -> np.ndarray:
        """The packets before which the clock was set back. A slight overlap is only a break."""
        backwards = np.diff(self.stamps, prepend=-np.inf) <= 0
        return np.flatnonzero(backwards | (self.pauses < -_RESET_SECONDS * self.sfreq))

    @property
    def last_reset(self) -> int:
        """The first packet since the clock was last set back."""
        return int(self.resets.max(initial=0))

    def place(self, path: Path, file: SignalFile, events: Iterable[Event]) -> SignalFile:
        """Put the packets, which `file` holds end to end, at their times, and the events among them.

        An event is timed from its own packet, so that a clock that drifts does not move it off its sample.
        Where the clock was set back, the events are those since the last time.
        """
        if not self.counts.sum():
            raise InputError(f"{path} holds no samples. Copy it again, or choose another recording.")
        pauses, firsts = self.pauses, np.cumsum(self.counts) - self.counts
        onsets = (firsts + np.cumsum(np.maximum(pauses, 0))) / self.sfreq
        runs = np.r_[0, np.flatnonzero(pauses > 0)]
        file.spread(path, firsts[runs].tolist(), onsets[runs])
        onsets = file.placed(firsts) / self.sfreq
        file.breaks = np.rint(onsets[pauses < 0] * self.sfreq).astype(int).tolist()
        if len(runs) > 1 and file.stamps is None:
            lost = pauses[runs].sum() / self.sfreq
            file.notes.append(
                f"pauses in the recording are kept as gaps: {len(runs) - 1}, of {lost:.6g} s in all"
            )
        table = pd.DataFrame(list(events), columns=["onset", "duration", "trial_type"])
        if len(table):
            stamps, onsets = self.stamps[self.last_reset :], onsets[self.last_reset :]
            packet = np.maximum(np.searchsorted(stamps, table["onset"], "right") - 1, 0)
            file.annotations = table.assign(onset=table["onset"] - stamps[packet] + onsets[packet])
        return file
