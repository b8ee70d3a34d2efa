"""Event tables, with onsets in seconds from the recording's first sample."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, counted, listing
from ecogscale.files.cells import NoHeaderError, Table, read_table
from ecogscale.preprocess.trains import is_stimulation_column
from ecogscale.readers.timing.clocks import Clock, Timing, agree, is_shift, own_rate, true_clock
from ecogscale.readers.timing.gaps import Spread
from ecogscale.readers.timing.stamps import Stamps
from ecogscale.schema import Attrs
from ecogscale.tables import SECONDS, unit_symbol

_TEXT = ("trial_type", "item_name", "anode_label", "cathode_label", "electrical_stimulation_site")
_OTHERS = ("duration", "sample", "value", "list", "recalled", "response_time", "amplitude", "pulse_freq")
_SPELLINGS = {"onset": (), **dict.fromkeys((*_TEXT, *_OTHERS, "stim_duration", "status"), ())}
_RAVE = {"block": (), "onset": ("time",), "trial_type": ("condition",)}
_LATEST = 1e15  # No time is so large, and arithmetic on larger numbers may overflow.


def read_events(
    path: Path,
    timing: Timing,
    *,
    clock: Clock | None = None,
    paused: Spread | None = None,
    stamps: Stamps | None = None,
    sidecar: Attrs | None = None,
    encoding: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """The events in the file's order, and notes. `paused` is the signal, if its file leaves pauses out.

    `stamps` lead from the file's own clock to its samples, where the two part. `sidecar` describes the columns.
    """
    try:
        source = read_table(path, [clock or "onset|sample"], _SPELLINGS, encoding=encoding)
    except NoHeaderError as error:
        source = _rave_epochs(path, encoding, error)
    source.declare(sidecar or {})
    notes, times = source.notes, {}
    units = {column: unit_symbol(unit) for column, unit in source.header_units.items()}
    for column in ("onset", "duration"):
        if (unit := units.get(column, "s")) not in SECONDS:
            raise InputError(f"{path}: {column} is in {unit!r}. Give it in seconds.")
        if column in source:
            times[column] = source.numbers(column) * SECONDS[unit]
    if "sample" in source and clock != "onset":
        times["sample"] = source.numbers("sample")
    times = {name: values.where(values.abs() < _LATEST) for name, values in times.items()}
    onset = times.get("onset", pd.Series(np.nan, source.cells.index))
    if stamps and not ("sample" in times and agree(*_both(onset, times["sample"]), timing.sfreq)):
        onset = pd.Series(stamps.onto(onset.to_numpy()), onset.index)
    if "sample" in times:
        sample = times["sample"].where(times["sample"] >= 0)
        onset = _onsets(path, onset, sample, timing, clock=clock, paused=paused, notes=notes)
    table = pd.DataFrame({**times, "onset": onset, **source.others(skip=list(times), as_text=_TEXT)})
    table = _with_units(table, {column: unit for column, unit in units.items() if column not in times})
    if onset.hasnans:
        notes.append(f"dropped {counted(onset.isna().sum(), 'event')} with no time")
    return table[onset.notna()], notes


def _both(onset: pd.Series, sample: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    known = onset.notna() & sample.notna()
    return onset[known].to_numpy(), sample[known].to_numpy()


def _with_units(table: pd.DataFrame, units: dict[str, str]) -> pd.DataFrame:
    """The numbers stay as the user has them. Their unit goes in a column beside them, where an analysis needs it."""
    is_needed = {
        column: is_stimulation_column(column) or SECONDS.get(unit, 1) != 1 for column, unit in units.items()
    }
    beside = {
        f"{column}_unit": unit for column, unit in units.items() if column in table and is_needed[column]
    }
    return table.assign(**{name: unit for name, unit in beside.items() if name not in table})


def _rave_epochs(path: Path, encoding: str | None, otherwise: NoHeaderError) -> Table:
    """RAVE's table of epochs. A column called time could be on any clock, so it counts only beside RAVE's others."""
    try:
        source = read_table(path, list(_RAVE), _SPELLINGS | _RAVE, encoding=encoding)
    except NoHeaderError:
        raise otherwise from None
    if len(blocks := source.text("block").unique()) > 1:
        raise InputError(
            f"{path} has the blocks {listing(blocks)}, whose times each start anew. Keep this recording's rows alone."
        )
    return source


def _onsets(
    path: Path,
    onset: pd.Series,
    sample: pd.Series,
    timing: Timing,
    *,
    clock: Clock | None,
    paused: Spread | None,
    notes: list[str],
) -> pd.Series:
    """Times by the true clock. An event that has only the other is moved as the rest would be."""
    both, sampled = onset.notna() & sample.notna(), sample / timing.sfreq
    onsets, samples = onset[both].to_numpy(), sample[both].to_numpy()
    if paused:
        placed = pd.Series(paused.place(sample.to_numpy()), sample.index)
        if agree(onsets, placed[both].to_numpy(), timing.sfreq):
            return onset.fillna(placed / timing.sfreq)
    if agree(onsets, samples, timing.sfreq):
        return onset.fillna(sampled)
    if (
        (declared := timing.declared_rate)
        and not (is_shift(onsets, samples / timing.sfreq) or agree(onsets, samples, declared))
        and is_shift(onsets, samples / declared)
    ):
        notes.append(f"the events' 'sample' counts at the sidecar's {declared:g} Hz")
        timing, sampled = replace(timing, sfreq=declared), sample / declared
    shift = (sampled - onset).dropna()
    conflict = f"the events' 'onset' and 'sample' disagree by up to {shift.abs().max():.4g} s"
    verdict = (clock, "") if clock else true_clock(onsets, samples, timing)
    if verdict is None:
        raise InputError(
            f"{path}: {conflict}, and nothing shows which is right. Choose with --clock onset or --clock sample."
        )
    chosen, reason = verdict
    why = f", since {reason} (--clock overrules that)" if reason else ", as --clock says"
    notes.append(f"{conflict}; {chosen!r} was used{why}")
    rate = own_rate(onsets, samples)
    if chosen == "onset":
        return onset.fillna(sample / rate if rate else sampled - shift.median())
    return sampled.fillna(onset * rate / timing.sfreq if rate else onset + shift.median())
