"""A folder of Neuralynx's NCS files, one or several for each channel, with the events of its NEV files.

Neo reads the headers. Samples are matched by their stamps here, as Neo refuses channels whose gaps differ.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError, listing
from ecogscale.files.text import check_file
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count, main_rate
from ecogscale.readers.vendors.packets import Clock, Event, field_text, mapped, neo_module, parsing, records

_HEADER_BYTES = 2**14
_FULL = 512
_RECORD = np.dtype(
    [("stamp", "<i8"), ("channel", "<u4"), ("rate", "<u4"), ("valid", "<u4"), ("values", "<i2", (_FULL,))]
)
_FULL_SCALE = 32767
_UNREAD = {".nse", ".nst", ".ntt", ".nvt", ".nrd"}
_PORT = re.compile(r"board \d+ port \d+")
_MICRO = 1e6
_DRIFT = 5e-5
_RATE_TOLERANCE = 0.05  # Old systems round the sampling interval to whole microseconds.


@dataclass(frozen=True)
class _Part:
    path: Path
    count: int  # of records
    gain: float  # to microvolts
    delay: int  # microseconds by which the filters' output lags its stamps
    sfreq: float

    def records(self, low: int, high: int) -> np.ndarray:
        found = records(self.path, _RECORD, _HEADER_BYTES + low * _RECORD.itemsize, high - low)
        if (found["valid"] > _FULL).any():
            raise InputError(
                f"{self.path} has a damaged record. Copy it again, or move it out of the folder."
            )
        found["stamp"] -= self.delay
        return found

    def stamp(self, record: int) -> int:
        return int(self.records(record, record + 1)["stamp"][0])

    def between(self, early: float, late: float) -> np.ndarray:
        """The records that hold this span of microseconds."""
        low, high = (bisect_left(range(self.count), time, key=self.stamp) for time in (early, late))
        return self.records(max(low - 1, 0), high)

    def values(self, found: np.ndarray) -> np.ndarray:
        full = (found["valid"] == _FULL).all()
        return (found["values"].ravel() if full else found["values"][_filled(found)]) * np.float32(self.gain)


def _filled(found: np.ndarray) -> np.ndarray:
    return np.arange(_FULL) < found["valid"][:, None]


def _times(found: np.ndarray, sfreq: float) -> np.ndarray:
    return (found["stamp"][:, None] + np.arange(_FULL) * (_MICRO / sfreq))[_filled(found)]


@dataclass(frozen=True, eq=False)
class _NcsSignal:
    """The samples of the leading channel end to end, and of every other channel at the same times."""

    channels: list[list[_Part]]
    leader: list[_Part]
    stretches: np.ndarray  # of full records but for the last: the part, first record, first sample and end
    sfreq: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels), int(self.stretches[-1, 3])

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.full((self.shape[0], stop - start), np.nan, np.float32)
        lows, highs = np.maximum(self.stretches[:, 2], start), np.minimum(self.stretches[:, 3], stop)
        for i in np.flatnonzero(highs > lows):
            part, record, first, _ = self.stretches[i].tolist()
            (skipped, lead), length = divmod(int(lows[i]) - first, _FULL), int(highs[i] - lows[i])
            span = (record + skipped, record + skipped - (-(lead + length) // _FULL))
            wanted, kept = self.leader[part].records(*span), slice(lead, lead + length)
            for row, parts in zip(out[:, lows[i] - start : highs[i] - start], self.channels, strict=True):
                twin = parts[min(part, len(parts) - 1)]
                found = twin.records(*span) if span[1] <= twin.count else wanted[:0]
                alike = all(np.array_equal(found[name], wanted[name]) for name in ("stamp", "valid"))
                if alike and twin.sfreq == self.leader[0].sfreq:
                    row[:] = twin.values(found)[kept]
                else:
                    self._match(row, parts, _times(wanted, self.sfreq)[kept])
        return out

    def _match(self, row: np.ndarray, parts: list[_Part], times: np.ndarray) -> None:
        """Fill `row` with the samples that are in force at these times, where there are any."""
        sfreq = parts[0].sfreq * self.sfreq / self.leader[0].sfreq
        times = times + _MICRO / max(sfreq, self.sfreq) / 2
        for part in parts:
            found = part.between(times[0], times[-1] + 1)
            own = _times(found, sfreq)
            if len(own):
                latest = np.searchsorted(own, times, "right") - 1
                held = (latest >= 0) & (times - own[latest] < _MICRO / sfreq + 1)
                row[held] = part.values(found)[latest[held]]


def neuralynx_files(path: Path) -> list[Path]:
    """Of a folder, or of one channel's file."""
    found = sorted(f for f in (path if path.is_dir() else path.parent).iterdir() if f.name[0] != ".")
    signals = [f for f in found if f.suffix.lower() == ".ncs"] if path.is_dir() else [path]
    return [*signals, *(f for f in found if f.suffix.lower() == ".nev")]


