"""Morlet wavelets, defined as MNE defines them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ecogscale.errors import InputError
from ecogscale.kernels.wavelets import convolve_at
from ecogscale.spectral.convolution import ComplexFilter

_SIGMAS = 5.0  # of the Gaussian, to each side
_WEIGHTY_SIGMAS = 3.0
_STEPS_A_SIGMA = 2
_DIRECT_REACH = 64  # samples


@dataclass(frozen=True)
class Morlet(ComplexFilter):
    freq: float
    n_cycles: float
    sfreq: float

    @cached_property
    def reach(self) -> int:
        return int(np.ceil(_SIGMAS * self.n_cycles / (2 * np.pi * self.freq) * self.sfreq)) - 1

    @property
    def deviation(self) -> float:
        """Of its envelope, in samples."""
        return self.n_cycles / (2 * np.pi * self.freq) * self.sfreq

    def taps(self) -> np.ndarray:
        t = np.arange(-self.reach, self.reach + 1) / self.sfreq
        sigma = self.n_cycles / (2 * np.pi * self.freq)
        wave = (np.exp(2j * np.pi * self.freq * t) - np.exp(-(self.n_cycles**2) / 2)) * np.exp(
            -(t**2) / (2 * sigma**2)
        )
        return wave * np.sqrt(2) / np.linalg.norm(wave)

    def at(self, lanes: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """As `of_lanes`, at any ascending samples. Few of them, or few taps, cost less without a Fourier transform."""
        count = int(samples[-1] - samples[0]) + 1
        if count == len(samples) and self.reach > _DIRECT_REACH:
            return self.of_lanes(lanes, int(samples[0]), count)
        return convolve_at(lanes, samples, *halves(self))

    def along(self, lanes: np.ndarray, onset: int, samples: range) -> np.ndarray:
        """As `at`, for evenly spaced samples from an onset. Where they are dense, it is cheapest to take them all."""
        if self.reach <= _DIRECT_REACH * samples.step:
            return self.at(lanes, onset + np.arange(samples.start, samples.stop, samples.step))
        every = self.of_lanes(lanes, onset + samples[0], samples[-1] - samples[0] + 1)
        return np.ascontiguousarray(every[:, :: samples.step])

    @property
    def margin(self) -> int:
        """Samples to each side beyond which the taps weigh about a thousandth."""
        return int(self.reach * _WEIGHTY_SIGMAS / _SIGMAS)

    @property
    def step(self) -> int:
        """Samples over which its coefficients change little."""
        return max(1, round(self.reach / _SIGMAS / _STEPS_A_SIGMA))


@lru_cache(maxsize=256)
def halves(wavelet: Morlet) -> tuple[np.ndarray, np.ndarray]:
    taps = wavelet.taps()[wavelet.reach :]
    taps[0] /= 2
    return taps.real.astype(np.float32), taps.imag.astype(np.float32)


def check_below_nyquist(freqs: Iterable[float], sfreq: float, owner: str) -> None:
    if max(freqs) >= sfreq / 2:
        raise InputError(
            f"{max(freqs):g} Hz is not below the Nyquist frequency of {owner}, {sfreq / 2:g} Hz. Ask for lower "
            "frequencies, or preprocess to a higher rate (--sfreq)."
        )
