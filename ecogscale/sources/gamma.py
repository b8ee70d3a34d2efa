"""High broadband gamma in source space.

Wavelet and inverse are both linear, so the few contacts are filtered and the result projected. Each
trial's currents are reduced as they are made: trials × sources × time never exists.
"""

import numpy as np

from ecogscale.kernels.products import PANEL, add_rss
from ecogscale.spectral.wavelets import Morlet

FREQS, CYCLES = tuple(range(60, 141, 10)), 5


def gamma_change(
    epochs: np.ndarray, weights: np.ndarray, wavelet: Morlet, samples: np.ndarray, baseline: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log10 of mean amplitude over its baseline mean at `samples`, for each source and for each channel."""
    # Scaled so that squares stay well within float32.
    rows = np.ascontiguousarray(
        weights.reshape(-1, weights.shape[2]) / np.abs(weights).max(), dtype=np.float32
    )
    sources = np.zeros((len(weights) + 1, -(-len(samples) // PANEL) * PANEL), np.float32)
    channels, scale = np.zeros((epochs.shape[1], len(samples))), 1 / epochs[0].std()
    for epoch in epochs:
        filtered = wavelet.transform(epoch)[:, samples - wavelet.reach] * scale
        add_rss(
            rows,
            *(np.ascontiguousarray(part, dtype=np.float32) for part in (filtered.real, filtered.imag)),
            sources,
        )
        channels += np.abs(filtered)
    with np.errstate(invalid="ignore", divide="ignore"):
        first, second = (
            np.log10(sums / sums[:, baseline].mean(axis=1, keepdims=True))
            for sums in (sources[:-1, : len(samples)], channels)
        )
    return first, second
