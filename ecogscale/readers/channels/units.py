"""Bringing a file's signal to volts, without taking an odd unit silently."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.schema import INTRACRANIAL_TYPES

# The micro sign as Latin-1, Greek, UTF-8 read as Latin-1, Shift JIS, code page 437, or lost on the way.
_MICRO = r"u|µ|μ|âµ|âμ|î¼|ƒê|\x83ê|æ|\?{1,2}|\ufffd+|micro|mu|mc"
_PREFIXES = {"": 1.0, "m|milli": 1e-3, _MICRO: 1e-6, "n|nano": 1e-9}
_OTHER_QUANTITY = re.compile(
    r".{0,2}[°º].?|deg.*|celsius|[cfk]|%|percent|bpm|.*/(min|s)|mmhg|cmh2o|k?pa|m?bar|k?ohms?|k?hz|[uµμm]?s|m?g|m?l|bool.*"
)
_PLAUSIBLE = (2e-7, 2e-2)  # volts: bounds on the median standard deviation of intracranial channels


def volts_per(unit: str) -> float | None:
    plain = re.sub(r"[\s\0\[\]()_-]", "", unit).lower()
    return next((scale for p, scale in _PREFIXES.items() if re.fullmatch(f"({p})(v|volts?)", plain)), None)


def without_other_quantities(
    file: SignalFile, channels: pd.DataFrame, *, sidecar: Sequence[str], stated: str | None, notes: list[str]
) -> pd.DataFrame:
    """Set aside channels that were taken for intracranial, but whose unit shows them to measure something else."""
    inside = channels["type"].isin(INTRACRANIAL_TYPES).to_numpy()
    known = np.array([bool(volts_per(a) or volts_per(b)) for a, b in zip(file.units, sidecar, strict=True)])
    other = np.array([bool(_OTHER_QUANTITY.fullmatch(unit.strip().lower())) for unit in file.units])
    # A unit that is merely blank or unknown counts only against a few channels among many in volts.
    if stated is None and (inside & ~known & ~other).sum() < (inside & known).sum():
        other[:] = True
    odd = inside & ~known & other & channels["x"].isna().to_numpy()
    if not odd.any() or (odd == inside).all():
        return channels
    named = (f"{channels['name'].iloc[i]} ({file.units[i] or 'no unit'})" for i in np.flatnonzero(odd))
    notes.append(f"channels whose unit is no voltage are kept out of analyses: {listing(named)}")
    channels = channels.copy()
    channels.loc[odd, ["type", "good", "reason"]] = "MISC", False, "not intracranial"
    return channels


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
            f"the header's unit is {spelt} for {blank.sum()} channels; that of channels.tsv was used"
        )
    elif (inside & (header != table) & ~np.isnan(header + table)).any():
        notes.append("the header and channels.tsv give different units; the header's were used (see --units)")
    return np.nan_to_num(scales, nan=1.0)


def implausible_scale(std: np.ndarray) -> str | None:
    """A note if channels with these standard deviations, in volts, can hardly be brain signal."""
    typical = float(np.median(std)) if len(std) else np.nan
    if typical < _PLAUSIBLE[0] or typical > _PLAUSIBLE[1]:
        return (
            f"the channels' standard deviation is about {typical:.2g} V, which is implausible for brain signal; "
            "if the declared unit is wrong, state the true one with --units"
        )
    return None
