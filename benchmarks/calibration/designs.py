"""Several levels, formulas and maps over places, on the resting signal and events of `activity`."""

from dataclasses import replace

import numpy as np
import xarray as xr

import ecogscale as es
from benchmarks.calibration import resting
from benchmarks.calibration.activity import OPTIONS, power_values, task_patient, with_effect
from benchmarks.calibration.checks import Check, Scenario, Tables
from ecogscale.activity.maps import map_of

_PATIENTS, _MAPPED, _CHANNELS = 8, 8, 8
_SOURCE = np.array([-40.0, -20, 8])
_NEAR = "(x + 40) ** 2 + (y + 20) ** 2 + (z - 8) ** 2 < 625"


def _labelled(rng: np.random.Generator) -> dict[str, xr.DataArray]:
    """The cue's levels are unequal in number, and hits are more common after one of them."""
    values = power_values(rng, _PATIENTS, "aabb")
    for label, own in values.items():
        cue = rng.choice(list("xyz"), own.sizes["trial"], p=[0.5, 0.3, 0.2])
        hit = rng.random(len(cue)) < np.where(cue == "x", 0.65, 0.45)
        values[label] = own.assign_coords(cue=("trial", cue), hit=("trial", hit))
    return values


def _tested(values: dict, predictor: str, rng: np.random.Generator) -> xr.Dataset:
    result = es.stats.trial_test(values, predictor, n_permutations=199, seed=int(rng.integers(1 << 31)))
    return result[["p_fwe", "p_any"]].min(["freq", "time"])


def _levels(rng: np.random.Generator, planted: bool) -> Tables:
    values = {
        p: with_effect(own, planted * (own["cue"].values == "y"), np.ones(2))
        for p, own in _labelled(rng).items()
    }
    return {"trial_test": es.to_table(_tested(values, "cue", rng))}


def _interaction(rng: np.random.Generator, planted: bool) -> Tables:
    """The cue has an effect in every study, so only the other terms can be false."""
    values = _labelled(rng)
    for label, own in values.items():
        is_y = own["cue"].values == "y"
        values[label] = with_effect(own, is_y * (2 + 2 * planted * (own["hit"].values - 0.5)), np.ones(2))
    return {"trial_test": es.to_table(_tested(values, "cue * hit", rng).drop_sel(term="cue"))}


def _map(rng: np.random.Generator, planted: bool) -> Tables:
    """Each patient's channels lie along a shaft that begins near the source, where the first has the effect."""
    patients = []
    for own in resting.patients(rng, _MAPPED, _CHANNELS):
        session, direction = task_patient(rng, own, planted, 0), rng.normal([2, 0, 0], 0.4)
        xyz = (
            _SOURCE
            + rng.uniform(-4, 4, 3)
            + 10 * np.outer(range(_CHANNELS), direction / np.linalg.norm(direction))
        )
        patients.append(
            replace(session, channels=session.channels.assign(x=xyz[:, 0], y=xyz[:, 1], z=xyz[:, 2]))
        )
    options = OPTIONS | {"bands": {"gamma": OPTIONS["bands"]["gamma"]}, "seed": int(rng.integers(1 << 31))}
    result = es.activity.analyse(es.Cohort(patients), predictor="fast", grid=12, **options)
    return {"map": es.to_table(map_of(result)[["p", "p_fwe", "p_any"]])}


def _both(table: str, planted: str) -> list[Check]:
    return [Check(table, name, (), planted) for name in ("p_fwe", "p_any")]


SCENARIOS = [
    Scenario("Three unequal levels, with 1 SD in one", _levels, _both("trial_test", "region == 'a'"), 300),
    Scenario(
        "The other terms of `cue * hit`, beside a true effect of the cue",
        _interaction,
        _both("trial_test", "region == 'a' and term == 'cue:hit'"),
        300,
    ),
    Scenario(
        "`activity --grid`",
        _map,
        [Check("map", planted=f"{_NEAR} and 0.2 < time < 0.6"), *_both("map", _NEAR)],
        200,
    ),
]
SAME_AS_TABLES = {("result.zarr", f"map_{name}") for name in ("p", "p_fwe", "p_any")}
