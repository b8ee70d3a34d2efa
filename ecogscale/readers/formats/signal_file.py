"""What every format's reader returns."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing
from ecogscale.store.signal import Signal

MOST_CHANNELS = 8192


@dataclass
class SignalFile:
    """A file's header, and its signal in the units that the header names. Nothing here identifies a person."""

    labels: list[str]
    units: list[str]
    sfreq: float
    signal: Signal
    types: list[str] | None = None  # BIDS channel types where the format has them; "" where it does not
    annotations: pd.DataFrame | None = None
    line_freq: float | None = None
    inexact: list[int] = field(default_factory=list)  # channels that were recorded at another rate
    bad: list[int] = field(default_factory=list)
    breaks: list[int] = field(default_factory=list)  # samples that follow a pause of unknown length
    contacts: pd.DataFrame | None = None  # name, x, y, z in millimetres, where the file has them
    space: str | None = None
    notes: list[str] = field(default_factory=list)
    references: list[str] = field(default_factory=list)  # each channel's, where the header names them


def check_channel_count(path: Path, count: int) -> None:
    if not 0 < count <= MOST_CHANNELS:
        raise InputError(
            f"{path} claims {count} channels; from 1 to {MOST_CHANNELS} can be read. Its header is probably "
            "damaged: export it again."
        )


def main_rate(labels: list[str], rates: np.ndarray, intracranial: np.ndarray, notes: list[str]) -> float:
    """The rate of most intracranial channels."""
    tally = Counter(rates[intracranial].tolist() or rates.tolist())
    main = max(tally, key=lambda rate: (tally[rate], rate))
    if (rates != main).any():
        others = listing(np.array(labels)[rates != main])
        notes.append(f"channels at other rates are held to {main:g} Hz and kept out of analyses: {others}")
    return main
