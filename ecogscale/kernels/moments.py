"""Moments and cross-products of a block of signal, and their exact combination over blocks.

Sums are taken in float64 about a value of the block's own, so a large DC offset costs no accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecogscale.kernels.jit import kernel
from ecogscale.kernels.simd import REGISTER_BYTES, aligned_empty, load, store, total, widened, zeros

_LANES = REGISTER_BYTES // 8
_STEP = 512  # samples centred at a time: four channels' worth stay in the innermost cache


@dataclass(frozen=True)
class Moments:
    """For each channel the count, mean and central sums of powers two to four."""

    count: np.ndarray
    mean: np.ndarray
    sum2: np.ndarray
    sum3: np.ndarray
    sum4: np.ndarray
    products: np.ndarray | None = None  # central cross-products, where all channels share their samples

    @property
    def std(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.sum2 / self.count)

    @property
    def kurtosis(self) -> np.ndarray:
        """Excess kurtosis: zero for a normal distribution, NaN for a constant."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.count * self.sum4 / self.sum2**2 - 3.0

    @property
    def correlation(self) -> np.ndarray:
        assert self.products is not None
        scale = np.sqrt(np.diag(self.products))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.clip(self.products / np.outer(scale, scale), -1.0, 1.0)


@kernel
def _centre(values: np.ndarray, pivot: float, target: np.ndarray) -> tuple[float, float, float, float]:
    """Put `values` less `pivot` in `target`, and sum their powers one to four."""
    whole = len(values) - len(values) % _LANES
    v1 = v2 = v3 = v4 = zeros(target, _LANES)
    for t in range(0, whole, _LANES):
        v = widened(load(values, t, _LANES)) - pivot
        store(target, t, v)
        square = v * v
        v1, v2, v3, v4 = v1 + v, v2 + square, v3 + square * v, v4 + square * square
    s1, s2, s3, s4 = total(v1), total(v2), total(v3), total(v4)
    for t in range(whole, len(values)):
        d = target[t] = np.float64(values[t]) - pivot
        s1, s2, s3, s4 = s1 + d, s2 + d * d, s3 + d * d * d, s4 + d * d * d * d
    return s1, s2, s3, s4


@kernel
def _channel_sums(block: np.ndarray) -> np.ndarray:
    out, scratch = np.zeros((5, len(block))), np.empty(block.shape[1])
    for channel in range(len(block) if block.size else 0):
        out[0, channel], out[1, channel] = block.shape[1], block[channel, 0]
        _recentre(out, channel, *_centre(block[channel], out[1, channel], scratch))
    return out


@kernel
def offsets(rows: np.ndarray, most: float) -> np.ndarray:
    """The mean of each row in which that passes `most` times the range, and zero for the others."""
    out, length = np.zeros(len(rows), np.float32), rows.shape[1]
    for i in range(len(rows)):
        row, mean = rows[i], 0.0
        for t in range(length):
            mean += row[t]
        mean /= length
        low = high = row[0]
        for t in range(length):
            low, high = min(low, row[t]), max(high, row[t])
            if abs(mean) <= most * (high - low):  # which ordinary signal soon shows
                break
        if abs(mean) > most * (high - low):
            out[i] = mean
    return out


@kernel
def _recentre(out: np.ndarray, channel: int, s1: float, s2: float, s3: float, s4: float) -> None:
    """Turn sums of powers about the pivot in ``out[1]`` into central ones."""
    m = s1 / max(out[0, channel], 1.0)
    out[1, channel] += m
    out[2, channel] = s2 - m * s1
    out[3, channel] = s3 - 3 * m * s2 + 2 * m * m * s1
    out[4, channel] = s4 - 4 * m * s3 + 6 * m * m * s2 - 3 * m * m * m * s1


