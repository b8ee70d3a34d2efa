"""Morlet wavelets, defined as MNE defines them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ecogscale.errors import InputError
from ecogscale.spectral.convolution import ComplexFilter

_SIGMAS = 5.0  # of the Gaussian, to each side


@dataclass(frozen=True)
class Morlet(ComplexFilter):
    freq: float
    n_cycles: float
    sfreq: float

    @property
    def reach(self) -> int:
        return int(np.ceil(_SIGMAS * self.n_cycles / (2 * np.pi * self.freq) * self.sfreq)) - 1

    def taps(self) -> np.ndarray:
        t = np.arange(-self.reach, self.reach + 1) / self.sfreq
        sigma = self.n_cycles / (2 * np.pi * self.freq)
        wave = (np.exp(2j * np.pi * self.freq * t) - np.exp(-(self.n_cycles**2) / 2)) * np.exp(
            -(t**2) / (2 * sigma**2)
        )
        return wave * np.sqrt(2) / np.linalg.norm(wave)


def check_below_nyquist(freqs: Iterable[float], sfreq: float, owner: str) -> None:
    if max(freqs) >= sfreq / 2:
        raise InputError(
            f"{max(freqs):g} Hz is not below the Nyquist frequency of {owner}, {sfreq / 2:g} Hz. Ask for lower "
            "frequencies, or preprocess to a higher rate (--sfreq)."
        )
