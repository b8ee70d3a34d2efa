"""Neurodata Without Borders, read as plain HDF5."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from ecogscale.anatomy.marks import is_marked_bad
from ecogscale.errors import InputError, listing, suggestion
from ecogscale.readers.formats.hdf5_files import (
    PIECE,
    Hdf5Signal,
    as_text,
    jumps,
    open_hdf5,
    signal_shape,
    vector_of,
    whole,
)
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.readers.timing.stamps import Stamps
from ecogscale.schema import XYZ

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

Objects: TypeAlias = "list[tuple[str, Group]]"  # each with its type
_SERIES = "ElectricalSeries"
_DATA_FOLDERS = ("acquisition", "analysis", "events", "intervals", "processing", "stimulus", "units")
_UNREAD_PARTS = ("control", "sync")
_NAME_COLUMN = re.compile(r"(?i)(orig(inal)?_?)?((chan(nel)?|electrode|contact)_?)?(label|name)s?")
_EVENT_TYPES = ("trial_type", "annotation", "event_type", "label")
_TIME_COLUMN = re.compile(r"(?i)time|onset|offset|start|stop|end|(^|_)(on|off)$")
_SPAN_COLUMN = re.compile(r"(?i)reaction|(^|_)rt(_|$)|latency|duration|elapsed")
_KNOT = 256  # samples between the time stamps by which events are placed
_RATE_TOLERANCE = 0.02


def read_nwb(path: Path, wanted: str | None = None) -> SignalFile:
    with open_hdf5(path) as file:
        notes, objects = list[str](), _objects(file)
        series = _series(path, objects, wanted, notes)
        data, shape = series["data"], signal_shape(path, file, series["data"])
        gain = float(data.attrs.get("conversion", 1.0)) * (
            vector_of(series["channel_conversion"], shape[0])[:].astype(float)
            if "channel_conversion" in series
            else np.ones(1)
        )
        signal = Hdf5Signal(path, data.name, shape, gain, float(data.attrs.get("offset", 0.0)))
        table = _electrodes(file, series, shape[0], notes)
        units = [as_text(data.attrs.get("unit", ""))] * shape[0]
        out = SignalFile(table["name"].tolist(), units, np.nan, signal, notes=notes)
        if "timestamps" in series:
            began = _follow_stamps(path, out, vector_of(series["timestamps"], shape[1]))
        else:
            began, out.sfreq = (
                float(whole(series["starting_time"])),
                float(series["starting_time"].attrs["rate"]),
            )
        placing = {"location": "region", "group_name": "group"}
        out.contacts = table.reindex(columns=[*XYZ, *placing]).rename(columns=placing).assign(name=out.labels)
        out.columns = table.drop(columns=["id", "name", *XYZ, *placing], errors="ignore")
        out.bad = np.flatnonzero(is_marked_bad(table)).tolist()
        out.leave_out("parts of the series", [name for name in _UNREAD_PARTS if name in series])
        _add_events(out, file, objects, series, began)
    return out


def _objects(file: File) -> Objects:
    found: Objects = []

    def visit(_: str, node: Group) -> None:
        if hasattr(node, "items") and "neurodata_type" in node.attrs:
            found.append((as_text(node.attrs["neurodata_type"]), node))

    file.visititems(visit)
    return found


def _series(path: Path, objects: Objects, wanted: str | None, notes: list[str]) -> Group:
    """The series whose path ends as `wanted` does; by default the largest that was acquired."""
    found = [node for kind, node in objects if kind == _SERIES]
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


def _lists(table: Group, name: str) -> list[np.ndarray]:
    """A column that has a list in each row."""
    ends = whole(vector_of(table[f"{name}_index"], len(table["id"]))).astype(np.int64)
    if (np.diff(ends) < 0).any():
        raise ValueError(f"the index of {table.name}/{name} runs backwards")
    return np.split(whole(table[name]), ends)[:-1]


def _columns(table: Group, notes: list[str]) -> pd.DataFrame:
    """The columns of a table that hold a number or a text in each row, or a list of those."""
    columns: dict[str, np.ndarray | list[str]] = {}
    unread = []
    for name, column in table.items():
        if name.endswith("_index") and name.removesuffix("_index") in table:
            continue
        is_plain = getattr(column, "ndim", 0) == 1 and (column.dtype.kind in "biufS" or _holds_text(column))
        if is_plain and f"{name}_index" in table:
            columns[name] = [",".join(map(as_text, cells)) for cells in _lists(table, name)]
        elif is_plain and column.shape == table["id"].shape:
            values = whole(column)
            columns[name] = values if values.dtype.kind in "biuf" else list(map(as_text, values))
        elif name not in ("group", "timeseries"):
            unread.append(name)
    if unread:
        notes.append(
            f"left out columns of {table.name.rpartition('/')[2]} that are not plain: {listing(unread)}"
        )
    return pd.DataFrame(columns)


def _holds_text(column: Dataset) -> bool:
    return (column.dtype.metadata or {}).get("vlen") in (str, bytes)


def _electrodes(file: File, series: Group, count: int, notes: list[str]) -> pd.DataFrame:
    """The series' rows of the electrode table. A contact without a name is numbered in its whole group."""
    node = file[series["electrodes"].attrs["table"]]
    table, rows = _columns(node, notes), whole(series["electrodes"])
    if rows.shape != (count,) or rows.min() < 0:
        raise ValueError(
            f"its signal of shape {series['data'].shape} is not time by its {len(rows)} electrodes"
        )
    if "group_name" not in table:
        groups = whole(node["group"]) if "group" in node else None
        table["group_name"] = "E" if groups is None else [file[own].name.rpartition("/")[2] for own in groups]
    offered = sorted(filter(_NAME_COLUMN.fullmatch, table), key=lambda name: name != "label")
    # One that repeats itself holds something else, such as anatomy.
    named = next((name for name in offered if 2 * table[name].iloc[rows].nunique() > count), None)
    numbered = table["group_name"] + (table.groupby("group_name").cumcount() + 1).astype("str")
    names = numbered if named is None else table.pop(named)
    return table.assign(name=names.astype("str").fillna("")).iloc[rows].reset_index(drop=True)


