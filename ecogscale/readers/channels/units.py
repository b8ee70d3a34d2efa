"""Bringing a file's signal to volts, without taking an odd unit silently."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, counted, listing
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.schema import INTRACRANIAL_TYPES

# The micro sign as Latin-1, Greek, UTF-8 read as Latin-1, Shift JIS, code page 437, or lost on the way.
_MICRO = r"u|µ|μ|âµ|âμ|î¼|ƒê|\x83ê|æ|\?{1,2}|\ufffd+|micro|mu|mc"
_PREFIXES = {"": 1.0, "m|milli": 1e-3, _MICRO: 1e-6, "n|nano": 1e-9}
PLAUSIBLE = (2e-7, 2e-2)  # volts: bounds on the median standard deviation of intracranial channels


def volts_per(unit: str) -> float | None:
    plain = re.sub(r"[\s\0\[\]()_-]", "", unit).lower()
    return next((scale for p, scale in _PREFIXES.items() if re.fullmatch(f"({p})(v|volts?)", plain)), None)


def channel_scales(
    path: Path,
    file: SignalFile,
    channels: pd.DataFrame,
    *,
    sidecar: Sequence[str],
    stated: str | None,
    notes: list[str],
) -> np.ndarray:
    """The factor to volts of each channel: from `stated`, else the header, else channels.tsv."""
    inside = channels["type"].isin(INTRACRANIAL_TYPES).to_numpy()
    header, table = (np.array([volts_per(unit) for unit in units], float) for units in (file.units, sidecar))
    if stated is not None:
        return np.where(inside, volts_per(stated) or np.nan, np.nan_to_num(header, nan=1.0))
    blank = inside & np.isnan(header)
    spelt = listing(sorted({repr(unit) for unit, odd in zip(file.units, blank, strict=True) if odd}))
    scales = np.where(np.isnan(header), table, header)
    unknown = np.isnan(scales) & channels["good"].to_numpy()
    if unknown.any():
        raise InputError(
            f"{path}: the unit of {listing(channels['name'][unknown], 4)} is {spelt}, which is no voltage. "
            "State it with --units (uV, mV or V), or in channels.tsv."
        )
    if (blank & ~np.isnan(scales)).any():
        notes.append(
            f"the header's unit is {spelt} for {counted(blank.sum(), 'channel')}; that of channels.tsv was used"
        )
    elif (inside & (header != table) & ~np.isnan(header + table)).any():
        notes.append("the header and channels.tsv give different units; the header's were used (see --units)")
    return np.nan_to_num(scales, nan=1.0)


def implausible_scale(std: np.ndarray) -> str | None:
    """A note if channels with these standard deviations, in volts, can hardly be brain signal."""
    typical = float(np.median(std)) if len(std) else np.nan
    if typical < PLAUSIBLE[0] or typical > PLAUSIBLE[1]:
        return (
            f"the channels' standard deviation is about {typical:.2g} V, which is implausible for brain signal; "
            "if the declared unit is wrong, state the true one with --units"
        )
    return None
