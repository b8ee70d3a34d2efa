"""N1 and N2: the turning points of a mean response."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from ecogscale.evoked_network import filters
from ecogscale.evoked_network.options import Options

_LEVEL = 0.01  # of N1's own test
_FLIPS = 500
_SMOOTHING = 0.005  # seconds
_BEYOND = 0.5  # of N1's interval, in which a late N1 may still fall back


def peak(
    mean: np.ndarray, times: np.ndarray, interval: tuple[float, float], negative: bool
) -> tuple[float, float]:
    """The latency and the signed size of the largest turning point. The slope of a fading artefact has none."""
    found = np.concatenate(
        [find_peaks(sign * mean, height=0)[0] for sign in ((-1,) if negative else (-1, 1))]
    )
    found = found[(times[found] >= interval[0]) & (times[found] < interval[1])]
    if not len(found):
        return np.nan, np.nan
    largest = found[np.abs(mean[found]).argmax()]
    return times[largest], mean[largest]


def tested_n1(
    trials: np.ndarray, times: np.ndarray, options: Options, signs: np.ndarray
) -> tuple[float, float]:
    """N1, if it stands out from both its flanks by more than noise does. A later wave's slope has only one flank."""
    start, stop = options.n1
    is_early = times <= stop + _BEYOND * (stop - start)
    early, mean = times[is_early], trials.mean(axis=0)
    if len(early) < 3:
        return np.nan, np.nan
    deviations = (trials - mean)[:, is_early]
    noise = signs[1 : _FLIPS + 1] @ deviations / np.sqrt(len(trials) * (len(trials) - 1))
    width = filters.bin_width(times, _SMOOTHING) | 1
    curves = uniform_filter1d(np.vstack([mean[is_early], noise]), width, mode="nearest")
    directions = (-1,) if options.polarity == "negative" else (-1, 1)
    heights = np.max([_prominence(sign * curves) for sign in directions], axis=0) * (early < stop)
    is_clear = heights[0] > np.quantile(heights[1:].max(axis=1), 1 - _LEVEL)
    if not is_clear.any():
        return np.nan, np.nan
    top = np.flatnonzero(is_clear)[np.abs(mean[: len(early)][is_clear]).argmax()]
    return times[top], mean[top]


def _prominence(curves: np.ndarray) -> np.ndarray:
    """How far each value is above zero, and above the lowest values before it and after it."""
    before = np.minimum.accumulate(curves, axis=1)
    after = np.minimum.accumulate(curves[:, ::-1], axis=1)[:, ::-1]
    return np.maximum(curves - np.maximum(np.maximum(before, after), 0), 0)
