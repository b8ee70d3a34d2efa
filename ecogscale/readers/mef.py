"""MEF3, through pymef."""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ecogscale.errors import InputError, import_extra
from ecogscale.readers.gaps import Spread, hold
from ecogscale.readers.signal_file import SignalFile, check_channel_count, main_rate
from ecogscale.store.signal import Signal
from ecogscale.store.text import check_file, decode

_library = threading.Lock()  # MEF's C library keeps global state.


@lru_cache(maxsize=2)
def _session(path: Path, _changed: int) -> Any:
    pymef = import_extra("pymef", "formats", f"Reading {path}")
    try:
        with _library:
            return pymef.mef_session.MefSession(str(path), None)
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as MEF3 ({error}). If it is encrypted, export it without a password."
        ) from error


@dataclass(frozen=True, eq=False)
class _MefSignal:
    path: Path
    changed: int
    labels: list[str]
    gains: list[float]
    ratios: list[float]  # of each channel's rate to the recording's
    lengths: list[int]
    shape: tuple[int, int]

    def read(self, start: int, stop: int) -> np.ndarray:
        session = _session(self.path, self.changed)
        out = np.full((self.shape[0], stop - start), np.nan, np.float32)
        for row, label, gain, ratio, length in zip(
            out, self.labels, self.gains, self.ratios, self.lengths, strict=True
        ):
            wanted = hold(start, stop, ratio)
            wanted = wanted[wanted < length]
            if len(wanted):
                with _library:
                    values = session.read_ts_channels_sample(label, [int(wanted[0]), int(wanted[-1]) + 1])
                row[: len(wanted)] = values[wanted - wanted[0]] * gain
        return out


def read_mef(path: Path, intracranial: Callable[[list[str]], np.ndarray]) -> SignalFile:
    members = sorted(path.glob("*.timd/*.segd/*"))
    for member in members:
        check_file(member)
        if member.stat().st_size < {".tmet": 16384}.get(
            member.suffix, 1024
        ):  # The C library would crash on it.
            raise InputError(f"{member} is cut short. Copy {path.name} again.")
    check_channel_count(path, len({member.parent.parent for member in members}))
    changed = max(member.stat().st_mtime_ns for member in members)
    session = _session(path, changed)
    described = {
        name: channel["section_2"][0] for name, channel in session.session_md["time_series_channels"].items()
    }
    labels = sorted(
        described, key=lambda name: (described[name]["acquisition_channel_number"], len(name), name)
    )
    rates = np.array([described[name]["sampling_frequency"] for name in labels])
    notes: list[str] = []
    sfreq = main_rate(labels, rates, intracranial(labels), notes)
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
        path, changed, labels, gains, (rates / sfreq).tolist(), lengths, (len(labels), length)
    )
    firsts, places = np.array(usual).T
    out = SignalFile(
        labels,
        [decode(described[name]["units_description"])[0] for name in labels],
        sfreq,
        Spread.of(path, signal, firsts.tolist(), (places - places[0]) / sfreq, sfreq),
        notes=notes,
    )
    out.inexact = [row for row, name in enumerate(labels) if runs.get(name) != usual]
    out.notes += ["channels whose gaps differ from the others' are kept out of analyses"] * (
        len(set(runs.values())) > 1
    )
    return out


def _runs(samples: np.ndarray, microseconds: np.ndarray, sfreq: float) -> tuple[tuple[int, int], ...]:
    """The first sample of each unbroken run, and its time in samples."""
    places = microseconds / 1e6 * sfreq
    firsts = np.r_[0, 1 + np.flatnonzero(np.abs(np.diff(places) - np.diff(samples)) > max(1.5, 1e-3 * sfreq))]
    return tuple(zip(samples[firsts].tolist(), np.rint(places[firsts]).astype(int).tolist(), strict=True))
