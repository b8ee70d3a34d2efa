"""Multitaper spectra, weighted as MNE weights them, at the frequencies asked for alone."""

from functools import lru_cache

import numpy as np

HALF_BANDWIDTH, _CONCENTRATION = 4.0, 0.9


@lru_cache(maxsize=16)
def _tapered_waves(n: int, sfreq: float, freqs: tuple[float, ...], half_bandwidth: float) -> np.ndarray:
    """(time, freq × taper) complex waves as real pairs, scaled so that squares add up to a one-sided density."""
    from scipy.signal.windows import dpss

    tapers, shares = dpss(n, half_bandwidth, int(2 * half_bandwidth), sym=False, norm=2, return_ratios=True)
    kept = shares > min(_CONCENTRATION, shares.max() - 1e-12)
    tapers = tapers[kept] * np.sqrt(2 * shares[kept] / shares[kept].sum() / sfreq)[:, None]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(n) / sfreq, freqs))[:, :, None] * tapers.T[:, None]
    return np.ascontiguousarray(waves.reshape(n, -1), dtype=np.complex64).view(np.float32)


def spectra(
    epochs: np.ndarray, sfreq: float, freqs: np.ndarray, half_bandwidth: float = HALF_BANDWIDTH
) -> np.ndarray:
    """(..., freq, taper) coefficients. For a few dozen frequencies one matrix product beats the FFT."""
    n = epochs.shape[-1]
    centred = (epochs - epochs.mean(axis=-1, keepdims=True, dtype=np.float64).astype(np.float32)).astype(
        np.float32, copy=False
    )
    product = centred.reshape(-1, n) @ _tapered_waves(n, sfreq, tuple(freqs), half_bandwidth)
    return product.view(np.complex64).reshape(*epochs.shape[:-1], len(freqs), -1)


def band_power(
    epochs: np.ndarray, sfreq: float, band: tuple[float, float], half_bandwidth: float = HALF_BANDWIDTH
) -> np.ndarray:
    """The mean density over the Fourier frequencies of a band, or at its middle if it holds none."""
    freqs = np.fft.rfftfreq(epochs.shape[-1], 1 / sfreq)
    freqs = freqs[(freqs >= band[0] - 1e-9) & (freqs <= band[1] + 1e-9)]
    parts = spectra(epochs, sfreq, freqs if len(freqs) else np.array([np.mean(band)]), half_bandwidth)
    return np.square(parts.view(np.float32)).sum(axis=-1).mean(axis=-1, dtype=np.float64)


def cross_spectral_sums(
    epochs: np.ndarray, sfreq: float, freqs: np.ndarray, half_bandwidth: float = HALF_BANDWIDTH
) -> np.ndarray:
    """Cross-spectra (freq, channel, channel) summed over (epoch, channel, time) data."""
    parts = (
        spectra(epochs, sfreq, freqs, half_bandwidth)
        .transpose(2, 1, 0, 3)
        .reshape(len(freqs), epochs.shape[1], -1)
    )
    return (parts @ parts.conj().transpose(0, 2, 1)).astype(np.complex128)


def coherence(cross: np.ndarray) -> np.ndarray:
    """|Sxy| / √(Sxx·Syy) of (..., channel, channel) cross-spectra."""
    scale = np.sqrt(np.diagonal(cross, axis1=-2, axis2=-1).real)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.minimum(np.abs(cross) / scale[..., None] / scale[..., None, :], 1.0)
