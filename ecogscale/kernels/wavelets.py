"""Wavelet coefficients at chosen samples, and their power, for sixteen channels at a time."""

import numpy as np

from ecogscale.kernels.jit import kernel
from ecogscale.kernels.simd import LANES, SUMS, TILE, aligned_empty, load, logarithm, store, transposed, zeros

_LEAST_POWER = 1e-36  # so that it has a logarithm
NEIGHBOURS = 8
_CACHED_SAMPLES = 64


@kernel
def _add_taps(lanes: np.ndarray, at: int, lag: int, even: float, odd: float, re: float, im: float) -> tuple:
    before, after = load(lanes, at - lag, LANES), load(lanes, at + lag, LANES)
    return re + even * (before + after), im + odd * (before - after)


@kernel
def _put(out: np.ndarray, row: int, real: float, imaginary: float) -> None:
    store(out, 2 * row * LANES, real)
    store(out, (2 * row + 1) * LANES, imaginary)


@kernel
def convolve_at(lanes: np.ndarray, samples: np.ndarray, even: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """Coefficients at ascending samples, as (group, sample, real or imaginary, lane).

    `even` and `odd` are a wavelet's real and imaginary taps from its centre on, with the first even one halved.
    """
    (groups, length, _), last = lanes.shape, len(samples) - 1
    if samples[0] < len(even) - 1 or samples[last] + len(even) > length:
        raise IndexError("The convolution reaches past its input.")
    out = aligned_empty(groups * len(samples), 2 * LANES, np.float32)
    for group in range(groups):
        for i in range(0, len(samples), SUMS):
            a, b = (group * length + samples[i]) * LANES, (group * length + samples[min(i + 1, last)]) * LANES
            c = (group * length + samples[min(i + 2, last)]) * LANES
            d = (group * length + samples[min(i + 3, last)]) * LANES
            r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = zeros(lanes, LANES)
            for k in range(len(even)):
                r0, i0 = _add_taps(lanes, a, k * LANES, even[k], odd[k], r0, i0)
                r1, i1 = _add_taps(lanes, b, k * LANES, even[k], odd[k], r1, i1)
                if SUMS == 4:
                    r2, i2 = _add_taps(lanes, c, k * LANES, even[k], odd[k], r2, i2)
                    r3, i3 = _add_taps(lanes, d, k * LANES, even[k], odd[k], r3, i3)
            row = group * len(samples)
            _put(out, row + i, r0, i0)
            _put(out, row + min(i + 1, last), r1, i1)
            if SUMS == 4:
                _put(out, row + min(i + 2, last), r2, i2)
                _put(out, row + min(i + 3, last), r3, i3)
    return out.reshape(groups, len(samples), 2, LANES)


@kernel
def halved(lanes: np.ndarray, start: int, count: int, taps: np.ndarray) -> np.ndarray:
    """`count` samples at half the rate from `start` on, by a half-band filter's `taps` at the lags 1, 3, 5 and so on.

    Beyond its ends the signal stays as it is there.
    """
    (groups, length, _), reach = lanes.shape, 2 * len(taps) - 1
    out = aligned_empty(groups * count, LANES, np.float32)
    for group in range(groups):
        own = lanes[group]
        for i in range(count):
            at = start + 2 * i
            value = 0.5 * _held(own, at)
            if reach <= at < length - reach:
                for k in range(len(taps)):
                    lag = 2 * k + 1
                    value += taps[k] * (
                        load(own, (at - lag) * LANES, LANES) + load(own, (at + lag) * LANES, LANES)
                    )
            else:
                for k in range(len(taps)):
                    value += taps[k] * (_held(own, at - 2 * k - 1) + _held(own, at + 2 * k + 1))
            store(out, (group * count + i) * LANES, value)
    return out.reshape(groups, count, LANES)


@kernel
def extended(lanes: np.ndarray, start: int, count: int) -> np.ndarray:
    """The same at the full rate."""
    out = aligned_empty(len(lanes) * count, LANES, np.float32)
    for group in range(len(lanes)):
        own = lanes[group]
        for i in range(count):
            store(out, (group * count + i) * LANES, _held(own, start + i))
    return out.reshape(len(lanes), count, LANES)


@kernel
def _held(own: np.ndarray, at: int) -> float:
    return load(own, min(max(at, 0), len(own) - 1) * LANES, LANES)


@kernel
def turn(coefficients: np.ndarray, turns: np.ndarray) -> None:
    """Multiply each sample's by a complex number."""
    for group in range(len(coefficients)):
        own = coefficients[group]
        for k in range(len(turns)):
            re, im, by = load(own, 2 * k * LANES, LANES), load(own, (2 * k + 1) * LANES, LANES), turns[k]
            _put(own, k, re * by.real - im * by.imag, re * by.imag + im * by.real)


@kernel
def interpolated(coarse: np.ndarray, firsts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Coefficients that are each a weighted sum of `NEIGHBOURS` coarse ones, from its entry of `firsts` on.

    Both are (group, sample, trial, real or imaginary, lane).
    """
    groups, trials = coarse.shape[0], coarse.shape[2]
    out = aligned_empty(groups, len(firsts) * trials * 2 * LANES, np.float32)
    for group in range(groups):
        _interpolate(coarse[group], firsts, weights, out[group])
    return out.reshape(groups, len(firsts), trials, 2, LANES)


@kernel
def _interpolate(own: np.ndarray, firsts: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    i, count, trials = 0, len(firsts), own.shape[1]
    while i < count:  # Two that have the same neighbours share their loads.
        other = i + 1 if i + 1 < count and firsts[i + 1] == firsts[i] else i
        for trial in range(trials):
            r0 = r1 = i0 = i1 = zeros(own, LANES)
            for k in range(NEIGHBOURS):
                at = 2 * ((firsts[i] + k) * trials + trial) * LANES
                a, b = weights[np.uintp(i), k], weights[np.uintp(other), k]
                re, im = load(own, at, LANES), load(own, at + LANES, LANES)
                r0, i0, r1, i1 = r0 + a * re, i0 + a * im, r1 + b * re, i1 + b * im
            _put(out, i * trials + trial, r0, i0)
            _put(out, other * trials + trial, r1, i1)
        i = other + 1


@kernel
def _power(coefficients: np.ndarray, row: int) -> float:
    re, im = load(coefficients, 2 * row * LANES, LANES), load(coefficients, (2 * row + 1) * LANES, LANES)
    return re * re + im * im + _LEAST_POWER


@kernel
def powers(coefficients: np.ndarray) -> np.ndarray:
    """As (group, sample, lane)."""
    groups, length = coefficients.shape[:2]
    out = aligned_empty(groups * length, LANES, np.float32)
    for row in range(groups * length):
        store(out, row * LANES, _power(coefficients, row))
    return out.reshape(groups, length, LANES)


@kernel
def log_moments(coefficients: np.ndarray, edges: np.ndarray, means: np.ndarray, squares: np.ndarray) -> None:
    """Log power's means[window, channel] between `edges`. Its squares about those are added to squares[channel]."""
    groups, length = coefficients.shape[:2]
    for group in range(groups):
        for window in range(len(edges) - 1):
            first, count = group * length + edges[window], edges[window + 1] - edges[window]
            origin = logarithm(_power(coefficients, first))
            total = own = zeros(means, LANES)
            for row in range(first, first + count):
                value = logarithm(_power(coefficients, row)) - origin
                total, own = total + value, own + value * value
            store(means, (window * groups + group) * LANES, origin + total / count)
            store(squares, group * LANES, load(squares, group * LANES, LANES) + own - total * total / count)


@kernel
def power_rows(coefficients: np.ndarray, out: np.ndarray, row: int) -> None:
    """Power into out[channel, row, sample]."""
    for group in range(len(coefficients)):
        _power_of_group(coefficients[group].reshape(-1), group, out, row, 0, out.shape[2])


@kernel
def interpolated_power_rows(
    coarse: np.ndarray, firsts: np.ndarray, weights: np.ndarray, out: np.ndarray, row: int
) -> None:
    """The same of what `interpolated` gives for one trial, which then never leaves the first cache."""
    fine = aligned_empty(1, _CACHED_SAMPLES * 2 * LANES, np.float32)[0]
    for group in range(len(coarse)):
        for start in range(0, len(firsts), _CACHED_SAMPLES):
            stop = min(start + _CACHED_SAMPLES, len(firsts))
            _interpolate(coarse[group], firsts[start:stop], weights[start:stop], fine)
            _power_of_group(fine, group, out, row, start, stop - start)


@kernel
def _power_of_group(own: np.ndarray, group: int, out: np.ndarray, row: int, start: int, count: int) -> None:
    channels, rows, length = out.shape
    whole, last = count - count % TILE, min((group + 1) * LANES, channels)
    for first in range(group * LANES, last, TILE):
        for t in range(0, whole, TILE):
            at = first % LANES + t * 2 * LANES
            tile = transposed(_four_powers(own, at) + _four_powers(own, at + 8 * LANES))
            for i in range(TILE):
                if first + i < channels:
                    store(out, ((first + i) * rows + row) * length + start + t, tile[i])
    for channel in range(group * LANES, last):
        for t in range(whole, count):
            re, im = own[2 * t * LANES + channel % LANES], own[(2 * t + 1) * LANES + channel % LANES]
            out[channel, row, start + t] = re * re + im * im + _LEAST_POWER


@kernel
def _four_powers(coefficients: np.ndarray, at: int) -> tuple:
    a, b = _tile_power(coefficients, at), _tile_power(coefficients, at + 2 * LANES)
    return a, b, _tile_power(coefficients, at + 4 * LANES), _tile_power(coefficients, at + 6 * LANES)


@kernel
def _tile_power(coefficients: np.ndarray, at: int) -> float:
    re, im = load(coefficients, at, TILE), load(coefficients, at + LANES, TILE)
    return re * re + im * im + _LEAST_POWER
