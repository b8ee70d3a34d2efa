"""Designs of several levels or terms. Formulaic expands a formula, and nothing in one is ever evaluated."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from ecogscale.errors import InputError
from ecogscale.options.mistakes import shortened
from ecogscale.stats.strata import trial_column
from ecogscale.stats.variables import Levels, default_levels, known, level_of
from ecogscale.tables import find_column

Term = tuple[str, ...]

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_VARIABLE = re.compile(rf"C\(\s*({_NAME})\s*\)|({_NAME})")
# With each variable as v. No name is followed by a bracket, which would make it a call.
_ALGEBRA = re.compile(r"\(*v\)*(?:[-+*:]\(*v\)*)*")
_SIGNS = re.compile(r"[+*:(`~]")
_MOST_NAMES, _MOST_VARIABLES, _MOST_BRACKETS = 24, 5, 20


@dataclass(frozen=True)
class Model:
    variables: Mapping[str, Levels | None]  # None for a number or a truth value
    terms: Sequence[Term]
    is_formula: bool

    @classmethod
    def of(cls, predictor: str, levels: Levels | None, tables: Collection[pd.DataFrame]) -> "Model":
        if not _SIGNS.search(predictor) or any(find_column(table, predictor) for table in tables):
            levels = default_levels(predictor, tables) if levels is None else levels
            return cls({predictor: levels}, [(predictor,)], is_formula=False)
        if levels is not None:
            raise InputError(
                "levels go with one predictor, and not with a formula. Choose the trials beforehand."
            )
        terms, factors = _expanded(predictor)
        names = dict.fromkeys(name for term in terms for name in term)
        variables = {name: default_levels(name, tables, as_words=name in factors) for name in names}
        return cls(variables, terms, is_formula=True)

    @property
    def is_simple(self) -> bool:
        """Whether it is one slope or one difference, which is tested by its correlation."""
        return not self.is_formula and len(next(iter(self.variables.values())) or ()) <= 2

    def values(self, trials: pd.DataFrame) -> pd.DataFrame:
        """Each variable's number, or that of its level. What is unknown is missing."""
        columns = {name: known(trial_column(trials, name, "predictor")) for name in self.variables}
        for name, levels in self.variables.items():
            columns[name] = columns[name] if levels is None else level_of(columns[name], name, levels)
        return pd.DataFrame(columns, trials.index, dtype=float)

    def columns(self, values: pd.DataFrame) -> dict[Term, np.ndarray]:
        """Of every term, and of the lower ones within it, whether or not those are tested."""
        coded = {name: _coded(values[name].to_numpy(), levels) for name, levels in self.variables.items()}
        every = {frozenset(term): term for term in self.terms}
        for term in self.terms:
            for lower in (own for size in range(1, len(term)) for own in combinations(term, size)):
                every.setdefault(frozenset(lower), lower)
        return {term: reduce(_crossed, [coded[name] for name in term]) for term in every.values()}


def _coded(values: np.ndarray, levels: Levels | None) -> np.ndarray:
    """So that a term's coefficient is its effect at the middle of the other variables."""
    if levels is None:
        return values[:, None] - (0.5 if np.isin(values, (0, 1)).all() else values.mean())
    # The length of the coefficients of several levels is the deviation of those levels' means.
    contrasts = (
        np.array([[0.5], [-0.5]]) if len(levels) == 2 else helmert(len(levels)).T * np.sqrt(len(levels))
    )
    return contrasts[values.astype(int)]


def _crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _expanded(formula: str) -> tuple[list[Term], set[str]]:
    """Its terms, and the variables that it puts in C(). The parser is shown only names of our own."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    names, factors = list[str](), set[str]()

    def stand_in(found: re.Match[str]) -> str:
        names.append(name := (found[1] or found[2]).strip("`"))
        factors.update([name] if found[1] else [])
        return f"v{names.index(name)}"

    algebra = re.sub(r"\s", "", _VARIABLE.sub(stand_in, formula.strip().removeprefix("~")))
    refusal = InputError(
        f"The formula {shortened(formula)} may only join up to {_MOST_VARIABLES} columns by +, *, : and -, as in "
        '"valence * hit". C(code) takes numbers as levels, and a name with spaces goes in backticks.'
    )
    is_small = (
        len(names) <= _MOST_NAMES
        and len(set(names)) <= _MOST_VARIABLES
        and algebra.count("(") <= _MOST_BRACKETS
    )
    if not (is_small and _ALGEBRA.fullmatch(re.sub(r"v\d+", "v", algebra))):
        raise refusal
    try:
        parsed = [[str(factor) for factor in term.factors] for term in Formula(algebra)]
    except FormulaicError as error:
        raise refusal from error
    if not (terms := [tuple(names[int(own[1:])] for own in term) for term in parsed if term != ["1"]]):
        raise refusal
    return terms, factors
