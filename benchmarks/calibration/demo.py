"""The demo's study of networks reports its planted effects and nothing else, whatever the seed."""

import math

from benchmarks.calibration.networks.task import contrasts
from benchmarks.calibration.resting import samples, with_samples
from benchmarks.calibration.running import Runner, Verdict, markdown_table
from ecogscale import networks
from ecogscale.demo.study import COUPLED, memory_group, options_of
from ecogscale.networks.wording import as_planted
from ecogscale.store.cohort import sessions_of

SIGNAL = "the demo's simulated patients"
_SEEDS = range(5)


def _found(seed: int) -> tuple[int, int, int, int]:
    sessions = [with_samples(session, samples(session)) for session in sessions_of(memory_group(seed))]
    found = networks.findings(*contrasts(sessions, **options_of("networks"))).query("significant")
    planted, is_clean = as_planted(found, COUPLED, "theta"), found["caveat"] == ""
    edges, hubs = (found[planted & is_clean & (found["kind"] == kind)] for kind in ("edge", "hub"))
    return len(edges), hubs["region"].nunique(), int((~planted & is_clean).sum()), int((~is_clean).sum())


def verdict(runner: Runner) -> Verdict:
    edges, hubs = math.comb(len(COUPLED), 2), len(COUPLED)
    rows = dict(zip(_SEEDS, runner.map(_found, _SEEDS), strict=True))
    heading = [
        "seed",
        f"planted edges, of {edges}",
        f"planted hubs, of {hubs}",
        "other findings",
        "findings with a caveat",
    ]
    faults = [f"The demo with seed {seed}" for seed, row in rows.items() if row[:3] != (edges, hubs, 0)]
    return Verdict(markdown_table(heading, [(seed, *row) for seed, row in rows.items()]), faults, digest="")
