"""A Gaussian process over places, with a term for each patient, in time that is linear in the channels."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

_REACH = 40.0  # millimetres, in which the covariance falls by e
_OF_PLACE, _OF_PATIENT = 0.3, 0.15  # variances, as multiples of a channel's own
_MOST_ANCHORS, _JITTER = 1200, 1e-6


@dataclass(frozen=True, eq=False)
class Field:
    """The process is carried by anchors among the channels' places (Nyström's method)."""

    anchors: np.ndarray
    root: np.ndarray  # of their covariance
    weights: dict[Hashable, np.ndarray]  # learnt without that patient, or under None from all
    errors: np.ndarray  # of each channel, with its patient held out

    @classmethod
    def fitted(cls, xyz: np.ndarray, values: np.ndarray, patients: np.ndarray) -> Self:
        anchors = _spread(xyz)
        root = cholesky(
            np.exp(-cdist(anchors, anchors) / _REACH) + _JITTER * np.eye(len(anchors)), lower=True
        )
        groups = pd.Series(patients).groupby(patients).indices

        def whitened(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """A patient's features and values, less the share of their means that may be that patient's own."""
            share = 1 - (1 + len(rows) * _OF_PATIENT) ** -0.5
            features = _features(anchors, root, xyz[rows])
            return features - share * features.mean(axis=0), values[rows] - share * values[rows].mean(axis=0)

        precision = np.diag(np.append(np.full(len(anchors), 1 / _OF_PLACE), 0))  # The mean has no prior.
        products = np.zeros((len(precision), values.shape[1]))
        for features, own in map(whitened, groups.values()):
            precision += features.T @ features
            products += features.T @ own
        factor = cho_factor(precision)
        weights: dict[Hashable, np.ndarray] = {None: cho_solve(factor, products)}
        errors = np.empty(values.shape)
        for patient, rows in groups.items():
            features, own = whitened(rows)
            gain = cho_solve(factor, features.T, check_finite=False)
            left = np.linalg.solve(np.eye(len(rows)) - features @ gain, own - features @ weights[None])
            weights[patient] = weights[None] - gain @ left
            errors[rows] = values[rows] - _features(anchors, root, xyz[rows]) @ weights[patient]
        return cls(anchors, root, weights, errors)

    def at(self, xyz: np.ndarray, without: Hashable = None) -> np.ndarray:
        return _features(self.anchors, self.root, xyz) @ self.weights[without]


def _features(anchors: np.ndarray, root: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    smooth = solve_triangular(root, np.exp(-cdist(anchors, xyz) / _REACH), lower=True, check_finite=False)
    return np.column_stack([smooth.T, np.ones(len(xyz))])


def _spread(xyz: np.ndarray) -> np.ndarray:
    """Each next place is the furthest from those before, whatever their order."""
    places = np.unique(xyz, axis=0)
    chosen, distances = [], np.full(len(places), np.inf)
    for _ in range(min(_MOST_ANCHORS, len(places))):
        chosen.append(places[distances.argmax()])
        distances = np.minimum(distances, np.linalg.norm(places - chosen[-1], axis=1))
    return np.array(chosen)
