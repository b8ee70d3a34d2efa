"""Events from a trigger channel, which holds either codes or the pulses of an analogue line."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.anatomy.names import NameIndex
from ecogscale.errors import InputError, listing, suggestion
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.store.signal import blocks

_MOST_CHANGES = 2_000_000
_MOST_CHANGING = 0.25  # of the samples of a channel of codes
_LEVEL_SAMPLES = 100_000  # from which the resting level of an analogue line is taken
_LOW, _HIGH = 0.3, 0.7  # of a pulse's height; noise between them neither begins nor ends one
_BIOSEMI_CODES = 0xFFFF  # The higher bits of its Status channel tell the amplifier's state.


def trigger_row(path: Path, labels: list[str], name: str) -> int:
    row = labels.index(name) if name in labels else NameIndex(labels).find(name)
    if row is None:
        raise InputError(
            f"{path} has no channel {name!r} for --trigger; it has {listing(labels)}.{suggestion(name, labels)}"
        )
    return row


def trigger_events(path: Path, file: SignalFile, row: int, sfreq: float, notes: list[str]) -> pd.DataFrame:
    """``onset``, ``duration``, ``value`` and ``trial_type``: the code, or for pulses the channel's label."""
    label = file.labels[row]
    is_status = path.suffix.lower() == ".bdf" and label.lower() == "status"
    coded = _codes(file, row, is_status)
    starts, values = coded or _pulses(file, row)
    lengths = np.diff(starts, append=file.signal.shape[1])
    # What is on at the first sample, or when a gap ends, began at an unknown time.
    begun = (values != 0) & np.isfinite(values) & np.isfinite(np.r_[np.nan, values][:-1])
    kinds = [f"{value:.10g}" if coded else label for value in values[begun]]
    notes.append(
        f"{begun.sum()} events were taken from the {'codes' if coded else 'pulses'} of channel {label}"
        if begun.any()
        else f"channel {label} holds no codes or pulses, so --trigger gave no events"
    )
    times = {"onset": starts[begun] / sfreq, "duration": lengths[begun] / sfreq}
    return pd.DataFrame(times | {"trial_type": pd.Series(kinds, dtype="str"), "value": values[begun]})


def _pieces(file: SignalFile, row: int) -> Iterator[np.ndarray]:
    return (file.signal.read(span.start, span.stop)[row].astype(float) for span in blocks(file.signal))


def _levels(pieces: Iterator[np.ndarray], most: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The start and value of each constant stretch, unless there are more than `most`."""
    starts, values, done, count, last = [], [], 0, 0, np.inf
    for piece in pieces:
        before = np.r_[last, piece[:-1]]
        changes = np.flatnonzero((piece != before) & ~(np.isnan(piece) & np.isnan(before)))
        starts.append(done + changes)
        values.append(piece[changes])
        done, count, last = done + len(piece), count + len(changes), piece[-1]
        if count > most:
            return None
    return np.concatenate(starts), np.concatenate(values)


def _codes(file: SignalFile, row: int, is_status: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Each stretch's start and code, which is 0 at rest; or nothing, if the channel is analogue."""
    n, pieces = file.signal.shape[1], _pieces(file, row)
    if is_status:
        pieces = (np.rint(piece) % (_BIOSEMI_CODES + 1) for piece in pieces)
    found = _levels(pieces, min(_MOST_CHANGES, _MOST_CHANGING * n + 2))
    if found is None or not np.isfinite(found[1]).any():
        return None
    starts, values = found
    # A file's scaling leaves whole codes a little off.
    whole = np.nanmax(np.abs(values - np.rint(values))) < 0.05 and np.nanmax(np.abs(values)) > 0.5
    values = np.rint(values) if whole else values
    lengths = np.diff(starts, append=n)
    held = pd.Series(lengths).groupby(values).sum()
    usual = held.idxmax()
    rest = usual if held.max() > n / 2 and (len(held) <= 2 or 0 not in held.index) else 0.0
    flickers = held.index.min() < rest < held.index.max() and len(held) > 3
    slopes = np.median(lengths) == 1 and (values == rest).mean() < 0.2
    if flickers or slopes:
        return None
    # A line that rests high pulses to zero.
    return starts, np.where(values == rest, 0.0, np.where(values == 0, 1.0, values))


def _pulses(file: SignalFile, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The start of each stretch, and whether the line is then away from rest."""
    step, some, extremes = max(1, file.signal.shape[1] // _LEVEL_SAMPLES), [], []
    for piece in _pieces(file, row):
        if len(finite := piece[np.isfinite(piece)]):
            some.append(finite[::step].copy())
            extremes += [finite.min(), finite.max()]
    nothing = np.zeros(1, int), np.zeros(1)
    if not some:
        return nothing
    usual = np.concatenate(some)
    rest = np.median(usual)
    height = max((value - rest for value in extremes), key=abs)
    if not height:
        return nothing
    counts = np.zeros(2, int)  # of samples between the thresholds, and above both

    def states() -> Iterator[np.ndarray]:
        last = 0.0
        for piece in _pieces(file, row):
            share = (piece - rest) / height
            between, high = (share > _LOW) & (share < _HIGH), share >= _HIGH
            counts[:] += between.sum(), high.sum()
            latest = np.maximum.accumulate(np.where(between, 0, np.arange(1, len(piece) + 1)))
            state = np.r_[last, np.where(np.isnan(piece), np.nan, high)][latest]
            last = state[-1]
            yield state

    found = _levels(states(), _MOST_CHANGES)
    # Noise spends longer on the way to its peaks than at them.
    return found if found and counts[0] < 2 * counts[1] else nothing
