"""Correlation as a curve of distance, and what each patient's correlations leave over from it.

A curve is a non-negative mixture of shapes that are positive definite in three dimensions, so any matrix
made from it is too. What the mixture lacks of one at distance zero is each electrode's own noise.
Matrices may come in a stack, and then each has its own curve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ecogscale.kernels.pairs import binned, interpolated
from ecogscale.kernels.smoothing import Pairs, squared_distances
from ecogscale.stats.parametric import fisher_z
from ecogscale.tasks import slices_of, spans

_DECAYS = np.array([3.0, 8.0, 20.0, 50.0, 150.0])  # mm, of exponentials
_BELLS = np.array([6.0, 12.0, 24.0])  # mm, of Gaussians
# mm, of shapes with a negative lobe, as bipolar channels have
_HOLES = np.array([2.5, 4.0, 6.5, 10.0, 16.0, 28.0])
_STEP = 0.25  # mm between tabulated distances
_LEAST_NOISE = 0.05

TABLE_MM = np.arange(0, 256, _STEP)


def _shapes(d: np.ndarray) -> np.ndarray:
    bells, holes = ((d[:, None] / widths) ** 2 / 2 for widths in (_BELLS, _HOLES))
    return np.hstack([np.exp(-d[:, None] / _DECAYS), np.exp(-bells), (1 - holes * 2 / 3) * np.exp(-holes)])


_SHAPES = _shapes(TABLE_MM)
_PROBES = _shapes(np.array([4.0, 8, 16, 32, 64]))
_PRIOR = _PROBES.T @ np.column_stack([_PROBES, 0.3 * _PROBES[:, 1]])


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sqrt(squared_distances(a, b))


class Spacing:
    """The distances among an implant's electrodes, ready for fitting curves to its pairs and for reading them there."""

    def __init__(self, xyz: np.ndarray, dtype: type = np.float64) -> None:
        self.d = distances(xyz, xyz)
        self._bins = np.minimum(self.d / _STEP + 0.5, len(TABLE_MM) - 1).astype(np.uint16)
        self._places: np.ndarray = _places(self.d).astype(dtype)
        self._nearness: np.ndarray = (1 / (1 + (self.d / 15) ** 2)).astype(dtype)

    def normal_equations(self, shapes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For fitting `values` by tabulated shapes of distance; the right-hand side is the last column."""
        stacks = (
            np.ascontiguousarray(one).reshape(-1, *self.d.shape)
            for one in np.broadcast_arrays(values, weights)
        )
        sums = binned(self._bins, len(TABLE_MM), *stacks)
        used = np.flatnonzero(sums[..., 0].any(axis=0))
        rows, sums = shapes[used], sums[:, used]
        system = rows.T @ np.concatenate([rows * sums[..., :1], sums[..., 1:]], axis=2)
        return system if weights.ndim == 3 else system[0]

    def evidence(self, r: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """One patient's evidence on the mixture. Near pairs, which are few and matter most, weigh more."""
        return self.normal_equations(_SHAPES, r, seen * self._nearness)

    def at_pairs(self, tables: np.ndarray) -> np.ndarray:
        """Each of a stack of curves, as (case, electrode, electrode)."""
        return interpolated(tables, self._places.reshape(1, -1)).reshape(-1, *self.d.shape)


def _places(d: np.ndarray) -> np.ndarray:
    return np.minimum(d / _STEP, len(TABLE_MM) - 1.001)


def look_up(table: np.ndarray, d: np.ndarray) -> np.ndarray:
    """One curve at any distances, or each of a stack of curves at its own."""
    tables = np.atleast_2d(table)
    return interpolated(tables, _places(d).reshape(len(tables), -1)).reshape(d.shape)


def cohort_evidence(pairs: Pairs) -> np.ndarray:
    """As `Spacing.evidence`, scaled so that a patient with many electrodes does not outvote the others."""
    return Spacing(pairs.xyz).evidence(np.tanh(pairs.z), pairs.seen) * min(1, 16 / len(pairs.xyz))


@dataclass(frozen=True, eq=False)
class Trend:
    table: np.ndarray  # at TABLE_MM

    @classmethod
    def of(cls, equations: np.ndarray | float) -> "Trend":
        """The curve that fits summed evidence. A few imagined pairs on a gentle decay decide where there is none."""
        system, n = equations + _PRIOR, len(_PRIOR)
        factors = np.linalg.cholesky(system[..., :n] + 0.02 * np.eye(n))
        targets, mixtures = np.linalg.solve(factors, system[..., n:])[..., 0], np.empty(system.shape[:-1])
        for case in np.ndindex(system.shape[:-2]):
            rows, target = factors[case].T, targets[case]
            mixtures[case] = nnls(rows, target)[0]
            if mixtures[case].sum() > 1 - _LEAST_NOISE:
                firm = 1e3 * np.abs(rows).max()
                rows = np.vstack([rows, np.full(n, firm)])
                target = np.append(target, firm * (1 - _LEAST_NOISE))
                mixtures[case] = nnls(rows, target)[0]
        return cls(mixtures @ _SHAPES.T)

    def __call__(self, d: np.ndarray) -> np.ndarray:
        return look_up(self.table, d)

    def among(self, d: np.ndarray) -> np.ndarray:
        """The correlation matrix of separate electrodes."""
        return np.where(np.eye(d.shape[-1], dtype=bool), 1.0, self(d))


def residual_pairs(pairs: Pairs) -> Pairs:
    """A patient's Fisher z less the patient's own curve, which also takes out the effect of the reference."""
    spacing = Spacing(pairs.xyz)
    own = Trend.of(spacing.evidence(np.tanh(pairs.z), pairs.seen))
    return Pairs(pairs.xyz, (pairs.z - fisher_z(own(spacing.d))) * pairs.seen, pairs.seen)


FIELD_WIDTHS = (6.0, 14.0)  # mm
_FIELD_SHRINKAGE = 2.0  # pairs
_FIELD_VALUES = 1 << 15  # electrodes × places at a time: small patients cost more in calls than in arithmetic
MIRROR, _MIRROR_WEIGHT = np.array([-1.0, 1.0, 1.0]), 0.5


def _field_weights(electrodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """As (width, electrode, place)."""
    exponents = squared_distances(electrodes, places) * (-0.5 / np.square(FIELD_WIDTHS)[:, None, None])
    return np.exp(np.maximum(exponents, -200, out=exponents), out=exponents)


def field_sums(patients: Sequence[Pairs], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The patients' smoothed residuals between two sets of places: (numerator or denominator, width, a, b).

    Each patient's mirror image counts too, for half.
    """
    sums = np.zeros((2, len(FIELD_WIDTHS), len(a), len(b)))
    largest = max((len(patient.xyz) for patient in patients), default=1)
    for span in spans(len(patients), max(1, _FIELD_VALUES // (largest * max(1, len(a), len(b))))):
        group = patients[span]
        xyz, rows = np.concatenate([own.xyz for own in group]), slices_of([len(own.xyz) for own in group])
        for electrodes, weight in ((xyz, 1.0), (xyz * MIRROR, _MIRROR_WEIGHT)):
            w_a = _field_weights(electrodes, a)
            w_b = w_a if b is a else _field_weights(electrodes, b)
            halves = np.empty((2, *w_b.shape))
            for patient, own in zip(group, rows, strict=True):
                np.matmul(patient.z, w_b[:, own], out=halves[0, :, own])
                np.matmul(patient.seen, w_b[:, own], out=halves[1, :, own])
            sums += w_a.mT @ np.multiply(halves, weight, out=halves)
    return sums


def shrunk(sums: np.ndarray) -> np.ndarray:
    """The residual at each width, drawn towards zero where few pairs lie near."""
    return sums[..., 0, :, :, :] / (sums[..., 1, :, :, :] + _FIELD_SHRINKAGE)


def cohort_field(patients: Sequence[Pairs], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return shrunk(field_sums(patients, a, b))
