"""MEF3, through pymef."""

import threading
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ecogscale.errors import InputError, import_extra, listing
from ecogscale.files.text import decode
from ecogscale.readers.formats.mef_checks import Segment, check_blocks, check_session
from ecogscale.readers.formats.signal_file import SignalFile, main_rate
from ecogscale.readers.timing.gaps import hold
from ecogscale.store.signal import Signal

if TYPE_CHECKING:
    from pymef.mef_session import MefSession

_UNREAD = {".rdat": "records such as notes", ".vidd": "video"}
_HEADER_BYTES = 1024
_library = threading.Lock()  # MEF's C library keeps global state.


@lru_cache(maxsize=2)
def _session(path: Path, _opening: str) -> tuple["MefSession", dict[str, list[Segment]]]:
    """Shared by the reads of one opening alone, as files may change under the same modification time."""
    pymef = import_extra("pymef", "formats", f"Reading {path}")
    segments = check_session(path)
    try:
        with _library:
            return pymef.mef_session.MefSession(str(path), None), segments
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as MEF3 ({error}). If it is encrypted, export it without a password."
        ) from error


@dataclass(frozen=True, eq=False)
class _MefSignal:
    path: Path
    opening: str
    labels: list[str]
    gains: list[float]
    ratios: list[float]  # of each channel's rate to the recording's
    lengths: list[int]
    shape: tuple[int, int]

    def read(self, start: int, stop: int) -> np.ndarray:
        session, segments = _session(self.path, self.opening)
        out = np.full((self.shape[0], stop - start), np.nan, np.float32)
        for row, label, gain, ratio, length in zip(
            out, self.labels, self.gains, self.ratios, self.lengths, strict=True
        ):
            wanted = hold(start, stop, ratio)
            wanted = wanted[wanted < length]
            if len(wanted):
                span = [int(wanted[0]), int(wanted[-1]) + 1]
                check_blocks(segments[label], *span)
                with _library:
                    values = session.read_ts_channels_sample(label, span)
                row[: len(wanted)] = values[wanted - wanted[0]] * gain
        return out


def read_mef(
    path: Path, intracranial: Callable[[list[str]], np.ndarray], series: str | None = None
) -> SignalFile:
    opening = uuid.uuid4().hex
    session, segments = _session(path, opening)
    described = {
        name: channel["section_2"][0] for name, channel in session.session_md["time_series_channels"].items()
    }
    if described.keys() != segments.keys():
        raise InputError(
            f"{path} has channels whose folders MEF3's library cannot tell apart or name: "
            f"{listing(sorted(described.keys() ^ segments.keys()))}. Export the session again."
        )
    labels = sorted(
        described, key=lambda name: (described[name]["acquisition_channel_number"], len(name), name)
    )
    rates = np.array([described[name]["sampling_frequency"] for name in labels])
    notes: list[str] = []
    sfreq = main_rate(labels, rates, intracranial(labels), series, notes)
    # Each block's first sample and time; channels share their gaps, or else cannot be put side by side.
    timings = {
        name: session.get_channel_toc(name)[2:]
        for name, rate in zip(labels, rates, strict=True)
        if rate == sfreq
    }
    runs = {name: _runs(blocks[0], blocks[1], sfreq) for name, blocks in timings.items()}
    [(usual, _)] = Counter(runs.values()).most_common(1)
    lengths = [int(described[name]["number_of_samples"]) for name in labels]
    length = max(n for name, n in zip(labels, lengths, strict=True) if runs.get(name) == usual)
    gains = [float(described[name]["units_conversion_factor"]) or 1.0 for name in labels]
    signal: Signal = _MefSignal(
        path, opening, labels, gains, (rates / sfreq).tolist(), lengths, (len(labels), length)
    )
    firsts, places = np.array(usual).T
    out = SignalFile(
        labels,
        [decode(described[name]["units_description"])[0] for name in labels],
        sfreq,
        signal,
        notes=notes,
    )
    out.spread(path, firsts.tolist(), (places - places[0]) / sfreq)
    kinds = {file.suffix for file in path.rglob("*") if file.suffix in _UNREAD and _holds_something(file)}
    out.leave_out("what the session also holds", sorted(_UNREAD[kind] for kind in kinds))
    out.inexact = [row for row, name in enumerate(labels) if runs.get(name) != usual]
    if len(set(runs.values())) > 1:
        out.notes.append("channels whose gaps differ from the others' are kept out of analyses")
    return out


def _holds_something(file: Path) -> bool:
    return file.is_dir() or file.stat().st_size > _HEADER_BYTES


def _runs(samples: np.ndarray, microseconds: np.ndarray, sfreq: float) -> tuple[tuple[int, int], ...]:
    """The first sample of each unbroken run, and its time in samples."""
    places = microseconds / 1e6 * sfreq
    firsts = np.r_[0, 1 + np.flatnonzero(np.abs(np.diff(places) - np.diff(samples)) > max(1.5, 1e-3 * sfreq))]
    return tuple(zip(samples[firsts].tolist(), np.rint(places[firsts]).astype(int).tolist(), strict=True))