def read_neuralynx(
    path: Path, intracranial: Callable[[list[str]], np.ndarray], series: str | None = None
) -> SignalFile:
    files, notes = neuralynx_files(path), list[str]()
    channels = _channels(path, [f for f in files if f.suffix.lower() == ".ncs"], notes)
    labels, parts = list(channels), list(channels.values())
    rates, inside = np.array([own[0].sfreq for own in parts]), intracranial(labels)
    nominal = main_rate(labels, rates, inside, series, notes)
    lengths = np.array([sum(part.count for part in own) for own in parts])
    leading = max(np.flatnonzero(rates == nominal), key=lambda row: (inside[row], lengths[row]))
    if (short := (rates == nominal) & (lengths < lengths[leading])).any():
        notes.append(
            f"channels that are cut short or lack records are blank there: {listing(np.array(labels)[short])}"
        )
    if not path.is_dir():
        notes.append("one channel was read; give the folder to read them all")
    with parsing(path, "Neuralynx"):
        stamps, counts, stretches = _index(parts[leading])
        origin = int(stamps[0])
        seconds = (stamps - origin) / _MICRO
        clock = Clock(seconds, counts, _true_rate(seconds, counts, nominal, notes))
        if clock.last_reset:
            raise InputError(
                f"{path}: the time stamps of {labels[leading]} run backwards. Give each recording its own folder."
            )
        signal = _NcsSignal(parts, parts[leading], stretches, clock.sfreq)
        file = SignalFile(labels, ["uV"] * len(labels), clock.sfreq, signal, notes=notes)
        file.inexact = np.flatnonzero(rates != nominal).tolist()
        file.ranges = np.array([abs(own[0].gain) * _FULL_SCALE for own in parts])
        beside = (other.suffix.lower() for other in (path.iterdir() if path.is_dir() else ()))
        file.leave_out("files of spikes or tracking", sorted(set(beside) & _UNREAD))
        return clock.place(
            path, file, _events([f for f in files if f.suffix.lower() == ".nev"], origin, notes)
        )


def _channels(path: Path, files: list[Path], notes: list[str]) -> dict[str, list[_Part]]:
    """Each channel's files in order of time, and the channels in the order of the amplifier's inputs."""
    neo = neo_module("neuralynxrawio.nlxheader", path)
    found, inputs, empty, cut = defaultdict[str, list[_Part]](list), {}, set(), set()
    for file in files:
        check_file(file)
        with parsing(file, "Neuralynx"):
            count, rest = divmod(file.stat().st_size - _HEADER_BYTES, _RECORD.itemsize)
            if count < 0:
                raise ValueError("it ends inside its header")
            header = neo.NlxHeader(str(file), props_only=True)
            label = next(
                (name.strip('"') for name in header.get("channel_names", ()) if name != "unknown"), file.stem
            )
            if not count:
                empty.add(label)
                continue
            if not ("bit_to_microVolt" in header and 0 < header.get("sampling_rate", 0) < _MICRO):
                raise ValueError("its header lacks ADBitVolts or SamplingFrequency")
            gain = header["bit_to_microVolt"][0] * (-1 if header.get("input_inverted") else 1)
            lags = header.get("DspDelayCompensation") is False
            delay = int(header.get("DspFilterDelay_µs", 0)) if lags else 0
            found[label].append(_Part(file, count, gain, delay, header["sampling_rate"]))
            inputs[label] = next((n for n in header["channel_ids"] if isinstance(n, int)), 0)
            cut |= {label} if rest else set()
    if not found:
        raise InputError(
            f"{path} holds no samples: its .ncs files have only headers. Choose another recording."
        )
    check_channel_count(path, len(found))
    for label, parts in found.items():
        parts.sort(key=lambda part: part.stamp(0))
        if any(a.sfreq != b.sfreq or a.stamp(a.count - 1) >= b.stamp(0) for a, b in pairwise(parts)):
            raise InputError(
                f"{path}: {listing(part.path.name for part in parts)} are all of channel {label}, but overlap in "
                "time or differ in rate. Put each recording in a folder of its own."
            )
    for what, which in (
        ("channels without samples are left out", empty - found.keys()),
        ("files are cut short, and were read as far as they go", cut),
        ("the filters' delay was taken off the time stamps", {n for n, own in found.items() if own[0].delay}),
    ):
        if which:
            notes.append(f"{what}: {listing(sorted(which))}")
    return {label: found[label] for label in sorted(found, key=lambda name: (inputs[name], len(name), name))}


