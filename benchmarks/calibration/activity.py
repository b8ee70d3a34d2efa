"""Power in bands and the test of single trials, with events laid over resting signal."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import xarray as xr

import ecogscale as es
from benchmarks.calibration import resting
from benchmarks.calibration.checks import Check, Scenario, Tables, named
from ecogscale.activity.analysis import analysis
from ecogscale.activity.outputs import tables
from ecogscale.simulate.field import VOLTS
from ecogscale.store.session import Session

_PATIENTS, _CHANNELS, _BLOCK = 6, 8, 12
_GAMMA, _DURING = (50, 78), (0.2, 0.6)
_BANDS = {"theta": (4, 8), "beta": (13, 30), "gamma": _GAMMA}
OPTIONS = {"bands": _BANDS, "window": 0.2, "tmax": 0.8, "n_permutations": 199}
_IN_A = "region == 'a'"
_PLANTED = f"{_IN_A} and band == 'gamma' and 0.2 < time < 0.6"
_OFFSET = 20e-3  # volts


def _events(rng: np.random.Generator, onsets: np.ndarray) -> pd.DataFrame:
    speed, order = rng.lognormal(0, 0.5, len(onsets)), np.arange(len(onsets))
    return pd.DataFrame({"onset": onsets, "trial_type": "cue", "speed": speed}).assign(
        fast=speed > np.quantile(speed, 0.7),
        slowing=speed + onsets / 20,
        blocked=(order // _BLOCK + rng.integers(2)) % 2 == 0,
    )


def task_patient(rng: np.random.Generator, session: Session, planted: bool, offset: float) -> Session:
    """Gamma is planted in one of a region's two channels after every event, and more of it in fast trials."""
    events = _events(rng, resting.onsets(rng, session, 1.5))
    if planted:
        onsets = events["onset"].to_numpy()
        bursts = resting.during(session, onsets, _DURING) + 2 * resting.during(
            session, onsets[events["fast"]], _DURING
        )
        session = resting.adding(session, 0.05 * bursts * resting.rhythm(rng, session, _GAMMA), [0])
    session = resting.adding(session, np.array(offset / VOLTS))
    return resting.with_events(
        replace(session, channels=session.channels.assign(region=list("aabbccdd"))), events
    )


def _with_artefacts(rng: np.random.Generator, session: Session) -> Session:
    """Each channel has up to eight large steps. They fall at any time, as after events they would be an effect."""
    for row in range(_CHANNELS):
        times = np.sort(rng.uniform(0, resting.SECONDS, rng.integers(1, 9)))
        session = resting.adding(session, 30 * resting.during(session, times, _DURING), [row])
    return session


def _command(question: dict, offset: float, rng: np.random.Generator, planted: bool) -> Tables:
    patients = [
        task_patient(rng, own, planted, offset) for own in resting.patients(rng, _PATIENTS, _CHANNELS)
    ]
    if "reject_sd" in question:
        patients = [_with_artefacts(rng, own) for own in patients]
    options = analysis.options(**OPTIONS | question, seed=int(rng.integers(1 << 31)))
    return tables(analysis.run(es.Cohort(patients), options))


@cache
def _power(index: int) -> xr.DataArray:
    """Decibels in all of one patient's trials. Studies share them, and lay their own labels over them."""
    session = resting.recordings()[index]
    session = resting.with_events(
        session, pd.DataFrame({"onset": np.arange(1.5, 58.5, 0.8), "trial_type": "cue"})
    )
    trials = es.features.epochs(es.Cohort([session]), session.patient, tmin=-0.6, tmax=0.7)
    power = es.features.power(trials, [20, 55, 70], tmin=-0.3, tmax=0.39, decim=2).compute()
    return 10 * np.log10(power.coarsen(time=5).mean())


def power_values(rng: np.random.Generator, patients: int, regions: str) -> dict[str, xr.DataArray]:
    enough = [i for i, session in enumerate(resting.recordings()) if len(session.channels) >= len(regions)]
    values = {}
    for index in rng.choice(enough, patients, replace=False):
        power = _power(index)
        first = rng.integers(power.sizes["channel"] - len(regions) + 1)
        events = _events(rng, power["onset"].values).drop(columns=["onset", "trial_type"])
        values[str(index)] = power.isel(channel=slice(first, first + len(regions))).assign_coords(
            {name: ("trial", column.to_numpy()) for name, column in events.items()}
            | {"region": ("channel", list(regions))}
        )
    return values


def _tested(values: dict, predictor: str | None, rng: np.random.Generator, **options: object) -> pd.DataFrame:
    result = es.stats.trial_test(
        values, predictor, n_permutations=199, seed=int(rng.integers(1 << 31)), **options
    )
    smallest = result[["p_fwe", "p_any"]].min([dim for dim in result.dims if dim != "region"])
    return smallest.to_dataframe().reset_index().assign(caveat=" ".join(result.attrs["caveats"]))


def with_effect(values: xr.DataArray, trials: np.ndarray, sizes: np.ndarray) -> xr.DataArray:
    """To the first channels, in their own deviations, at one frequency for 200 ms."""
    data = values.values.copy()
    cells = data[:, : len(sizes), 1, -6:-2]
    cells += np.multiply.outer(trials, sizes)[..., None] * cells.std(axis=0)
    return values.copy(data=data)


