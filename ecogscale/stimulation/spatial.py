"""A null for activation that keeps the correlation between channels."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import orth

from ecogscale.stats.permutation import coin_flips

PROXIMITY_MM = 120.0  # the dissertation's
_FALL_OFFS_MM = (13.0, 40.0, PROXIMITY_MM)
_KERNEL_MM = 20.0


def correlation_over_trains(changes: np.ndarray) -> np.ndarray:
    """Between the channels of (train, channel). A missing value counts as its channel's mean."""
    present = np.isfinite(changes)
    means = np.where(present, changes, 0).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    centred = np.where(present, changes - means, 0)
    norms = np.linalg.norm(centred, axis=0)
    scaled = centred / np.where(norms > 0, norms, 1)
    return scaled.T @ scaled


@dataclass(frozen=True, eq=False)
class SpatialNull:
    """What distance from the site leaves of a response, as uncorrelated patterns whose signs can be flipped.

    In millimetres, `distance` is each channel's from the site, and `separation` is between channels.
    `changes` holds log power after less before, as (train, channel).
    """

    distance: np.ndarray
    separation: np.ndarray
    changes: np.ndarray
    _known: dict[bytes, np.ndarray] = field(default_factory=dict)

    def _patterns(self, used: np.ndarray) -> np.ndarray:
        """The eigenvectors of the residuals' covariance, as (channel, pattern)."""
        if (key := used.tobytes()) not in self._known:
            # The last fall-off is endless, and gives the intercept.
            explained = orth(np.exp(-self.distance[used, None] / [*_FALL_OFFS_MM, np.inf]), rcond=1e-10)
            rest = np.linalg.qr(explained, mode="complete").Q[:, explained.shape[1] :]
            kernel = np.exp(-self.separation[np.ix_(used, used)] / _KERNEL_MM)
            covariance = correlation_over_trains(self.changes[:, used]) + kernel
            self._known[key] = rest @ np.linalg.eigh(rest.T @ covariance @ rest).eigenvectors
        return self._known[key]

    def products(self, used: np.ndarray, y: np.ndarray, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Each row of `x` times the response `y`, beyond distance: as observed, and then for each row of draws."""
        patterns = self._patterns(used)
        rest = x @ patterns
        told = np.square(rest).sum(axis=1) > 1e-20 * np.square(x).sum(axis=1)
        terms = np.where(told[:, None], rest * (y @ patterns), np.nan)
        observed = terms.sum(axis=1, keepdims=True)
        return np.hstack([observed, -terms @ coin_flips(draws[:, : patterns.shape[1]]).T])
