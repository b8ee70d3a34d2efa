"""HDF5 files, and supereeg's brain objects among them. They are read as plain arrays: nothing is ever unpickled."""

from __future__ import annotations

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ecogscale.errors import EcogscaleError, InputError, import_extra
from ecogscale.files.cells import MOST_ROWS
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.readers.remote.paths import as_remote
from ecogscale.readers.remote.requests import gone
from ecogscale.schema import COMMON_SPACE, XYZ
from ecogscale.tasks import spans

if TYPE_CHECKING:
    from h5py import Dataset, File

PIECE = 1 << 20  # values of a long vector at a time
_MOST_BYTES = 1 << 27  # of an array that is read whole
_remote_reading = threading.RLock()


@contextmanager
def _source(path: Path) -> Iterator[object]:
    """What h5py opens. It holds its lock while fsspec's thread fetches, so that thread must collect no h5py object."""
    if (remote := as_remote(path)) is None:
        yield path
        return
    with remote.stream() as stream, _remote_reading:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield stream
        finally:
            if was_collecting:
                gc.enable()


@cache
def _register_filters(hdf5plugin: ModuleType) -> None:
    """Once netCDF4 has been imported, HDF5 finds that package's filters first, which work only with its own HDF5."""
    hdf5plugin.register(force=True)


@contextmanager
def open_hdf5(path: Path) -> Iterator[File]:
    h5py = import_extra("h5py", "formats", f"Reading {path}")
    _register_filters(import_extra("hdf5plugin", "formats", f"Reading {path}"))
    try:
        with _source(path) as source, h5py.File(source, "r") as file:
            yield file
    except EcogscaleError:
        raise
    except FileNotFoundError as error:
        raise gone(path) from error
    except (
        OSError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path} is damaged, or is not what its name says ({error}). Copy or export it again."
        ) from error


@dataclass(frozen=True, eq=False)
class Hdf5Signal:
    path: Path
    name: str  # of a (time, channel) array
    shape: tuple[int, int]
    gain: np.ndarray
    offset: float = 0.0

    def read(self, start: int, stop: int) -> np.ndarray:
        with open_hdf5(self.path) as file:
            values = file[self.name][start:stop].reshape(stop - start, -1)
        return np.ascontiguousarray((values * self.gain + self.offset).T, dtype=np.float32)


def signal_shape(path: Path, file: File, data: Dataset) -> tuple[int, int]:
    n = data.shape[1] if data.ndim == 2 else 1
    check_channel_count(path, n)
    if data.external or data.is_virtual or data.file.filename != file.filename:
        raise InputError(f"{path} keeps its signal in other files. Export it as one file.")
    if data.dtype.kind not in "iuf":
        raise InputError(f"{path} holds a signal that is not made of real numbers. Export it again.")
    # A hole in an HDF5 array reads as zeros, so a small file can promise any size.
    if data.ndim > 2 or not data.size or data.id.get_storage_size() < data.size / 1e4:
        raise InputError(
            f"{path} promises a signal of shape {data.shape}, but does not hold it. Export it again."
        )
    return n, data.shape[0]


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def vector_of(vector: Dataset, length: int) -> Dataset:
    """An array that must have one value for each channel or sample."""
    if vector.shape != (length,):
        raise ValueError(f"{vector.name} has the shape {vector.shape}, and should have {length} values")
    return vector


def whole(array: Dataset) -> np.ndarray:
    if array.size > MOST_ROWS or array.nbytes > _MOST_BYTES:
        raise ValueError(f"{array.name} claims {array.size} values, and at most {MOST_ROWS} are read")
    return array[()]


def _steps(vector: Dataset) -> Iterator[tuple[int, np.ndarray]]:
    """Differences between neighbours, in pieces, each with the index of its first later value."""
    return (
        (span.start + 1, np.diff(vector[span.start : span.stop + 1]))
        for span in spans(len(vector) - 1, PIECE)
    )


def jumps(vector: Dataset, usual: float) -> list[int]:
    """Where a vector steps by more than half as much again as usual, or by less than half."""
    found: list[int] = []
    for at, steps in _steps(vector):
        found += (at + np.flatnonzero(~(np.abs(steps - usual) <= usual / 2))).tolist()
        if len(found) > MOST_ROWS:
            raise ValueError(f"{vector.name} is irregular")
    return found


def read_brain_object(path: Path) -> SignalFile:
    with open_hdf5(path) as file:
        data, places = (
            file[name].get("block0_values") if hasattr(file[name], "get") else file[name]
            for name in ("data", "locs")
        )
        shape = signal_shape(path, file, data)
        stated = file["sample_rate"] if "sample_rate" in file else file.attrs["sample_rate"]
        listed = stated.attrs if hasattr(stated, "get") else None
        rates = (
            {float(listed[key]) for key in listed if key[1:].isdecimal()}
            if listed
            else set(np.ravel(whole(stated) if hasattr(stated, "attrs") else stated).astype(float).tolist())
        )
        if len(rates) != 1 or places.shape != (shape[0], 3):
            raise InputError(
                f"{path} must have one sampling rate and a position a channel; its rates are {sorted(rates)}."
            )
        labels = [f"E{i + 1}" for i in range(shape[0])]
        out = SignalFile(
            labels, ["uV"] * shape[0], rates.pop(), Hdf5Signal(path, data.name, shape, np.ones(1))
        )
        out.contacts, out.space = (
            pd.DataFrame(places[:].astype(float), columns=XYZ).assign(name=labels),
            COMMON_SPACE,
        )
        sessions = file.get("sessions/values")
        if sessions is not None and sessions.dtype.kind in "iuf":
            out.breaks = jumps(vector_of(sessions, shape[1]), 0)
    out.notes.append("a brain object has no unit; microvolts were assumed (--units states another)")
    return out
