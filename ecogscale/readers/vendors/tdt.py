"""A block of Tucker-Davis Technologies: an index (TSQ), and samples in one TEV file or in SEV files.

Neo's reader is not used: it calls volts microvolts, joins chunks across a pause,
and may take one store's SEV file for another's.
"""

import re
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError, listing
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.readers.vendors.packets import (
    CUT_SHORT,
    Clock,
    Event,
    field_text,
    mapped,
    parsing,
    records,
)

_TSQ_ENTRY = np.dtype(
    {
        "names": ["size", "evtype", "evname", "channel", "timestamp", "offset", "dataformat", "frequency"],
        "formats": ["<i4", "<i4", "S4", "<u2", "<f8", "<i8", "<i4", "<f4"],
        "offsets": [0, 4, 8, 12, 16, 24, 32, 36],
    }
)
_BLOCK_START, _BLOCK_STOP = b"\x01", b"\x02"  # in place of a store's name
_KIND_BITS, _STREAM, _EPOCH_ONSET, _IN_SEV_FILES = 0xFF0F, 0x8101, 0x0101, 0x0010  # of an entry's type
_SCALAR = 0x0201
_UNREAD = {
    _SCALAR: "the values of scalar stores, whose times are events",
    0x0102: "the ends of epochs",
    0x8201: "stores of snippets",
}
SUFFIXES = (".tsq", ".tev", ".sev")
_FORMATS = ("<f4", "<i4", "<i2", "i1", "<f8", "<i8")
_HEADER_WORDS = 10
_SEV_NAME = re.compile(r"(?i)_(.{4})_ch(\d+)(?:-(\d+)h)?\.sev$")
_SEV_HEADER = np.dtype(
    {
        "names": ["id", "version", "format", "decimation", "rate"],
        "formats": ["S3", "u1", "u1", "u1", "<u2"],
        "offsets": [8, 11, 24, 25, 26],
        "itemsize": 40,
    }
)
_SEV_BASE_RATE = 25e6 / 2**12


@dataclass(frozen=True, eq=False)
class _Channel:
    store: str
    number: int
    sfreq: float
    dtype: np.dtype
    files: list[Path]  # one for all the chunks, or one for each
    offsets: np.ndarray
    counts: np.ndarray
    stamps: np.ndarray  # of the chunks that the index lists
    spans: np.ndarray  # their samples

    @property
    def label(self) -> str:
        return f"{self.store} {self.number}"

    def fill(self, row: np.ndarray, start: int) -> None:
        ends = np.cumsum(self.counts)
        lows, highs = np.maximum(ends - self.counts, start), np.minimum(ends, start + len(row))
        maps: dict[Path, np.ndarray] = {}
        for i in np.flatnonzero(highs > lows).tolist():
            file = self.files[i % len(self.files)]
            if file not in maps:
                maps[file] = np.asarray(mapped(file, np.dtype("u1"), 0))
            at = self.offsets[i] + (lows[i] - ends[i] + self.counts[i]) * self.dtype.itemsize
            row[lows[i] - start : highs[i] - start] = np.frombuffer(
                maps[file], self.dtype, highs[i] - lows[i], at
            )


@dataclass(frozen=True)
class _TdtSignal:
    """Reads the index again on each worker, since it is too large to travel."""

    folder: Path
    opening: str
    labels: tuple[str, ...]
    shape: tuple[int, int]

    def read(self, start: int, stop: int) -> np.ndarray:
        channels = _block(self.folder, self.opening).channels
        out = np.full((self.shape[0], stop - start), np.nan, np.float32)
        with parsing(self.folder, "TDT"):
            for row, label in zip(out, self.labels, strict=True):
                channels[label].fill(row, start)
        return out


@dataclass(frozen=True)
class _Block:
    channels: dict[str, _Channel]
    events: list[Event]
    notes: list[str]


def tdt_files(path: Path) -> list[Path]:
    """Of the block's folder, or of any file in it."""
    found = (path if path.is_dir() else path.parent).iterdir()
    return sorted(f for f in found if f.name[0] != "." and f.name.lower().endswith((*SUFFIXES, "_log.txt")))