def _follow_stamps(path: Path, out: SignalFile, stamps: Dataset) -> float:
    """Take the rate, the gaps and any drift from a stamp for every sample. It returns the first."""
    length, began = len(stamps), float(stamps[0])
    firsts = [0, *jumps(stamps, float(np.median(np.diff(stamps[:PIECE]))))]
    lasts = [first - 1 for first in (*firsts[1:], length)]
    first, last = max(zip(firsts, lasts, strict=True), key=lambda run: run[1] - run[0])
    out.sfreq = (last - first) / float(stamps[last] - stamps[first])
    ends = np.union1d(firsts, lasts)
    samples, order = np.unique(np.r_[np.arange(0, length, _KNOT), ends], return_index=True)
    times = np.r_[stamps[::_KNOT], stamps[ends]][order] - began
    steps, is_within = np.diff(samples), ~np.isin(samples[1:], firsts)
    if (
        is_odd := is_within & (np.abs(np.diff(times) * out.sfreq - steps) > 1 + _RATE_TOLERANCE * steps)
    ).any():
        rates = (steps / np.diff(times))[is_within]
        raise InputError(
            f"{path}: its time stamps step at rates from {rates.min():.4g} to {rates.max():.4g} Hz, as at "
            f"{began + times[is_odd.argmax()]:g} s. Store each rate as a series of its own, and choose with --series."
        )
    out.spread(path, firsts, stamps[firsts] - began)
    found = Stamps(times, out.placed(samples) / out.sfreq)
    out.stamps = found if found.part(out.sfreq) else None
    return began


def _add_events(out: SignalFile, file: File, objects: Objects, series: Group, began: float) -> None:
    """Every table of intervals or of events, and every series of annotations. All other data are named in a note."""
    tables, unread, moved = [], [], list[str]()
    for kind, node in objects:
        name = node.name.rpartition("/")[2]
        if "start_time" in node and "id" in node:
            table = _intervals(file, node, series, out.notes)
        elif "timestamp" in node and "id" in node:
            table = _columns(node, out.notes).rename(columns={"onset": "onset_field", "timestamp": "onset"})
        elif kind == "AnnotationSeries" and "timestamps" in node:
            texts = list(map(as_text, whole(node["data"])))
            table = pd.DataFrame({"onset": whole(node["timestamps"]), "trial_type": texts})
        else:
            is_data = node.name.split("/")[1] in _DATA_FOLDERS and not {
                "data",
                "id",
                "timestamps",
            }.isdisjoint(node)
            unread += [f"{name} ({kind})"] if is_data and kind != _SERIES else []
            continue
        described = next(
            (column for column in _EVENT_TYPES[: 1 if "start_time" in node else None] if column in table),
            None,
        )
        table = table.assign(trial_type=table[described].astype("str") if described else name)
        table = table[np.isfinite(table["onset"].astype(float))].drop(columns="id", errors="ignore")
        times = [column for column in table if column != "onset" and _is_on_the_clock(table, column)]
        moved += times
        for column in ("onset", *times):
            seconds = table[column].to_numpy(float) - began
            table[column] = out.stamps.onto(seconds) if out.stamps else seconds
        tables.append(table)
    out.annotations = pd.concat(tables, ignore_index=True) if tables else None
    out.leave_out("what the file also holds", unread)
    if moved and (began or out.stamps):
        out.notes.append(
            f"these columns of times count from the first sample, as onset does: {listing(dict.fromkeys(moved))}"
        )


def _intervals(file: File, node: Group, series: Group, notes: list[str]) -> pd.DataFrame:
    """Invalid times that name other series alone are left out."""
    table = _columns(node, notes).rename(columns={"onset": "onset_field", "duration": "duration_field"})
    if node.name.endswith("/invalid_times"):
        table["trial_type"] = "invalid_times"
        if "timeseries_index" in node:
            named = [[file[row["timeseries"]] for row in rows] for rows in _lists(node, "timeseries")]
            table = table.loc[[not own or series in own for own in named]]
    start, stop = (table[column].astype(float) for column in ("start_time", "stop_time"))
    return table.drop(columns=["start_time", "stop_time"]).assign(onset=start, duration=stop - start)


def _is_on_the_clock(table: pd.DataFrame, column: str) -> bool:
    """A moment lies near its row's onset and moves with it. A span, such as a response time, does not."""
    if table[column].dtype.kind not in "iuf" or _SPAN_COLUMN.search(column) or table[column].isna().all():
        return False
    values = table[column].dropna()
    rows = table.loc[values.index]
    since, lengths = values - rows["onset"], rows.get("duration", 0 * values).fillna(0)
    is_inside = (since >= 0) & (since <= lengths)
    if _TIME_COLUMN.search(column):
        follows = len(values) < 3 or 2 * _spread(since) <= _spread(values)
        return bool(is_inside.all() or (follows and since.abs().median() < values.abs().median()))
    return bool(values.dtype.kind == "f" and len(values) > 2 and is_inside.all())


def _spread(values: pd.Series) -> float:
    return float((values - values.median()).abs().median())
