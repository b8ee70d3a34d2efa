"""Random signals of which any span can be made alone, and is the same however it is asked for."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ecogscale.stats.seeds import generator

Key = tuple[int, *tuple[str, ...]]  # a seed, and the names of what is being drawn


@dataclass(frozen=True)
class Noise:
    """Independent channels of unit variance: 1/f above 1 Hz, or flat within a `band`.

    Frames of about four seconds are drawn as spectra, each from its own seed, and overlapped by half
    under a sine window, whose squares add to one.
    """

    key: Key
    shape: tuple[int, int]
    sfreq: float
    band: tuple[float, float] | None = None

    def read(self, start: int, stop: int) -> np.ndarray:
        hop = 1 << int(np.ceil(np.log2(2 * self.sfreq)))
        freqs = np.fft.rfftfreq(2 * hop, 1 / self.sfreq)
        power = 1 / np.maximum(freqs, 1.0)
        if self.band:
            power = 1.0 * ((freqs >= self.band[0]) & (freqs <= self.band[1]))
        power[[0, -1]] = 0
        used = slice(0, np.flatnonzero(power)[-1] + 1)
        amplitude = (hop * np.sqrt(power[used] / power.sum())).astype(np.float32)
        window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
        out = np.zeros((self.shape[0], stop - start), np.float32)
        for frame in range(start // hop - 1, -(-stop // hop)):
            draws = generator(*self.key, frame).standard_normal((self.shape[0], 2 * used.stop), np.float32)
            values = scipy.fft.irfft(draws.view(np.complex64) * amplitude, 2 * hop) * window
            low, high = max(start, frame * hop), min(stop, (frame + 2) * hop)
            out[:, low - start : high - start] += values[:, low - frame * hop : high - frame * hop]
        return out


def spikes(key: Key, sfreq: float, start: int, stop: int) -> np.ndarray:
    """Interictal spikes of height one: a sharp wave of about 40 ms, once in every two seconds."""
    seconds, out = np.arange(start, stop) / sfreq, np.zeros(stop - start)
    for period in range(int(start / sfreq // 2), int(stop / sfreq // 2) + 1):
        peak = 2 * period + generator(*key, period).uniform(0.2, 1.8)
        near = slice(*np.searchsorted(seconds, [peak - 0.1, peak + 0.1]))
        lag = (seconds[near] - peak) / 0.012
        out[near] += (1 - lag**2) * np.exp(-(lag**2) / 2)
    return out