def read_tdt(
    path: Path, intracranial: Callable[[list[str]], np.ndarray], store: str | None = None
) -> SignalFile:
    folder, opening = path if path.is_dir() else path.parent, uuid.uuid4().hex
    block = _block(folder, opening)
    every, notes = list(block.channels.values()), list(block.notes)
    offered = [c for c in every if store in (None, c.store)]
    if not offered:
        raise InputError(
            f"{folder} has no store {store!r}. Give --series one of {listing(sorted({c.store for c in every}))}."
        )
    inside = intracranial([c.label for c in offered])
    wanted = [c for c, chosen in zip(offered, inside, strict=True) if chosen] or offered
    tally = Counter((c.sfreq, c.dtype) for c in wanted)
    sfreq, dtype = max(tally, key=lambda kind: (tally[kind], kind[0]))
    leader = max((c for c in wanted if (c.sfreq, c.dtype) == (sfreq, dtype)), key=lambda c: c.counts.sum())
    used = [c for c in offered if (c.sfreq, c.dtype) == (sfreq, dtype) and _in_step(c, leader)]
    check_channel_count(folder, len(used))
    stores = sorted({c.store for c in used})
    left = sorted(
        {f"{c.label if c.store in stores else c.store} ({c.sfreq:g} Hz)" for c in every if c not in used}
    )
    if left or len(stores) > 1:
        notes.append(
            f"stores read at {sfreq:g} Hz: {listing(stores)}; left out: {listing(left)} (--series chooses one)"
        )
    length = int(leader.counts.sum())
    if short := [c.label for c in used if c.counts.sum() < length]:
        notes.append(f"channels that are cut short are blank at the end: {listing(short)}")
    if dtype.kind != "f":
        notes.append("the samples are whole numbers, whose scale the block does not give")
    labels = [c.label for c in used]
    signal = _TdtSignal(folder, opening, tuple(labels), (len(used), length))
    file = SignalFile(labels, ["V" if dtype.kind == "f" else ""] * len(used), sfreq, signal, notes=notes)
    firsts = np.cumsum(leader.spans) - leader.spans
    with parsing(folder, "TDT"):
        clock = Clock(leader.stamps[firsts < length], np.diff(firsts[firsts < length], append=length), sfreq)
        if clock.last_reset:
            raise ValueError("its time stamps run backwards")
        return clock.place(folder, file, block.events)


def _in_step(channel: _Channel, leader: _Channel) -> bool:
    """Whether the two have the same sample at the same time, to within half a sample."""
    own, led = (np.cumsum(c.spans) - c.spans for c in (channel, leader))
    _, mine, theirs = np.intersect1d(own, led, assume_unique=True, return_indices=True)
    return bool((np.abs(channel.stamps[mine] - leader.stamps[theirs]) < 0.5 / leader.sfreq).all())


