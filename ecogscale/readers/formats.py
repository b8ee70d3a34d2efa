"""Choosing a reader by a file's name."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError, listing
from ecogscale.readers.brainvision import read_brainvision
from ecogscale.readers.edf import read_edf
from ecogscale.readers.hdf5_files import read_brain_object, read_nwb
from ecogscale.readers.mef import read_mef
from ecogscale.readers.mne_files import FORMATS, read_with_mne
from ecogscale.readers.signal_file import SignalFile
from ecogscale.store.text import check_file

_MIXED_RATES = {".edf": read_edf, ".bdf": read_edf, ".mefd": read_mef}
_ONE_RATE = {".vhdr": read_brainvision, ".nwb": read_nwb, ".bo": read_brain_object} | dict.fromkeys(
    FORMATS, read_with_mne
)
# In order of preference: BrainVision's .eeg is found through its .vhdr.
SUFFIXES = (*_MIXED_RATES, *_ONE_RATE)


def open_signal_file(path: Path, intracranial: Callable[[list[str]], np.ndarray]) -> SignalFile:
    """`intracranial` picks the labels whose rate is the recording's, where a format allows several."""
    check_file(path)
    for suffix, header in (
        (".eeg", ".vhdr"),
        (".vmrk", ".vhdr"),
        (".fdt", ".set"),
        (".dat", ".lay"),
        (".dat", ".vhdr"),
    ):
        if path.suffix.lower() == suffix and path.with_suffix(header).exists():
            path = path.with_suffix(header)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path} is not a recording that can be read. Give one of {listing(SUFFIXES)}.")
    file = _MIXED_RATES[suffix](path, intracranial) if suffix in _MIXED_RATES else _ONE_RATE[suffix](path)
    if not 0 < file.sfreq < 1e6:
        raise InputError(
            f"{path} claims a rate of {file.sfreq:g} Hz. Its header is damaged: export it again."
        )
    return file
