"""Welch's sums over a patient's rest, a block at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from operator import add

import dask.array as da
import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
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


_Welch = Callable[[np.ndarray, np.ndarray, np.ndarray], Sums]


@dataclass(frozen=True, eq=False)
class Span:
    """Some stretches in a row. It keeps the halves at its ends, for the windows that it shares with its neighbours."""

    sums: Sums
    head: np.ndarray
    tail: np.ndarray
    tail_period: int | None  # None unless the next stretch meets it


def summed(stretches: xr.DataArray, periods: np.ndarray, options: Options) -> da.Array:
    """One `Span`. A window also lies across each two stretches that meet, so windows overlap by half."""
    sfreq, (_, channels, length) = stretches.attrs["sfreq"], stretches.shape
    sessions, starts = stretches["session"].values, (stretches["onset"].values * sfreq).round()
    meets_next = np.append((np.diff(starts) == length) & (sessions[1:] == sessions[:-1]), False)
    # Whole blocks of the stretches are joined, so that no block is needed by two tasks.
    own, group = (
        stretches.data.chunks[0],
        max(1, _BLOCK_VALUES // (channels * length * stretches.data.chunksize[0])),
    )
    sizes = (tuple(np.add.reduceat(own, range(0, len(own), group)).tolist()),)
    welch = partial(_welch, sfreq, dict(options.bands))
    each = da.blockwise(
        *(partial(_of_block, welch), "b"),
        *(stretches.data.rechunk({0: sizes[0]}), "bct"),
        *(da.from_array(meets_next, sizes), "b"),
        *(da.from_array(periods, sizes), "b"),
        concatenate=True,
        adjust_chunks={"b": 1},
        meta=np.empty(0, object),
    )
    join = partial(_joined, welch)
    return da.reduction(
        each, join, join, keepdims=True, dtype=object, split_every=_FAN_IN, meta=np.empty(0, object)
    )


def _of_block(
    welch: _Welch, stretches: np.ndarray, meets_next: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    half, period = stretches.shape[2] // 2, int(periods[-1]) if meets_next[-1] else None
    sums = welch(stretches, np.append(meets_next[:-1], False), periods)
    return np.array([Span(sums, stretches[0, :, :half].copy(), stretches[-1, :, half:].copy(), period)])


def _joined(welch: _Welch, spans: np.ndarray, **_: object) -> np.ndarray:
    sums = reduce(add, (span.sums for span in spans))
    if seams := [(one, other) for one, other in pairwise(spans) if one.tail_period is not None]:
        windows = np.array([np.hstack([one.tail, other.head]) for one, other in seams])
        sums += welch(windows, np.zeros(len(seams), bool), np.array([one.tail_period for one, _ in seams]))
    return np.array([Span(sums, spans[0].head, spans[-1].tail, spans[-1].tail_period)])


def _welch(
    sfreq: float,
    bands: dict[str, tuple[float, float]],
    stretches: np.ndarray,
    meets_next: np.ndarray,
    periods: np.ndarray,
) -> Sums:
    """One channel is taken at a time, so that its windows stay in the cache."""
    (count, channels, length), half = stretches.shape, stretches.shape[2] // 2
    starts = np.append(length * np.arange(count), length * np.flatnonzero(meets_next) + half)
    numbers, owners = np.unique(np.append(periods, periods[meets_next]), return_inverse=True)
    members = (owners == np.arange(len(numbers))[:, None]).astype(np.float32)
    taper = np.hanning(length + 1)[:-1]
    taper = (_MICRO * taper * np.sqrt(2 / (sfreq * taper @ taper))).astype(np.float32)
    known, in_bands = min(len(FREQS), (length - 1) // 2), 1 + np.flatnonzero(membership(bands).any(axis=1))
    density = np.full((len(numbers), channels, len(FREQS)), np.nan)
    kept, line = (
        np.empty((len(in_bands), channels, len(starts)), np.complex64),
        np.empty((count, length), np.float32),
    )
    every_window = sliding_window_view(line.ravel(), length)
    for channel in range(channels):
        line[:] = stretches[:, channel]
        windows = every_window[starts]
        windows -= windows.mean(axis=1, keepdims=True)
        windows *= taper
        coefficients = fft.rfft(windows, overwrite_x=True)
        squares = members @ np.square(coefficients[:, 1 : 1 + known].view(np.float32))
        density[:, channel, :known] = squares[:, ::2] + squares[:, 1::2]
        kept[:, channel] = coefficients.T[in_bands]
    density /= _MICRO**2
    cross = np.empty((len(kept), channels, channels), np.complex64)
    for own, out in zip(kept, cross, strict=True):
        np.matmul(own, own.conj().T, out=out)
    course = dict(zip(numbers.tolist(), band_power(density, bands), strict=True))
    return Sums(len(starts), density.sum(axis=0), cross, course)
