"""The registry. A part is a module with ``SCENARIOS``, or else with its own ``verdict(runner)``."""

from benchmarks.calibration import (
    activity,
    demo,
    designs,
    evoked_network,
    patients,
    sources,
    stimulation,
    stimulation_confounds,
    supereeg,
)
from benchmarks.calibration.networks import confounds, reported, two_stages
from benchmarks.calibration.running import Runner, Verdict

# A part's name begins with that of its analysis, and marks its section of docs/calibration.md.
PARTS = {
    "networks": reported,
    "networks-confounds": confounds,
    "networks-two-stages": two_stages,
    "networks-demo": demo,
    "sources": sources,
    "stimulation-confounds": stimulation_confounds,
    "supereeg": supereeg,
    "stimulation": stimulation,
    "activity": activity,
    "activity-designs": designs,
    "rest": patients,
    "evoked-network": evoked_network,
}


def verdict_of(name: str, runner: Runner) -> Verdict:
    part = PARTS[name]
    return part.verdict(runner) if hasattr(part, "verdict") else runner.verdict(part.SCENARIOS)


def covered(analysis: str) -> set[tuple[str, str]]:
    """The tables and columns of an analysis whose rates count, or whose names say that they are the dissertation's."""
    parts = [part for name, part in PARTS.items() if f"{name}-".startswith(f"{analysis}-")]
    checks = [
        check for part in parts for scenario in getattr(part, "SCENARIOS", ()) for check in scenario.checks
    ]
    counted = {(c.table, c.column) for c in checks if c.counted or c.column.startswith("dissertation_")}
    return counted.union(*(getattr(part, "SAME_AS_TABLES", ()) for part in parts))
