"""Moments and cross-products of a block of signal, and their exact combination over blocks.

Everything is taken about the block's own mean and in float64, so a large DC offset costs no accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecogscale.kernels.jit import kernel

_PRODUCT_VALUES = 1 << 16  # centred values in one product: half a megabyte, which stays in cache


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
def _channel_sums(block: np.ndarray) -> np.ndarray:
    out = np.zeros((5, block.shape[0]))
    for channel in range(block.shape[0]):
        row = block[channel]
        count = total = 0.0
        for t in range(row.size):
            value = np.float64(row[t])
            present = abs(value) < np.inf
            count += 1.0 if present else 0.0
            total += value if present else 0.0
        # Rounding the mean to the signal's own precision makes a constant channel's sums exactly zero.
        pivot = np.float64(np.float32(total / max(count, 1.0)))
        s1 = s2 = s3 = s4 = 0.0
        for t in range(row.size):
            value = np.float64(row[t])
            d = value - pivot if abs(value) < np.inf else 0.0
            s1 += d
            s2 += d * d
            s3 += d * d * d
            s4 += d * d * d * d
        out[0, channel], out[1, channel] = count, pivot
        _recentre(out, channel, s1, s2, s3, s4)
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
def _centre(
    block: np.ndarray, rows: np.ndarray, start: int, pivot: np.ndarray, out: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(rows.size):
        row, centred = block[rows[i], start : start + out.shape[1]], out[i]
        s1 = s2 = s3 = s4 = 0.0
        for t in range(row.size):
            d = np.float64(row[t]) - pivot[i]
            centred[t] = d
            s1 += d
            s2 += d * d
            s3 += d * d * d
            s4 += d * d * d * d
        sums[0, i] += s1
        sums[1, i] += s2
        sums[2, i] += s3
        sums[3, i] += s4


def channel_moments(block: np.ndarray) -> Moments:
    """Moments of each row of a (channel, time) block, over that row's own finite samples."""
    return Moments(*_channel_sums(np.ascontiguousarray(block, dtype=np.float32)))


def joint_moments(block: np.ndarray, rows: np.ndarray) -> Moments:
    """Moments and cross-products of the chosen rows, over the samples that all of them have."""
    block = np.ascontiguousarray(block, dtype=np.float32)
    n, length = len(rows), block.shape[1]
    out, sums, products = np.zeros((5, n)), np.zeros((4, n)), np.zeros((n, n))
    if length:
        out[0], out[1] = length, block[rows, length // 2]
    step = max(256, _PRODUCT_VALUES // n)
    centred = np.empty((n, step))
    for start in range(0, length, step):
        if length - start < step:
            centred = np.empty((n, length - start))
        _centre(block, rows, start, out[1], centred, sums)
        if not np.isfinite(sums[0]).all():
            chosen = block[rows]
            return joint_moments(chosen[:, np.isfinite(chosen).all(axis=0)], np.arange(n))
        products += centred @ centred.T
    for i in range(n):
        _recentre(out, i, *sums[:, i])
    count, mean, sum2, sum3, sum4 = out
    return Moments(count, mean, sum2, sum3, sum4, products - np.outer(sums[0], sums[0]) / max(length, 1))


def combine(parts: Sequence[Moments]) -> Moments:
    """The moments of several blocks taken together."""
    count, mean, sum2, sum3, sum4 = (
        np.stack([getattr(part, field) for part in parts])
        for field in ("count", "mean", "sum2", "sum3", "sum4")
    )
    total = count.sum(axis=0)
    # Measured from the fullest block's mean, equal means differ by exactly zero.
    origin = np.take_along_axis(mean, count.argmax(axis=0)[None], axis=0)[0]
    shift = (count * (mean - origin)).sum(axis=0) / np.maximum(total, 1)
    d = mean - origin - shift
    products = None
    if parts[0].products is not None:
        products = sum(part.products for part in parts) + (count * d).T @ d  # type: ignore[misc]
    return Moments(
        total,
        origin + shift,
        (sum2 + count * d**2).sum(axis=0),
        (sum3 + 3 * d * sum2 + count * d**3).sum(axis=0),
        (sum4 + 4 * d * sum3 + 6 * d**2 * sum2 + count * d**4).sum(axis=0),
        products,
    )
