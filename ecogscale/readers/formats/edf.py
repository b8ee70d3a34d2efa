"""EDF, EDF+ and BDF.

Read here and not through MNE, which closes the gaps of EDF+D, resamples mixed rates and takes a blank
unit for volts. The header's patient, recording and date fields are never parsed.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing
from ecogscale.files.text import decode
from ecogscale.kernels.records import scale_channel
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count, main_rate
from ecogscale.readers.remote.ranges import read_pieces, read_values
from ecogscale.readers.timing.gaps import hold
from ecogscale.readers.timing.stamps import Stamps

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
_LARGEST = 1e12  # of a number in the header
_CLEAR_PAUSE = 1.0  # seconds; stamps in whole seconds step by less
_SHORTEST_RECORD = 1e-7  # seconds
# Some exporters leave out the zero byte between two lists of annotations, even after a record's stamp.
_UNENDED = re.compile(rb"\x14(?=[+-]\d+\.\d+(?:\x15[\d.]+)?\x14[^\x00])")
_UNENDED_STAMP = re.compile(rb"[+-][\d.]+\x14" + _UNENDED.pattern)
_ANNOTATION = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\x00]*)")


@dataclass(frozen=True, eq=False)
class EdfLayout:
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

    def digital(self, first: int, count: int) -> np.ndarray:
        """`count` values as they lie in the file, from the `first` after the header."""
        size = count * self.sample_bytes
        data = read_values(self.path, "u1", size, self.header_bytes + first * self.sample_bytes)
        if self.sample_bytes == 2:
            return data.view("<i2")
        wide = np.zeros((count, 4), np.uint8)
        wide[:, 1:] = data.reshape(-1, 3)
        return wide.view("<i4")[:, 0] >> 8


@dataclass(frozen=True, eq=False)
class EdfSignal:
    layout: EdfLayout
    channels: np.ndarray
    gain: np.ndarray
    zero: np.ndarray  # the digital value of physical zero
    per_record: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels), self.layout.n_records * self.per_record

    def read(self, start: int, stop: int) -> np.ndarray:
        layout = self.layout
        n = self.per_record
        out = np.empty((len(self.channels), stop - start), np.float32)
        width, offsets, step = int(layout.counts.sum()), layout.offsets, _READ_BYTES // layout.record_bytes
        for first in range(start // n, -(-stop // n), step or 1):
            last = min(first + (step or 1), -(-stop // n))
            low, high = max(start, first * n), min(stop, last * n)
            # A record too large to hold is read a channel at a time.
            records = (
                layout.digital(first * width, (last - first) * width).reshape(-1, width) if step else None
            )
            for row, (offset, count) in enumerate(
                zip(offsets[self.channels], layout.counts[self.channels], strict=True)
            ):
                scale, target = (self.zero[row], self.gain[row]), out[row, low - start : high - start]
                if records is not None and count == n:
                    scale_channel(records, (offset, offset + count), low - first * n, *scale, target)
                    continue
                held = hold(low - first * n, high - first * n, count / n)
                if records is None:
                    stretch = layout.digital(first * width + offset + held[0], held[-1] - held[0] + 1)
                    values = stretch[held - held[0]]
                else:
                    values = records[:, offset : offset + count].ravel()[held]
                target[:] = (values - scale[0]) * scale[1]
        return out


def _finite(field: bytes) -> float:
    """A field's number, or NaN."""
    try:
        value = float(field.replace(b",", b".").strip(b" \0"))
    except ValueError:
        return np.nan
    return value if abs(value) < _LARGEST else np.nan


def _number(path: Path, field: bytes, what: str) -> float:
    if np.isnan(value := _finite(field)):
        raise InputError(
            f"{path} is damaged, or is not EDF: its header's {what} is no number. Export it again."
        )
    return value


