"""What is read from a spectrum: its bands' shares, its aperiodic slope and its peak."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ecogscale.rest.options import HIGHEST, SEGMENT

FREQS = np.arange(1, round(HIGHEST * SEGMENT) + 1) / SEGMENT
USABLE = 0.4  # of the sampling rate; recorders' filters weaken what lies above
_FITTED = (2.0, 45.0)  # hertz
_SMOOTHING = 1.5  # bins
_LEAST_PEAK = 0.15  # decades


def membership(bands: Mapping[str, Sequence[float]]) -> np.ndarray:
    """Over (freq, band). A band has its lower limit, and not its upper."""
    low, high = np.array(list(bands.values()), float).T
    return (FREQS[:, None] >= low) & (FREQS[:, None] < high)


def band_power(spectra: np.ndarray, bands: Mapping[str, Sequence[float]]) -> np.ndarray:
    members = membership(bands)
    used = members.any(axis=1)
    return spectra[..., used].astype(float) @ members[used] / SEGMENT


def shares(power: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return power / power.sum(axis=-1, keepdims=True)


def aperiodic(spectra: np.ndarray, sfreq: float) -> dict[str, np.ndarray]:
    """A line through log power against log frequency, fitted again to what lies below it, which is no peak."""
    used = (_FITTED[0] <= FREQS) & (min(_FITTED[1], USABLE * sfreq) >= FREQS)
    across, logs = np.log10(FREQS[used]), np.log10(spectra[:, used], dtype=float)
    excess = _line(across, logs, np.ones(logs.shape, bool))[2]
    slope, offset, excess = _line(
        across, logs, excess <= np.maximum(0, np.quantile(excess, 1 / 4, axis=1))[:, None]
    )
    inner = excess[:, 1:-1]
    heights = np.where((inner >= excess[:, :-2]) & (inner >= excess[:, 2:]), inner, 0)
    has_peak = heights.max(axis=1) >= _LEAST_PEAK
    return {
        "exponent": -slope,
        "offset": offset,
        "peak_freq": np.where(has_peak, FREQS[used][1:-1][heights.argmax(axis=1)], np.nan),
        "peak_height": np.where(has_peak, 10 * heights.max(axis=1), np.nan),
    }


def _line(
    across: np.ndarray, logs: np.ndarray, is_fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's slope and offset, and what it has above that line, smoothed."""
    weights = is_fitted / is_fitted.sum(axis=1, keepdims=True)
    centred = across - (weights @ across)[:, None]
    slope = (weights * centred * logs).sum(axis=1) / (weights * centred**2).sum(axis=1)
    offset = (weights * (logs - slope[:, None] * across)).sum(axis=1)
    return slope, offset, gaussian_filter1d(logs - offset[:, None] - slope[:, None] * across, _SMOOTHING)