_SPARSE = {
    "1.5 SD in a quarter of the channels": [1.5],
    "10 SD in a quarter": [10],
    "1.5 SD of mixed sign": [1.5, -1.5, 1.5, -1.5],
    "0.5 SD in a quarter": [0.5],
}


def _sparse(rng: np.random.Generator, planted: bool) -> Tables:
    values = power_values(rng, 10, "aaaabbbb")
    if not planted:
        return dict.fromkeys([named("trial_test", name) for name in _SPARSE], _tested(values, "fast", rng))
    return {
        named("trial_test", name): _tested(
            {p: with_effect(own, own["fast"].values, np.array(sizes)) for p, own in values.items()},
            "fast",
            rng,
        )
        for name, sizes in _SPARSE.items()
    }


def _against_zero(rng: np.random.Generator, planted: bool) -> Tables:
    """Which trials are used, and so which deviate, differs between studies."""
    values = {}
    for label, own in power_values(rng, _PATIENTS, "aaaabbbb").items():
        later = own.isel(trial=rng.permutation(own.sizes["trial"])[:40], time=slice(6, None))
        baseline = own.isel(trial=rng.permutation(own.sizes["trial"])[:40], time=slice(0, 6)).values.mean(
            axis=-1
        )
        values[label] = with_effect(later - baseline[..., None], np.full(40, planted), np.array([0.7]))
    return {"trial_test": _tested(values, None, rng)}


def _confounded(predictor: str, variants: dict, rng: np.random.Generator, planted: bool) -> Tables:
    values = power_values(rng, _PATIENTS, "aaaabbbb")
    for label, own in values.items():
        if predictor == "slowing":
            own = own + 6 * own["onset"] / resting.SECONDS
        trials = own["speed" if predictor == "slowing" else predictor].values
        values[label] = with_effect(own, planted * trials, np.array([1.5, 1.5]))
    return {
        named("trial_test", name): _tested(values, predictor, rng, **own) for name, own in variants.items()
    }


def _blocked_channels(rng: np.random.Generator, planted: bool) -> Tables:
    """Of one patient, as `activity --no-subtract-baseline` tests them."""
    [(label, own)] = power_values(rng, 1, "abcdefgh").items()
    values = {label: with_effect(own, planted * own["blocked"].values, np.array([1.5]))}
    test = partial(_tested, values, "blocked", rng, min_patients=1, correction="cluster")
    return {"trial_test": test(), named("trial_test", "single trials shuffled"): test(shuffle_blocks=False)}


def _differing(rng: np.random.Generator, planted: bool) -> Tables:
    """Each patient has a large effect of their own, of either sign."""
    values = power_values(rng, _PATIENTS, "aabb")
    for label, own in values.items():
        values[label] = with_effect(own, own["fast"].values, np.full(2, rng.normal() + 3 * planted))
    return {
        named("trial_test", kind): _tested(values, "fast", rng, correction=kind)
        for kind in ("max", "cluster")
    }


_TABLES = [
    Check("regions", planted=_PLANTED),
    Check("regions", "p_fwe", family=(), planted=_PLANTED),
    Check("prevalence", "p_any", family=(), planted=_IN_A),
    Check("channels", planted=_PLANTED),
    Check("channels", "p_fwe", family=("patient",), planted=_PLANTED),
]
_QUESTIONS = {
    "`activity` against the baseline": ({}, 0),
    "The same for gamma alone, with an offset of 20 mV": ({"bands": {"gamma": _GAMMA}}, _OFFSET),
    "`activity` against a label that 30 % of trials have": ({"predictor": "fast"}, 0),
    "The same with `reject_sd=5`, and artefacts in each channel": ({"predictor": "fast", "reject_sd": 5}, 0),
    "Against the baseline, with those": ({"reject_sd": 5}, 0),
}


def _both(*variants: str) -> list[Check]:
    return [
        Check("trial_test", name, (), _IN_A, variant) for variant in variants for name in ("p_fwe", "p_any")
    ]


_REMEDY = {"": {}, "onset as a covariate": {"covariates": ["onset"]}}
_LONE = partial(Check, "trial_test", "p_fwe", (), _IN_A)
SCENARIOS = [
    *(Scenario(title, partial(_command, *question), _TABLES, 200) for title, question in _QUESTIONS.items()),
    Scenario("Ten patients, and effects in few channels or of mixed sign", _sparse, _both(*_SPARSE), 300, 60),
    Scenario(
        "Decibels against zero, with 0.7 SD in a quarter of the channels", _against_zero, _both(""), 300
    ),
    Scenario(
        "Power and the predictor both drift", partial(_confounded, "slowing", _REMEDY), _both(*_REMEDY), 200
    ),
    Scenario("Labels come in blocks of 12", partial(_confounded, "blocked", {"": {}}), _both(""), 300),
    Scenario(
        "The same, for one patient's channels",
        _blocked_channels,
        [_LONE(), _LONE("single trials shuffled", counted=False)],
        500,
    ),
    Scenario("Patients' effects average zero", _differing, [_LONE(kind) for kind in ("max", "cluster")], 300),
]
# The stored result holds the very values of the tables.
SAME_AS_TABLES = {
    *(("result.zarr", f"{prefix}{name}") for prefix in ("", "channel_") for name in ("p", "p_fwe")),
    *((table, "p_any") for table in ("result.zarr", "regions")),
}
