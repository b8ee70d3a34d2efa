"""A region's test over its patients, against two nulls.

Shuffling each patient's trials gives the null in which nobody has an effect, whatever the values' distribution.
Rotating the patients' effects gives the null in which they have effects of their own that average zero. A result
must be rare under both. Either statistic is a cosine, of which Student's t is a rising function.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ecogscale.stats.designs import unit
from ecogscale.stats.permutation import PRODUCT_TIE, least_tied
from ecogscale.stats.regional import Region
from ecogscale.stats.seeds import generator
from ecogscale.tasks import spans

_CLUSTER_Z = 1.96  # A cell joins a cluster if its own p is under about 0.05.
_BLOCK_VALUES = 1 << 18
_NEARLY_ONE = np.float32(1 - 1e-7)


class Tested(NamedTuple):
    cells: dict[str, np.ndarray]
    counts: dict[str, int]
    score: np.ndarray  # of each cell, or of its cluster
    largest: np.ndarray  # score of each (null, permutation)


@dataclass(frozen=True)
class RegionTest:
    shape: tuple[int, ...]  # of the cells
    neighbours: tuple[bool, ...] | None  # whether clusters extend along each axis; None for no clusters
    min_patients: int
    seed: int

    def __call__(self, candidates: Mapping[str, Region | None]) -> Tested | None:
        patients = {label: own for label, own in candidates.items() if own is not None}
        if len(patients) < self.min_patients:
            return None
        cells, df, nulls = self._alone(*patients.values()) if len(patients) == 1 else self._together(patients)
        observed = cells.pop("cosine")
        with np.errstate(divide="ignore", invalid="ignore"):
            cells["t"] = observed * np.sqrt(df / (1 - np.minimum(observed**2, 1)))
        observed, counts, largest = observed.astype(np.float32), [], []
        least = least_tied(np.abs(observed), PRODUCT_TIE)
        for null in nulls:
            parts = [((np.abs(b) >= least).sum(axis=0), self._largest(b, df)) for b in null]
            counts.append(sum(count for count, _ in parts))
            largest.append(np.concatenate([scores for _, scores in parts]))
        cells["p"] = (1 + np.max(counts, axis=0)) / (1 + len(largest[0]))
        score = np.abs(_z(observed, df))
        if self.neighbours is not None:
            labels, masses = self._clusters(_z(observed[None], df))
            cells["cluster"], score = labels[0], masses[labels[0]]
        sizes = {"n_patients": len(patients), "n_channels": sum(own.n_channels for own in patients.values())}
        return Tested(cells, sizes, least_tied(score, PRODUCT_TIE), np.array(largest))

    def _alone(self, patient: Region) -> tuple[dict[str, np.ndarray], int, list[Iterator[np.ndarray]]]:
        signal = unit(patient.residuals)
        r = patient.predictors[0].astype(float) @ signal
        null = (patient.predictors[1:][span] @ signal for span in _blocks(patient))
        return (
            {"effect": patient.effect, "effect_se": patient.effect_se, "r": r, "cosine": r},
            patient.df,
            [null],
        )

    def _together(
        self, patients: Mapping[str, Region]
    ) -> tuple[dict[str, np.ndarray], int, list[Iterator[np.ndarray]]]:
        parts, n = list(patients.values()), len(patients)
        r = np.array([own.predictors[0].astype(float) @ own.residuals for own in parts])
        effects, directions = np.array([own.effect for own in parts]), unit(r)
        cells = {
            "effect": effects.mean(axis=0),
            "effect_se": effects.std(axis=0, ddof=1) / np.sqrt(n),
            "r": r.mean(axis=0),
            "cosine": directions.sum(axis=0) / np.sqrt(n),
        }
        # A patient's weights are the same in every region, which keeps the dependence between regions.
        count = len(parts[0].predictors) - 1
        weights = np.array(
            [generator(self.seed, "rotation", label).standard_normal(count) for label in patients]
        )
        rotations, directions = unit(weights).T.astype(np.float32), directions.astype(np.float32)
        blocks = _blocks(parts[0])
        return (
            cells,
            n - 1,
            [(_shuffled(parts, span) for span in blocks), (rotations[s] @ directions for s in blocks)],
        )

    def _largest(self, cosines: np.ndarray, df: int) -> np.ndarray:
        if self.neighbours is None:
            return _z(np.abs(cosines).max(axis=1), df)
        labels, masses = self._clusters(_z(cosines, df))
        return masses[labels].max(axis=1)

    def _clusters(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cluster of each (permutation, cell), where 0 is none, and each cluster's sum of absolute z."""
        axes = (False, *(self.neighbours or ()))
        joined = ndimage.generate_binary_structure(len(axes), 1)
        for axis in np.flatnonzero(np.logical_not(axes)):
            np.moveaxis(joined, axis, 0)[::2] = False
        maps = z.reshape(len(z), *self.shape)
        above, count = ndimage.label(maps > _CLUSTER_Z, joined)
        below, _ = ndimage.label(maps < -_CLUSTER_Z, joined)
        labels = np.where(below, below + count, above).reshape(z.shape)
        masses = np.bincount(labels.ravel(), np.abs(z).ravel())
        masses[0] = 0
        return labels, masses


def _blocks(patient: Region) -> list[slice]:
    return spans(len(patient.predictors) - 1, max(1, _BLOCK_VALUES // patient.residuals.shape[1]))


def _shuffled(patients: list[Region], span: slice) -> np.ndarray:
    sums, squares = np.zeros((2, span.stop - span.start, patients[0].residuals.shape[1]), np.float32)
    for own in patients:
        r = own.predictors[1:][span] @ own.residuals
        sums += r
        squares += np.square(r, out=r)
    return np.divide(sums, np.sqrt(len(patients) * squares), out=sums, where=squares > 0)


def _z(cosines: np.ndarray, df: int) -> np.ndarray:
    """Nearly the normal deviate of the same p, so that regions with few patients and with many can be compared."""
    return np.sign(cosines) * np.sqrt((0.5 - df) * np.log1p(-np.minimum(np.square(cosines), _NEARLY_ONE)))
