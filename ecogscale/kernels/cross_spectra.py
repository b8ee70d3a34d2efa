"""Sums of the cross-spectra of all pairs of channels."""

import numpy as np

from ecogscale.kernels.jit import kernel
from ecogscale.kernels.simd import (
    LANES,
    SUMS,
    absolute,
    add_pair_products,
    aligned_empty,
    as_float,
    fence,
    load,
    maximum,
    minimum,
    paired,
    sqrt,
    store,
    stream,
    zeros,
)

_TINY = 1e-36
# Coefficients are rounded at the greatest length at which so many of their products still fit an int32.
_MOST_ROUNDED, _LARGEST_SUM, _LARGEST_INT16 = 128, 0.99 * 2**31, 32000.0


def pair_layout(n_channels: int) -> np.ndarray:
    """Where each group of lanes begins in a row of cross-spectra; the last entry is the row's length."""
    partners = -(-n_channels // 4) * 4 - np.arange(0, n_channels, LANES)
    return np.r_[0, np.cumsum(partners * LANES)].astype(np.intp)


def pair_offsets(n_channels: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The place of each pair, with first < second, in a row of cross-spectra."""
    group, lane = np.divmod(first, LANES)
    return pair_layout(n_channels)[group] + (second - group * LANES) * LANES + lane


@kernel
def cross_spectra(
    coefficients: np.ndarray, edges: np.ndarray, unit: bool, layout: np.ndarray, out: np.ndarray, trial: int
) -> None:
    """Sum one trial's cross-spectra between `edges`, into out[segment, trial, real or imaginary, pair].

    With `unit`, the coefficients are first scaled to length one, in place.
    """
    groups, length = coefficients.shape[:2]
    z, width, row = coefficients.reshape(-1), out.shape[3], 2 * LANES
    if unit:
        for at in range(0, z.size, row):
            re, im = load(z, at, LANES), load(z, at + LANES, LANES)
            scale = 1.0 / sqrt(re * re + im * im + _TINY)
            store(z, at, re * scale)
            store(z, at + LANES, im * scale)
    for segment in range(len(edges) - 1):
        for group in range(groups):
            for i in range(0, (layout[group + 1] - layout[group]) // LANES, SUMS):
                r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = zeros(z, LANES)
                for t in range(edges[segment], edges[segment + 1]):
                    re = load(z, (group * length + t) * row, LANES)
                    im = load(z, (group * length + t) * row + LANES, LANES)
                    at = ((group + i // LANES) * length + t) * row + i % LANES
                    r0, i0 = _add_product(r0, i0, z, at, re, im)
                    r1, i1 = _add_product(r1, i1, z, at + 1, re, im)
                    if SUMS == 4:
                        r2, i2 = _add_product(r2, i2, z, at + 2, re, im)
                        r3, i3 = _add_product(r3, i3, z, at + 3, re, im)
                at = (segment * out.shape[1] + trial) * 2 * width + layout[group] + i * LANES
                _stream_sums(out, at, r0, i0)
                _stream_sums(out, at + LANES, r1, i1)
                if SUMS == 4:
                    _stream_sums(out, at + 2 * LANES, r2, i2)
                    _stream_sums(out, at + 3 * LANES, r3, i3)
    fence()


@kernel
def _stream_sums(out: np.ndarray, at: int, real: float, imaginary: float) -> None:
    stream(out, at, real)
    stream(out, at + out.shape[3], imaginary)


@kernel
def rounded_cross_spectra(
    coefficients: np.ndarray, edges: np.ndarray, unit: bool, layout: np.ndarray, out: np.ndarray, trial: int
) -> np.ndarray:
    """As `cross_spectra`, but of coefficients that are enlarged and rounded to int16, which halves the work.

    It returns the factors (segment, channel) with which `scale_pairs` undoes that. One of a NaN is NaN.
    """
    (groups, length), width = coefficients.shape[:2], out.shape[3]
    z, sums = aligned_empty(groups * _MOST_ROUNDED, 2 * LANES, np.int32), aligned_empty(2, width, np.float32)
    sizes = aligned_empty(groups, LANES, np.float32)
    factors = aligned_empty(len(edges) - 1, groups * LANES, np.float32)
    for segment in range(len(edges) - 1):
        start, stop = edges[segment], edges[segment + 1]
        for group in range(groups):
            size = _largest_size(coefficients, group * length + start, stop - start, unit)
            store(sizes, group * LANES, size)
            store(factors, (segment * groups + group) * LANES, 1.0 / size)
        for first in range(start, stop, _MOST_ROUNDED):
            count = min(_MOST_ROUNDED, stop - first)
            for group in range(groups):
                size, total = load(sizes, group * LANES, LANES), zeros(sizes, LANES)
                for t in range(count):
                    at = (group * length + first + t) * 2 * LANES
                    re, im = load(coefficients, at, LANES), load(coefficients, at + LANES, LANES)
                    scale = size / sqrt(re * re + im * im + _TINY) if unit else size
                    re, im, at = re * scale, im * scale, (group * count + t) * 2 * LANES
                    store(z, at, paired(re, im))
                    store(z, at + LANES, paired(0.0 - im, re))
                    total += re
                at = (segment * groups + group) * LANES
                store(factors, at, load(factors, at, LANES) + total * 0.0)
            _add_rounded(z.reshape(-1), count, layout, first == start, sums)
        for at in range(0, 2 * width, LANES):
            stream(out, (segment * out.shape[1] + trial) * 2 * width + at, load(sums, at, LANES))
    fence()
    return factors


@kernel
def _largest_size(coefficients: np.ndarray, first: int, count: int, unit: bool) -> float:
    """By which each channel's may be multiplied. No sum of products passes the larger of two sums of squares."""
    peak = energy = zeros(coefficients, LANES) + _TINY
    if unit:
        peak, energy = peak + 1.0, energy + float(min(count, _MOST_ROUNDED))
    for begin in range(first, first if unit else first + count, _MOST_ROUNDED):
        squares = zeros(coefficients, LANES)
        for row in range(begin, min(begin + _MOST_ROUNDED, first + count)):
            re, im = (
                load(coefficients, 2 * row * LANES, LANES),
                load(coefficients, (2 * row + 1) * LANES, LANES),
            )
            power = re * re + im * im
            peak, squares = maximum(power, peak), squares + power
        energy = maximum(squares, energy)
    return minimum(_LARGEST_INT16 / sqrt(peak), np.sqrt(_LARGEST_SUM) / sqrt(energy))


@kernel
def scale_pairs(sums: np.ndarray, layout: np.ndarray, factors: np.ndarray) -> None:
    """Multiply sums[segment, 0, real or imaginary, pair] by the factors[segment, channel] of both its channels."""
    for row in range(2 * len(sums)):
        own = factors[row // 2]
        for group in range(len(layout) - 1):
            lanes = load(own, group * LANES, LANES)
            for i in range((layout[group + 1] - layout[group]) // LANES):
                at = row * sums.shape[3] + layout[group] + i * LANES
                store(sums, at, load(sums, at, LANES) * lanes * own[np.uintp(group * LANES + i)])


@kernel
def _add_rounded(z: np.ndarray, count: int, layout: np.ndarray, is_first: bool, sums: np.ndarray) -> None:
    """`z` is (group, sample, the phasor or that turned by a quarter, lane), and flat."""
    for group in range(len(layout) - 1):
        for i in range(0, (layout[group + 1] - layout[group]) // LANES, SUMS):
            r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = zeros(z, LANES)
            own, other = group * count * 2 * LANES, (group + i // LANES) * count * 2 * LANES + i % LANES
            for t in range(0, count * 2 * LANES, 2 * LANES):
                plain, turned, at = load(z, own + t, LANES), load(z, own + t + LANES, LANES), other + t
                r0, i0 = _add_pairs(r0, i0, z[np.uintp(at)], plain, turned)
                r1, i1 = _add_pairs(r1, i1, z[np.uintp(at + 1)], plain, turned)
                if SUMS == 4:
                    r2, i2 = _add_pairs(r2, i2, z[np.uintp(at + 2)], plain, turned)
                    r3, i3 = _add_pairs(r3, i3, z[np.uintp(at + 3)], plain, turned)
            at = layout[group] + i * LANES
            _keep_sums(sums, at, is_first, r0, i0)
            _keep_sums(sums, at + LANES, is_first, r1, i1)
            if SUMS == 4:
                _keep_sums(sums, at + 2 * LANES, is_first, r2, i2)
                _keep_sums(sums, at + 3 * LANES, is_first, r3, i3)


@kernel
def _add_pairs(real: int, imaginary: int, phasor: int, plain: int, turned: int) -> tuple:
    return add_pair_products(real, plain, phasor), add_pair_products(imaginary, turned, phasor)


@kernel
def _keep_sums(sums: np.ndarray, at: int, is_first: bool, real: int, imaginary: int) -> None:
    for place, value in ((at, as_float(real)), (at + sums.shape[1], as_float(imaginary))):
        store(sums, place, value if is_first else value + load(sums, place, LANES))


@kernel
def _add_product(real: float, imaginary: float, z: np.ndarray, at: int, re: float, im: float) -> tuple:
    a, b = z[np.uintp(at)], z[np.uintp(at + LANES)]
    return real + a * re + b * im, imaginary + b * re - a * im


@kernel
def lag_sums(coefficients: np.ndarray, edges: np.ndarray, layout: np.ndarray, out: np.ndarray) -> None:
    """As `cross_spectra` for one trial, but the two sums are of the imaginary parts and of their sizes."""
    length, z, width, row = coefficients.shape[1], coefficients.reshape(-1), out.shape[3], 2 * LANES
    for segment in range(len(edges) - 1):
        for group in range(len(coefficients)):
            for i in range((layout[group + 1] - layout[group]) // LANES):
                signed = size = nothing = zeros(z, LANES)
                for t in range(edges[segment], edges[segment + 1]):
                    own, at = (
                        (group * length + t) * row,
                        ((group + i // LANES) * length + t) * row + i % LANES,
                    )
                    lag = _add_product(
                        nothing, nothing, z, at, load(z, own, LANES), load(z, own + LANES, LANES)
                    )[1]
                    signed, size = signed + lag, size + absolute(lag)
                at = segment * 2 * width + layout[group] + i * LANES
                store(out, at, signed)
                store(out, at + width, size)
