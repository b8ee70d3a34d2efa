"""Simple predictors of activity at a place from the electrodes observed, for the hierarchy to blend.

Each expert gives a weight for each observed electrode. It sees their positions, correlations and
amplitudes, and of the target its position alone. None but the last two knows of other patients.
"""

import numpy as np
from scipy.linalg import lapack

from ecogscale.kernels.smoothing import squared_distances
from ecogscale.supereeg.summaries import Observed
from ecogscale.supereeg.trend import (
    FIELD_WIDTHS,
    TABLE_MM,
    Trend,
    distances,
    evidence,
    look_up,
    normal_equations,
)

_OWN_WIDTHS, _OWN_SHRINKAGE = (5.0, 10.0), 0.5  # mm and pairs, of the patient's own smoothed residual
_DECAYS = (5.0, 20.0)  # mm, of two fixed curves
_NOISE, _RIDGE = 0.3, 0.5
_RINGS = np.log([2, 3.5, 5, 7, 10, 15, 25, 45, 90, 160])  # mm
_BROAD_RINGS = np.log([3, 6, 12, 30, 100])
_NEAR, _FAR = 10.0, 20.0  # mm from the nearest electrode, between which one blend gives way to another

_N_MODELS, _N_TRAITS = 4, 6
N_OWN = _N_MODELS + len(_DECAYS) + 2 * len(_RINGS) + 2 + _N_TRAITS * len(_BROAD_RINGS)
N_EXPERTS = N_OWN + len(FIELD_WIDTHS)
# With no cohort to learn from, the four models of the patient's own correlations count equally.
DEFAULT_BLEND = np.tile(np.r_[np.full(_N_MODELS, 1 / _N_MODELS), np.zeros(N_EXPERTS - _N_MODELS)], (2, 1))


