"""Convolution of sixteen channels at a time with a complex wavelet, by overlap-save.

Channels lie side by side in a vector, so the Fourier transform is the plain textbook one and still uses
the whole register. The spectrum stays in bit-reversed order, which a convolution does not mind.
"""

import numpy as np

from ecogscale.kernels.jit import kernel
from ecogscale.kernels.simd import LANES, TILE, aligned_empty, gather, load, store, transposed, zeros


@kernel
def to_lanes(block: np.ndarray) -> np.ndarray:
    """(channel, time) as (group, time, lane). Spare lanes repeat the last channel."""
    return span_to_lanes(block.reshape(1, *block.shape), 0, block.shape[1])


@kernel
def span_to_lanes(blocks: np.ndarray, start: int, count: int) -> np.ndarray:
    """The same of `count` samples of each (block, channel, time) in turn, with zeros beyond its ends."""
    groups = len(blocks) * -(-blocks.shape[1] // LANES)
    return fill_lanes(
        blocks, start, aligned_empty(groups * count, LANES, np.float32).reshape(groups, count, LANES)
    )


@kernel
def fill_lanes(blocks: np.ndarray, start: int, out: np.ndarray) -> np.ndarray:
    (n_blocks, n, length), groups = blocks.shape, -(-blocks.shape[1] // LANES)
    count, rows = out.shape[1], np.empty(TILE, np.intp)
    for tile in range(n_blocks * groups * LANES // TILE):
        block, first = divmod(tile * TILE, groups * LANES)
        for i in range(TILE):
            rows[i] = (block * n + min(first + i, n - 1)) * length + start
        at, t = (block * groups + first // LANES) * count * LANES + first % LANES, 0
        while t < count:
            if start + t >= 0 and t + TILE <= min(count, length - start):
                a, b = _four_rows(blocks, rows, 0, t), _four_rows(blocks, rows, 4, t)
                for column in transposed(a + b):
                    store(out, at + t * LANES, column)
                    t += 1
            else:
                is_inside = 0 <= start + t < length
                store(
                    out, at + t * LANES, gather(blocks, rows, t, TILE) if is_inside else zeros(blocks, TILE)
                )
                t += 1
    return out


@kernel
def _four_rows(values: np.ndarray, rows: np.ndarray, i: int, t: int) -> tuple:
    a, b = load(values, rows[i] + t, TILE), load(values, rows[i + 1] + t, TILE)
    return a, b, load(values, rows[i + 2] + t, TILE), load(values, rows[i + 3] + t, TILE)


@kernel
def _get(x: np.ndarray, i: int) -> tuple:
    return load(x, 2 * i * LANES, LANES), load(x, (2 * i + 1) * LANES, LANES)


@kernel
def _put(x: np.ndarray, i: int, value: tuple) -> None:
    store(x, 2 * i * LANES, value[0])
    store(x, (2 * i + 1) * LANES, value[1])


@kernel
def _times(re: np.ndarray, im: np.ndarray, w: complex) -> tuple:
    return re * w.real - im * w.imag, re * w.imag + im * w.real


@kernel
def _forward(x: np.ndarray, twiddles: np.ndarray) -> None:
    """Decimation in frequency, two halvings at a time, down to pairs or single points."""
    n = size = len(twiddles)
    while size >= 4:
        q, step = size // 4, n // size
        for base in range(0, n, size):
            for j in range(q):
                i, k = base + j, np.uintp(j * step)
                ar, ai = _get(x, i)
                br, bi = _get(x, i + q)
                cr, ci = _get(x, i + 2 * q)
                dr, di = _get(x, i + 3 * q)
                sr, si = ar + cr, ai + ci
                tr, ti = ar - cr, ai - ci
                ur, ui = br + dr, bi + di
                vr, vi = bi - di, dr - br
                _put(x, i, (sr + ur, si + ui))
                _put(x, i + q, _times(sr - ur, si - ui, twiddles[k + k]))
                _put(x, i + 2 * q, _times(tr + vr, ti + vi, twiddles[k]))
                _put(x, i + 3 * q, _times(tr - vr, ti - vi, twiddles[k + k + k]))
        size = q


@kernel
def _backward(x: np.ndarray, twiddles: np.ndarray, size: int) -> None:
    """The steps of `_forward` undone, from runs of `size` points upwards."""
    n = len(twiddles)
    while size <= n:
        q, step = size // 4, n // size
        for base in range(0, n, size):
            for j in range(q):
                i, k = base + j, np.uintp(j * step)
                ar, ai = _get(x, i)
                br, bi = _get(x, i + q)
                cr, ci = _get(x, i + 2 * q)
                dr, di = _get(x, i + 3 * q)
                br, bi = _times(br, bi, twiddles[k + k].conjugate())
                cr, ci = _times(cr, ci, twiddles[k].conjugate())
                dr, di = _times(dr, di, twiddles[k + k + k].conjugate())
                sr, si = ar + br, ai + bi
                ur, ui = ar - br, ai - bi
                tr, ti = cr + dr, ci + di
                vr, vi = di - ci, cr - dr
                _put(x, i, (sr + tr, si + ti))
                _put(x, i + q, (ur + vr, ui + vi))
                _put(x, i + 2 * q, (sr - tr, si - ti))
                _put(x, i + 3 * q, (ur - vr, ui - vi))
        size *= 4


@kernel
def convolve(
    lanes: np.ndarray, start: int, count: int, spectrum: np.ndarray, twiddles: np.ndarray, n_taps: int
) -> np.ndarray:
    """`count` coefficients as (group, time, real or imaginary, lane); the first needs samples from `start`.

    `spectrum` is the wavelet's, divided by its length and in bit-reversed order. Each segment's offset
    goes round the transform, which keeps float32 accurate.
    """
    (groups, length, _), n = lanes.shape, len(twiddles)
    if start < 0 or start + count + n_taps - 1 > length:
        raise IndexError("The convolution reaches past its input.")
    out, x = aligned_empty(groups * count, 2 * LANES, np.float32), aligned_empty(n, 2 * LANES, np.float32)
    hop, zero, in_pairs = n - n_taps + 1, zeros(x, LANES), (n & 0x55555555) == 0
    for group in range(groups):
        for first in range(0, count, hop):
            kept, at = min(hop, count - first), (group * length + start + first) * LANES
            offset = load(lanes, at + n_taps // 2 * LANES, LANES)
            for t in range(n):
                _put(
                    x,
                    t,
                    (load(lanes, at + t * LANES, LANES) - offset if t < kept + n_taps - 1 else zero, zero),
                )
            _forward(x, twiddles)
            for k in range(0, n, 2):
                (ar, ai), (br, bi) = _get(x, k), _get(x, k + 1)
                if in_pairs:  # An odd power of two has one halving left, done here in both directions.
                    ar, ai, br, bi = ar + br, ai + bi, ar - br, ai - bi
                (ar, ai), (br, bi) = _times(ar, ai, spectrum[k]), _times(br, bi, spectrum[k + 1])
                if in_pairs:
                    ar, ai, br, bi = ar + br, ai + bi, ar - br, ai - bi
                _put(x, k, (ar, ai))
                _put(x, k + 1, (br, bi))
            _backward(x, twiddles, 8 if in_pairs else 4)
            br, bi = _times(offset, zero, spectrum[0] * n)
            for t in range(kept):
                ar, ai = _get(x, n_taps - 1 + t)
                _put(out, group * count + first + t, (ar + br, ai + bi))
    return out.reshape(groups, count, 2, LANES)
