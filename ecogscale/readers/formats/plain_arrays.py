"""Arrays that say little of themselves: which axis is time, what the channels are called, and the rate."""

import tempfile
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.store.signal import Signal

_UNPACKED_RECORDINGS = 4  # that one process keeps
_unpacking = threading.Lock()


@dataclass(frozen=True)
class Stated:
    """What the user says of a file that may not say it itself."""

    sfreq: float | None = None
    series: str | None = None
    names: tuple[str, ...] = ()  # of the channel table, or else of the electrode table


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, int]  # channels and samples
    time_first: bool

    @classmethod
    def of(cls, path: Path, shape: Sequence[int], dtype: np.dtype) -> "Layout":
        """The longer axis is time."""
        axes = [length for length in shape if length != 1]
        if dtype.kind not in "iuf" or not 1 <= len(axes) <= 2 or 0 in axes:
            raise InputError(
                f"{path} holds {dtype} of shape {tuple(shape)}. Save real numbers of channels by samples."
            )
        if len(axes) == 2 and axes[0] == axes[1]:
            raise InputError(
                f"{path} holds a square array, so its time axis cannot be told. Export more of it."
            )
        channels = min(axes) if len(axes) == 2 else 1
        check_channel_count(path, channels)
        return cls((channels, max(axes)), axes[0] > axes[-1])

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """A view as (channel, time)."""
        values = np.atleast_2d(values.squeeze())
        return values.T if self.time_first else values


@dataclass(frozen=True)
class Unpacked:
    """Parts that can only be loaded whole. Each process does so once, into a temporary file that has no name."""

    shape: tuple[int, int]
    parts: Callable[[], Iterable[tuple[slice, slice, np.ndarray]]] = field(
        compare=False
    )  # each with its place
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def read(self, start: int, stop: int) -> np.ndarray:
        with _unpacking:
            values = _unpacked(self)
        return np.array(values[:, start:stop])


@lru_cache(_UNPACKED_RECORDINGS)
def _unpacked(signal: Unpacked) -> np.ndarray:
    with tempfile.TemporaryFile() as file:
        for _ in range(signal.shape[0]):  # A full disk is then an error here, and no crash later.
            file.write(bytes(4 * signal.shape[1]))
        file.flush()
        values = np.memmap(file, np.float32, "r+", shape=signal.shape)
    for channels, samples, part in signal.parts():
        values[channels, samples] = part
    return values


def described(
    path: Path,
    signal: Signal,
    stated: Stated,
    *,
    sfreq: float | None = None,
    unit: str = "",
    labels: Sequence[str] | None = None,
) -> SignalFile:
    """A file of which these facts are known. What the user states outranks them."""
    count, notes = signal.shape[0], []
    if stated.sfreq and sfreq and not np.isclose(stated.sfreq, sfreq):
        notes.append(
            f"the file gives a rate of {sfreq:g} Hz; the {stated.sfreq:g} Hz that you stated was used"
        )
    if not (rate := stated.sfreq or sfreq):
        raise InputError(f"{path} does not give its sampling rate. State it with --sfreq.")
    if not 0 < rate < 1e6:
        raise InputError(f"{path} claims a rate of {rate:g} Hz. State the true one with --sfreq.")
    if labels is None:
        labels = [str(number + 1) for number in range(count)]
        is_numbered = all(name.isdigit() and int(name) <= count for name in stated.names)
        if len(stated.names) == count and not is_numbered:
            labels = stated.names
            notes.append(f"the file does not name its {count} channels; they were taken in the table's order")
        elif not is_numbered:
            raise InputError(
                f"{path} has {count} channels without names, and the table has {len(stated.names)} rows. Give the "
                "table a row for each channel in order, or name its rows by the channels' numbers from 1."
            )
    return SignalFile(list(labels), [unit] * count, float(rate), signal, notes=notes)


@dataclass(frozen=True)
class _NumpySignal:
    path: Path
    layout: Layout

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.array(self.layout.arranged(_mapped(self.path))[:, start:stop], np.float32, order="C")


def _mapped(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(
            path, "r"
        )  # This refuses pickled objects, and a file that is too short.
    except Exception as error:  # The header is a Python literal, and so can fail in many ways.
        raise InputError(
            f"{path} is not a whole array of numbers ({error}). Save it again with numpy.save."
        ) from error


def read_numpy(path: Path, stated: Stated) -> SignalFile:
    values = _mapped(path)
    return described(path, _NumpySignal(path, Layout.of(path, values.shape, values.dtype)), stated)
