"""What each channel is like in a period of a recording. Missing samples are passed over."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from ecogscale.preprocess.line_noise import LINE_FREQS
from ecogscale.store.signal import Excerpt, Signal
from ecogscale.tasks import spans

FREQS = np.unique(np.geomspace(1, 1000, 150).round())  # of every spectrum, whatever the rate
_FEWEST_SAMPLES = 16  # in a segment, which otherwise lasts a second
_PIECE_VALUES = 1 << 21
_TRANSIENT = 8.0  # times the channel's usual deviation
_HIGHEST = 0.4  # of the rate; recorders' filters weaken what lies above
_FAST, _COMPARED = (35.0, 150.0), (3.0, 100.0)  # hertz
_LINE_WIDTH = 2.2  # hertz to either side of a line, over which a window of a second spreads it
_HARMONICS = 7
_MICRO = 1e6  # Spectra are summed in microvolts, so that no square nears the end of float32.


class Period(NamedTuple):
    """Each array has a value for each channel, which is NaN where the period holds none of it."""

    start: float  # seconds
    stop: float
    segments: np.ndarray  # that are whole
    flat: np.ndarray  # segments that stand still
    size: np.ndarray  # the deviation in the median segment, in volts
    transients: np.ndarray  # segments that hold one
    extremes: np.ndarray  # (side, channel): minus the least value, and the largest
    at_extremes: np.ndarray  # (side, channel): the samples that have those, counted in segments
    fast: np.ndarray  # the geometric mean of the density in the fast band, between the lines
    mains: np.ndarray  # the power in the lines of the mains
    spectrum: np.ndarray  # (channel, freq)


@dataclass(frozen=True, eq=False)
class Gauge:
    """It measures some rows of a recording. Spectra are taken of one segment in `stride`."""

    rows: np.ndarray
    sfreq: float
    line_freq: float | None
    stride: int = 1

    @cached_property
    def size(self) -> int:
        return fft.next_fast_len(max(_FEWEST_SAMPLES, round(self.sfreq)), real=True)

    @cached_property
    def _freqs(self) -> np.ndarray:
        freqs = fft.rfftfreq(self.size, 1 / self.sfreq)
        return freqs[freqs <= FREQS[-1]]

    @cached_property
    def _lines(self) -> np.ndarray:
        """For each mains frequency that it may be, the bins of its multiples."""
        lines = np.array([self.line_freq] if self.line_freq else LINE_FREQS)[:, None]
        nearest = np.clip(np.round(self._freqs / lines), 1, _HARMONICS) * lines
        return np.abs(self._freqs - nearest) <= _LINE_WIDTH

    def _between_lines(self, band: tuple[float, float]) -> np.ndarray:
        high = min(band[1], _HIGHEST * self.sfreq)
        return (self._freqs >= min(band[0], high / 2)) & (self._freqs <= high) & ~self._lines.any(axis=0)

    @cached_property
    def _binning(self) -> np.ndarray:
        """From the bins to `FREQS`. Those that the rate does not reach are NaN."""
        nearest = np.abs(self._freqs[:, None] - FREQS).argmin(axis=1)
        weights = (nearest[:, None] == np.arange(len(FREQS))) & (self._freqs[:, None] > 0)
        with np.errstate(invalid="ignore"):
            return weights / weights.sum(axis=0)

    def periods(self, signal: Signal, periods: Sequence[slice]) -> tuple[list[Period], np.ndarray]:
        """Each of these periods, and the sum over them of the channels' correlations."""
        first, last = periods[0].start, periods[-1].stop
        is_small = (last - first) * signal.shape[0] <= 4 * _PIECE_VALUES
        source = _Held(signal.read(first, last), first) if is_small else signal
        measured, correlations = [], np.zeros((len(self.rows), len(self.rows)), np.float32)
        with np.errstate(invalid="ignore", divide="ignore"):
            for span in periods:
                period, products = self._period(Excerpt(source, span.start, span.stop))
                scale = np.sqrt(np.diag(products))
                correlations += np.nan_to_num(products / scale / scale[:, None])
                measured.append(period)
        return measured, correlations

    def _period(self, signal: Excerpt) -> tuple[Period, np.ndarray]:
        step = self.size * self.stride * max(1, _PIECE_VALUES // (signal.shape[0] * self.size * self.stride))
        pieces = [
            self._piece(signal.read(span.start, span.stop))
            for span in spans(signal.shape[1] // self.size * self.size, step)
        ]
        deviation, peak = np.concatenate([piece.segments for piece in pieces], axis=-1)
        whole, size = (
            np.isfinite(deviation).sum(axis=1),
            median_of(np.where(deviation > 0, deviation, np.nan)),
        )
        extremes, counts = outermost([(piece.extremes, piece.at_extremes) for piece in pieces])
        power = np.sum([piece.power for piece in pieces], axis=0, dtype=float) / _MICRO**2
        density = power / np.sum([piece.n_spectra for piece in pieces], axis=0)[:, None]
        fast = self._between_lines(_FAST)
        period = Period(
            signal.start / self.sfreq,
            signal.stop / self.sfreq,
            whole,
            (deviation == 0).sum(axis=1),
            size,
            (peak > _TRANSIENT * size[:, None]).sum(axis=1),
            extremes,
            counts / self.size,
            np.exp(np.log(density[:, fast]).sum(axis=1) / fast.sum()),
            np.max([density[:, bins].sum(axis=1) for bins in self._lines], axis=0) * self.sfreq / self.size,
            (density @ self._binning).astype(np.float32),
        )
        return period, np.sum([piece.products for piece in pieces], axis=0)

    def _piece(self, block: np.ndarray) -> "_Piece":
        block = block if len(self.rows) == len(block) else block[self.rows]
        values = block.reshape(len(block), -1, self.size)
        ends = np.stack([-values.min(axis=2), values.max(axis=2)])
        extremes = np.fmax.reduce(ends, axis=2)
        at_extremes = np.zeros(extremes.shape)
        for side, sign in enumerate((-1, 1)):
            rows, segments = np.nonzero((ends[side] == extremes[side, :, None]) & (ends.sum(axis=0) > 0))
            reached = values[rows, segments] == sign * extremes[side, rows, None]
            at_extremes[side] = np.bincount(rows, reached.sum(axis=1), len(block))
        means = values.mean(axis=2)
        values -= means[..., None]
        deviation = np.sqrt(np.vecdot(values, values) / self.size) * (ends.sum(axis=0) > 0)
        peak = np.maximum(ends[0] + means, ends[1] - means)

        window = np.hanning(self.size + 2)[1:-1]
        window *= np.sqrt(2 / (self.sfreq * window @ window))
        tapered = values[:, :: self.stride] * (_MICRO * window).astype(np.float32)
        is_used = deviation[:, :: self.stride] > 0
        tapered[~is_used] = 0
        coefficients = fft.rfft(tapered, overwrite_x=True)[..., : len(self._freqs)]
        compared = coefficients.compress(self._between_lines(_COMPARED), axis=2)
        parts = compared.view(np.float32).reshape(len(block), -1)
        power = np.square(np.abs(coefficients)).sum(axis=1)
        return _Piece(
            np.stack([deviation, peak]), extremes, at_extremes, power, is_used.sum(axis=1), parts @ parts.T
        )


class _Piece(NamedTuple):
    segments: np.ndarray  # (deviation or peak, channel, segment)
    extremes: np.ndarray
    at_extremes: np.ndarray
    power: np.ndarray  # summed over so many segments:
    n_spectra: np.ndarray
    products: np.ndarray


@dataclass(frozen=True, eq=False)
class _Held:
    """A stretch that has been read once, and serves several periods."""

    values: np.ndarray
    first: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.first + self.values.shape[1]

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.values[:, start - self.first : stop - self.first].copy()


def outermost(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The furthest of several extremes, and how much rests there in all."""
    extremes, amounts = np.stack(parts).swapaxes(0, 1)
    furthest = np.fmax.reduce(extremes, axis=0)
    return furthest, (amounts * (extremes == furthest)).sum(axis=0)


def median_of(values: np.ndarray) -> np.ndarray:
    """Along the last axis, of those that are not NaN. NumPy's own is slow, and warns where there is none."""
    if not values.shape[-1]:
        return np.full(values.shape[:-1], np.nan)
    ordered, count = np.sort(values), (~np.isnan(values)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)
