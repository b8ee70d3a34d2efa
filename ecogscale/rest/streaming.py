"""Welch's sums over a patient's rest, a block at a time."""

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft

from ecogscale.rest.options import Options
from ecogscale.rest.spectra import FREQS, band_power, membership

_BLOCK_VALUES = 1 << 23
_FAN_IN = 3
_MICRO = 1e6  # Sums are in microvolts, so that no square nears the end of float32.


@dataclass(frozen=True, eq=False)
class Sums:
    count: int  # of windows
    density: np.ndarray  # (channel, freq), in V²/Hz
    cross: np.ndarray  # (freq within the bands, channel, channel), in any unit
    course: dict[int, np.ndarray]  # band power over (channel, band), by the number of the period

    def __add__(self, other: "Sums") -> "Sums":
        shared = {
            key: self.course[key] + other.course[key] for key in self.course.keys() & other.course.keys()
        }
        course = self.course | other.course | shared
        return Sums(self.count + other.count, self.density + other.density, self.cross + other.cross, course)


def summed(stretches: xr.DataArray, periods: np.ndarray, options: Options) -> da.Array:
    """One `Sums`. A window also lies across each two stretches that meet, so windows overlap by half."""
    sfreq, (count, channels, length) = stretches.attrs["sfreq"], stretches.shape
    sessions, starts = stretches["session"].values, (stretches["onset"].values * sfreq).round()
    meets_next = np.append((np.diff(starts) == length) & (sessions[1:] == sessions[:-1]), False)
    blocks = stretches.data.rechunk({0: max(1, _BLOCK_VALUES // (channels * length))})
    sizes = blocks.chunks[:1]
    each = da.blockwise(
        partial(_of_block, sfreq, dict(options.bands)),
        "b",
        da.overlap.overlap(blocks, {0: (0, min(1, count - 1))}, "none", allow_rechunk=False),
        "bct",
        da.from_array(meets_next, sizes),
        "b",
        da.from_array(periods, sizes),
        "b",
        concatenate=True,
        align_arrays=False,
        adjust_chunks={"b": 1},
        meta=np.empty(0, object),
    )
    return da.reduction(
        each, _total, _total, keepdims=True, dtype=object, split_every=_FAN_IN, meta=np.empty(0, object)
    )


def _total(parts: np.ndarray, **_: object) -> np.ndarray:
    return np.add.reduce(parts, keepdims=True)


def _of_block(
    sfreq: float,
    bands: dict[str, tuple[float, float]],
    stretches: np.ndarray,
    meets_next: np.ndarray,
    periods: np.ndarray,
) -> np.ndarray:
    """`stretches` end with the next block's first."""
    count, (channels, length), joined = len(periods), stretches.shape[1:], np.flatnonzero(meets_next)
    windows, half = np.empty((count + len(joined), channels, length), np.float32), length // 2
    windows[:count] = stretches[:count]
    windows[count:, :, : length - half] = stretches[joined, :, half:]
    windows[count:, :, length - half :] = stretches[joined + 1, :, :half]
    windows -= windows.mean(axis=2, keepdims=True)
    taper = np.hanning(length + 1)[:-1]
    windows *= (_MICRO * taper * np.sqrt(2 / (sfreq * taper @ taper))).astype(np.float32)
    known = min(len(FREQS), (length - 1) // 2)
    coefficients = fft.rfft(windows, overwrite_x=True)[..., 1 : 1 + known]
    squares, owners, course = np.square(np.abs(coefficients)), np.append(periods, periods[joined]), {}
    density = np.full((channels, len(FREQS)), np.nan)
    density[:, :known] = 0
    for period in np.unique(owners).tolist():
        own = np.zeros(density.shape)
        own[:, :known] = squares[owners == period].sum(axis=0, dtype=float) / _MICRO**2
        density, course[period] = density + own, band_power(own, bands)
    by_freq = np.ascontiguousarray(coefficients[..., np.flatnonzero(membership(bands).any(axis=1))].T)
    return np.array([Sums(len(windows), density, by_freq @ by_freq.conj().swapaxes(1, 2), course)])
