"""What the electrodes that are present say of themselves, and how they lie around a target.

All of it is for a stack of cases, so arrays are (case, target or electrode, ...). An absent electrode correlates with
nothing, so that no inverse ties it to the others.
"""

import numpy as np
from scipy.linalg import lapack

from ecogscale.caching import cached_property
from ecogscale.kernels.cholesky import definite_inverse, definite_solution
from ecogscale.kernels.pairs import among, put_among, shifted
from ecogscale.kernels.regression import lanczos, solved_among
from ecogscale.supereeg.correlations import Observed
from ecogscale.supereeg.trend import TABLE_MM, Spacing, Trend, look_up

OWN_WIDTHS = (5.0, 10.0)  # mm, over which the patient's own residual is smoothed
_OWN_SHRINKAGE = 0.5  # pairs
_NUGGET, _NOISE, _RIDGE = (
    0.1,
    0.3,
    0.5,
)  # added to the diagonal of a curve, a smoothed model and the correlations
RING_MM = (2, 3.5, 5, 7, 10, 15, 25, 45, 90, 160)
_LARGEST_R, _FAINT = 0.999, 1e-12
_LANCZOS_STEPS = 28


def rings(d: np.ndarray, radii: tuple[float, ...]) -> np.ndarray:
    """Overlapping shells of distance, which add up to one: (ring, ...)."""
    place = np.interp(np.log(np.maximum(d, 1e-3)), np.log(radii), np.arange(len(radii)))
    return np.maximum(0, 1 - np.abs(place - np.arange(len(radii)).reshape(-1, *[1] * d.ndim)))


def bell(d: np.ndarray, width: float) -> np.ndarray:
    return np.exp(np.maximum(d**2 * (-0.5 / width**2), -200))


def shares(weights: np.ndarray, shrinkage: float = 0.0) -> np.ndarray:
    """Weights that add up to one, or with `shrinkage` to less where they were small."""
    return weights / (shrinkage + weights.sum(axis=-1, keepdims=True))