def _rings(d: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Overlapping shells of distance, which add up to one: (ring, target, electrode)."""
    place = np.interp(np.log(np.maximum(d, 1e-3)), knots, np.arange(len(knots)))
    return np.maximum(0, 1 - np.abs(place - np.arange(len(knots))[:, None, None]))


_RING_SHAPES = _rings(TABLE_MM[None], _RINGS)[:, 0].T
_ROUGHNESS = 2 * np.diff(np.eye(len(_RINGS))) @ np.diff(np.eye(len(_RINGS))).T + 0.5 * np.eye(len(_RINGS))


def _free_curve(d: np.ndarray, z: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Fisher z against distance, tabulated: smooth, but unlike a Trend of any shape."""
    equations = normal_equations(_RING_SHAPES, d, z, apart)
    return _RING_SHAPES @ np.linalg.solve(equations[:, :-1] + _ROUGHNESS, equations[:, -1])


def _bell(squares: np.ndarray, width: float) -> np.ndarray:
    return np.exp(np.maximum(squares * (-0.5 / width**2), -200))


def _regularised_inverse(k: np.ndarray) -> np.ndarray:
    """Of a matrix made positive definite, with noise added."""
    if lapack.dpotrf(k)[1] == 0:  # It is so already, and the eigenvectors cost five times as much.
        return np.linalg.inv(k + _NOISE * np.eye(len(k)))
    values, vectors = np.linalg.eigh(k)
    return (vectors / (np.maximum(values, 0) + _NOISE)) @ vectors.T


def regimes(d: np.ndarray) -> np.ndarray:
    """Each target's shares in the near and the far blend, (target, 2)."""
    far = np.clip((d.min(axis=1) - _NEAR) / (_FAR - _NEAR), 0, 1)
    return np.column_stack([1 - far, far])


class Experts:
    def __init__(self, observed: Observed) -> None:
        self.observed, n = observed, len(observed.xyz)
        observed = self.centred = observed.centred()
        c, squares, identity = observed.correlation, squared_distances(observed.xyz, observed.xyz), np.eye(n)
        d, self.apart = np.sqrt(squares), 1 - identity
        self.trend = Trend.of(evidence(d, c, self.apart))
        curve = self.trend.among(d)
        z = np.arctanh(np.clip(c, -0.999, 0.999))
        self.free_curve = _free_curve(d, z, self.apart)
        curve_z = look_up(self.free_curve, d)
        self.residual = (z - curve_z) * self.apart
        fixed = [np.exp(-d / decay) + 0.1 * identity for decay in _DECAYS]
        self.inverses = np.linalg.inv([curve + 0.1 * identity, c + _RIDGE * identity, *fixed])
        self.smoothed = []
        for width in _OWN_WIDTHS:
            w = _bell(squares, width)
            numerator, denominator = self.residual @ w, self.apart @ w
            k = np.tanh(curve_z + w @ numerator / (w @ denominator + _OWN_SHRINKAGE)) * self.apart + identity
            self.smoothed.append((width, numerator, denominator, _regularised_inverse(k)))
        self.loudness = np.nan_to_num(np.log(observed.std))
        near = _bell(squares, 6.0) * self.apart
        self.traits = [
            np.tanh(self.loudness - np.median(self.loudness)),  # A loud channel leaks into its neighbours.
            (near * c).sum(axis=1) / (near.sum(axis=1) + 0.1),  # how well it agrees with its neighbours
            1 / np.diag(self.inverses[1]) - 1,  # how much of it the others fail to explain
        ]

    def own(self, targets: np.ndarray) -> np.ndarray:
        """The weights of every expert that needs no cohort: (expert, target, electrode)."""
        xyz, (by_curve, by_signal, *by_decay) = self.observed.xyz, self.inverses
        squares = squared_distances(targets, xyz)
        d = np.sqrt(squares)
        curve_z, experts = look_up(self.free_curve, d), [self.trend(d) @ by_curve]
        for width, numerator, denominator, inverse in self.smoothed:
            w = _bell(squares, width)
            experts.append(np.tanh(curve_z + w @ numerator / (w @ denominator + _OWN_SHRINKAGE)) @ inverse)
        experts.append(np.tanh(curve_z + w @ self.residual / (w @ self.apart + _OWN_SHRINKAGE)) @ by_signal)
        model = experts[2]
        experts += [np.exp(-d / decay) @ inverse for decay, inverse in zip(_DECAYS, by_decay, strict=True)]

        rings = _rings(d, _RINGS)
        experts += [*(rings / (1 + rings.sum(axis=2, keepdims=True))), *(rings @ by_signal)]
        same_side = np.tanh(targets[:, :1] / 5) * np.tanh(xyz[:, 0] / 5)
        mirror = np.exp(-distances(targets * np.array([-1.0, 1, 1]), xyz) / 15) * np.maximum(-same_side, 0)
        experts += [mirror @ by_signal, same_side @ by_signal]

        local = _bell(squares - squares.min(axis=1, keepdims=True), 10.0)
        relative = np.tanh(self.loudness - (local @ self.loudness / local.sum(axis=1))[:, None])
        broad = _rings(d, _BROAD_RINGS)[:-1]
        broad[2:] /= 1 + broad[2:].sum(axis=2, keepdims=True)
        for trait in (*self.traits, relative, *self._in_line(targets)):
            experts += [*(trait * broad), trait * model]
        return self._as_recorded(np.array(experts))

    def _in_line(self, targets: np.ndarray) -> list[np.ndarray]:
        """Each electrode's correlation with whatever lies as far behind it, and as far beyond the target."""
        xyz, found = self.observed.xyz, []
        for places in (2 * xyz - targets[:, None], 2 * targets[:, None] - xyz):
            w = _bell(squared_distances(places.reshape(-1, 3), xyz), 3.0).reshape(
                len(targets), *self.apart.shape
            )
            w *= self.apart
            found.append(np.einsum("tij,ij->ti", w, self.centred.correlation) / (w.sum(axis=2) + 0.1))
        return found

    def from_cohort(self, field: np.ndarray) -> np.ndarray:
        """The weights that a cohort's residual (..., target, electrode) calls for."""
        flat = field.reshape(-1, field.shape[-1]) @ self.inverses[1]
        return self._as_recorded(flat.reshape(field.shape))

    def _as_recorded(self, weights: np.ndarray) -> np.ndarray:
        if not self.observed.averaged:
            return weights
        return self.observed.rereferenced(
            weights * np.nan_to_num(self.observed.std / self.centred.std, nan=1.0)
        )
