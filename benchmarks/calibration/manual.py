"""The sections of docs/calibration.md, each of which lies between two comments that name it."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from benchmarks.calibration.checks import Measured

PAGE = Path(__file__).parents[2] / "docs" / "calibration.md"


def with_section(page: str, name: str, markdown: str) -> str:
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    if begin not in page or end not in page:
        raise ValueError(f"{PAGE.name} has no place for {name}. Add the lines {begin} and {end} to it.")
    return f"{page.partition(begin)[0]}{begin}\n{markdown}\n{end}{page.partition(end)[2]}"


def summary(rows: Sequence[Measured]) -> str:
    verdicts = Counter(row.verdict for row in rows if row.check.counted)
    others = [row for row in rows if not row.check.counted]
    return (
        f"Of {verdicts.total()} rates with the default options or a remedy, {verdicts['holds']} hold, "
        f"{verdicts['inconclusive']} are inconclusive and {verdicts['**fault**']} are too high. Of {len(others)} for "
        f"other options, such as a paper's own method, {sum(row.exceeds for row in others)} are too high."
    )
