"""Event tables, with onsets in seconds from the recording's first sample."""

from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError
from ecogscale.readers.tables import read_table

_TEXT = ("trial_type", "item_name", "anode_label", "cathode_label", "electrical_stimulation_site")
_OTHERS = ("duration", "sample", "value", "list", "recalled", "response_time", "amplitude", "pulse_freq")
_SPELLINGS = {"onset": (), **dict.fromkeys((*_TEXT, *_OTHERS, "stim_duration", "status"), ())}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3}


def read_events(
    path: Path, sfreq: float, declared_rate: float | None = None, *, encoding: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The events in the file's order, and notes. Where ``sample`` and ``onset`` disagree, sample wins."""
    source = read_table(path, ["onset|sample"], _SPELLINGS, encoding=encoding)
    notes, times = source.notes, {}
    for column in ("onset", "duration"):
        unit = source.header_units.get(column, "s")
        if unit not in _SECONDS:
            raise InputError(f"{path}: {column} is in {unit!r}. Give it in seconds.")
        if column in source:
            times[column] = source.numbers(column) * _SECONDS[unit]
    onset = times.get("onset", pd.Series(np.nan, source.cells.index))
    if "sample" in source:
        times["sample"] = source.numbers("sample")
        sampled = times["sample"].where(times["sample"] >= 0) / sfreq
        if declared_rate and np.allclose(
            sampled * sfreq / declared_rate, onset, rtol=0, atol=2 / declared_rate + 1e-3
        ):
            # The file was resampled after its sidecars were written.
            sampled = sampled * sfreq / declared_rate
        shift = (sampled - onset).dropna()
        # Onsets are often rounded to the millisecond, and samples sometimes count from one.
        if (shift.abs() > 1.5 / sfreq + 1e-3).any():
            notes.append(
                f"the events' 'onset' and 'sample' disagree by up to {shift.abs().max():.4g} s; 'sample' was used"
            )
            onset = sampled.fillna(onset + shift.median())
        onset = onset.fillna(sampled)
    table = pd.DataFrame({**times, "onset": onset, **source.others(skip=list(times), as_text=_TEXT)})
    if onset.hasnans:
        notes.append(f"dropped {onset.isna().sum()} events that have no time")
    return table[onset.notna()], notes