def read_edf(
    path: Path, intracranial: Callable[[list[str]], np.ndarray], series: str | None = None
) -> SignalFile:
    """`intracranial` picks those labels whose sampling rate is the recording's."""
    with path.open("rb") as stream:
        head = stream.read(256)
        if len(head) < 256 or not (head.startswith(b"\xffBIOSEMI") or head[:8].strip(b" \0") == b"0"):
            raise InputError(
                f"{path} does not begin with an EDF or BDF header. Check it, or export it again."
            )
        n = int(_number(path, head[252:256], "number of channels"))
        check_channel_count(path, n)
        fields = {name: [stream.read(width) for _ in range(n)] for name, width in _FIELDS.items()}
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
    if counts.min() < 0 or duration < _SHORTEST_RECORD or not len(channels):
        raise InputError(f"{path} holds no signal, or its header is damaged. Export it again.")

    sample_bytes = 3 if head[0] == 0xFF else 2
    size, record_bytes = path.stat().st_size, int(counts.sum()) * sample_bytes
    # Some writers pad the header, and others misstate its length. The file's size tells which.
    stated = _finite(head[184:192])
    if header_bytes < stated < size and (size - stated) % record_bytes == 0:
        header_bytes = int(stated)
    elif stated != header_bytes and (size - header_bytes) % record_bytes:
        raise InputError(
            f"{path}: neither the header's stated length nor that of {n} channels fits the file's size, so the "
            "samples cannot be found. Copy or export it again."
        )
    present = (size - header_bytes) // record_bytes
    promised = int(_number(path, head[236:244], "number of records"))
    if not present:
        raise InputError(f"{path} ends before its first data record. Copy or export it again.")
    if promised > present:
        notes.append(f"the file is cut short: it holds {present} of the {promised} records that it promises")
    elif 0 < promised < present:
        notes.append(
            f"the file holds {present - promised} records more than its header says; they were left out"
        )
    layout = EdfLayout(
        path, header_bytes, sample_bytes, counts, min(promised, present) if promised > 0 else present
    )

    labels, units = [labels[i] for i in channels], [units[i] for i in channels]
    sfreq = main_rate(labels, counts[channels] / duration, intracranial(labels), series, notes)
    per_record = round(sfreq * duration)
    low, high, least, most = (
        np.array([_finite(fields[f"{scale} {end}"][i]) for i in channels])
        for scale in ("physical", "digital")
        for end in ("minimum", "maximum")
    )
    unscaled = (most == least) | (high == low) | np.isnan(low + high + least + most)
    if unscaled.all():
        raise InputError(f"{path} gives no channel a range by which to scale it. Export it again.")
    if unscaled.any():
        notes.append(
            f"channels with an empty or unreadable range cannot be scaled: {listing(np.array(labels)[unscaled])}"
        )
    gain = np.where(unscaled, np.nan, high - low) / np.where(unscaled, 1, most - least)

    starts, annotations = _annotations(layout, np.flatnonzero(annotated))
    signal = EdfSignal(layout, channels, gain, least - low / gain, per_record)
    file = SignalFile(labels, units, sfreq, signal, annotations=_by_channel(annotations, labels), notes=notes)
    file.inexact = np.flatnonzero(counts[channels] != per_record).tolist()
    file.ranges = np.abs(high - low) / 2
    discontinuous = head[192:197] in (b"EDF+D", b"BDF+D")
    if not discontinuous and _paused(starts, duration):
        notes.append(
            "the header calls the recording continuous, but its time stamps have pauses, which became gaps"
        )
        discontinuous = True
    if discontinuous:
        if np.isnan(starts).any():
            raise InputError(
                f"{path} is discontinuous, but some records have no time stamp. Export it again."
            )
        _follow_stamps(path, file, starts, per_record)
    return file


def _follow_stamps(path: Path, file: SignalFile, starts: np.ndarray, per_record: int) -> None:
    """Pauses become gaps. Those too short for one still add up, so each event is timed from its own record."""
    pauses = np.diff(starts) - per_record / file.sfreq
    firsts = np.r_[0, 1 + np.flatnonzero(np.abs(pauses) > max(0.5 / file.sfreq, 1e-3))]
    file.spread(path, (firsts * per_record).tolist(), starts[firsts])
    places = file.placed(per_record * np.arange(len(starts))) / file.sfreq
    stamps = Stamps.of_runs(starts, places, per_record, file.sfreq)
    if stamps.part(file.sfreq) and file.annotations is not None:
        if file.stamps is None:
            slip = np.abs(places - starts).max()
            file.notes.append(
                f"its time stamps part from its samples by up to {slip:.3g} s; events moved with their samples"
            )
        file.stamps, file.annotations["onset"] = stamps, stamps.onto(file.annotations["onset"].to_numpy())


def _by_channel(annotations: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """MNE writes an annotation of some channels once for each, as text@@channel."""
    parts = [text.rpartition("@@") for text in annotations["trial_type"]]
    named = [
        (text, channel) if mark and channel in labels else (text + mark + channel, "")
        for text, mark, channel in parts
    ]
    if not any(channel for _, channel in named):
        return annotations
    table = annotations.assign(
        trial_type=[text for text, _ in named], channel=[channel for _, channel in named]
    )
    alike = table[table["channel"] != ""].groupby(
        ["onset", "duration", "trial_type"], as_index=False, sort=False
    )
    return pd.concat([table[table["channel"] == ""], alike["channel"].agg(",".join)], ignore_index=True)


def _paused(starts: np.ndarray, duration: float) -> bool:
    """Whether records' stamps are exact but for a few clear steps forward. Careless stamps are not."""
    pauses = np.diff(starts) - duration
    steps = pauses > _CLEAR_PAUSE
    return bool(0 < steps.sum() < len(pauses) / 2 and (np.abs(pauses[~steps]) <= 1e-3).all())


def _annotations(layout: EdfLayout, channels: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """Each record's start and the annotations, in seconds from the first record."""
    starts, rows = np.full(layout.n_records if len(channels) else 1, np.nan), []
    places = [
        (layout.offsets[c] * layout.sample_bytes, layout.counts[c] * layout.sample_bytes) for c in channels
    ]
    record_bytes = layout.record_bytes
    pieces = (
        (layout.header_bytes + record * record_bytes + offset, min(size, _READ_BYTES))
        for record in range(layout.n_records if len(channels) else 0)
        for offset, size in places
    )
    for number, piece in enumerate(read_pieces(layout.path, pieces)):
        record = number // len(places)
        lists = _UNENDED.sub(b"\x14\0", piece) if _UNENDED_STAMP.match(piece) else piece
        for onset, length, texts in _ANNOTATION.findall(lists):
            if np.isnan(starts[record]):
                starts[record] = float(onset)
            rows += [(float(onset), float(length or 0), decode(t)[0]) for t in texts.split(b"\x14") if t]
    origin = np.nan_to_num(starts[0])
    table = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"]).astype({"onset": float})
    return starts - origin, table.assign(onset=table["onset"] - origin)
