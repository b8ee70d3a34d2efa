"""FIF, through MNE."""

import uuid
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ecogscale.errors import InputError
from ecogscale.readers.arrays import MNE_TYPES, RawSignal, events_from_mne, raw_positions
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.schema import INTRACRANIAL_TYPES, XYZ

if TYPE_CHECKING:
    from mne.io import BaseRaw


@lru_cache(maxsize=4)
def _raw(path: Path, _opening: str) -> "BaseRaw":
    """Each opening has a name of its own, so that a file that has changed is never served from the cache."""
    import mne

    try:
        return mne.io.read_raw_fif(path, preload=False, verbose="error")
    except Exception as error:
        raise InputError(f"{path} cannot be read as FIF ({error}). Check it, or export it again.") from error


@dataclass(frozen=True)
class _MneSignal:
    """Opens the file again on each worker: a Raw holds the patient's name, and must not travel."""

    path: Path
    opening: str
    shape: tuple[int, int]

    def read(self, start: int, stop: int) -> np.ndarray:
        raw = _raw(self.path, self.opening)
        try:
            return RawSignal(raw).read(start, stop)
        except Exception as error:
            raise InputError(f"{self.path} is damaged or cut short ({error}). Copy it again.") from error


def files_of(path: Path) -> list[Path]:
    """The file, and its later parts if it is split."""
    parts = (Path(name) for name in _raw.__wrapped__(path, "").filenames if name)
    return [path, *(part for part in parts if not (part.exists() and part.samefile(path)))]


def read_with_mne(path: Path) -> SignalFile:
    opening = uuid.uuid4().hex
    raw = _raw(path, opening)
    n, sfreq, events = len(raw.ch_names), float(raw.info["sfreq"]), events_from_mne(raw)
    check_channel_count(path, n)
    signal, notes = _MneSignal(path, opening, (n, int(raw.n_times))), []
    if (whole := _readable(signal)) < signal.shape[1]:
        notes.append(f"the file is cut short: {whole} of its {signal.shape[1]} samples were read")
        signal = _MneSignal(path, opening, (n, whole))
    file = SignalFile(list(raw.ch_names), ["V"] * n, sfreq, signal, annotations=events, notes=notes)
    file.line_freq, file.bad = raw.info["line_freq"], [raw.ch_names.index(name) for name in raw.info["bads"]]
    types = [MNE_TYPES.get(kind, "MISC") for kind in raw.get_channel_types()]
    # Converted files call every channel EEG unless someone has said better.
    file.types = (
        types
        if set(types) & set(INTRACRANIAL_TYPES)
        else [kind if kind in ("ECG", "EOG", "EMG", "TRIG") else "" for kind in types]
    )
    file.leave_out(
        "projections that have not been applied",
        [own["desc"] for own in raw.info["projs"] if not own["active"]],
    )
    xyz, space = raw_positions(raw)
    if xyz is not None:
        file.contacts, file.space = pd.DataFrame(xyz, columns=XYZ).assign(name=raw.ch_names), space
    return file


def _readable(signal: _MneSignal) -> int:
    """How many samples can be read, by bisection."""

    def has(sample: int) -> bool:
        try:
            return signal.read(sample, sample + 1).shape[1] == 1
        except InputError:
            return False

    low, high = 0, signal.shape[1]
    if has(high - 1):
        return high
    signal.read(0, 1)
    while high - low > 1:
        low, high = ((low + high) // 2, high) if has((low + high) // 2) else (low, (low + high) // 2)
    return high
