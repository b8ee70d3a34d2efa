"""The family-wise tests of the group's source maps, with events laid over resting signal."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.calibration import resting
from benchmarks.calibration.checks import Check, Scenario, Tables
from ecogscale import sources
from ecogscale.errors import InputError
from ecogscale.sources.peaks import group_peaks
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session
from ecogscale.tables import to_table

_CHANNELS = 12
_OPTIONS = {"tmax": 0.25, "resolution": 0.005, "gamma_freqs": [60, 80], "n_permutations": 99, "min_trials": 4}
_PATTERN = {4: 1.0, 5: -0.6, 6: 0.3}  # of the planted source, at these channels
_PAPERS = "the paper's threshold"


@cache
def _anatomy() -> sources.Anatomy:
    anatomy = sources.Anatomy.template(vertices=162)
    anatomy.head.solve()
    return anatomy


def _responding(rng: np.random.Generator, session: Session, onsets: np.ndarray) -> Session:
    course = 2 * resting.during(session, onsets, (0.04, 0.16))
    course += 0.3 * resting.during(session, onsets, (0.05, 0.25)) * resting.rhythm(rng, session, (50, 90))
    for row, size in _PATTERN.items():
        session = resting.adding(session, size * course, [row])
    return session


def _patient(rng: np.random.Generator, session: Session, planted: bool, contrasted: bool) -> Session:
    """The channels are taken for contacts, under a reference that is another of the patient's signals."""
    onsets = resting.onsets(rng, session, 0.9)
    is_first = rng.random(len(onsets)) < (0.3 if contrasted else 1)
    if contrasted:
        session = _responding(rng, session, onsets)
    if planted:
        session = _responding(rng, session, onsets[is_first])
    values = resting.samples(session)
    session = replace(
        resting.with_samples(session, values - np.roll(values[0], 999)), reference="referential"
    )
    events = pd.DataFrame({"onset": onsets, "trial_type": np.where(is_first, "first", "second")})
    return resting.with_events(session, events)


def _study(patients: int, contrasted: bool, rng: np.random.Generator, planted: bool) -> Tables:
    cohort = Cohort(
        [_patient(rng, own, planted, contrasted) for own in resting.patients(rng, patients, _CHANNELS)]
    )
    against, seed = ["second"] if contrasted else [], int(rng.integers(1 << 31))
    try:
        result = sources.analyse(
            cohort, trial_type="first", against=against, anatomy=_anatomy(), seed=seed, **_OPTIONS
        )
    except InputError as error:
        if "Too few trials" not in str(error):
            raise
        return _study(
            patients, contrasted, rng, planted
        )  # A study that is refused has no p, so it is drawn again.
    smallest = {name: [float(result[name].min())] for name in _COLUMNS}
    # A threshold that anything passes counts as a p of zero.
    passed = {f"{kind}p": [1.0 - result[f"{kind}above_threshold"].any().item()] for kind in ("", "gamma_")}
    return {
        "maps.zarr": pd.DataFrame(smallest),
        f"maps.zarr, {_PAPERS}": pd.DataFrame(passed),
        "peaks": group_peaks(result),
        "region_courses": to_table(sources.region_courses(result)),
    }


_COLUMNS = ("p_fwe", "gamma_p_fwe", "p", "gamma_p")
_CHECKS = [Check("maps.zarr", column, family=()) for column in _COLUMNS]
# The peaks of the evoked map and those of gamma are two families, as the maps are.
_TABLES = [
    Check("peaks", "p_fwe", family=("map",), n_families=2),
    *(Check("region_courses", column, family=()) for column in _COLUMNS[:2]),
]
_THRESHOLDS = [Check("maps.zarr", column, (), variant=_PAPERS, counted=False) for column in _COLUMNS[2:]]
SCENARIOS = [
    Scenario("Two patients", partial(_study, 2, False), _CHECKS + _TABLES + _THRESHOLDS, 200),
    Scenario(
        "One patient, and two unequal conditions that both respond",
        partial(_study, 1, True),
        _CHECKS[:2] + _TABLES,
        200,
    ),
]
