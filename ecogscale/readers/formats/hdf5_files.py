"""NWB, and supereeg's brain objects. Both are HDF5, read as plain arrays: nothing is ever unpickled."""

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

from ecogscale.anatomy.marks import is_marked_bad
from ecogscale.errors import EcogscaleError, InputError, import_extra, listing, suggestion
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.readers.remote.paths import as_remote
from ecogscale.readers.remote.requests import gone
from ecogscale.readers.tables.cells import MOST_ROWS
from ecogscale.readers.timing.gaps import Spread
from ecogscale.schema import COMMON_SPACE, XYZ
from ecogscale.store.signal import Signal
from ecogscale.tasks import spans

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

_PIECE = 1 << 20  # values of a long vector at a time
_NAME_COLUMNS = ("label", "channel_name", "name")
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


def _shape(path: Path, file: File, data: Dataset) -> tuple[int, int]:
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


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _vector(vector: Dataset, length: int) -> Dataset:
    """An array that must have one value for each channel or sample."""
    if vector.shape != (length,):
        raise ValueError(f"{vector.name} has the shape {vector.shape}, and should have {length} values")
    return vector


def _whole(array: Dataset) -> np.ndarray:
    if array.size > MOST_ROWS or array.nbytes > _MOST_BYTES:
        raise ValueError(f"{array.name} claims {array.size} values, and at most {MOST_ROWS} are read")
    return array[()]


def _lists(table: Group, name: str) -> list[np.ndarray]:
    """A column that has a list in each row."""
    ends = _whole(_vector(table[f"{name}_index"], len(table["id"]))).astype(np.int64)
    if (np.diff(ends) < 0).any():
        raise ValueError(f"the index of {table.name}/{name} runs backwards")
    return np.split(_whole(table[name]), ends)[:-1]


def _columns(table: Group) -> pd.DataFrame:
    """The plain columns of an NWB table, and its tags."""
    columns: dict[str, np.ndarray | list[str]] = {}
    for name, column in table.items():
        if name == "tags" and "tags_index" in table:
            columns[name] = [",".join(map(_text, tags)) for tags in _lists(table, name)]
        elif (
            getattr(column, "shape", None) == table["id"].shape
            and f"{name}_index" not in table
            and not (name.endswith("_index") and name.removesuffix("_index") in table)
        ):
            values = _whole(column)
            if values.dtype.kind in "biuf":
                columns[name] = values
            elif all(isinstance(value, bytes | str) for value in values):
                columns[name] = [_text(value) for value in values]
    return pd.DataFrame(columns)


def _steps(vector: Dataset) -> Iterator[tuple[int, np.ndarray]]:
    """Differences between neighbours, in pieces, each with the index of its first later value."""
    return (
        (span.start + 1, np.diff(vector[span.start : span.stop + 1]))
        for span in spans(len(vector) - 1, _PIECE)
    )


def _jumps(vector: Dataset, usual: float) -> list[int]:
    """Where a vector steps by more than half as much again as usual, or by less than half."""
    found: list[int] = []
    for at, steps in _steps(vector):
        found += (at + np.flatnonzero(~(np.abs(steps - usual) <= usual / 2))).tolist()
        if len(found) > MOST_ROWS:
            raise ValueError(f"{vector.name} is irregular")
    return found


def _series(path: Path, file: File, wanted: str | None, notes: list[str]) -> Group:
    """The series whose path ends as `wanted` does; by default the largest that was acquired."""
    found: list[Group] = []
    file.visititems(
        lambda _, node: (
            found.append(node) if _text(node.attrs.get("neurodata_type")) == "ElectricalSeries" else None
        )
    )
    if not found:
        raise InputError(f"{path} holds no ElectricalSeries.")
    names = [node.name for node in found]
    if wanted is None:
        series = max(found, key=lambda node: (node.name.startswith("/acquisition"), node["data"].size))
        if len(found) > 1:
            notes.append(
                f"of its {len(found)} electrical series, the largest acquired one was read: {series.name} "
                f"(--series chooses among {listing(names)})"
            )
        return series
    chosen = [node for node in found if node.name.endswith("/" + wanted.strip("/"))]
    if len(chosen) != 1:
        hint = suggestion(wanted, [name.rpartition("/")[2] for name in names]) if not chosen else ""
        raise InputError(
            f"{path} has {len(chosen) or 'no'} electrical series named {wanted!r}. Give --series one of "
            f"{listing(names, 30)}.{hint}"
        )
    return chosen[0]


