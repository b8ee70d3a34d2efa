"""Each trial's log power in each window, gathered from whichever pass has the wavelets' coefficients."""

import numpy as np

from ecogscale.kernels.simd import LANES
from ecogscale.kernels.wavelets import log_moments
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
        self._means, self._squares = (
            np.empty((*cells, n_windows, width), np.float32),
            np.zeros((*cells, width), np.float32),
        )
        self._counts = np.zeros((*cells, n_windows), np.float32)  # of samples

    def missing(self, freq: float) -> slice | None:
        """The windows that are still to come."""
        done = np.count_nonzero(self._counts[self._rows[freq], -1])
        return slice(done, self._counts.shape[2]) if done < self._counts.shape[2] else None

    def add(self, freq: float, trial: int, first: int, coefficients: np.ndarray, edges: np.ndarray) -> None:
        """From the window `first` on. It is passed over unless that is the next that this frequency lacks."""
        if (row := self._rows.get(freq)) is not None and first == np.count_nonzero(self._counts[row, trial]):
            windows = slice(first, first + len(edges) - 1)
            log_moments(coefficients, edges, self._means[row, trial, windows], self._squares[row, trial])
            self._counts[row, trial, windows] = edges[1:] - edges[:-1]

    def features(self, freq: float) -> np.ndarray:
        """As (window, trial, 1, channel), standardised within each session."""
        row, channels = self._rows[freq], slice(self._n_channels)
        features = self._means[row, :, :, None, channels].swapaxes(0, 1).copy()
        for trials in self._sessions:
            own, counts = features[:, trials, 0], self._counts[row, trials].T.astype(float)
            own -= np.einsum("wt,wtc->c", counts, own) / counts.sum()
            squares = np.einsum("wt,wtc->c", counts, own * own) + self._squares[row, trials, channels].sum(
                0, float
            )
            own /= np.sqrt(squares.clip(0) / counts.sum()) + 1e-12
        return features
