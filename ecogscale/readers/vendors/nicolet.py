"""Nicolet: the ``.e`` files of NicoletOne through eeg2edf, and ``.data`` with its ``.head`` through MNE."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from types import ModuleType

import numpy as np

from ecogscale.errors import import_extra
from ecogscale.files.text import check_file
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count, main_rate
from ecogscale.readers.vendors.packets import CUT_SHORT, EXTRA, Clock, Frames, parsing
from ecogscale.schema import Attrs


def nicolet_pair(path: Path) -> list[Path]:
    return [path.with_suffix(".data"), path.with_suffix(".head")]


def read_nicolet_pair(path: Path) -> SignalFile:
    import mne

    data, head = nicolet_pair(path)
    check_file(data)
    check_file(head)
    with parsing(data, "Nicolet"):
        raw = mne.io.read_raw_nicolet(data, "seeg", verbose="error")
        count, stated = len(raw.ch_names), int(raw.n_times)
        check_channel_count(data, count)
        frame = np.dtype([("values", "<i2", (count,))])
        fields = dict(line.split("=") for line in head.read_text("latin-1").splitlines())
        if int(fields.get("num_channels", count)) != count or float(fields.get("sample_bytes", 2)) != 2:
            raise ValueError(
                "its .head file does not name every channel, or its samples are not of two bytes"
            )
        held = data.stat().st_size // frame.itemsize
        if min(held, stated) <= 0:
            raise ValueError("it holds no samples")
    notes = [CUT_SHORT] if held < stated else []
    if held > stated:
        notes.append(f"the file holds {held} samples, of which the {stated} that its header counts were read")
    gains = np.array([channel["cal"] for channel in raw.info["chs"]]) * 1e6
    signal = Frames(data, frame, np.zeros(1, int), np.array([0, min(held, stated)]), gains, np.zeros(count))
    return SignalFile(list(raw.ch_names), ["uV"] * count, float(raw.info["sfreq"]), signal, notes=notes)


def _library(path: Path) -> ModuleType:
    return import_extra("eeg2edf.nicolet.nicolet", EXTRA, f"Reading {path}")


@lru_cache(maxsize=2)
def _header(path: Path, _opening: str) -> Attrs:
    with parsing(path, "Nicolet"):
        return _library(path).read_header(str(path))


@dataclass(frozen=True)
class _NicoletSignal:
    """Reads the header again on each worker: it holds dates, and must not travel."""

    path: Path
    opening: str
    rows: tuple[int, ...]
    shape: tuple[int, int]

    def read(self, start: int, stop: int) -> np.ndarray:
        header, read = _header(self.path, self.opening), _library(self.path).read_channel_range
        out = np.empty((self.shape[0], stop - start), np.float32)
        with parsing(self.path, "Nicolet"), self.path.open("rb") as file:
            for values, row in zip(out, self.rows, strict=True):
                stored = np.frombuffer(read(file, header, row, start, stop), "<i2")
                values[:] = stored * np.float32(header["channels"][row]["resolution"])
        return out


def read_nicolet(
    path: Path, intracranial: Callable[[list[str]], np.ndarray], series: str | None = None
) -> SignalFile:
    opening = uuid.uuid4().hex
    header = _header(path, opening)
    channels, segments = header["channels"], header["segments"]
    check_channel_count(path, len(channels))
    labels, rates = np.array([c["label"] for c in channels]), np.array([c["sfreq"] for c in channels])
    notes = ["the samples keep their stored sign, on which readers of .e files disagree; check the polarity"]
    sfreq = main_rate(labels.tolist(), rates, intracranial(labels.tolist()), series, notes)
    rows = np.flatnonzero(rates == sfreq).tolist()
    with parsing(path, "Nicolet"):
        origin, counts = segments[0]["start"], np.array([round(s["duration"] * sfreq) for s in segments])
        for row in rows:
            if (
                sum(size for _, size in header["sections"][header["channel_sections"][row]])
                != 2 * counts.sum()
            ):
                raise ValueError(f"the length of {labels[row]} is not that of the segments")
        clock = Clock(np.array([(s["start"] - origin).total_seconds() for s in segments]), counts, sfreq)
        events = [
            ((event["when"] - origin).total_seconds(), event["duration"], event["label"] or event["type"])
            for event in header["events"]
        ]
        if clock.last_reset:
            notes.append("segments overlap in time, so the events before the last overlap are left out")
            events = [event for event in events if event[0] >= clock.stamps[clock.last_reset]]
        signal = _NicoletSignal(path, opening, tuple(rows), (len(rows), int(counts.sum())))
        file = SignalFile(labels[rows].tolist(), ["uV"] * len(rows), sfreq, signal, notes=notes)
        return clock.place(path, file, events)