def _electrodes(file: File, series: Group, count: int) -> pd.DataFrame:
    """The series' rows of the electrode table. A contact without a name is numbered in its whole group."""
    table = _columns(file[series["electrodes"].attrs["table"]])
    named = next((column for column in _NAME_COLUMNS if column in table), None)
    if named is None:
        table["name"] = table["group_name"] + (table.groupby("group_name").cumcount() + 1).astype("str")
    names = table[named or "name"]
    rows = _whole(series["electrodes"])
    if rows.shape != (count,) or rows.min() < 0:
        raise ValueError(
            f"its signal of shape {series['data'].shape} is not time by its {len(rows)} electrodes"
        )
    return table.assign(name=names.astype("str").fillna("")).iloc[rows].reset_index(drop=True)


def _intervals(file: File, series: Group, began: float) -> pd.DataFrame | None:
    """Every table of intervals as events. Invalid times that name other series alone are left out."""
    tables = []
    for name, node in file.get("intervals", {}).items():
        table = _columns(node)
        if name == "invalid_times":
            table["trial_type"] = name
            if "timeseries_index" in node:
                named = [[file[row["timeseries"]] for row in rows] for rows in _lists(node, "timeseries")]
                table = table.loc[[not own or series in own for own in named]]
        kind = table["trial_type"].astype("str") if "trial_type" in table else name
        start, stop = (table[column].astype(float) for column in ("start_time", "stop_time"))
        table = table.assign(onset=start - began, duration=stop - start, trial_type=kind)
        tables.append(table[np.isfinite(table["onset"])].drop(columns=["id", "start_time", "stop_time"]))
    return pd.concat(tables, ignore_index=True) if tables else None


def read_nwb(path: Path, wanted: str | None = None) -> SignalFile:
    with open_hdf5(path) as file:
        notes: list[str] = []
        series = _series(path, file, wanted, notes)
        data, shape = series["data"], _shape(path, file, series["data"])
        gain = float(data.attrs.get("conversion", 1.0)) * (
            _vector(series["channel_conversion"], shape[0])[:].astype(float)
            if "channel_conversion" in series
            else np.ones(1)
        )
        signal: Signal = Hdf5Signal(path, data.name, shape, gain, float(data.attrs.get("offset", 0.0)))
        if "timestamps" in series:
            stamps = _vector(series["timestamps"], shape[1])
            began, usual = float(stamps[0]), float(np.median(np.diff(stamps[:_PIECE])))
            firsts = [0, *_jumps(stamps, usual)]
            bounds = list(zip(firsts, [*firsts[1:], shape[1]], strict=True))
            first, last = max(bounds, key=lambda run: run[1] - run[0])
            sfreq = (last - 1 - first) / float(stamps[last - 1] - stamps[first])
            signal = Spread.of(path, signal, firsts, stamps[firsts] - began, sfreq)
        else:
            began, sfreq = (
                float(_whole(series["starting_time"])),
                float(series["starting_time"].attrs["rate"]),
            )

        table = _electrodes(file, series, shape[0])
        out = SignalFile(
            table["name"].tolist(),
            [_text(data.attrs.get("unit", ""))] * shape[0],
            sfreq,
            signal,
            notes=notes,
        )
        out.contacts = (
            table.reindex(columns=[*XYZ, "location", "group_name"])
            .set_axis([*XYZ, "region", "group"], axis=1)
            .assign(name=out.labels)
        )
        out.bad = np.flatnonzero(is_marked_bad(table)).tolist()
        out.annotations = _intervals(file, series, began)
    return out


def read_brain_object(path: Path) -> SignalFile:
    with open_hdf5(path) as file:
        data, places = (
            file[name].get("block0_values") if hasattr(file[name], "get") else file[name]
            for name in ("data", "locs")
        )
        shape = _shape(path, file, data)
        stated = file["sample_rate"] if "sample_rate" in file else file.attrs["sample_rate"]
        listed = stated.attrs if hasattr(stated, "get") else None
        rates = (
            {float(listed[key]) for key in listed if key[1:].isdecimal()}
            if listed
            else set(np.ravel(_whole(stated) if hasattr(stated, "attrs") else stated).astype(float).tolist())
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
            out.breaks = _jumps(_vector(sessions, shape[1]), 0)
    out.notes.append("a brain object has no unit; microvolts were assumed (--units states another)")
    return out
