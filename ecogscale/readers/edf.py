"""EDF, EDF+ and BDF.

Read here and not through MNE, which closes the gaps of EDF+D, resamples mixed rates and takes a blank
unit for volts. The header's patient, recording and date fields are never parsed.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing
from ecogscale.readers.signal_file import SignalFile, check_channel_count
from ecogscale.store.text import decode
from ecogscale.tasks import spans

_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "samples per record": 8,
}
_READ_BYTES = 1 << 23
_LONGEST_GAPS = 7 * 86400.0  # seconds in all
_ANNOTATION = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\x00]*)")


@dataclass(frozen=True, eq=False)
class _Layout:
    """Where each channel's samples lie in the file."""

    path: Path
    header_bytes: int
    sample_bytes: int
    counts: np.ndarray  # samples in one record, for each channel
    n_records: int

    @property
    def offsets(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @property
    def record_bytes(self) -> int:
        return int(self.counts.sum()) * self.sample_bytes

    def digital(self, first: int, last: int) -> np.ndarray:
        """Records as (record, sample) integers."""
        size = (last - first) * self.record_bytes
        data = np.fromfile(self.path, np.uint8, size, offset=self.header_bytes + first * self.record_bytes)
        if len(data) < size:
            raise InputError(
                f"{self.path} became shorter while it was read. Ingest it again once it is whole."
            )
        if self.sample_bytes == 2:
            return data.view("<i2").reshape(last - first, -1)
        wide = np.zeros((size // 3, 4), np.uint8)
        wide[:, 1:] = data.reshape(-1, 3)
        return (wide.view("<i4") >> 8).reshape(last - first, -1)


@dataclass(frozen=True, eq=False)
class _EdfSignal:
    layout: _Layout
    channels: np.ndarray
    gain: np.ndarray
    zero: np.ndarray  # the digital value of physical zero
    per_record: int
    runs: list[tuple[int, int, int]]  # first record, last record and first sample of each unbroken run

    @property
    def shape(self) -> tuple[int, int]:
        first, last, sample = self.runs[-1]
        return len(self.channels), sample + (last - first) * self.per_record

    def read(self, start: int, stop: int) -> np.ndarray:
        out, n = np.empty((len(self.channels), stop - start), np.float32), self.per_record
        step, filled = max(1, _READ_BYTES // self.layout.record_bytes), start
        for first, last, sample in self.runs:
            begin, end = max(0, (start - sample) // n), min(last - first, -(-(stop - sample) // n))
            for span in spans(max(0, end - begin), step):
                records = self.layout.digital(first + begin + span.start, first + begin + span.stop)
                origin = sample + (begin + span.start) * n
                low, high = max(start, origin), min(stop, origin + len(records) * n)
                out[:, filled - start : low - start] = np.nan
                self._convert(records, slice(low - origin, high - origin), out[:, low - start : high - start])
                filled = high
        out[:, filled - start :] = np.nan
        return out

    def _convert(self, records: np.ndarray, wanted: slice, out: np.ndarray) -> None:
        offsets = self.layout.offsets
        for row, channel in enumerate(self.channels):
            count = self.layout.counts[channel]
            values = records[:, offsets[channel] : offsets[channel] + count]
            if count != self.per_record:  # Another rate: hold each value, which keeps triggers' codes.
                values = values[:, np.arange(self.per_record) * count // self.per_record]
            np.multiply(
                values.ravel()[wanted] - self.zero[row], self.gain[row], out=out[row], casting="unsafe"
            )


def _number(path: Path, field: bytes, what: str) -> float:
    try:
        value = float(field.replace(b",", b".").strip(b" \0"))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(
            f"{path} is damaged, or is not EDF: its header's {what} is no number. Export it again."
        )
    return value


def read_edf(path: Path, intracranial: Callable[[list[str]], np.ndarray]) -> SignalFile:
    """`intracranial` picks those labels whose sampling rate is the recording's."""
    with path.open("rb") as file:
        head = file.read(256)
        if len(head) < 256 or not (head.startswith(b"\xffBIOSEMI") or head[:8].strip(b" \0") == b"0"):
            raise InputError(
                f"{path} does not begin with an EDF or BDF header. Check it, or export it again."
            )
        n = int(_number(path, head[252:256], "number of channels"))
        check_channel_count(path, n)
        fields = {name: [file.read(width) for _ in range(n)] for name, width in _FIELDS.items()}
    header_bytes, notes = 256 * (n + 1), []
    if path.stat().st_size < header_bytes:
        raise InputError(f"{path} ends inside its header, which lists {n} channels. Copy or export it again.")
    labels, units = ([decode(f.strip(b" \0"))[0] for f in fields[name]] for name in ("label", "unit"))
    counts = np.array([_number(path, f, "samples per record") for f in fields["samples per record"]]).astype(
        int
    )
    duration = _number(path, head[244:252], "record duration")
    annotated = np.array([label in ("EDF Annotations", "BDF Annotations") for label in labels])
    channels = np.flatnonzero(~annotated & (counts > 0))
    if counts.min() < 0 or duration <= 0 or not len(channels):
        raise InputError(f"{path} holds no signal, or its header is damaged. Export it again.")

    sample_bytes = 3 if head[0] == 0xFF else 2
    present = (path.stat().st_size - header_bytes) // (int(counts.sum()) * sample_bytes)
    promised = int(_number(path, head[236:244], "number of records"))
    if not present:
        raise InputError(f"{path} ends before its first data record. Copy or export it again.")
    if promised > present:
        notes.append(f"the file is cut short: it holds {present} of the {promised} records that it promises")
    elif 0 < promised < present:
        notes.append(
            f"the file holds {present - promised} records more than its header says; they were left out"
        )
    layout = _Layout(
        path, header_bytes, sample_bytes, counts, min(promised, present) if promised > 0 else present
    )

    labels, units = [labels[i] for i in channels], [units[i] for i in channels]
    per_record = _main_count(labels, counts[channels], intracranial(labels), duration, notes)
    low, high, least, most = (
        np.array([_number(path, fields[f"{scale} {end}"][i], f"{scale} {end}") for i in channels])
        for scale in ("physical", "digital")
        for end in ("minimum", "maximum")
    )
    unscaled = (most == least) | (high == low)
    if unscaled.any():
        notes.append(f"channels with an empty range cannot be scaled: {listing(np.array(labels)[unscaled])}")
    gain = np.where(unscaled, np.nan, high - low) / np.where(unscaled, 1, most - least)

    starts, annotations = _annotations(layout, np.flatnonzero(annotated))
    runs = [(0, layout.n_records, 0)]
    if head[192:197] in (b"EDF+D", b"BDF+D"):
        runs = _runs(path, starts, duration, per_record)
    signal = _EdfSignal(layout, channels, gain, least - low / gain, per_record, runs)
    inexact = np.flatnonzero(counts[channels] != per_record).tolist()
    return SignalFile(
        labels, units, per_record / duration, signal, annotations=annotations, inexact=inexact, notes=notes
    )


def _main_count(
    labels: list[str], counts: np.ndarray, inside: np.ndarray, duration: float, notes: list[str]
) -> int:
    tally = Counter(counts[inside].tolist() or counts.tolist())
    main = max(tally, key=lambda count: (tally[count], count))
    if (counts != main).any():
        others = listing(np.array(labels)[counts != main])
        notes.append(
            f"channels at other rates are held to {main / duration:g} Hz and kept out of analyses: {others}"
        )
    return main


def _annotations(layout: _Layout, channels: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """Each record's start and the annotations, in seconds from the first record."""
    starts, rows = np.full(layout.n_records, np.nan), []
    places = [
        (layout.offsets[c] * layout.sample_bytes, layout.counts[c] * layout.sample_bytes) for c in channels
    ]
    with layout.path.open("rb", buffering=0) as file:
        for record in range(layout.n_records if len(channels) else 0):
            for offset, size in places:
                file.seek(layout.header_bytes + record * layout.record_bytes + offset)
                for onset, length, texts in _ANNOTATION.findall(file.read(min(size, _READ_BYTES))):
                    if np.isnan(starts[record]):
                        starts[record] = float(onset)
                    rows += [
                        (float(onset), float(length or 0), decode(t)[0]) for t in texts.split(b"\x14") if t
                    ]
    origin = np.nan_to_num(starts[0])
    table = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"]).astype({"onset": float})
    return starts - origin, table.assign(onset=table["onset"] - origin)


def _runs(path: Path, starts: np.ndarray, duration: float, per_record: int) -> list[tuple[int, int, int]]:
    if np.isnan(starts).any():
        raise InputError(f"{path} is discontinuous, but some records have no time stamp. Export it again.")
    sfreq = per_record / duration
    slack = max(0.5 / sfreq, 1e-3)  # Stamps are often rounded.
    pauses = np.diff(starts) - duration
    if (pauses < -slack).any() or pauses.sum() > _LONGEST_GAPS:
        raise InputError(
            f"{path}: the time stamps of its records run backwards or leave more than seven days empty. "
            "Export its segments as separate files."
        )
    edges = [0, *(np.flatnonzero(pauses > slack) + 1).tolist(), len(starts)]
    runs, free = [], 0
    for first, last in pairwise(edges):
        sample = max(free, round(starts[first] * sfreq))
        runs.append((first, last, sample))
        free = sample + (last - first) * per_record
    return runs
