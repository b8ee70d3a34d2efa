"""What every format's reader returns."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing
from ecogscale.readers.timing.gaps import Spread
from ecogscale.readers.timing.stamps import Stamps, shortened
from ecogscale.store.signal import Signal

MOST_CHANNELS = 8192
_SLOWEST_MACRO, _MICROWIRES = 200, 20_000  # hertz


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
    ranges: np.ndarray | None = None  # the largest value that each channel can hold, in its unit
    columns: pd.DataFrame | None = None  # all else that the file says of each channel
    stamps: Stamps | None = None  # where the clock of a user's event table parts from the samples

    def spread(self, path: Path, firsts: list[int], seconds: np.ndarray) -> np.ndarray:
        """Put the runs that begin at these samples at their times, with gaps between, and give their new places."""
        length = self.signal.shape[1]
        times = shortened(firsts, seconds, self.sfreq, self.notes)
        self.signal = Spread.of(path, self.signal, firsts, times, self.sfreq)
        places = self.placed(np.array(firsts))
        if times is not seconds:
            self.stamps = Stamps.of_runs(
                seconds, places / self.sfreq, np.diff(firsts, append=length), self.sfreq
            )
        return places

    def placed(self, samples: np.ndarray) -> np.ndarray:
        """Where samples that are counted as the file holds them lie, after any gaps."""
        return self.signal.place(samples) if isinstance(self.signal, Spread) else samples

    def leave_out(self, what: str, names: Iterable[object]) -> None:
        """Account for something in the file that is not read."""
        if names := list(names):
            self.notes.append(f"left out {what}: {listing(names)}")


def check_channel_count(path: Path, count: int) -> None:
    if not 0 < count <= MOST_CHANNELS:
        raise InputError(
            f"{path} claims {count} channels; from 1 to {MOST_CHANNELS} can be read. Its header is probably "
            "damaged: export it again."
        )


def main_rate(
    labels: list[str], rates: np.ndarray, intracranial: np.ndarray, series: str | None, notes: list[str]
) -> float:
    """The rate that `series` states, or else that of most intracranial channels, unless those are microwires."""
    tally = Counter(rates[intracranial].tolist() or rates.tolist())
    macro = [rate for rate, count in tally.items() if _SLOWEST_MACRO <= rate < _MICROWIRES and count > 1]
    has_microwires = bool(macro) and max(tally) >= _MICROWIRES
    main = max(macro if has_microwires else tally, key=lambda rate: (tally[rate], rate))
    offered = {f"{rate:g}": rate for rate in sorted(set(rates.tolist()))}
    if series and (len(offered) == 1 or (chosen := series.lower().removesuffix("hz").strip()) not in offered):
        notes.append(
            f"--series has no effect: it chooses a rate, and the channels have {listing(offered)} Hz"
        )
    elif series:
        main = offered[chosen]
    if (rates != main).any():
        notes.append(
            f"the channels at {main:g} Hz were taken (--series chooses among {listing(offered)}); those at other "
            f"rates are kept out of analyses: {listing(np.array(labels)[rates != main])}"
        )
    return main
