"""The demo's study of networks reports its planted effects and nothing else, whatever the seed."""

import math

from benchmarks.calibration.resting import samples, with_samples
from benchmarks.calibration.running import Runner, Verdict, markdown_table
from ecogscale import networks
from ecogscale.demo.study import COUPLED, memory_group, options_of
from ecogscale.networks.wording import as_planted
from ecogscale.store.cohort import Cohort, sessions_of

SIGNAL = "the demo's simulated patients"
_SEEDS = range(5)


def _found(seed: int) -> tuple[int, int, int]:
    cohort = Cohort([with_samples(session, samples(session)) for session in sessions_of(memory_group(seed))])
    result, power = (
        contrast(cohort, **options_of("networks")).compute()
        for contrast in (networks.contrast, networks.power_contrast)
    )
    found = networks.findings(result, power).query("significant")
    planted = as_planted(found, COUPLED, "theta")
    edges, hubs = (found[planted & (found["kind"] == kind)] for kind in ("edge", "hub"))
    return len(edges), hubs["region"].nunique(), int((~planted).sum())


def verdict(runner: Runner) -> Verdict:
    edges, hubs = math.comb(len(COUPLED), 2), len(COUPLED)
    rows = dict(zip(_SEEDS, runner.map(_found, _SEEDS), strict=True))
    heading = ["seed", f"planted edges found, of {edges}", f"planted hubs found, of {hubs}", "other findings"]
    return Verdict(
        markdown_table(heading, [(seed, *row) for seed, row in rows.items()]),
        [f"The demo with seed {seed}" for seed, row in rows.items() if row != (edges, hubs, 0)],
    )
