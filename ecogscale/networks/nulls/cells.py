"""Which of a contrast's frequencies and windows lie in a band and an interval."""

from itertools import groupby

import numpy as np
import xarray as xr

from ecogscale.errors import InputError, check_choice, listing
from ecogscale.networks.options import SLACK
from ecogscale.networks.presets import BANDS

Band = str | float | tuple[float, float] | None
Interval = tuple[float, float] | None


def in_band(result: xr.Dataset, band: Band) -> np.ndarray:
    """The frequencies of a band: a name, one frequency, ``(low, high)`` inclusive, or None for all."""
    freqs = result["freq"].values
    if "band" in result.coords and band in result["band"].values.tolist():
        return np.flatnonzero(result["band"].values == band)
    if isinstance(band, str):
        known = BANDS | _unnamed_bands(freqs)
        check_choice("band", band, result["band"].values.tolist() if "band" in result.coords else known)
        band = known[band]
    return _within("band", freqs, band, "frequencies")


def _unnamed_bands(freqs: np.ndarray) -> dict[str, tuple[float, float]]:
    """The frequencies that lie in no named band, grouped by the gap between bands that they lie in."""
    outside = [
        freq for freq in freqs.tolist() if not any(low <= freq <= high for low, high in BANDS.values())
    ]
    found = {}
    for _, group in groupby(outside, lambda freq: sum(freq > high for _, high in BANDS.values())):
        own = list(group)
        name = f"{own[0]:g}" if len(own) == 1 else f"{own[0]:g}-{own[-1]:g}"
        found[f"{name} Hz"] = own[0], own[-1]
    return found


def bands_of(result: xr.Dataset) -> list[str | float]:
    """Bands that cover every frequency of a result, from the lowest. If none has a name, each frequency is one."""
    if "band" in result.coords:
        return result["band"].values.tolist()
    freqs = result["freq"].values
    named = {
        name: (low, high) for name, (low, high) in BANDS.items() if ((freqs >= low) & (freqs <= high)).any()
    }
    if not named:
        return freqs.tolist()
    limits = named | _unnamed_bands(freqs)
    return [*sorted(limits, key=limits.__getitem__)]


def band_limits(result: xr.Dataset) -> dict[str, tuple[float, float]]:
    """The lowest and the highest of a result's frequencies in each of its bands."""
    freqs, named = result.attrs.get("freqs") or result["freq"].values.tolist(), result.attrs.get("bands")
    if named:
        members = {
            band: [freq for freq in freqs if low <= freq <= high] for band, (low, high) in named.items()
        }
    else:
        grid = xr.Dataset(coords={"freq": freqs})
        members = {str(band): grid["freq"].values[in_band(grid, band)].tolist() for band in bands_of(grid)}
    return {band: (own[0], own[-1]) for band, own in members.items() if own}


def limits_of(result: xr.Dataset, band: Band) -> tuple[float, float]:
    """The same for any one band."""
    freqs = result["freq"].values[in_band(result, band)].tolist()
    return (
        band_limits(result).get(band, (freqs[0], freqs[-1]))
        if isinstance(band, str)
        else (freqs[0], freqs[-1])
    )


def in_interval(result: xr.Dataset, interval: Interval) -> np.ndarray:
    """The windows whose centres lie in ``(start, stop)`` seconds; by default in the result's own interval."""
    limits = result.attrs.get("interval") if interval is None else interval
    return _within("interval", result["window"].values, limits, "windows' centres")


def described(result: xr.Dataset, **settings: object) -> dict[str, object]:
    """A result's attributes, with the settings of a test of it. With no interval of its own, that is the result's."""
    if settings.get("interval") is None:
        settings["interval"] = result.attrs.get("interval")
    return result.attrs | {name: list(v) if isinstance(v, tuple) else v for name, v in settings.items()}


def _within(
    name: str, values: np.ndarray, limits: float | tuple[float, float] | None, what: str
) -> np.ndarray:
    low, high = (-np.inf, np.inf) if limits is None else np.broadcast_to(limits, 2)
    chosen = np.flatnonzero((values >= low - SLACK) & (values <= high + SLACK))
    if not len(chosen):
        raise InputError(
            f"The {name} {limits} holds none of the {what}: {listing((f'{v:g}' for v in values), 40)}."
        )
    return chosen


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """Dask regroups blocks for a list of indices, but not for a slice."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices
