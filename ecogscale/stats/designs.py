"""What is asked of a patient's trials: a term of a model, apart from covariates and strata, and its shuffles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, LeftOut
from ecogscale.stats.blocks import block_permutations, comes_in_blocks
from ecogscale.stats.formulas import Model
from ecogscale.stats.permutation import coin_flips, permutations, shuffle_draws
from ecogscale.stats.strata import strata_of, trial_column
from ecogscale.stats.variables import is_number, known

NEGLIGIBLE = 1e-8  # of a vector's length
FEWEST_DEGREES = 2


@dataclass(frozen=True)
class Question:
    model: Model | None  # None tests against zero.
    covariates: Sequence[str]
    shuffle_within: Sequence[str]
    shuffle_blocks: bool | None

    def __post_init__(self) -> None:
        if self.model is None and (self.shuffle_within or self.shuffle_blocks):
            raise needing_predictor()

    @property
    def is_simple(self) -> bool:
        return self.model is None or self.model.is_simple

    def variables(self, trials: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The model's variables as numbers, and the covariates, of each trial. What is unknown is missing."""
        covariates = {
            i: known(trial_column(trials, name, "covariates")) for i, name in enumerate(self.covariates)
        }
        predictors = self.model.values(trials) if self.model else pd.DataFrame(index=trials.index)
        return predictors, pd.DataFrame(covariates, trials.index)

    def designs(self, trials: pd.DataFrame) -> list["Design"]:
        """One for each term, of trials that lack none of the variables."""
        predictors, covariates = self.variables(trials)
        columns, order = covariate_columns(covariates), _order_of(trials)
        if self.model is None:
            return [Design.of("the mean", np.ones((len(trials), 1)), columns, None, order)]
        strata = strata_of([trials], [*self.shuffle_within, *trials.columns.intersection(["session"])])
        columns.append(pd.get_dummies(strata).to_numpy(float))
        every = self.model.columns(predictors)
        centred = {term: own - own.mean(axis=0) for term, own in every.items()}
        return [
            Design.of(
                ":".join(term),
                own,
                [*columns, *(centred[other] for other in every if other != term)],
                strata,
                order,
            )
            for term, own in centred.items()
            if term in self.model.terms
        ]


def needing_predictor() -> InputError:
    return InputError(
        "levels, shuffle_blocks and shuffle_within need a predictor. Without one, the test is against zero."
    )


def covariate_columns(covariates: pd.DataFrame) -> list[np.ndarray]:
    """A slope for numbers, and a mean for each word."""
    columns = [pd.get_dummies(covariates[[name]], dtype=float).to_numpy(float) for name in covariates]
    return [own - own.mean(axis=0) for own in columns]


@dataclass(frozen=True, eq=False)
class Design:
    name: str
    predictors: np.ndarray  # (trial, degree of freedom), less what the nuisances explain
    nuisances: np.ndarray  # orthonormal, as (trial, term)
    strata: np.ndarray | None  # None if signs are flipped in place of shuffling
    labels: np.ndarray  # a number shared by the trials that agree in the term
    order: np.ndarray | None  # of the trials in time, if that is known

    @classmethod
    def of(
        cls,
        name: str,
        columns: np.ndarray,
        others: Sequence[np.ndarray],
        strata: np.ndarray | None,
        order: np.ndarray | None,
    ) -> "Design":
        nuisances = basis(np.hstack([np.empty((len(columns), 0)), *others]))
        labels = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
        found = cls(name, columns - nuisances @ (nuisances.T @ columns), nuisances, strata, labels, order)
        if np.linalg.svd(found.predictors, compute_uv=False).min() <= NEGLIGIBLE * np.linalg.norm(columns):
            raise LeftOut(
                f"{name} does not vary, apart from the sessions, the covariates, shuffle_within and any other terms"
            )
        if found.df < FEWEST_DEGREES:
            raise LeftOut(f"{len(columns)} trials are too few for the test's {len(columns) - found.df} terms")
        return found

    def among(self, trials: np.ndarray) -> "Design":
        """Of some of its trials alone."""
        nuisances = self.nuisances[trials]
        is_left = np.linalg.norm(nuisances, axis=0) > NEGLIGIBLE
        return Design.of(self.name, self.predictors[trials], [nuisances[:, is_left]], None, None)

    @property
    def df(self) -> int:
        return len(self.predictors) - self.nuisances.shape[1] - self.predictors.shape[1]

    @cached_property
    def gain(self) -> np.ndarray:
        """It makes the predictors orthonormal, and turns the products with those into coefficients."""
        return _inverse_root(self.predictors.T @ self.predictors)

    @cached_property
    def directions(self) -> np.ndarray:
        return self.predictors @ self.gain

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Of values over (trial, anything)."""
        return values - self.nuisances @ (self.nuisances.T @ values)

    @property
    def is_blocked(self) -> bool:
        if self.strata is None or self.order is None:
            return False
        return comes_in_blocks(self.labels[self.order], self.strata[self.order])

    @property
    def drift(self) -> np.ndarray:
        """How far each predictor follows the order of the trials, as a normal deviate."""
        if self.strata is None or self.order is None:
            return np.zeros(self.predictors.shape[1])
        time = unit(self.residuals(np.argsort(self.order).astype(float)[:, None]))[:, 0]
        return time @ self.directions * np.sqrt(self.df)

    def shuffled(self, seed: int, patient: str, count: int, *, by_blocks: bool) -> np.ndarray:
        """The predictors and then `count` shuffles of them, orthonormal, as (1 + count, degree of freedom, trial).

        What is shuffled is their residual, so covariates that they follow do not spoil the null (Smith's method).
        """
        length, indices = len(self.predictors), slice(0, count)
        if self.strata is None:
            others = coin_flips(shuffle_draws(seed, patient, length, indices)[:, :length, None])
        elif by_blocks:
            order = np.arange(length) if self.order is None else self.order
            moves = block_permutations(seed, patient, self.labels[order], self.strata[order], indices)
            others = self.directions[order][moves][:, np.argsort(order)]
        else:
            others = self.directions[permutations(seed, patient, self.strata, indices)]
        every = np.concatenate([self.directions[None], others]).transpose(0, 2, 1)
        every = self.residuals(every.reshape(-1, length).T).T.reshape(every.shape)
        return np.ascontiguousarray(_inverse_root(every @ every.transpose(0, 2, 1)) @ every, np.float32)


def _inverse_root(squares: np.ndarray) -> np.ndarray:
    """Of symmetric matrices along the last two axes, within their rank."""
    sizes, vectors = np.linalg.eigh(squares)
    roots = np.sqrt(np.where(sizes > NEGLIGIBLE**2 * sizes.max(), sizes, np.inf))
    return vectors / roots[..., None, :] @ np.swapaxes(vectors, -1, -2)


def _order_of(trials: pd.DataFrame) -> np.ndarray | None:
    if "onset" not in trials or not is_number(trials["onset"]):
        return None
    sessions = pd.factorize(trials["session"])[0] if "session" in trials else np.zeros(len(trials))
    return np.lexsort((trials["onset"].to_numpy(), sessions))


def unit(columns: np.ndarray) -> np.ndarray:
    """Each column at unit length, or else zero."""
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    return columns / np.where(lengths > 0, lengths, np.inf)


def basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span these."""
    if not columns.size:
        return columns
    vectors, sizes, _ = np.linalg.svd(unit(columns), full_matrices=False)
    return vectors[:, sizes > NEGLIGIBLE]