@lru_cache(maxsize=2)
def _block(folder: Path, _opening: str) -> _Block:
    files = tdt_files(folder)
    tsq, tev, sev, logs = ([f for f in files if f.suffix.lower() == end] for end in (*SUFFIXES, ".txt"))
    if len(tsq) > 1 or len(tev) > 1:
        raise InputError(f"{folder} holds several TDT blocks. Put each in a folder of its own.")
    if any(b"gap detected" in log.read_bytes().lower() for log in logs):
        raise InputError(
            f"{folder}: the streamer's log reports lost samples. Export it with TDT's own tools."
        )
    with parsing(folder, "TDT"):
        notes = []
        index = mapped(tsq[0], _TSQ_ENTRY, 0) if tsq else np.empty(0, _TSQ_ENTRY)
        if not tsq:
            notes.append("there is no .tsq file, so the block has no events of its own")
        elif len(index) < 2 or index[1]["evname"] != _BLOCK_START:
            raise ValueError("its .tsq file does not mark the block's start")
        elif index[-1]["evname"] != _BLOCK_STOP:
            notes.append("the .tsq file is cut short, and was read as far as it goes")
        origin, kinds = index[1]["timestamp"] if tsq else 0.0, index["evtype"] & _KIND_BITS
        chunks, channels = index[kinds == _STREAM], _sev_channels(sev, notes)
        chunks = chunks[np.lexsort((chunks["channel"], chunks["evname"]))]
        keys = chunks[["evname", "channel"]]
        for own in np.split(chunks, 1 + np.flatnonzero(keys[1:] != keys[:-1])) if len(chunks) else ():
            store, number = field_text(own["evname"][0]), int(own["channel"][0])
            dtype, stamps = np.dtype(_FORMATS[own["dataformat"][0]]), own["timestamp"] - origin
            spans = (own["size"].astype(np.int64) - _HEADER_WORDS) * 4 // dtype.itemsize
            if (spans <= 0).any() or not np.isfinite(stamps).all():
                raise ValueError("its .tsq file is damaged")
            if (store, number) in channels:
                channels[store, number] = replace(channels[store, number], stamps=stamps, spans=spans)
            elif own["evtype"][0] & _IN_SEV_FILES or not tev:
                notes.append(f"the samples of {store} are left out where their .sev or .tev file is missing")
            else:
                offsets = own["offset"].copy()
                whole = np.logical_and.accumulate(offsets + spans * dtype.itemsize <= tev[0].stat().st_size)
                notes += [] if whole.all() else [CUT_SHORT]
                sfreq = float(own["frequency"][0])
                channels[store, number] = _Channel(
                    store, number, sfreq, dtype, tev, offsets, spans * whole, stamps, spans
                )
        found = {c.label: c for _, c in sorted(channels.items()) if c.counts.sum()}
        if not found:
            raise ValueError("it holds no streamed samples")
        onsets = index[kinds == _EPOCH_ONSET]
        values = onsets["offset"].copy().view("<f8")  # An epoch's value lies where a chunk's offset would.
        events = [
            (float(event["timestamp"] - origin), 0.0, f"{field_text(event['evname'])} {value:.15g}")
            for event, value in zip(onsets, values, strict=True)
        ]
        scalars = np.unique(
            index[kinds == _SCALAR][["timestamp", "evname"]]
        )  # Each has an entry for every value.
        events += [(stamp - origin, 0.0, field_text(store)) for stamp, store in scalars.tolist()]
        for kind, what in _UNREAD.items():
            if stores := sorted(map(field_text, set(index["evname"][kinds == kind].tolist()))):
                notes.append(f"left out {what}: {listing(stores)}")
        return _Block(found, events, list(dict.fromkeys(notes)))


def _sev_channels(files: list[Path], notes: list[str]) -> dict[tuple[str, int], _Channel]:
    """A long recording has a file for each hour of each channel."""
    hours, channels = defaultdict[tuple[str, int], dict[int, Path]](dict), {}
    for file in files:
        if not (name := _SEV_NAME.search(file.name)) or int(name[3] or 0) in hours[name[1], int(name[2])]:
            raise ValueError(f"the name of {file.name} does not give a store and channel of its own")
        hours[name[1], int(name[2])][int(name[3] or 0)] = file
    full_hours: dict[tuple[str, int], int] = {}
    for (store, number), by_hour in hours.items():
        if max(by_hour) >= len(by_hour):
            raise ValueError(f"an hour's file of {store} {number} is missing")
        parts = [by_hour[hour] for hour in sorted(by_hour)]
        mark, version, form, decimation, rate = records(parts[0], _SEV_HEADER, 0, 1)[0].item()
        if mark != b"SEV" or not version:
            raise ValueError(f"{parts[0].name} has no header")
        dtype, offsets = np.dtype(_FORMATS[form & 7]), np.full(len(parts), _SEV_HEADER.itemsize)
        counts, rests = np.divmod([part.stat().st_size for part in parts] - offsets, dtype.itemsize)
        uneven = any(full_hours.setdefault((store, hour), n) != n for hour, n in enumerate(counts[:-1]))
        if (counts < 0).any() or rests[:-1].any() or uneven:
            raise ValueError(f"an hour's file of {store} is cut short")
        notes += [CUT_SHORT] if rests[-1] else []
        sfreq, span = _SEV_BASE_RATE * 2.0**rate / decimation, counts.sum(keepdims=True)
        channels[store, number] = _Channel(
            store, number, sfreq, dtype, parts, offsets, counts, np.zeros(1), span
        )
    return channels
