"""What every format's reader returns."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ecogscale.errors import InputError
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
    notes: list[str] = field(default_factory=list)


def check_channel_count(path: Path, count: int) -> None:
    if not 0 < count <= MOST_CHANNELS:
        raise InputError(
            f"{path} claims {count} channels; from 1 to {MOST_CHANNELS} can be read. Its header is probably "
            "damaged: export it again."
        )
