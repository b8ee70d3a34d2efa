"""The estimator of Owen et al. (2020), exactly."""

from collections.abc import Mapping

import numpy as np

from ecogscale.kernels.regression import leave_one_out_weights, pseudo_inverse, weights_for
from ecogscale.kernels.smoothing import Pairs, Smoother


class PaperEstimator:
    def __init__(self, patients: Mapping[str, Pairs], width: float) -> None:
        self.patients, self.width = patients, width
        self.correlation = Smoother(list(patients.values()), width).correlation

    def predictor(self, electrodes: np.ndarray) -> np.ndarray:
        return pseudo_inverse(self.correlation(electrodes, electrodes))

    def predict(
        self, electrodes: np.ndarray, inverse: np.ndarray, xyz: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weights (location, electrode) and the variance left. K may be indefinite, so that is clipped."""
        k = self.correlation(xyz, electrodes)
        weights = k @ inverse
        return weights, np.clip(1 - (weights * k).sum(axis=1), 0, 1)

    def across(self, patient: str, subsets: list[np.ndarray]) -> list[np.ndarray]:
        """For each subset of a patient's electrodes, leave-one-out weights from the other patients alone."""
        others = [pairs for label, pairs in self.patients.items() if label != patient]
        if not others:
            return [np.full((len(rows), len(rows)), np.nan) for rows in subsets]
        xyz = self.patients[patient].xyz
        k = Smoother(others, self.width).correlation(xyz, xyz)
        return [leave_one_out_weights(k[np.ix_(rows, rows)]) for rows in subsets]

    def within(self, patient: str, subsets: list[np.ndarray]) -> list[np.ndarray]:
        """The same, with each electrode's model built from that patient's other electrodes alone."""
        own = self.patients[patient]
        weights = [np.full((len(rows), len(rows)), np.nan) for rows in subsets]
        for electrode in range(len(own.xyz)):
            rest = own.without(electrode)
            if not rest.seen.any():
                continue
            k = Smoother([rest], self.width).correlation(own.xyz, own.xyz)
            for rows, matrix in zip(subsets, weights, strict=True):
                for at in np.flatnonzero(rows == electrode).tolist():
                    matrix[at] = weights_for(k[rows][:, rows], at)
        return weights
