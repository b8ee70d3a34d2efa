"""Blackrock's and Ripple's NSx and NFx files, with the events of their NEV file.

Neo's reader is not used: it knows no NFx, fails on a file that is cut short or whose
NEV file has no event in some segment, and holds a stamp for every sample of a PTP file in memory.
"""

from pathlib import Path

import numpy as np

from ecogscale.errors import InputError, listing
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.readers.vendors.packets import (
    CUT_SHORT,
    Clock,
    Event,
    Frames,
    field_text,
    jitter,
    mapped,
    parsing,
    records,
)

_NSX_HEADER = np.dtype(
    {
        "names": [
            "file_id",
            "ver_major",
            "bytes_in_headers",
            "period",
            "timestamp_resolution",
            "channel_count",
        ],
        "formats": ["S8", "u1", "<u4", "<u4", "<u4", "<u4"],
        "offsets": [0, 8, 10, 286, 290, 310],
    }
)
_NSX_CHANNEL = np.dtype(
    {
        "names": [
            *("electrode_id", "electrode_label"),
            *("min_digital_val", "max_digital_val", "min_analog_val", "max_analog_val", "units"),
        ],
        "formats": ["<u2", "S16", "<i2", "<i2", "<i2", "<i2", "S16"],
        "offsets": [2, 4, 22, 24, 26, 28, 30],
        "itemsize": 66,
    }
)
SUFFIXES = tuple(f".{kind}{n}" for kind in ("ns", "nf") for n in range(1, 10))
_BASE_RATE = 30_000
_SAMPLES = {b"NEURALCD": "<i2", b"BRSMPGRP": "<i2", b"NEUCDFLT": "<f4"}
_MOST_PACKETS = 2_000_000
_NEV_HEADER = np.dtype(
    [
        ("id", "S8"),
        ("major", "u1"),
        ("minor", "u1"),
        ("flags", "<u2"),
        ("size", "<u4"),
        ("packet", "<u4"),
        ("ticks", "<u4"),
    ]
)
_DIGITAL, _COMMENT = 0, 0xFFFF
_STIMULATION, _ANALOGUE_INPUTS = (
    5120,
    10240,
)  # Ripple numbers its stimulators and its analogue inputs from these.
_PORT_CHANGED, _SERIAL = 0x01, 0x80
_SMA_INPUTS = 4  # Ripple's
_CONTINUED = 0xFFFFFFFF  # in place of a stamp
_UTF16 = 1
_DISORDER_SECONDS = 0.5  # Packets of different kinds reach a NEV file a little out of order.


def _beside(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    return sorted(f for f in path.parent.iterdir() if f.stem == path.stem and f.suffix.lower() in suffixes)


def signal_of(nev: Path) -> Path:
    """The signal file that a NEV file stands for."""
    found = _beside(nev, SUFFIXES)
    if len(found) != 1:
        choice = (
            listing(file.name for file in found) or "a .ns1 to .ns6 or .nf3 file, or a folder of .ncs files"
        )
        raise InputError(f"{nev} holds only events and spikes. Give the signal instead: {choice}.")
    return found[0]


def blackrock_files(path: Path) -> list[Path]:
    return [path, *_beside(path, (".nev",))]


def read_blackrock(path: Path) -> SignalFile:
    with parsing(path, "Blackrock or Ripple"):
        [header] = records(path, _NSX_HEADER, 0, 1)
        if header["file_id"] == b"NEURALSG":
            raise InputError(f"{path} is in NSx 2.1, which holds no gains. Save it as NSx 2.2 or later.")
        if header["file_id"] not in _SAMPLES:
            raise ValueError("it does not begin as an NSx or NFx file does")
        count, sfreq = int(header["channel_count"]), _BASE_RATE / int(header["period"])
        check_channel_count(path, count)
        channels = records(path, _NSX_CHANNEL, _NSX_HEADER.itemsize, count)
        start = int(header["bytes_in_headers"])
        if start != _NSX_HEADER.itemsize + channels.nbytes:
            raise ValueError("its header's size does not fit its number of channels")
        packet = np.dtype(
            [
                ("flag", "u1"),
                ("timestamp", "<u8" if header["ver_major"] >= 3 else "<u4"),
                ("nb_data_points", "<u4"),
            ]
        )
        values = ("values", _SAMPLES[header["file_id"]], (count,))
        ticks, notes = int(header["timestamp_resolution"]), list[str]()
        if ticks > _BASE_RATE and records(path, packet, start, 1)["nb_data_points"] == 1:
            frame = np.dtype([*packet.descr, values])
            stamps, counts = _stamped_frames(path, frame, start, ticks, sfreq, notes)
            offsets, firsts = np.array([start]), np.array([0, counts.sum()])
        else:
            frame = np.dtype([values])
            offsets, stamps, counts = _packets(path, packet, frame.itemsize, start, notes)
            firsts = np.r_[0, np.cumsum(counts)]
        origin = int(stamps[0])
        clock = Clock((stamps - origin) / ticks, counts, sfreq)
        gains, zeros, known = _calibration(channels, floats=header["file_id"] == b"NEUCDFLT")
        file = SignalFile(
            [field_text(c["electrode_label"]) or f"chan{c['electrode_id']}" for c in channels],
            [field_text(unit) if ok else "" for unit, ok in zip(channels["units"], known, strict=True)],
            sfreq,
            Frames(path, frame, offsets, firsts, gains, zeros),
            types=[
                "MISC" if number > _ANALOGUE_INPUTS else "" for number in channels["electrode_id"].tolist()
            ],
            ranges=np.abs(channels["max_analog_val"].astype(float)),
            notes=notes,
        )
    if others := [other.suffix for other in _beside(path, SUFFIXES) if other != path]:
        notes.append(
            f"the {path.suffix} file was read, at {sfreq:g} Hz; the streams in {listing(others)} were not"
        )
    return clock.place(path, file, _events(path, clock, (origin, ticks), notes))


def _calibration(channels: np.ndarray, *, floats: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gains, zeros, and which channels have them."""
    if floats:  # in the channel's unit already
        return np.ones(len(channels)), np.zeros(len(channels)), np.ones(len(channels), bool)
    low, high, least, most = (
        channels[f"{end}_{kind}_val"].astype(float)
        for kind in ("digital", "analog")
        for end in ("min", "max")
    )
    known = (high != low) & (most != least)
    gains = np.where(known, most - least, 1) / np.where(known, high - low, 1)
    return gains, np.where(known, low - least / gains, 0), known


def _packets(path: Path, packet: np.dtype, width: int, at: int, notes: list[str]) -> np.ndarray:
    """Three rows: where each packet's samples begin, its stamp, and its count."""
    size, found = path.stat().st_size, list[tuple[int, int, int]]()
    while at + packet.itemsize <= size:
        flag, stamp, count = records(path, packet, at, 1)[0].item()
        if flag != 1 or len(found) > _MOST_PACKETS:
            raise ValueError(f"its packets are damaged at byte {at:,}")
        at += packet.itemsize
        room = (size - at) // width
        if count == 0 and room and records(path, np.dtype("u1"), at, 1)[0] != 1:
            count = room  # The count is written when recording stops.
            notes.append("the file was not closed, so its length was taken from its size")
        if found and found[-1][1:] == (stamp, 1):  # Central may write a stray sample before it resumes.
            found.pop()
        if min(count, room):
            found.append((at, stamp, min(count, room)))
        at += count * width
    if at != size:
        notes.append(CUT_SHORT)
    if not found:
        raise ValueError("it holds no samples")
    return np.array(found, np.int64).T


def _stamped_frames(
    path: Path, frame: np.dtype, start: int, ticks: int, sfreq: float, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Under PTP each sample has a stamp. Those at pauses are kept, and enough others to follow the drift."""
    total, rest = divmod(path.stat().st_size - start, frame.itemsize)
    if rest:
        notes.append(CUT_SHORT)
    firsts, stamps = [], []
    step = max(1, round(sfreq))
    for first in range(0, total, step):
        block = records(path, frame, start + first * frame.itemsize, min(step, total - first))
        if (block["nb_data_points"] != 1).any():
            raise ValueError(f"its packets are damaged after sample {first:,}")
        times = block["timestamp"].astype(np.int64)
        kept = np.r_[0, 1 + np.flatnonzero(np.abs(np.diff(times) / ticks - 1 / sfreq) > jitter(sfreq))]
        firsts.append(first + kept)
        stamps.append(times[kept])
    return np.concatenate(stamps), np.diff(np.concatenate(firsts), append=total)


def _events(path: Path, clock: Clock, origin: tuple[int, int], notes: list[str]) -> list[Event]:
    """`origin` is the first sample's stamp, and the ticks in a second."""
    nev = next(iter(_beside(path, (".nev",))), None)
    if nev is None:
        notes.append("there is no .nev file beside it, so it has no events of its own")
        return []
    with parsing(nev, "a NEV file"):
        [header] = records(nev, _NEV_HEADER, 0, 1)
        if header["id"] not in (b"NEURALEV", b"BREVENTS"):
            raise ValueError("it does not begin as one does")
        lead = np.dtype([("stamp", "<u8" if header["major"] >= 3 else "<u4"), ("id", "<u2")])
        layout = np.dtype([*lead.descr, ("body", f"V{int(header['packet']) - lead.itemsize}")])
        packets, ticks = mapped(nev, layout, int(header["size"])), int(header["ticks"])
        if int(header["size"]) + packets.nbytes != nev.stat().st_size:
            notes.append("the .nev file is cut short, so events may be missing")
        zero, events = origin[0] * ticks // origin[1], list[Event]()
        if clock.last_reset:
            packets = _since_reset(packets, zero, ticks, clock, notes)
        for stamp, kind, body in packets[np.isin(packets["id"], (_DIGITAL, _COMMENT))].tolist():
            texts = [_comment(body)] if kind == _COMMENT else _digital(body)
            events += [((stamp - zero) / ticks, 0.0, text) for text in texts]
        ids = packets["id"].astype(int)
        is_pulse = (ids > _STIMULATION) & (ids <= _ANALOGUE_INPUTS)
        begun = packets[is_pulse & (packets["stamp"] != _CONTINUED)]
        for stamp, kind in zip(begun["stamp"].tolist(), begun["id"].tolist(), strict=True):
            events.append(((stamp - zero) / ticks, 0.0, f"pulse on electrode {kind - _STIMULATION}"))
        is_spike = (ids > _DIGITAL) & (ids <= _STIMULATION)
        others = ~(is_pulse | is_spike | np.isin(ids, (_DIGITAL, _COMMENT)))
        if unread := [
            f"{own.sum()} {what}"
            for what, own in (("spikes", is_spike), ("other packets", others))
            if own.any()
        ]:
            notes.append(f"left out of the .nev file: {listing(unread)}")
        return events


def _since_reset(packets: np.ndarray, zero: int, ticks: int, clock: Clock, notes: list[str]) -> np.ndarray:
    stamps = packets["stamp"].astype(np.int64)
    resets = np.flatnonzero(np.diff(stamps) < -_DISORDER_SECONDS * ticks) + 1
    if len(resets) == len(clock.resets):
        notes.append("the clock was set back while recording; events before that are left out")
        return packets[resets[-1] :]
    # Only a stamp beyond all that the earlier clocks reached is sure to be of the last one.
    reached = (clock.stamps + clock.counts / clock.sfreq)[: clock.last_reset].max()
    sure = (stamps - zero) / ticks > reached
    notes.append("the clock was set back while recording; events that may lie before that are left out")
    return packets[sure]


def _comment(body: bytes) -> str:
    return (
        body[6:].decode("utf-16-le", "replace").partition("\0")[0]
        if body[0] == _UTF16
        else field_text(body[6:])
    )


def _digital(body: bytes) -> list[str]:
    reason, value = body[0], int.from_bytes(body[2:4], "little")
    if reason & _SERIAL:
        return [f"serial {value}"]
    texts = [str(value)] if reason & _PORT_CHANGED else []
    for n in range(1, _SMA_INPUTS + 1):
        if reason & (1 << n):
            texts.append(f"input {n}: {int.from_bytes(body[2 + 2 * n : 4 + 2 * n], 'little', signed=True)}")
    return texts
