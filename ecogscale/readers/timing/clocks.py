"""Which of an event table's two clocks, ``onset`` and ``sample``, tells the truth where they disagree."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Clock = Literal["onset", "sample"]

_MOST = 0.95  # A stray event decides nothing.
_DRIFT = 0.005  # between two clocks that are meant to run alike
_JITTER = 0.05  # seconds
_SLOWEST_RATE = 30.0  # hertz


@dataclass(frozen=True)
class Timing:
    """What is known of the recording's time, in hertz and seconds."""

    sfreq: float
    length: float = np.inf
    declared_rate: float | None = None
    declared_length: float | None = None


def agree(onset: np.ndarray, sample: np.ndarray, rate: float) -> bool:
    """Onsets are often rounded to the millisecond, and samples sometimes count from one."""
    return bool((np.abs(sample / rate - onset) <= 1.5 / rate + 1e-3).all())


def own_rate(onset: np.ndarray, sample: np.ndarray) -> float | None:
    """The samples in one unit of `onset`, if one such ratio explains every event."""
    last = np.argmax(np.abs(onset))
    if len(np.unique(onset)) < 2 or not onset[last] * sample[last] > 0:
        return None
    rate = float(sample[last] / onset[last])
    return rate if (np.abs(sample - onset * rate) <= 2 + 1e-3 * rate).all() else None


def true_clock(onset: np.ndarray, sample: np.ndarray, timing: Timing) -> tuple[Clock, str] | None:
    """The clock that the evidence favours, and that evidence. Every event must have both times."""
    sampled = sample / timing.sfreq
    if timing.declared_rate and agree(onset, sample, timing.declared_rate):
        return "onset", f"'sample' counts at the sidecar's {timing.declared_rate:g} Hz"
    if (np.ptp(sample) == 0) != (np.ptp(onset) == 0) and np.ptp(sampled - onset) > _JITTER:
        return "onset" if np.ptp(onset) else "sample", "the other column never changes"
    fitting = [
        name for name, times in (("onset", onset), ("sample", sampled)) if _inside(times, timing.length)
    ]
    rate = own_rate(onset, sample)
    if rate and abs(rate / timing.sfreq - 1) > _DRIFT:
        if rate >= _SLOWEST_RATE and fitting != ["sample"]:
            return "onset", f"'sample' dates from a rate of {rate:.4g} Hz"
        if rate < _SLOWEST_RATE and fitting != ["onset"]:
            return "sample", "'onset' is not in seconds"
        return None
    shifted = is_shift(onset, sampled)
    # A file that was cut short holds fewer events than its sidecar promises.
    if shifted and onset.min() == 0 and _inside(sampled, max(timing.length, timing.declared_length or 0)):
        return "sample", "'onset' counts from the first event"
    if not shifted and onset.min() == 0 < sample.min() and _is_linear(onset, sample):
        return None  # It was resampled, and either cropped at the first event or timed from it.
    if len(fitting) == 1:
        return "onset" if fitting == ["onset"] else "sample", "it alone fits the recording's length"
    # One event cannot tell a shift from a ratio.
    telling = np.ptp(onset) > 0 or np.abs(sampled - onset).max() <= _JITTER
    return ("sample", "they differ by a constant shift") if shifted and telling else None


def is_shift(onset: np.ndarray, sampled: np.ndarray) -> bool:
    """Whether two series of seconds differ by a constant, but for jitter and drift."""
    low, high = np.quantile(sampled - onset, [1 - _MOST, _MOST], method="nearest")
    return bool(high - low <= _JITTER + _DRIFT * min(np.ptp(onset), np.ptp(sampled)))


def _is_linear(onset: np.ndarray, sample: np.ndarray) -> bool:
    return bool(np.ptp(sample)) and is_shift(onset, sample / np.ptp(sample) * np.ptp(onset))


def _inside(seconds: np.ndarray, length: float) -> bool:
    return bool(((seconds >= -_JITTER) & (seconds <= length + _JITTER)).mean() >= _MOST)
