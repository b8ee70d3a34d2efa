"""Micromed's TRC files, whose header is read by Neo."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.readers.vendors.packets import (
    CUT_SHORT,
    Clock,
    Event,
    Frames,
    field_text,
    neo_module,
    parsing,
    records,
)

_PATIENT, _DATE = slice(64, 128), slice(128, 134)
_LABELS, _NOTE, _NOTE_BYTES = slice(2, 14), slice(4, 44), 44  # within an electrode's record, and a note's
_LAYOUT_AT, _ZONES_AT = 138, 176
_LAYOUT = np.dtype(
    [
        ("start", "<u4"),
        ("channels", "<u2"),
        ("frame", "<u2"),
        ("rate", "<u2"),
        ("width", "<u2"),
        ("compressed", "<u2"),
    ]
)
_ZONE = np.dtype([("name", "S8"), ("start", "<u4"), ("size", "<u4")])
_ELECTRODE = np.dtype(
    {
        "names": ["positive", "negative", "unit"],
        "formats": ["S6", "S6", "<i2"],
        "offsets": [2, 8, 34],
        "itemsize": 128,
    }
)
_UNITS = {-1: "nV", 0: "uV", 1: "mV", 2: "V", 100: "%", 101: "bpm"}
_CONTACT = r"[A-Za-z']+ ?\d+"


def read_micromed(path: Path) -> SignalFile:
    neo = neo_module("micromedrawio", path)
    with parsing(path, "Micromed"):
        start, count, frame, rate, width, compressed = records(path, _LAYOUT, _LAYOUT_AT, 1)[0].item()
        check_channel_count(path, count)
        if compressed or frame != count * width:
            raise ValueError("it is compressed, or its channels have several rates")
        length, rest = divmod(path.stat().st_size - start, frame)
        if length <= 0:
            raise ValueError("it holds no samples")
        with _acceptable(path, start, start + length * frame) as whole:
            reader = neo.MicromedRawIO(str(whole))
            reader.parse_header()
        channels = reader.header["signal_channels"]
        if channels["sampling_rate"][0] != rate:
            raise ValueError("its channels' rate is not the file's")
        # A file that was cut from a longer one lists each piece's time there, and its first sample here.
        pieces = [(time, first) for time, first in reader.info_segments if first < length]
        times, firsts = np.array(pieces if pieces and pieces[0][1] == 0 else [(0, 0), *pieces]).T
        counts = np.diff(firsts, append=length)
        if (counts <= 0).any():
            raise ValueError("its pieces are out of order")
        layout, gains = np.dtype([("values", f"<u{width}", (count,))]), channels["gain"]
        zeros = -channels["offset"] / np.where(gains == 0, 1, gains)
        notes = [CUT_SHORT] if rest or len(pieces) < len(reader.info_segments) else []
        electrodes = _electrodes(path, count)
        # Neo loses volts, and calls every code that it does not know microvolts.
        units = [_UNITS.get(code, "") for code in electrodes["unit"].tolist()]
        signal = Frames(path, layout, np.array([start]), np.array([0, length]), gains, zeros)
        file = SignalFile(
            _labels(electrodes["positive"], electrodes["negative"]), units, float(rate), signal, notes=notes
        )
        if _has_flags(path):
            notes.append("left out the stretches that were flagged in the viewer")
        # Neo adds the first piece's time to every event, which is right for that piece alone.
        clock, events = Clock(times / rate, counts, float(rate)), list[Event]()
        for segment, (time, first) in enumerate(pieces):
            for kind, name in enumerate(reader.header["event_channels"]["name"]):
                samples, spans, texts = reader.get_event_timestamps(0, segment, kind)
                stamps = (samples.astype(np.int64) - pieces[0][0] - first + time) / rate
                seconds = (
                    np.zeros(len(stamps)) if spans is None else np.maximum(spans.view(np.int32), 0) / rate
                )
                named = [_text(text) if spans is None else f"{name} {text}" for text in texts]
                events += zip(stamps.tolist(), seconds.tolist(), named, strict=True)
        if clock.last_reset:
            raise ValueError("its pieces overlap in time")
        return clock.place(path, file, events)


@contextmanager
def _acceptable(path: Path, start: int, size: int) -> Iterator[Path]:
    """Neo refuses an erased date, a cut sample and some text. It then gets a mended header alone."""
    header, dated = bytearray(records(path, np.dtype("u1"), 0, start).tobytes()), None
    with suppress(ValueError):
        day, month, year, hour, minute, second = header[_DATE]
        dated = datetime(1900 + year, month, day, hour, minute, second)
    if not _make_decodable(path, header) and dated and size == path.stat().st_size:
        yield path
        return
    header[_PATIENT], header[_DATE] = bytes(len(header[_PATIENT])), bytes([1, 1, 100, 0, 0, 0])
    with TemporaryDirectory() as folder:
        mended = Path(folder, "header.trc")
        mended.write_bytes(header)
        os.truncate(mended, size)
        yield mended


def _make_decodable(path: Path, header: bytearray) -> bool:
    """Neo takes labels for ASCII, and notes for Windows' Western code page. Tells whether anything was changed."""
    before, (_, electrodes, notes) = bytes(header), records(path, _ZONE, _ZONES_AT, 3)
    for zone, width, text, page in (
        (electrodes, _ELECTRODE.itemsize, _LABELS, "ascii"),
        (notes, _NOTE_BYTES, _NOTE, "cp1252"),
    ):
        for at in range(int(zone["start"]), min(int(zone["start"]) + int(zone["size"]), len(header)), width):
            field = slice(at + text.start, at + text.stop)
            header[field] = header[field].decode(page, "replace").encode(page, "replace")
    return header != before


def _has_flags(path: Path) -> bool:
    *_, zone = records(path, _ZONE, _ZONES_AT, 4)
    return bool(records(path, np.dtype("u1"), int(zone["start"]), int(zone["size"])).any())


def _text(field: str) -> str:
    return str(field).partition("\0")[0].strip()


def _labels(positive: np.ndarray, negative: np.ndarray) -> list[str]:
    """A channel that was recorded between two contacts is named after both."""
    pairs = [(field_text(a), field_text(b)) for a, b in zip(positive, negative, strict=True)]
    uses = Counter(b for _, b in pairs)
    return [
        f"{a}-{b}"
        if uses[b] == 1 and b not in ("G1", "G2") and re.fullmatch(f"{_CONTACT}-{_CONTACT}", f"{a}-{b}")
        else a
        for a, b in pairs
    ]


def _electrodes(path: Path, count: int) -> np.ndarray:
    order, electrodes = records(path, _ZONE, _ZONES_AT, 2)
    table = records(
        path, _ELECTRODE, int(electrodes["start"]), int(electrodes["size"]) // _ELECTRODE.itemsize
    )
    used = records(path, np.dtype("<u2"), int(order["start"]), count)
    return table[used]
