"""What is calibrated: scenarios that make a study's tables, and checks that count their rejections."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

CONFIDENCE = 0.99
TOLERATED = 2  # times its level, under which a rate's interval must end
POWER_STUDIES = 30
_CONCLUDING = ("p_fwe", "gamma_p_fwe", "p_any", "responds")
Tables = Mapping[str, pd.DataFrame]
_P_VALUE = re.compile(r"(^|_)(p|q|pval|pvalue)(_|$)")


def is_p_value(column: str) -> bool:
    return bool(_P_VALUE.search(column))


@dataclass(frozen=True)
class Check:
    """One column of p-values in one table, and the promise that it makes.

    With no `family`, each row is a test. A corrected column promises that a whole family rejects nothing:
    `family` then names the columns that tell families apart, and is empty if the table is one. `planted` is a
    query for the rows at which the effect is planted. Only a check of options that are not the defaults may go
    without being `counted`. `variant` says which options made the table, where a scenario makes it in several ways.
    A column of truth values rejects where it is true. A row with a ``caveat`` is no rejection, unless `with_caveats`.
    """

    table: str
    column: str = "p"
    family: tuple[str, ...] | None = None
    planted: str | None = None
    variant: str = ""
    counted: bool = True
    level: float = 0.05
    n_families: int | None = None  # where a family that has nothing to show has no rows
    with_caveats: bool = False

    @property
    def concludes(self) -> bool:
        """Whether users conclude from it, so that studies are added until it holds."""
        return self.counted and (self.table == "findings" or self.column in _CONCLUDING)

    @property
    def key(self) -> str:
        return named(self.table, self.variant)

    def rejections(self, tables: Tables, planted: bool) -> tuple[int, int]:
        """How many of one study's tests reject, and how many there are."""
        table = tables[self.key].dropna(subset=self.column)
        if planted and self.planted:
            table = table.query(self.planted)
        values = table[self.column]
        rejected = values if values.dtype == bool else values <= self.level
        if "caveat" in table and not self.with_caveats:
            rejected = rejected & (table["caveat"].fillna("") == "")
        if self.family is None:
            return int(rejected.sum()), len(rejected)
        if planted or not self.family:
            return int(rejected.any()), 1
        families = rejected.groupby([table[name] for name in self.family]).any()
        return int(families.sum()), self.n_families or len(families)


def named(table: str, variant: str) -> str:
    return f"{table}, {variant}" if variant else table


@dataclass(frozen=True)
class Scenario:
    """`study(rng, planted)` makes the tables of one study, with or without an effect, and draws only from `rng`.

    It has `null_studies` at first, and more while a check that concludes is inconclusive.
    """

    title: str
    study: Callable[[np.random.Generator, bool], Tables]
    checks: Sequence[Check]
    null_studies: int
    planted_studies: int = POWER_STUDIES


@dataclass(frozen=True)
class Rate:
    share: float
    low: float
    high: float

    @classmethod
    def of(cls, counts: np.ndarray) -> "Rate":
        """From each study's rejections and tests, as (study, 2).

        A study's tests are dependent, so the interval is Clopper and Pearson's for the number of independent
        tests that would vary as little as the studies do (Korn and Graubard's method). Where each study has one
        test, or all reject alike, that is the number of studies.
        """
        rejected, tests = counts[counts[:, 1] > 0].T
        if not len(tests):
            return cls(np.nan, np.nan, np.nan)
        share, n, tail = rejected.sum() / tests.sum(), len(tests), (1 - CONFIDENCE) / 2
        spread = ((rejected - share * tests) ** 2).sum() / tests.sum() ** 2
        if spread > 0:
            alike = min(share * (1 - share) / spread * (n - 1) / n, tests.sum())
            n = max(n, alike * (stats.norm.ppf(tail) / stats.t.ppf(tail, n - 1)) ** 2)
        k = share * n
        low = stats.beta.ppf(tail, k, n - k + 1) if share > 0 else 0.0
        high = stats.beta.isf(tail, k + 1, n - k) if share < 1 else 1.0
        return cls(share, low, high)


@dataclass(frozen=True)
class Measured:
    check: Check
    false_positives: Rate
    power: float
    null_studies: int

    @property
    def exceeds(self) -> bool:
        return self.false_positives.low > self.check.level

    @property
    def holds(self) -> bool:
        return not self.exceeds and self.false_positives.high < TOLERATED * self.check.level

    @property
    def is_open(self) -> bool:
        return self.check.concludes and not (self.holds or self.exceeds)

    @property
    def is_fault(self) -> bool:
        """A test that never ran has shown nothing."""
        return self.check.counted and (self.exceeds or np.isnan(self.false_positives.share))

    @property
    def verdict(self) -> str:
        if not self.check.counted:
            return "too high; no default" if self.exceeds else "no default"
        if self.is_fault:
            return "**fault**"
        return "holds" if self.holds else "inconclusive"
