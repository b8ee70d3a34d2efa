"""A region's test over its patients, against two nulls.

Shuffling each patient's trials gives the null in which nobody has an effect, whatever the values' distribution.
Rotating the patients' effects gives the null in which they have effects of their own that average zero. A result
must be rare under both. Either statistic is a cosine, of which Student's t, or F, is a rising function.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecogscale.stats.clusters import Grid, Law, as_z
from ecogscale.stats.designs import unit
from ecogscale.stats.permutation import PRODUCT_TIE, least_tied
from ecogscale.stats.prevalence import Evidence, evidence_of
from ecogscale.stats.regional import Region, products_of, size_of


class Tested(NamedTuple):
    cells: dict[str, np.ndarray]
    is_wide: bool  # Its term has several degrees of freedom.
    counts: dict[str, int]
    score: np.ndarray  # of each cell, or of its cluster
    largest: np.ndarray  # score of each (null, permutation)
    evidence: Evidence
    scores: dict[str, np.ndarray]  # each patient's, as `Region` has them, if they are wanted
    effects: dict[str, np.ndarray]  # likewise


class _Statistic(NamedTuple):
    cells: dict[str, np.ndarray]
    observed: np.ndarray  # (degree of freedom, cell)
    law: Law
    nulls: list[Iterator[np.ndarray]]  # a few (shuffle, degree of freedom, cell) at a time


@dataclass(frozen=True)
class RegionTest:
    grid: Grid
    by_clusters: bool
    min_patients: int
    keep_scores: bool
    keep_effects: bool

    def __call__(self, candidates: Mapping[str, Sequence[Region] | None]) -> list[Tested] | None:
        """Of each term."""
        patients = {label: own for label, own in candidates.items() if own is not None}
        if len(patients) < self.min_patients:
            return None
        return [
            self._of_term(dict(zip(patients, term, strict=True)))
            for term in zip(*patients.values(), strict=True)
        ]

    def _of_term(self, patients: Mapping[str, Region]) -> Tested:
        parts = list(patients.values())
        cells, observed, law, nulls = self._alone(parts[0]) if len(parts) == 1 else self._together(parts)
        cosine, df = size_of(observed), law.df
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = cosine * np.sqrt(law.error_df / law.width / (1 - np.minimum(cosine**2, 1)))
        cells |= {"t": ratio if law.width == 1 else np.full_like(ratio, np.nan), "F": ratio**2}
        if law.width > 1:
            cells["effect_se"] = cells["t"]
        observed, counts, largest = law.cosines(observed[None].astype(np.float32))[0], [], []
        least = least_tied(np.abs(observed), PRODUCT_TIE)
        for null in nulls:
            blocks = [
                ((np.abs(b) >= least).sum(axis=0), self._largest(b, df)) for b in map(law.cosines, null)
            ]
            counts.append(sum(count for count, _ in blocks))
            largest.append(np.concatenate([scores for _, scores in blocks]))
        cells["p"] = (1 + np.max(counts, axis=0)) / (1 + len(largest[0]))
        score = np.abs(as_z(observed, df))
        if self.by_clusters:
            cells["cluster"], masses = self.grid.clusters(as_z(observed, df))
            score = masses[cells["cluster"]]
        return Tested(
            cells,
            law.width > 1,
            {"n_patients": len(parts), "n_channels": sum(own.n_channels for own in parts)},
            least_tied(score, PRODUCT_TIE),
            np.array([largest[0], largest[-1]]),  # A lone patient's one null stands for both.
            evidence_of(np.array([own.scores for own in parts], np.float32)),
            {label: own.scores for label, own in patients.items() if self.keep_scores},
            {label: size_of(own.effect) for label, own in patients.items() if self.keep_effects},
        )

    def _alone(self, patient: Region) -> _Statistic:
        assert patient.errors is not None
        signal, predictors = (
            (unit(patient.residuals.astype(float)) * patient.scale).astype(np.float32),
            patient.shuffles.predictors,
        )
        r = predictors[0].astype(float) @ signal
        null = (products_of(predictors[1:][span], signal) for span in self.grid.blocks(len(predictors) - 1))
        errors = np.linalg.norm(patient.errors.astype(float), axis=0)
        cells = {"effect": size_of(patient.effect), "effect_se": errors, "r": size_of(r)}
        return _Statistic(cells, r, Law(len(r), patient.df, patient.df), [null])

    def _together(self, parts: list[Region]) -> _Statistic:
        n, effects = len(parts), np.array([own.effect for own in parts])
        tested = np.array([own.shuffles.estimators[0].astype(float) @ own.residuals for own in parts])
        directions = unit(tested.reshape(-1, tested.shape[2])).reshape(tested.shape)
        cells = {
            "effect": size_of(effects.mean(axis=0)),
            "effect_se": effects[:, 0].std(axis=0, ddof=1) / np.sqrt(n),
            "r": np.mean([own.r for own in parts], axis=0),
        }
        rotations = unit(np.array([own.shuffles.weights for own in parts])).T.astype(np.float32)
        blocks, flat = self.grid.blocks(len(rotations)), directions.reshape(n, -1).astype(np.float32)
        nulls: list[Iterator[np.ndarray]] = [
            (_shuffled(parts, span) for span in blocks),
            ((rotations[span] @ flat).reshape(-1, *tested.shape[1:]) for span in blocks),
        ]
        width = tested.shape[1]
        return _Statistic(
            cells, directions.sum(axis=0) / np.sqrt(n), Law(width, n - 1, width * (n - 1)), nulls
        )

    def _largest(self, cosines: np.ndarray, df: float) -> np.ndarray:
        if not self.by_clusters:
            return as_z(np.abs(cosines).max(axis=1), df)
        return self.grid.largest(cosines, df)


def _shuffled(patients: list[Region], span: slice) -> np.ndarray:
    sums, squares = np.zeros((2, span.stop - span.start, *patients[0].effect.shape), np.float32)
    # Raw values may be too small to square.
    size = (
        np.max([np.abs(own.residuals).max(axis=0) for own in patients], axis=0)
        if _is_raw(patients[0])
        else None
    )
    for own in patients:
        residuals = own.residuals if size is None else own.residuals / np.where(size > 0, size, 1)
        r = products_of(own.shuffles.estimators[1:][span], residuals)
        sums += r
        squares += np.square(r, out=r)
    squares = squares.sum(axis=1, keepdims=True)
    return np.divide(sums, np.sqrt(len(patients) * squares), out=sums, where=squares > 0)


def _is_raw(patient: Region) -> bool:
    return patient.shuffles.estimators is not patient.shuffles.predictors
