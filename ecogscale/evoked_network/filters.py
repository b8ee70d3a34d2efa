"""Linear steps that trials and the shapes fitted to them go through alike. Time is the last axis."""

import numpy as np
from scipy.linalg import orth

_MAINS = (50, 60)  # Hz
_HARMONICS = 5
_MOST_REMOVED = 0.5  # of a window's dimensions
_MOST_CORRELATION = 0.9
_ARTEFACT_SAMPLES = 4  # over which a recorder's filter spreads a pulse
TINY = 1e-300


def mains_waves(times: np.ndarray, *, constant: bool = True, aliases: bool = False) -> np.ndarray:
    """Orthogonal waves over (time, wave) that span the mains, and a constant.

    Pulses at a steady rate keep in step with the mains, which would then be alike in every trial. The mains also
    shifts the baseline that was subtracted. Harmonics that the rate cannot hold count only with `aliases`.
    """
    freqs = np.outer(np.arange(1, _HARMONICS + 1), _MAINS).ravel()[: int(_MOST_REMOVED * len(times) / 2)]
    if not aliases:
        freqs = freqs[freqs <= max(0.501 / (times[1] - times[0]), *_MAINS)]
    angles = 2 * np.pi * np.outer(times, freqs)
    columns = [np.full(len(times), float(constant)), np.cos(angles), np.sin(angles)]
    return orth(np.column_stack(columns), None if aliases else 1e-6)


def rings_into(times: np.ndarray, start: float) -> bool:
    """Whether the rate is so low that the recorder's own filter still rings at this time after a pulse."""
    return bool(round(start / (times[1] - times[0]), 6) < _ARTEFACT_SAMPLES)


def without(values: np.ndarray, waves: np.ndarray) -> np.ndarray:
    return values - values @ waves @ waves.T


def binned(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of each run of so many samples."""
    count = values.shape[-1] // width
    return values[..., : count * width].reshape(*values.shape[:-1], count, width).mean(axis=-1)


def bin_width(times: np.ndarray, seconds: float) -> int:
    return max(1, min(round(seconds / (times[1] - times[0])), len(times) // 2))


def whitened(values: np.ndarray, correlation: float) -> np.ndarray:
    """Undo the correlation of successive values."""
    first = values[..., :1] * np.sqrt(1 - correlation**2)
    return np.concatenate([first, values[..., 1:] - correlation * values[..., :-1]], axis=-1)


def serial_correlation(trials: np.ndarray) -> np.ndarray:
    """That of the median trial in (..., trial, time), in steps of 0.1."""
    each = (trials[..., 1:] * trials[..., :-1]).sum(axis=-1) / ((trials**2).sum(axis=-1) + TINY)
    return np.clip(np.median(each, axis=-1).round(1), 0, _MOST_CORRELATION)
