"""The consistency and the peaks of the responses to one site's pulses."""

import numpy as np
from scipy.linalg import orth
from scipy.signal import find_peaks

import ecogscale as es

_MAINS = (50, 60)  # Hz
_HARMONICS = 5
_MOST_REMOVED = 0.5  # of a window's dimensions


def without_mains(trials: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Pulses at a steady rate keep in step with the mains, which would then be alike in every trial.

    Each trial's mean goes too, since the mains also shifts the baseline that was subtracted.
    """
    freqs = np.outer(np.arange(1, _HARMONICS + 1), _MAINS).ravel()[: int(_MOST_REMOVED * len(times) / 2)]
    angles = 2 * np.pi * np.outer(times, freqs)
    waves = orth(np.column_stack([np.ones(len(times)), np.cos(angles), np.sin(angles)]))
    return trials - trials @ waves @ waves.T


def consistency(trials: np.ndarray, signs: np.ndarray) -> tuple[float, float]:
    """The mean cosine between every two of these (trial, time), and its p if each were as likely upside down.

    Every trial weighs the same, so a spike in a few cannot make a response.
    """
    lengths = np.linalg.norm(trials, axis=1, keepdims=True)
    units = trials / np.where(lengths > 0, lengths, np.inf)
    cosines = units @ units.T
    np.fill_diagonal(cosines, 0)
    means = np.einsum("ij,ij->i", signs @ cosines, signs) / (len(trials) * (len(trials) - 1))
    return means[0], float(es.stats.p_value(means))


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


def is_fading(mean: np.ndarray) -> bool:
    """Whether a response is largest at its very start, as in a contact that is still shedding charge."""
    return bool(np.abs(mean).argmax() == 0)
