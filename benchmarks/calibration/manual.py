"""Each part's section of docs/calibration.md, which lies between two comments that name it."""

from collections import Counter
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "calibration.md"


def with_section(page: str, name: str, markdown: str) -> str:
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    if begin not in page or end not in page:
        raise ValueError(f"{PAGE.name} has no place for {name}. Add the lines {begin} and {end} to it.")
    return f"{page.partition(begin)[0]}{begin}\n{markdown}\n{end}{page.partition(end)[2]}"


def with_summary(page: str) -> str:
    """Count the verdicts of every part."""
    rows = [line.strip("| ").split(" | ") for line in page.splitlines() if line.startswith("| ")]
    verdicts = Counter(row[-1] for row in rows)
    others = verdicts["no default"] + verdicts["too high; no default"]
    text = (
        f"Of the rates that count, {verdicts['holds']} hold, {verdicts['inconclusive']} are inconclusive and "
        f"{verdicts['**fault**']} are too high. Another {others} are of options that are not the defaults, and "
        f"{verdicts['too high; no default']} of those are too high."
    )
    return with_section(page, "summary", text)
