"""A model of the supereeg toolbox: correlations among fixed locations, without the patients behind them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ecogscale.errors import InputError
from ecogscale.kernels.regression import pseudo_inverse
from ecogscale.kernels.smoothing import squared_distances
from ecogscale.readers.formats.toolbox_models import ModelFile, read_toolbox_model
from ecogscale.schema import Attrs
from ecogscale.store.location import Location
from ecogscale.supereeg.correlations import Observed, Summary

_SAME_PLACE = 1e-8  # the largest d²/λ at which the toolbox takes a place for one of the model's
# Log weights are held above _FLOOR, so that no product is denormal. A denominator under _TRUSTED may owe
# something to that, and is redone with logarithms, in which terms _NEGLIGIBLE under the largest are dropped.
_FLOOR, _TRUSTED, _NEGLIGIBLE = -320.0, 1e-118, 60.0


def _precedes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether each of `a` sorts before each of `b`, by x, then y, then z."""
    rank = np.unique(np.vstack([a, b]), axis=0, return_inverse=True)[1].ravel()
    return rank[: len(a), None] < rank[len(a) :]


def _faint_mean(z: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """The mean of z[i, j] over i < j with weights exp(first[i] + second[j]), however small they all are."""
    best_of_i = first[:-1] + np.maximum.accumulate(second[:0:-1])[::-1]
    best_of_j = second[1:] + np.maximum.accumulate(first[:-1])
    top = best_of_i.max()
    i = np.flatnonzero(best_of_i > top - _NEGLIGIBLE)[:, None]
    j = np.flatnonzero(best_of_j > top - _NEGLIGIBLE) + 1
    weights = np.exp(np.where(i < j, first[i] + second[j] - top, -np.inf))
    return float((weights * z[i, j]).sum() / weights.sum())


class ToolboxEstimator:
    """Stored correlations between two of the model's locations, and between other places the toolbox's blur.

    That is a mean of the stored Fisher z over the pairs i < j, in which the place that sorts first is weighted
    by its distance from i, and the other by its distance from j.
    """

    def __init__(self, file: ModelFile) -> None:
        self.file = file

    def _location_of(self, xyz: np.ndarray) -> np.ndarray:
        """The model's location at each place, or -1."""
        d, index = KDTree(self.file.xyz).query(xyz)
        return np.where(d**2 / self.file.width <= _SAME_PLACE, index, -1)

    def _log_weights(self, xyz: np.ndarray) -> np.ndarray:
        """(location, place), with each place's largest at zero."""
        squares = squared_distances(self.file.xyz, xyz)
        return (squares.min(axis=0) - squares) / self.file.width

    def _blurred(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if len(b) > len(a):  # The stored matrix multiplies the fewer places.
            return self._blurred(b, a).T
        z, a_first, log_a, log_b = self.file.z, _precedes(a, b), self._log_weights(a), self._log_weights(b)
        w_a, w_b = (np.exp(np.maximum(logs, _FLOOR)) for logs in (log_a, log_b))
        later, earlier = np.zeros((2, *w_b.shape))
        later[:-1], earlier[1:] = w_b[:0:-1].cumsum(axis=0)[::-1], w_b[:-1].cumsum(axis=0)
        denominator = np.where(a_first, w_a.T @ later, w_a.T @ earlier)
        mean = np.where(a_first, w_a.T @ (z @ w_b), w_a.T @ (z.T @ w_b)) / denominator
        for row, column in np.argwhere(denominator < _TRUSTED):
            ends = (log_a[:, row], log_b[:, column])
            mean[row, column] = _faint_mean(z, *(ends if a_first[row, column] else ends[::-1]))
        return mean

    def correlation(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        i, j = self._location_of(a)[:, None], self._location_of(b)[None]
        stored = (i >= 0) & (j >= 0)
        z = self.file.z[np.minimum(i, j), np.maximum(i, j)]
        k = np.tanh(z if stored.all() else np.where(stored, z, self._blurred(a, b)))
        return np.where((squared_distances(a, b) == 0) | (stored & (i == j)), 1.0, k)

    def predictor(
        self, observed: Observed, _patient: str | None
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """The variances are NaN: those of the Gaussian process claim far more accuracy than is reached."""
        inverse = pseudo_inverse(self.correlation(observed.xyz, observed.xyz))
        return lambda xyz: (self.correlation(xyz, observed.xyz) @ inverse, np.full(len(xyz), np.nan))


class Imported:
    """What is within a `Model` that was read from a ``.mo`` file."""

    band = "voltage"

    def __init__(self, place: Location) -> None:
        if not place.is_local:
            raise InputError(
                f"{place} is a model of the supereeg toolbox, which must be a local file. Copy it."
            )
        self.place, file = place, read_toolbox_model(Path(place.url))
        self.estimator = ToolboxEstimator(file)
        self.summaries: dict[str, Summary] = {}
        self.parameters: Attrs = {
            "estimator": "toolbox",
            "width": file.width,
            "band": self.band,
            "n_locations": len(file.xyz),
        } | ({} if file.n_patients is None else {"n_patients": file.n_patients})

    def __str__(self) -> str:
        return f"from the supereeg toolbox, {self.parameters['n_locations']} locations"

    def refusal(self) -> InputError:
        return InputError(
            f"{self.place} is a model of the supereeg toolbox, which keeps no patients or electrodes. It gives "
            "correlations and reconstructions, but cannot be validated, mapped, changed or saved again. For "
            "those, ingest the patients' .bo files and fit a model."
        )

    @property
    def caveat(self) -> str:
        return (
            f"{self.place} keeps no patients on which to measure accuracy, so variance and expected_accuracy "
            "are NaN. Expect little accuracy beyond a centimetre from the electrodes."
        )


def is_toolbox_model(place: Location) -> bool:
    """A model of our own is a folder, even if it was saved under a name that ends in ``.mo``."""
    return place.name.lower().endswith(".mo") and not (place / "zarr.json").exists()