def times(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """``weights @ matrices`` for (..., case, target, electrode) weights, in one product for each case."""
    by_case = np.moveaxis(weights, -3, 0)
    if matrices.dtype == np.float32:  # Faint weights would be denormal, and slow.
        by_case = np.where(np.abs(by_case) < _FAINT, 0, by_case).astype(np.float32)
    return np.moveaxis(
        (by_case.reshape(len(matrices), -1, weights.shape[-1]) @ matrices).reshape(by_case.shape), 0, -3
    )


_RING_SHAPES = rings(TABLE_MM, RING_MM).T
_STEPS = np.diff(np.eye(len(RING_MM)))
_ROUGHNESS = 2 * _STEPS @ _STEPS.T + 0.5 * np.eye(len(RING_MM))


def _regularised_inverse(k: np.ndarray) -> np.ndarray:
    """Of matrices made positive definite, with noise added. Those that are so already need no eigenvectors."""
    out, definite = np.empty_like(k), np.array([lapack.dpotrf(one)[1] == 0 for one in k])
    out[definite] = np.linalg.inv(k[definite] + _NOISE * np.eye(k.shape[1]))
    values, vectors = np.linalg.eigh(k[~definite])
    out[~definite] = (vectors / (np.maximum(values[:, None], 0) + _NOISE)) @ vectors.mT
    return out


def _with_diagonal(matrices: np.ndarray, value: float) -> np.ndarray:
    """In place."""
    np.einsum("...ii->...i", matrices)[...] = value
    return matrices


class Implant:
    """A recording, with what follows from its positions alone and so serves all its cases."""

    def __init__(self, observed: Observed, dtype: type = np.float64) -> None:
        self.observed, self.dtype, self.spacing = observed, dtype, Spacing(observed.xyz, dtype)
        self.d = self.spacing.d
        self.by_distance = np.argsort(self.d, axis=1)
        self.bells = {width: self._faint_to_zero(bell(self.d, width)) for width in OWN_WIDTHS}
        self._inverses: dict[float, np.ndarray] = {}

    def _faint_to_zero(self, weights: np.ndarray) -> np.ndarray:
        """Their products would be denormal, and slow."""
        return np.where(weights < np.finfo(self.dtype).eps, 0, weights).astype(self.dtype)

    def decay_inverse(self, decay: float) -> np.ndarray:
        if decay not in self._inverses:
            self._inverses[decay] = np.linalg.inv(np.exp(-self.d / decay) + _NUGGET * np.eye(len(self.d)))
        return self._inverses[decay]


class Evidence:
    def __init__(self, implant: Implant, present: np.ndarray) -> None:
        self.implant, self.observed, self.present = implant, implant.observed, present[:, None]
        self.xyz, self.d = self.observed.xyz, implant.d
        self._shift, self._std, self._change = self.observed.centring(present)

    @cached_property
    def apart(self) -> np.ndarray:
        """The pairs that count."""
        mask: np.ndarray = self.present.astype(self.implant.dtype)
        return _with_diagonal(mask.mT * mask, 0)

    @cached_property
    def correlation(self) -> np.ndarray:
        every = shifted(self.observed.covariance, self._shift, 1 / self._std, np.empty_like(self.apart))
        return _with_diagonal(np.multiply(every, self.apart, out=every), 1)

    @cached_property
    def whitening(self) -> np.ndarray:
        return self._inverse(_with_diagonal(self.correlation.copy(), 1 + _RIDGE))

    def _inverse(self, matrices: np.ndarray) -> np.ndarray:
        return np.linalg.inv(matrices)

    @cached_property
    def trend(self) -> Trend:
        return Trend.of(self.implant.spacing.evidence(self.correlation, self.apart))

    def _trend_model(self) -> np.ndarray:
        return _with_diagonal(self.implant.spacing.at_pairs(self.trend.table) * self.apart, 1 + _NUGGET)

    @cached_property
    def _trend_inverse(self) -> np.ndarray:
        return np.linalg.inv(self._trend_model())

    def by_trend(self, d: np.ndarray) -> np.ndarray:
        """The weights of targets at these distances from the electrodes."""
        return self.trend(d) @ self._trend_inverse

    def by_decay(self, d: np.ndarray, decay: float) -> np.ndarray:
        k, present = np.exp(-d / decay), np.broadcast_to(self.present, d.shape)
        rows = -1, len(self.xyz)
        inverse = self.implant.decay_inverse(decay)
        return solved_among(inverse, k.reshape(rows), present.reshape(rows)).reshape(d.shape)

    @cached_property
    def _z(self) -> np.ndarray:
        r = np.clip(self.correlation, -_LARGEST_R, _LARGEST_R)
        return np.log((1 + r) / (1 - r)) / 2  # NumPy vectorises this, and not arctanh.

    @cached_property
    def free_curve(self) -> np.ndarray:
        """Fisher z against distance, tabulated: smooth, but unlike a Trend of any shape."""
        equations = self.implant.spacing.normal_equations(_RING_SHAPES, self._z, self.apart)
        return np.linalg.solve(equations[..., :-1] + _ROUGHNESS, equations[..., -1:])[..., 0] @ _RING_SHAPES.T

    @cached_property
    def _curve_z(self) -> np.ndarray:
        return self.implant.spacing.at_pairs(self.free_curve)

    @cached_property
    def residual(self) -> np.ndarray:
        return (self._z - self._curve_z) * self.apart

    @cached_property
    def _smoothed_inverses(self) -> dict[float, np.ndarray]:
        found = {}
        for width, w in self.implant.bells.items():
            k = _smoothed(self._curve_z, self.residual, w * self.present)
            found[width] = _regularised_inverse(_with_diagonal(k * self.apart, 1))
        return found

    def by_smoothed(self, k: np.ndarray, width: float) -> np.ndarray:
        """The weights of targets with these correlations, where the residual is smoothed over that width."""
        return k @ self._smoothed_inverses[width]

    @cached_property
    def loudness(self) -> np.ndarray:
        return np.nan_to_num(np.log(self.observed.std * self._change))[:, None]

    @cached_property
    def median_loudness(self) -> np.ndarray:
        ordered, count = (
            np.sort(np.where(self.present, self.loudness, np.inf)),
            self.present.sum(-1, keepdims=True),
        )
        return np.mean([np.take_along_axis(ordered, at, -1) for at in ((count - 1) // 2, count // 2)], axis=0)

    def as_recorded(self, weights: np.ndarray) -> np.ndarray:
        """Weights on the channels as they were recorded, and none on those that are absent."""
        if not self.observed.averaged:
            return weights * self.present
        scale = np.where(np.isnan(self.observed.std), 1.0, 1 / self._change)[:, None]
        return self.observed.rereferenced(weights * (scale * self.present), self.present)


class LargeEvidence(Evidence):
    """In single precision and for one target in each case, which needs no whole inverse of a model.

    Each case is solved among its own electrodes alone.
    """

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        return [np.flatnonzero(own) for own in self.present[:, 0]]

    def _inverse(self, matrices: np.ndarray) -> np.ndarray:
        for k, rows in zip(matrices, self._rows, strict=True):
            inverse = definite_inverse(among(k, rows))
            if inverse is None:  # Correlations that a user gave need not be those of any signal.
                k[...] = np.linalg.inv(k)
            else:
                put_among(k, rows, inverse)
        return matrices

    def by_trend(self, d: np.ndarray) -> np.ndarray:
        weights = self.trend(d)
        for k, model, rows in zip(weights[:, 0], self._trend_model(), self._rows, strict=True):
            k[rows] = definite_solution(among(model, rows), k[rows])
        return weights

    def by_smoothed(self, k: np.ndarray, width: float) -> np.ndarray:
        basis = np.zeros((len(k), _LANCZOS_STEPS, len(self.xyz)), np.float32)
        small = np.empty((len(k), _LANCZOS_STEPS, _LANCZOS_STEPS))
        for case, rows in enumerate(self._rows):
            parts = self._curve_z[case], self.residual[case], self.implant.bells[width]
            model = _with_diagonal(_smoothed(*(among(part, rows) for part in parts)), 1)
            basis[case][:, rows], small[case] = lanczos(model, k[case, 0, rows], _LANCZOS_STEPS)
        return k @ basis.mT @ _regularised_inverse(small) @ basis


def _smoothed(curve_z: np.ndarray, residual: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The correlations among all, with the residual smoothed at both ends by the weights (place, electrode)."""
    count = w.sum(axis=-1, keepdims=True)
    return _with_residual(curve_z, w @ residual @ w.mT, count * count.mT - w @ w.mT)


def _with_residual(curve_z: np.ndarray, residual: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return 1 - 2 / (1 + np.exp(2 * (curve_z + residual / (pairs + _OWN_SHRINKAGE))))  # Faster than np.tanh.


class View:
    """The evidence as seen from targets, of which only the positions (case, target, axis) are known."""

    def __init__(self, known: Evidence, targets: np.ndarray) -> None:
        self.known, self.targets = known, targets
        self.offsets = targets[:, :, None] - known.xyz
        self.d = np.sqrt(np.vecdot(self.offsets, self.offsets))
        self.nearest = np.where(known.present, self.d, np.inf).min(axis=-1, keepdims=True)

    def near(self, decay: float) -> np.ndarray:
        """A mean of the nearest electrodes, however far off those lie."""
        return shares(np.exp(np.minimum(self.nearest - self.d, 0) / decay) * self.known.present)

    def rings(self, radii: tuple[float, ...]) -> np.ndarray:
        return rings(self.d, radii) * self.known.present

    @cached_property
    def own_models(self) -> list[np.ndarray]:
        known, curve_z = self.known, look_up(self.known.free_curve, self.d)
        models = [known.by_trend(self.d)]
        for width, w in known.implant.bells.items():
            here = bell(self.d, width)
            residual, pairs = times(here, known.residual), times(here, known.apart)
            models.append(known.by_smoothed(_with_residual(curve_z, residual @ w, pairs @ w), width))
        return [*models, times(_with_residual(curve_z, residual, pairs), known.whitening)]