@kernel
def _add_products(centred: np.ndarray, n: int, products: np.ndarray) -> None:
    """Add the lower triangle of ``centred @ centred.T``, in tiles of 4 × 3 sums. BLAS is slow at this shape."""
    width = centred.shape[1]
    for i in range(0, n, 4):
        for j in range(0, min(n, i + 4), 3):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = zeros(centred, _LANES)
            for t in range(0, _STEP, _LANES):
                u = load(centred, j * width + t, _LANES)
                v = load(centred, (j + 1) * width + t, _LANES)
                w = load(centred, (j + 2) * width + t, _LANES)
                x = load(centred, i * width + t, _LANES)
                a0, a1, a2 = a0 + x * u, a1 + x * v, a2 + x * w
                x = load(centred, (i + 1) * width + t, _LANES)
                b0, b1, b2 = b0 + x * u, b1 + x * v, b2 + x * w
                x = load(centred, (i + 2) * width + t, _LANES)
                c0, c1, c2 = c0 + x * u, c1 + x * v, c2 + x * w
                x = load(centred, (i + 3) * width + t, _LANES)
                d0, d1, d2 = d0 + x * u, d1 + x * v, d2 + x * w
            for k, sums in enumerate((a0, a1, a2, b0, b1, b2, c0, c1, c2, d0, d1, d2)):
                products[i + k // 3, j + k % 3] += total(sums)


@kernel
def _joint_sums(block: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n, length = len(rows), block.shape[1]
    out, sums, products = np.zeros((5, n)), np.zeros((4, n)), np.zeros((n + 3, n + 3))
    # Spare rows fill the last tiles; spare columns keep the rows from competing for cache sets.
    centred = aligned_empty(n + 3, _STEP + 8, np.float64)
    centred[n:] = 0.0
    for i in range(n if length else 0):
        out[0, i], out[1, i] = length, block[rows[i], 0]
    for start in range(0, length, _STEP):
        for i in range(n):
            values = block[rows[i], start : start + _STEP]
            for power, value in enumerate(_centre(values, out[1, i], centred[i])):
                sums[power, i] += value
            centred[i, len(values) :] = 0.0
        _add_products(centred, n, products)
    for i in range(n):
        _recentre(out, i, sums[0, i], sums[1, i], sums[2, i], sums[3, i])
        for j in range(i + 1):
            products[j, i] = products[i, j] = products[i, j] - sums[0, i] * sums[0, j] / max(out[0, 0], 1.0)
    return out, products[:n, :n].copy()


def channel_moments(block: np.ndarray) -> Moments:
    """Moments of each row of a (channel, time) block, over that row's own finite samples."""
    block = np.ascontiguousarray(block, dtype=np.float32)
    sums = _channel_sums(block)
    for row in np.flatnonzero(~np.isfinite(sums[-1])):
        sums[:, [row]] = _channel_sums(block[row, np.isfinite(block[row])][None])
    return Moments(*sums)


def joint_moments(block: np.ndarray, rows: np.ndarray) -> Moments:
    """Moments and cross-products of the chosen rows, over the samples that all of them have."""
    block, rows = np.ascontiguousarray(block, dtype=np.float32), np.array(rows, dtype=np.intp)
    sums, products = _joint_sums(block, rows)
    if not np.isfinite(sums).all():  # Gaps are too rare to look for first.
        sums, products = _joint_sums(block.compress(np.isfinite(block[rows]).all(axis=0), axis=1), rows)
    return replace(Moments(*sums), products=products)


def combine(parts: Sequence[Moments]) -> Moments:
    """The moments of several blocks taken together."""
    count, mean, sum2, sum3, sum4 = (
        np.stack([getattr(part, field) for part in parts])
        for field in ("count", "mean", "sum2", "sum3", "sum4")
    )
    n = count.sum(axis=0)
    # Measured from the fullest block's mean, equal means differ by exactly zero.
    origin = np.take_along_axis(mean, count.argmax(axis=0)[None], axis=0)[0]
    shift = (count * (mean - origin)).sum(axis=0) / np.maximum(n, 1)
    d = mean - origin - shift
    products = None
    if parts[0].products is not None:
        products = sum(part.products for part in parts) + (count * d).T @ d  # type: ignore[misc]
    return Moments(
        n,
        origin + shift,
        (sum2 + count * d**2).sum(axis=0),
        (sum3 + 3 * d * sum2 + count * d**3).sum(axis=0),
        (sum4 + 4 * d * sum3 + 6 * d**2 * sum2 + count * d**4).sum(axis=0),
        products,
    )


@kernel
def plateaus(block: np.ndarray) -> np.ndarray:
    """For each row: minus its least value, its largest, and how many samples end a run of three at each."""
    out = np.zeros((2, 2, block.shape[0]))
    for channel in range(len(block)):
        row = block[channel]  # Indexed, it is known to be contiguous.
        later, middle, repeated = row[2:], row[1:], False
        for t in range(later.size):
            repeated |= (later[t] == middle[t]) & (later[t] == row[t])
        if not repeated:  # The usual case.
            out[0, 0, channel] = out[0, 1, channel] = -np.inf
            continue
        for side in range(2):
            sign, extreme = 2 * side - 1, -np.inf
            for value in row:
                extreme = sign * value if sign * value > extreme else extreme
            out[0, side, channel] = extreme
            for t in range(2, row.size):
                out[1, side, channel] += (
                    (sign * row[t] == extreme) & (row[t] == row[t - 1]) & (row[t] == row[t - 2])
                )
    return out


def highest_plateaus(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Several blocks' `plateaus` as one: on each side the outermost, with all its samples."""
    extremes, counts = np.stack(parts).swapaxes(0, 1)
    outermost = np.where(counts > 0, extremes, -np.inf).max(axis=0)
    return np.stack([outermost, (counts * (extremes == outermost)).sum(axis=0)])


def clipped_samples(parts: Sequence[np.ndarray]) -> np.ndarray:
    """From each block's `plateaus`, each row's samples that rest at the highest or the lowest of them."""
    return highest_plateaus(parts)[1].sum(axis=0)
