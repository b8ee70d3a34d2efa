"""A region's test over its patients, against two nulls.

Shuffling each patient's trials gives the null in which nobody has an effect, whatever the values' distribution.
Rotating the patients' effects gives the null in which they have effects of their own that average zero. A result
must be rare under both. Either statistic is a cosine, of which Student's t is a rising function.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecogscale.stats.clusters import Grid, as_z
from ecogscale.stats.designs import unit
from ecogscale.stats.permutation import PRODUCT_TIE, least_tied
from ecogscale.stats.regional import Region
from ecogscale.stats.seeds import generator


class Tested(NamedTuple):
    cells: dict[str, np.ndarray]
    counts: dict[str, int]
    score: np.ndarray  # of each cell, or of its cluster
    largest: np.ndarray  # score of each (null, permutation)
    scores: dict[str, np.ndarray]  # each patient's, as `Region` has them


@dataclass(frozen=True)
class RegionTest:
    grid: Grid
    by_clusters: bool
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
        score = np.abs(as_z(observed, df))
        if self.by_clusters:
            cells["cluster"], masses = self.grid.clusters(as_z(observed, df))
            score = masses[cells["cluster"]]
        sizes = {"n_patients": len(patients), "n_channels": sum(own.n_channels for own in patients.values())}
        scores = {label: own.scores for label, own in patients.items()}
        # A lone patient's one null stands for both.
        return Tested(
            cells, sizes, least_tied(score, PRODUCT_TIE), np.array([largest[0], largest[-1]]), scores
        )

    def _alone(self, patient: Region) -> tuple[dict[str, np.ndarray], int, list[Iterator[np.ndarray]]]:
        signal = unit(patient.residuals)
        r = patient.predictors[0].astype(float) @ signal
        null = (
            patient.predictors[1:][span] @ signal for span in self.grid.blocks(len(patient.predictors) - 1)
        )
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
        blocks = self.grid.blocks(count)
        return (
            cells,
            n - 1,
            [(_shuffled(parts, span) for span in blocks), (rotations[s] @ directions for s in blocks)],
        )

    def _largest(self, cosines: np.ndarray, df: int) -> np.ndarray:
        if not self.by_clusters:
            return as_z(np.abs(cosines).max(axis=1), df)
        return self.grid.largest(cosines, df)


def _shuffled(patients: list[Region], span: slice) -> np.ndarray:
    sums, squares = np.zeros((2, span.stop - span.start, patients[0].residuals.shape[1]), np.float32)
    for own in patients:
        r = own.predictors[1:][span] @ own.residuals
        sums += r
        squares += np.square(r, out=r)
    return np.divide(sums, np.sqrt(len(patients) * squares), out=sums, where=squares > 0)
