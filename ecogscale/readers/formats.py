"""Choosing a reader by a file's name."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ecogscale.errors import InputError, listing
from ecogscale.readers.brainvision import read_brainvision
from ecogscale.readers.edf import read_edf
from ecogscale.readers.signal_file import SignalFile
from ecogscale.store.text import check_file

_READERS = {".vhdr": read_brainvision}
SUFFIXES = (".edf", ".bdf", *_READERS)


def open_signal_file(path: Path, intracranial: Callable[[list[str]], np.ndarray]) -> SignalFile:
    check_file(path)
    suffix = path.suffix.lower()
    if suffix in (".edf", ".bdf"):
        return read_edf(path, intracranial)
    if suffix not in _READERS:
        raise InputError(f"{path} is not a recording that can be read. Give one of {listing(SUFFIXES)}.")
    return _READERS[suffix](path)
