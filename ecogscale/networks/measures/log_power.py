"""Each trial's log power in each window, gathered from whichever pass has the wavelets' coefficients."""

import numpy as np

from ecogscale.kernels.simd import LANES
from ecogscale.kernels.wavelets import powers, window_moments
from ecogscale.networks.planning.plans import Plan
from ecogscale.tasks import slices_of


class LogPower:
    def __init__(self, plan: Plan, freqs: list[float], n_windows: int) -> None:
        self._sessions = slices_of([len(session.labels) for session in plan.sessions])
        self._rows, self._n_channels = (
            {freq: row for row, freq in enumerate(dict.fromkeys(freqs))},
            len(plan.channels),
        )
        cells, width = (len(self._rows), len(plan.labels)), -(-self._n_channels // LANES) * LANES
        self._means, self._whole = (np.empty((*cells, size, width), np.float32) for size in (n_windows, 2))
        self.missing = set(freqs)

    def add(self, freq: float, trial: int, coefficients: np.ndarray, edges: np.ndarray) -> None:
        """Trials come in order. A frequency that is not missing is passed over."""
        if freq in self.missing:
            values, row = powers(coefficients), self._rows[freq]
            window_moments(
                np.log(values, out=values), edges, self._means[row, trial], self._whole[row, trial]
            )
            if trial == self._means.shape[1] - 1:
                self.missing.remove(freq)

    def features(self, freq: float) -> np.ndarray:
        """As (window, trial, 1, channel), standardised within each session."""
        row, channels = self._rows[freq], slice(self._n_channels)
        features = self._means[row, :, :, None, channels].swapaxes(0, 1).copy()
        for trials in self._sessions:
            level, spread = self._whole[row, trials, :, channels].astype(float).swapaxes(0, 1)
            features[:, trials] -= level.mean(axis=0)
            features[:, trials] /= np.sqrt(spread.mean(axis=0).clip(0) + level.var(axis=0)) + 1e-12
        return features
