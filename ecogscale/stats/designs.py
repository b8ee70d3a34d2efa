"""What is asked of a patient's trials: a predictor, apart from covariates and strata, and its shuffles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, LeftOut, listing
from ecogscale.stats.blocks import block_permutations, comes_in_blocks
from ecogscale.stats.permutation import coin_flips, permutations, shuffle_draws
from ecogscale.stats.strata import strata_of, trial_column
from ecogscale.tables import as_flags, find_column

Level: TypeAlias = str | float | bool
Levels: TypeAlias = Sequence[Level | Sequence[Level]]

_NEGLIGIBLE = 1e-8  # of a vector's length
_FEWEST_DEGREES = 2


@dataclass(frozen=True)
class Question:
    predictor: str | None
    levels: Levels | None
    covariates: Sequence[str]
    shuffle_within: Sequence[str]
    shuffle_blocks: bool | None

    def __post_init__(self) -> None:
        if self.predictor is None and (self.levels is not None or self.shuffle_within or self.shuffle_blocks):
            raise InputError(
                "levels, shuffle_blocks and shuffle_within need a predictor. Without one, the test is against zero."
            )
        if self.levels is not None:
            sides = [] if isinstance(self.levels, str) else [_listed(side) for side in self.levels]
            if len(sides) != 2 or not all(sides) or set(sides[0]) & set(sides[1]):
                raise InputError(
                    f"levels must be two different values, or two groups of them; got {self.levels!r}."
                )

    def terms(self, trials: pd.DataFrame) -> pd.DataFrame:
        """The predictor as a number, and then the covariates, of each trial. What is unknown is missing."""
        terms = [
            pd.Series(1.0, trials.index)
            if self.predictor is None
            else self._predictor(trials, self.predictor)
        ]
        terms += [_known(trial_column(trials, name, "covariates")) for name in self.covariates]
        return pd.DataFrame(dict(enumerate(terms)), trials.index)

    def _predictor(self, trials: pd.DataFrame, name: str) -> pd.Series:
        column = _known(trial_column(trials, name, "predictor"))
        if self.levels is None:
            return column.astype(float)
        first, second = (_among(column, _listed(side)) for side in self.levels)
        if not (first.any() and second.any()):
            raise LeftOut(
                f"the trials do not have both of the levels {listing(map(repr, self.levels))}; their {name} is "
                f"{listing(map(repr, column.drop_duplicates().tolist()))}"
            )
        return first[first != second].astype(float)


def default_levels(predictor: str, tables: Iterable[pd.DataFrame]) -> Levels | None:
    """The two values of a predictor that is text, in order. Numbers and truth values need none."""
    columns = [_known(table[name]) for table in tables if (name := find_column(table, predictor))]
    if all(_is_number(column) for column in columns if len(column)):
        return None
    values = sorted({str(value) for column in columns for value in column})
    if len(values) != 2:
        raise InputError(
            f"The predictor {predictor!r} has the values {listing(map(repr, values))}. Give the two to compare as "
            "levels. Each of the two may be a list of values."
        )
    return values


@dataclass(frozen=True, eq=False)
class Design:
    predictor: np.ndarray  # less what the nuisances explain
    nuisances: np.ndarray  # orthonormal, as (trial, term)
    strata: np.ndarray | None  # None if signs are flipped in place of shuffling
    labels: np.ndarray  # the predictor as it was given
    order: np.ndarray | None  # of the trials in time, if that is known

    @classmethod
    def of(cls, question: Question, trials: pd.DataFrame) -> "Design":
        """Of trials that lack none of the question's terms."""
        terms = question.terms(trials)
        predictor = labels = terms.pop(0).to_numpy(float)
        strata = None
        columns = [pd.get_dummies(terms[[name]], dtype=float).to_numpy(float) for name in terms]
        columns = [own - own.mean(axis=0) for own in columns]
        if question.predictor is not None:
            strata = strata_of(
                [trials], [*question.shuffle_within, *trials.columns.intersection(["session"])]
            )
            columns.append(pd.get_dummies(strata).to_numpy(float))
            predictor = predictor - predictor.mean()
        nuisances = _basis(np.hstack([np.empty((len(trials), 0)), *columns]))
        found = cls(
            predictor - nuisances @ (nuisances.T @ predictor), nuisances, strata, labels, _order_of(trials)
        )
        if np.linalg.norm(found.predictor) <= _NEGLIGIBLE * np.linalg.norm(predictor):
            raise LeftOut(
                f"{question.predictor} does not vary, apart from the sessions, the covariates and shuffle_within"
            )
        if found.df < _FEWEST_DEGREES:
            raise LeftOut(f"{len(trials)} trials are too few for the test's {1 + nuisances.shape[1]} terms")
        return found

    @property
    def df(self) -> int:
        return len(self.predictor) - self.nuisances.shape[1] - 1

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Of values over (trial, anything)."""
        return values - self.nuisances @ (self.nuisances.T @ values)

    @property
    def is_blocked(self) -> bool:
        if self.strata is None or self.order is None:
            return False
        return comes_in_blocks(self.labels[self.order], self.strata[self.order])

    @property
    def drift(self) -> float:
        """How far the predictor follows the order of the trials, as a normal deviate."""
        if self.strata is None or self.order is None:
            return 0.0
        time = unit(self.residuals(np.argsort(self.order).astype(float)[:, None]))[:, 0]
        return float(time @ self.predictor / np.linalg.norm(self.predictor) * np.sqrt(self.df))

    def shuffled(self, seed: int, patient: str, count: int, *, by_blocks: bool) -> np.ndarray:
        """The predictor and then `count` shuffles of it, each of unit length, as (1 + count, trial).

        What is shuffled is its residual, so covariates that it follows do not spoil the null (Smith's method).
        """
        length, indices = len(self.predictor), slice(0, count)
        if self.strata is None:
            others = coin_flips(shuffle_draws(seed, patient, length, indices)[:, :length])
        elif by_blocks:
            order = np.arange(length) if self.order is None else self.order
            moves = block_permutations(seed, patient, self.labels[order], self.strata[order], indices)
            others = self.predictor[order][moves][:, np.argsort(order)]
        else:
            others = self.predictor[permutations(seed, patient, self.strata, indices)]
        return unit(self.residuals(np.vstack([self.predictor, others]).T)).T.astype(np.float32)


def _order_of(trials: pd.DataFrame) -> np.ndarray | None:
    if "onset" not in trials or not _is_number(trials["onset"]):
        return None
    sessions = pd.factorize(trials["session"])[0] if "session" in trials else np.zeros(len(trials))
    return np.lexsort((trials["onset"].to_numpy(), sessions))


def unit(columns: np.ndarray) -> np.ndarray:
    """Each column at unit length, or else zero."""
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    return columns / np.where(lengths > 0, lengths, np.inf)


def _basis(columns: np.ndarray) -> np.ndarray:
    if not columns.size:
        return columns
    vectors, sizes, _ = np.linalg.svd(unit(columns), full_matrices=False)
    return vectors[:, sizes > _NEGLIGIBLE]


def _listed(side: Level | Sequence[Level]) -> list[Level]:
    return [side] if isinstance(side, str | float | int | np.generic) else list(side)


def _known(column: pd.Series) -> pd.Series:
    known = column[column.notna() & ~column.isin(["", np.inf, -np.inf])].infer_objects()
    return known.astype(float) if _is_number(known) else known.astype("str")


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def _among(column: pd.Series, levels: list[Level]) -> pd.Series:
    """A command gives its levels as text, whatever the column holds."""
    texts = pd.Series([str(level) for level in levels])
    if not _is_number(column):
        return column.isin(texts)
    return column.isin(pd.to_numeric(texts, errors="coerce").fillna(as_flags(texts).astype(float)))
