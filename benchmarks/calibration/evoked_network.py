"""Responses to single pulses at 1 kHz: sham pulses, with their artefacts, laid over real background."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter, resample_poly

import ecogscale as es
from benchmarks.calibration import resting
from benchmarks.calibration.checks import Check, Scenario, Tables
from benchmarks.harness import real_data
from ecogscale.evoked_network.analysis import analysis
from ecogscale.evoked_network.outputs import responses
from ecogscale.store.session import Session
from ecogscale.store.signal import ArraySignal

_DATA = "formats/mef3_stimulation"
SIGNAL = "the real background of the MEF3 recording" if real_data(_DATA) else "simulated signal"
_MICRO = 1e-6
_AMPLIFIER = 3 * _MICRO  # white noise, since the recording holds nothing above 50 Hz
_N1, _N2 = (0.025, 0.006), (0.15, 0.035)  # latency and deviation, in seconds
_LATENCY_ERROR, _SIZE_ERROR = 0.003, 0.2  # of an N1 that is right: in seconds, and as a share
# Given the generator and each sample's time since its pulse as (pulse, time), it gives microvolts.
Artefact = Callable[[np.random.Generator, np.ndarray], np.ndarray]


@cache
def _quiet(folder: Path | None, sfreq: int) -> np.ndarray:
    """Over (stretch, channel, time), the second that begins a second after each pulse."""
    if folder is None:
        noise = np.random.default_rng(0).normal(0, 50 * _MICRO, (120, 13, 2 * sfreq))
        memory = np.exp(-1 / (0.03 * sfreq))
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[..., sfreq:]
    with tempfile.TemporaryDirectory() as place, warnings.catch_warnings(action="ignore"):
        es.ingest(next(folder.glob("*.mefd")), Path(place, "mef3.zarr"), patient="01")
        trials = es.features.pulses(
            es.Cohort.open(Path(place, "mef3.zarr")), "01", tmin=0.8, tmax=2.2
        ).compute()
    values = resample_poly(trials - trials.mean("time"), sfreq, round(trials.attrs["sfreq"]), axis=-1)
    return values[..., sfreq // 5 : sfreq // 5 + sfreq]


def _background(rng: np.random.Generator, channels: int, pulses: int, sfreq: int) -> np.ndarray:
    """Half a second for each (channel, pulse). Every 13 channels were recorded together, and so are correlated."""
    quiet, length = _quiet(real_data(_DATA), sfreq), sfreq // 2
    groups = -(-channels // quiet.shape[1])
    stretches = rng.choice(len(quiet), groups * pulses, replace=groups * pulses > len(quiet))
    pieces = np.array(
        [quiet[i, :, start : start + length] for i in stretches for start in [rng.integers(length)]]
    )
    values = np.vstack(np.split(pieces.swapaxes(0, 1), groups, axis=1))[:channels]
    return values + rng.normal(0, _AMPLIFIER, values.shape)


def bump(since: np.ndarray, latency: float, deviation: float) -> np.ndarray:
    return np.exp(-(((since - latency) / deviation) ** 2) / 2)


def decay(since: np.ndarray, size: float, tau: float) -> np.ndarray:
    return size * np.exp(-np.abs(since) / tau) * (since >= 0)


def spike(since: np.ndarray) -> np.ndarray:
    return 3000 * np.sign(since - 0.0009) * ((since > -1e-9) & (since < 0.0019))


def _pulse(_: np.random.Generator, since: np.ndarray) -> np.ndarray:
    return spike(since)


@dataclass(frozen=True)
class Study:
    """One site of one patient. Every channel has the artefact, and the first `responding` may have an N1 and N2."""

    artefact: Artefact = _pulse
    size: float = 200  # of N1, in microvolts
    responding: int = 2
    channels: int = 13
    pulses: int = 12
    delay: float = 0  # of each pulse after its marker, in seconds
    sfreq: int = 1000

    def cohort(self, rng: np.random.Generator, planted: bool) -> es.Cohort:
        values = _background(rng, self.channels, self.pulses, self.sfreq)
        marker = round(0.15 * self.sfreq)
        since = (np.arange(values.shape[-1]) - marker - round(self.delay * self.sfreq)) / self.sfreq
        since = np.tile(since, (self.pulses, 1))
        values += _MICRO * np.array([self.artefact(rng, since) for _ in values])
        if planted:
            values[: self.responding] -= _MICRO * self.size * (bump(since, *_N1) + 0.7 * bump(since, *_N2))
        signal = np.vstack([values.reshape(self.channels, -1), rng.normal(0, _AMPLIFIER, (2, since.size))])
        names = [*(f"B{i}" for i in range(self.channels)), "A1", "A2"]
        onsets = (marker + since.shape[1] * np.arange(self.pulses)) / self.sfreq
        events = pd.DataFrame(
            {
                "onset": onsets,
                "duration": 0.001,
                "trial_type": "pulse",
                "electrical_stimulation_site": "A1-A2",
            }
        )
        table = pd.DataFrame(
            {"name": names, "region": [name[0] for name in names], "good": True, "x": 0.0, "y": 0.0, "z": 0.0}
        )
        session = Session(
            "01", "1", "pulses", float(self.sfreq), ArraySignal(signal.astype(np.float32)), table
        )
        return es.Cohort([resting.with_events(session, events)])

    def __call__(self, rng: np.random.Generator, planted: bool) -> Tables:
        """The column ``n1`` says whether a channel is given an N1; where one is planted, whether that is right."""
        table = responses(analysis.run(self.cohort(rng, planted)))
        n1 = table["n1_latency"].notna()
        if planted:
            n1 = (table["n1_latency"] - _N1[0]).abs() <= _LATENCY_ERROR + 1e-9
            n1 &= (table["n1_size"] / (-_MICRO * self.size) - 1).abs() <= _SIZE_ERROR
        return {"responses": table.assign(n1=n1 & table["responds"], planted=table.index < self.responding)}


def _mains(_: np.random.Generator, since: np.ndarray) -> np.ndarray:
    return spike(since) + 50 * np.sin(2 * np.pi * 60 * since)


def _late_wave(_: np.random.Generator, since: np.ndarray) -> np.ndarray:
    return spike(since) - 200 * bump(since, *_N2)


def _decaying(size: float, tau: float, _: np.random.Generator, since: np.ndarray) -> np.ndarray:
    return spike(since) + decay(since, size, tau)


def _alternating(_: np.random.Generator, since: np.ndarray) -> np.ndarray:
    return (spike(since) + decay(since, 1000, 0.02)) * (-1) ** np.arange(len(since))[:, None]


def _two_decays(rng: np.random.Generator, since: np.ndarray) -> np.ndarray:
    size, fast, slow = np.exp(rng.uniform(np.log([100, 0.005, 0.05]), np.log([3000, 0.04, 0.5])))
    return spike(since) + decay(since, size, fast) + decay(since, size * rng.uniform(-0.3, 0.5), slow)


STUDIES = {
    "weak": Study(_mains, size=60, responding=1),
    "slow decay": Study(partial(_decaying, 100, 0.3), size=100),
    "large decay": Study(partial(_decaying, 1000, 0.02)),
    "alternating": Study(_alternating),
    "two decays": Study(_two_decays, sfreq=2000),
    "late wave": Study(_late_wave),
    "eight pulses": Study(size=500, responding=10, channels=100, pulses=8),
    "early markers": Study(partial(_decaying, 300, 0.02), delay=0.01),
}
_N1_CHECK = Check("responses", "n1", planted="planted")
_CHECKS = [
    Check("responses", planted="planted"),
    Check("responses", "responds", planted="planted"),
    Check("responses", "responds", family=(), planted="planted"),
    _N1_CHECK,
]
SCENARIOS = [
    Scenario("Pulses in step with 50 µV of mains; one response of 60 µV", STUDIES["weak"], _CHECKS, 100),
    Scenario("A decay of 100 µV, τ = 0.3 s; responses of 100 µV", STUDIES["slow decay"], _CHECKS, 100),
    Scenario("A decay of 1 mV, τ = 20 ms", STUDIES["large decay"], _CHECKS, 100),
    Scenario("The same decay, of alternating polarity", STUDIES["alternating"], _CHECKS, 100),
    Scenario(
        "Two exponentials of 0.1 to 3 mV, τ from 5 ms to 0.5 s, at 2 kHz", STUDIES["two decays"], _CHECKS, 100
    ),
    Scenario("A wave of 200 µV at 150 ms in every channel", STUDIES["late wave"], [_N1_CHECK], 50),
    Scenario(
        "Eight pulses; ten responses of 500 µV among 100 channels", STUDIES["eight pulses"], _CHECKS, 100
    ),
    Scenario("Markers 10 ms early, with a decay of 300 µV", STUDIES["early markers"], _CHECKS, 100),
]
# The stored result holds the very values of the table, and `responds` is q at the level.
SAME_AS_TABLES = {("result.zarr", "pair_p"), ("result.zarr", "pair_q"), ("responses", "q")}