def _index(parts: list[_Part]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stamps and counts of the records that hold samples, and `_NcsSignal.stretches`."""
    stamps, counts, stretches, total = [], [], [], 0
    for number, part in enumerate(parts):
        whole = mapped(part.path, _RECORD, _HEADER_BYTES)[: part.count]
        valid = whole["valid"].astype(np.int64)
        if (valid > _FULL).any():
            raise ValueError(f"{part.path.name} has a damaged record")
        firsts = total + np.r_[0, np.cumsum(valid)]
        edges = np.unique(np.r_[0, np.flatnonzero(valid < _FULL) + 1, part.count])
        stretches.append(
            np.c_[np.full(len(edges) - 1, number), edges[:-1], firsts[edges[:-1]], firsts[edges[1:]]]
        )
        stamps.append(whole["stamp"][valid > 0] - part.delay)
        counts.append(valid[valid > 0])
        total = int(firsts[-1])
    return np.concatenate(stamps), np.concatenate(counts), np.concatenate(stretches)


def _true_rate(seconds: np.ndarray, counts: np.ndarray, nominal: float, notes: list[str]) -> float:
    """The header's rate, unless the stamps show it to be off by more than a clock's drift."""
    steps = np.diff(seconds)[counts[:-1] == _FULL]
    steps = steps[np.abs(steps * nominal / _FULL - 1) < _RATE_TOLERANCE]
    if not len(steps):
        return nominal
    steps = steps[np.abs(steps - np.sort(steps)[len(steps) // 2]) < 0.5 / nominal]
    measured = _FULL / float(steps.mean())
    error = abs(measured / nominal - 1)
    if error < _DRIFT or error * _FULL * len(steps) < 1:
        return nominal
    notes.append(f"the header gives {nominal:.8g} Hz and the time stamps {measured:.8g} Hz, which was used")
    return measured


def _events(files: list[Path], origin: int, notes: list[str]) -> list[Event]:
    if not files:
        notes.append("there is no .nev file, so the recording has no events of its own")
    events, ports = list[Event](), set[str]()
    for file in files:
        check_file(file)
        found = mapped(
            file, np.dtype(neo_module("neuralynxrawio.neuralynxrawio", file).nev_dtype), _HEADER_BYTES
        )
        if _HEADER_BYTES + found.nbytes != file.stat().st_size:
            notes.append("a .nev file is cut short, so events may be missing")
        for stamp, code, raw in found[["timestamp", "ttl_input", "event_string"]].tolist():
            text = field_text(raw)
            is_code = not text or text.startswith(("TTL Input", "RecID"))
            events.append(((stamp - origin) / _MICRO, 0.0, str(code & 0xFFFF) if is_code else text))
            ports.update(_PORT.findall(text))
    if len(ports) > 1:
        notes.append(f"the events' codes do not say which of these they came from: {listing(sorted(ports))}")
    return events
