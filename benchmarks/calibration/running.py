"""Run a part's studies, and lay out what they show."""

import logging
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import dask
import numpy as np

from benchmarks.calibration.checks import Measured, Rate, Scenario
from ecogscale.errors import EcogscaleWarning
from ecogscale.stats.seeds import generator
from ecogscale.tasks import serial

_FURTHER_STUDIES = 100
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Verdict:
    """All of a part's tables, what in them is at fault, and the one table that the manual shows."""

    markdown: str
    faults: list[str]
    digest: str
    rows: Sequence[Measured] = ()


def _alone(function: Callable, argument: object) -> object:
    """Studies run side by side, so each takes one thread. They provoke warnings on purpose."""
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", EcogscaleWarning)
        return serial(function, argument)


def _study(scenario: Scenario, seed: int, planted: bool, number: int) -> list[tuple[int, int]]:
    tables = scenario.study(generator(seed, scenario.title, str(planted), number), planted)
    return [check.rejections(tables, planted) for check in scenario.checks]


@dataclass(frozen=True)
class Runner:
    """`scale` multiplies every number of studies. The results do not depend on `mapper`."""

    mapper: Callable = map
    scale: float = 1.0
    seed: int = 0
    most_studies: int = 1500

    def map(self, function: Callable, arguments: Iterable) -> list:
        return list(self.mapper(partial(_alone, function), arguments))

    def scaled(self, studies: int) -> int:
        return int(np.ceil(self.scale * studies))

    def _counts(self, scenario: Scenario, planted: bool, numbers: range) -> np.ndarray:
        counts = self.map(partial(_study, scenario, self.seed, planted), numbers)
        return np.reshape(counts, (-1, len(scenario.checks), 2))

    def measure(self, scenario: Scenario) -> list[Measured]:
        planted = self._counts(scenario, True, range(self.scaled(scenario.planted_studies)))
        null = self._counts(scenario, False, range(self.scaled(scenario.null_studies)))
        while True:
            rows = [
                Measured(check, Rate.of(null[:, i]), Rate.of(planted[:, i]).share, len(null))
                for i, check in enumerate(scenario.checks)
            ]
            if len(null) >= self.scaled(self.most_studies) or not any(
                r.is_open and not r.is_fault for r in rows
            ):
                return rows
            further = range(len(null), len(null) + self.scaled(_FURTHER_STUDIES))
            null = np.concatenate([null, self._counts(scenario, False, further)])

    def verdict(self, scenarios: Sequence[Scenario]) -> Verdict:
        sections, faults, digest, measured = [], [], [], []
        for scenario in scenarios:
            rows = self.measure(scenario)
            faults += [
                f"{scenario.title}: {row.check.key}, {row.check.column}"
                for row in rows
                if row.is_fault or (row.is_open and self.scale >= 1)
            ]
            null, planted = rows[0].null_studies, self.scaled(scenario.planted_studies)
            heading = ["table", "column", "one test is", "false, %", "99 % interval", "power, %", "verdict"]
            sections += [
                f"**{scenario.title}** ({null} studies without an effect, {planted} with one)",
                markdown_table(heading, map(_cells, rows)),
            ]
            _log.info("%s\n%s", *sections[-2:])
            measured += rows
            if concluding := [row for row in rows if row.check.concludes]:
                digest.append([scenario.title, null, *_at_worst(concluding)])
        heading = ["scenario", "studies", "false, %", "at most, %", "power, %"]
        return Verdict(
            "\n\n".join(sections), faults, markdown_table(heading, digest) if digest else "", measured
        )


def markdown_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (heading, ["---"] * len(heading), *rows))


def _percent(share: float, digits: int = 1) -> str:
    return "none" if np.isnan(share) else f"{100 * share:.{digits}f}"


def _at_worst(rows: Sequence[Measured]) -> list[str]:
    powers = sorted({round(100 * row.power) for row in rows if not np.isnan(row.power)})
    return [
        _percent(max(row.false_positives.share for row in rows)),
        _percent(max(row.false_positives.high for row in rows)),
        "–".join(map(str, dict.fromkeys(powers[:1] + powers[-1:]))) or "none",
    ]


def _cells(row: Measured) -> list[str]:
    check, rate = row.check, row.false_positives
    unit = "a row" if check.family is None else f"a {' and '.join(check.family) or 'study'}"
    interval = f"{_percent(rate.low)} to {_percent(rate.high)}"
    return [
        check.key,
        f"`{check.column}`",
        unit,
        _percent(rate.share),
        interval,
        _percent(row.power, 0),
        row.verdict,
    ]
