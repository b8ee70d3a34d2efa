"""Each channel's response to trains that do nothing, where there is mains or the amplifier saturates."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

import ecogscale as es
from benchmarks.calibration import resting
from benchmarks.calibration.checks import Check, Scenario, Tables, named
from ecogscale.preprocess.cleaning import filter_session
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.preprocess.trains import blank_trains
from ecogscale.store.session import Session, channel_table

_CHANNELS, _TRAIN, _SPACING, _UPSAMPLING = 16, 0.5, 2.6, 2
_BANDS = {"theta": (5, 8), "alpha_beta": (10, 25), "gamma": (30, 50), "high": (50, 95)}
_MAINS, _RAIL, _GAIN = 100e-6, 3e-3, 0.5  # volts, volts, and the planted rise in amplitude
_PREPROCESSED, _INGESTED, _NOTCHED, _UNFITTED = "preprocessed", "as ingested", "notched", "no remedy"


def _patient(rng: np.random.Generator, planted: bool) -> tuple[Session, Session, np.ndarray]:
    """A minute of rest and one of trains, fast enough to be resampled by default, and each train's end."""
    [whole] = resting.patients(rng, 1, _CHANNELS, minutes=2)
    channels = whole.channels[["x", "y", "z", "good", "reason", "type"]].assign(
        name=[f"A{i + 1}" for i in range(_CHANNELS)]
    )
    whole = replace(
        whole,
        channels=channel_table(channels),
        sfreq=_UPSAMPLING * whole.sfreq,
        reference="referential",
        line_freq=float(rng.choice([50, 60])),
    )
    halves = np.split(signal.resample_poly(resting.samples(whole), _UPSAMPLING, 1, axis=1), 2, axis=1)
    rest, stimulated = (resting.with_samples(whole, half) for half in halves)
    onsets = resting.onsets(rng, stimulated, _SPACING)
    events = pd.DataFrame({"onset": onsets, "duration": _TRAIN, "trial_type": "stim", "site": "A1-A2"})
    gain = 1 + planted * _GAIN * resting.during(stimulated, onsets + _TRAIN, (0, 1))
    stimulated = resting.with_events(resting.with_samples(stimulated, halves[1] * gain), events)
    return rest, replace(stimulated, session="2", task="stimulation"), onsets + _TRAIN


def _channels(sessions: list[Session], *, preprocess: bool, fit_mains: bool = True) -> pd.DataFrame:
    """The p of each channel's paired t in each band, whether or not the channel shows an artefact."""
    with tempfile.TemporaryDirectory() as folder:
        cohort = es.Cohort(sessions)
        if preprocess:
            es.preprocess.clean(cohort, Path(folder, "clean"))
            cohort = es.Cohort.open(Path(folder, "clean"))
        try:
            result = es.stimulation.analyse(
                cohort, bands=_BANDS, envelope=False, n_permutations=2, fit_mains=fit_mains
            )
        except es.EcogscaleError:  # Too few channels passed the screens for spikes and artefacts.
            return pd.DataFrame({"p": []}, dtype=float)
    df = result["n_trials"].item() - result["channel_saturated"].values - 1
    return pd.DataFrame({"p": 2 * stats.t.sf(np.abs(result["channel_t"].values), df[:, None]).ravel()})


def _routes(sessions: list[Session]) -> dict[str, pd.DataFrame]:
    return {
        named("channels", route): _channels(sessions, preprocess=route == _PREPROCESSED)
        for route in (_PREPROCESSED, _INGESTED)
    }


def _with_mains(rng: np.random.Generator, planted: bool) -> Tables:
    *sessions, _ = _patient(rng, planted)
    seconds = np.arange(sessions[0].signal.shape[1]) / sessions[0].sfreq
    turns = (sessions[0].line_freq + rng.uniform(-0.1, 0.1)) * seconds + rng.random((_CHANNELS, 1))
    mains = sum(_MAINS / k * np.sin(2 * np.pi * k * turns) for k in (1, 2, 3))
    rest, stimulated = (resting.with_samples(s, resting.samples(s) + mains) for s in sessions)
    notched = filter_session(blank_trains(stimulated), PreprocessOptions())
    return _routes([rest, stimulated]) | {
        named("channels", _NOTCHED): _channels([rest, notched], preprocess=False),
        named("channels", _UNFITTED): _channels([rest, notched], preprocess=False, fit_mains=False),
    }


def _with_saturation(rng: np.random.Generator, planted: bool) -> Tables:
    rest, stimulated, ends = _patient(rng, planted)
    values = resting.samples(stimulated)
    for row, train in np.argwhere(rng.random((_CHANNELS, len(ends))) < 0.3):
        start, stop = np.rint((ends[train] + np.array([0, rng.uniform(0.1, 0.5)])) * rest.sfreq).astype(int)
        values[row, start:stop] = _RAIL
    return _routes([rest, resting.with_samples(stimulated, values)])


_CHECKS = [Check("channels", variant=route) for route in (_PREPROCESSED, _INGESTED)]
_OLD = [Check("channels", variant=route, counted=False) for route in (_NOTCHED, _UNFITTED)]
SCENARIOS = [
    Scenario("100 µV of mains, with harmonics, up to 0.1 Hz off", _with_mains, _CHECKS + _OLD, 40),
    Scenario("The amplifier saturates after three trains in ten", _with_saturation, _CHECKS, 40),
]
