"""Morlet wavelets, defined as MNE defines them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ecogscale.errors import InputError
from ecogscale.kernels.fourier import convolve, to_lanes

_SIGMAS = 5.0  # of the Gaussian, to each side


@dataclass(frozen=True)
class Morlet:
    freq: float
    n_cycles: float
    sfreq: float

    @property
    def reach(self) -> int:
        """Samples to each side of the centre."""
        return int(np.ceil(_SIGMAS * self.n_cycles / (2 * np.pi * self.freq) * self.sfreq)) - 1

    def taps(self) -> np.ndarray:
        t, sigma = (
            np.arange(-self.reach, self.reach + 1) / self.sfreq,
            self.n_cycles / (2 * np.pi * self.freq),
        )
        wave = (np.exp(2j * np.pi * self.freq * t) - np.exp(-(self.n_cycles**2) / 2)) * np.exp(
            -(t**2) / (2 * sigma**2)
        )
        return wave * np.sqrt(2) / np.linalg.norm(wave)

    def of_lanes(self, lanes: np.ndarray, centre: int, count: int) -> np.ndarray:
        """`count` coefficients from sample `centre` on, as (group, time, real or imaginary, lane)."""
        return convolve(lanes, centre - self.reach, count, *_plan(self, count), 2 * self.reach + 1)

    def power_of_lanes(self, lanes: np.ndarray, centre: int, count: int) -> np.ndarray:
        """Power as (group, time, lane), never zero, so that it has a logarithm."""
        squares = np.square(self.of_lanes(lanes, centre, count))
        return squares[:, :, 0] + squares[:, :, 1] + np.float32(1e-36)

    def transform(self, block: np.ndarray) -> np.ndarray:
        """Complex coefficients of (channel, time) data, `reach` samples shorter at each end."""
        lanes = to_lanes(np.ascontiguousarray(block, dtype=np.float32))
        parts = self.of_lanes(lanes, self.reach, block.shape[1] - 2 * self.reach)
        return from_lanes(parts[:, :, 0] + 1j * parts[:, :, 1], len(block))


def from_lanes(values: np.ndarray, n_channels: int) -> np.ndarray:
    """(group, time, lane) as (channel, time)."""
    return values.transpose(0, 2, 1).reshape(-1, values.shape[1])[:n_channels]


@lru_cache(maxsize=256)
def _plan(wavelet: Morlet, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The wavelet's spectrum and the twiddle factors, at the cheapest length of transform."""
    taps = wavelet.taps()
    least = max(5, len(taps).bit_length())
    bits = min(range(least, least + 4), key=lambda b: -(-count // (2**b - len(taps) + 1)) * 2**b * (b + 2))
    n, order = 2**bits, np.zeros(1, int)
    for _ in range(bits):
        order = np.r_[2 * order, 2 * order + 1]
    spectrum = np.fft.fft(taps, n)[order] / n
    return spectrum.astype(np.complex64), np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64)


def check_below_nyquist(freqs: Iterable[float], sfreq: float, owner: str) -> None:
    if max(freqs) >= sfreq / 2:
        raise InputError(
            f"{max(freqs):g} Hz is not below the Nyquist frequency of {owner}, {sfreq / 2:g} Hz. Ask for lower "
            "frequencies, or preprocess to a higher rate (--sfreq)."
        )
