"""The main tests of networks against a null that is drawn from a few shuffles of each patient."""

import numpy as np

from benchmarks.calibration.checks import Check, Scenario, Tables
from benchmarks.calibration.networks import confounds, task
from benchmarks.calibration.networks.task import AT_EDGES, AT_REGIONS
from ecogscale import networks
from ecogscale.tables import to_table

_PATIENTS, _STUDIES = 4, 100


def _study(rng: np.random.Generator, planted: bool) -> Tables:
    sessions = [task.with_words(rng, session) for session in task.patients(rng, _PATIENTS)]
    sessions = [task.with_effect(rng, session) if planted else session for session in sessions]
    result, power = task.contrasts(sessions, **task.SMALL | task.TWO_STAGES, decimate=True)
    return task.finding_tables(networks.findings(result, power)) | {
        "contrast.zarr": to_table(result[["p"]]),
        "power.zarr": to_table(power[["p"]]),
    }


_CHECKS = [
    *task.FINDINGS,
    Check("contrast.zarr", planted=f"freq < 8 and {AT_EDGES}"),
    Check("power.zarr", planted=f"freq > 60 and {AT_REGIONS} and {task.IN_BURST}"),
]

SCENARIOS = [
    Scenario("A null in two stages", _study, _CHECKS, _STUDIES),
    confounds.scenario(
        "In two stages: an evoked wave is half as large again", confounds.evoked, **task.TWO_STAGES
    ),
    confounds.scenario(
        "In two stages: one of six patients has an effect", confounds.one_patient, **task.TWO_STAGES
    ),
]
