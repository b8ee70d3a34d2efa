"""One page that shows a cohort and its results, and works offline."""

from ecogscale.report.page import write_report

__all__ = ["write_report"]
