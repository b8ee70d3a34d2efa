"""Filtered signals. Any span equals that span of the whole recording filtered, and no gap is crossed."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ecogscale.kernels.filtering import filter_and_resample, paired_biquads, resampling_reach, resampling_taps
from ecogscale.kernels.gaps import finite_runs
from ecogscale.store.signal import Signal, read_around
from ecogscale.tasks import spans

_FORGOTTEN = 1e-7  # what is left of a filter's memory at the end of its margin
_LEAST_BYTES, _MOST_BYTES = 1 << 24, 1 << 27  # of input in one piece, margins apart

NO_FILTER = np.empty((0, 6))


def butterworth(order: int, edges: float | tuple[float, float], kind: str, sfreq: float) -> np.ndarray:
    return _designed(order, edges, kind, sfreq).copy()


@lru_cache(maxsize=256)
def _designed(order: int, edges: float | tuple[float, float], kind: str, sfreq: float) -> np.ndarray:
    from scipy.signal import butter

    return butter(order, edges, kind, fs=sfreq, output="sos")


def band_pass(order: int, low: float, high: float, sfreq: float) -> np.ndarray:
    """A band that reaches the Nyquist frequency needs only its lower edge."""
    if high < sfreq / 2 - 1e-9:
        return butterworth(order, (low, high), "bandpass", sfreq)
    return butterworth(order, low, "highpass", sfreq)


def settling_samples(sos: np.ndarray) -> int:
    """How long the slowest pole takes to decay."""
    slowest = max((np.abs(np.roots(section[3:])).max() for section in sos), default=0.0)
    return math.ceil(math.log(_FORGOTTEN) / math.log(slowest)) if slowest else 0


def _steady_state(sos: np.ndarray) -> np.ndarray:
    """Each biquad's two delays after an endless input of one."""
    gain = sos[:, :3].sum(axis=1) / sos[:, 3:].sum(axis=1)
    level = np.cumprod(np.r_[1.0, gain])[:-1]
    return level[:, None] * np.column_stack([gain - sos[:, 0], sos[:, 2] - sos[:, 5] * gain])


@dataclass(frozen=True, eq=False)
class Filtered:
    """`source` through the zero-phase filter `sos`, then resampled to one sample in `ratio`."""

    source: Signal
    sos: np.ndarray
    ratio: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], math.ceil(round(self.source.shape[1] / self.ratio, 6))

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.full((self.shape[0], stop - start), np.nan, np.float32)
        margin = settling_samples(self.sos) + resampling_reach(self.ratio) + 1
        least, most = (size // (4 * self.shape[0]) for size in (_LEAST_BYTES, _MOST_BYTES))
        longest = max(least, min(most, 10 * margin), margin) / self.ratio
        pieces = math.ceil((stop - start) / longest)
        biquads, gain = paired_biquads(self.sos)
        taps, steady = gain**2 * resampling_taps(self.ratio), _steady_state(biquads)
        for span in spans(stop - start, math.ceil((stop - start) / max(pieces, 1)) or 1):
            positions = np.arange(start + span.start, start + span.stop) * self.ratio
            block, first = read_around(self.source, int(positions[0]), int(positions[-1]) + 1, margin)
            for rows, begin, end in finite_runs(block):
                low, high = np.searchsorted(positions, np.array([begin, end]) + first - 1e-6)
                if high > low:
                    run = np.ascontiguousarray(block[rows, begin:end])
                    pad = min(3 * (2 * len(self.sos) + 1), end - begin - 1)
                    at = positions[low:high] - (first + begin)
                    filtered = filter_and_resample(run, biquads, steady, pad, taps, at)
                    out[rows, span.start + low : span.start + high] = filtered
        return out
