"""A small memory task over resting signal, with the effect that is planted in it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.calibration import resting
from benchmarks.calibration.checks import Check, named
from ecogscale.framework.running import Run
from ecogscale.networks.analysis import analysis
from ecogscale.networks.context import POWER, SYNCHRONY
from ecogscale.networks.nulls.ensemble import without_null
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session

# Real implants share few regions, so each patient's channels are dealt to these, and all sample every edge.
REGIONS = [f"{side} {letter}" for side in ("left", "right") for letter in "abcd"]
COUPLED = REGIONS[:3]
TRIAL, LIST_LENGTH, RECALL_RATE = (0.0, 0.8), 6, 0.35
OPTIONS = {
    "freqs": (5.0, 7.0, 65.0, 80.0),
    "tmin": TRIAL[0],
    "tmax": TRIAL[1],
    "window": 0.2,
    "min_trials": 5,
    "min_patients": 2,
    "n_permutations": 499,
}
OSCILLATIONS = {"freqs": (35.0, 50.0, 70.0), "tmax": TRIAL[1], "min_trials": OPTIONS["min_trials"]}
DISSERTATION = "as in the dissertation"
THETA, GAMMA, BURST = (4.0, 8.0), (60.0, 90.0), (0.2, 0.6)
_SPACING = 1.1
_THETA_SIZE, _GAMMA_SIZE = 0.8, 0.05  # in deviations of the whole background, little of which is gamma

# Queries for the rows at which the effect is planted.
IN_THETA, IN_GAMMA = "band == 'theta'", "band == 'high_gamma'"
AT_REGIONS, AT_EDGES = f"region in {COUPLED}", f"region_a in {COUPLED} and region_b in {COUPLED}"
AS_PLANTED = f"{IN_THETA} and sign == 'synchronous' and {AT_REGIONS} and other_region in {[*COUPLED, '']}"
IN_BURST = f"{BURST[0]} < window < {BURST[1]}"


# The least that has a finding of every kind, for the scenarios that need hundreds of studies.
SMALL = OPTIONS | {"freqs": (6.0, 70.0), "n_permutations": 199}
TWO_STAGES = {"n_permutations": 999, "min_patients": 3}
_ALL_PLANTED = "every planted edge with no caveat"
FINDINGS = [
    Check("findings", "p_fwe", (), AS_PLANTED),
    Check("findings", "significant", (), variant=_ALL_PLANTED),
]


def contrasts(
    sessions: list[Session], parts: Sequence[str] = (SYNCHRONY, POWER), **options: object
) -> tuple[xr.Dataset, ...]:
    """Synchrony and power from one plan of each patient, as the command makes them."""
    run = Run.of(analysis, Cohort(sessions), analysis.options(**options), None, parts)
    return dask.compute(*map(without_null, run.results.values()), optimize_graph=False)


def finding_tables(findings: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """With one row for whether the three planted edges are all found, and no planted edge or hub has a caveat."""
    planted = findings.query(f"significant and {AS_PLANTED}")
    is_clean = (planted["kind"] == "edge").sum() == math.comb(len(COUPLED), 2) and (
        planted["caveat"] == ""
    ).all()
    return {"findings": findings, named("findings", _ALL_PLANTED): pd.DataFrame({"significant": [is_clean]})}


def patients(rng: np.random.Generator, count: int, minutes: int = 1) -> list[Session]:
    return [
        replace(session, channels=session.channels.assign(region=rng.permutation(REGIONS)))
        for session in resting.patients(rng, count, len(REGIONS), minutes)
    ]


def with_words(
    rng: np.random.Generator,
    session: Session,
    chance: Callable[[pd.DataFrame], pd.Series | float] = lambda _: RECALL_RATE,
) -> Session:
    """Words at random times, each recalled by its own `chance`, whatever the signal does."""
    onsets = resting.onsets(rng, session, _SPACING)
    lists, positions = np.divmod(np.arange(len(onsets)), LIST_LENGTH)
    words = pd.DataFrame(
        {"onset": onsets, "trial_type": "WORD", "list": lists, "serial_position": positions + 1}
    )
    return resting.with_events(session, words.assign(recalled=rng.random(len(words)) < chance(words)))


def times(session: Session, query: str = "recalled") -> np.ndarray:
    return session.events().query(query)["onset"].to_numpy()


def coupled_rows(session: Session, regions: int = len(COUPLED)) -> np.ndarray:
    return np.flatnonzero(session.channels["region"].isin(COUPLED[:regions]))


def with_effect(
    rng: np.random.Generator,
    session: Session,
    query: str = "recalled",
    trial: tuple[float, float] = TRIAL,
    size: float = 1.0,
    regions: int = len(COUPLED),
) -> Session:
    """In these trials three regions share theta throughout, and a burst of gamma in the middle."""
    chosen = times(session, query)
    theta = _THETA_SIZE * resting.rhythm(rng, session, THETA) * resting.during(session, chosen, trial)
    gamma = resting.rhythm(rng, session, GAMMA) * resting.during(session, chosen + trial[0], BURST)
    return resting.adding(session, size * (theta + _GAMMA_SIZE * gamma), coupled_rows(session, regions))
