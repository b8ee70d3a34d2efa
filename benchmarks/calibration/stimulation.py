"""Every test of stimulation, on rest over which trains are laid.

A patient's sites are neighbours, and each is stimulated at the same times in a copy of the same minute, so they are
as alike as sites can be.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import coherence

from benchmarks.calibration import resting
from benchmarks.calibration.checks import Check, Scenario, Tables
from benchmarks.calibration.written import written_tables
from ecogscale.stimulation.analysis import analysis
from ecogscale.stimulation.options import Options
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session

_PATIENTS, _SITES = 6, 3
_POOL = 20  # patients are drawn from this many with the most channels
_TRAIN, _WINDOW, _SPACING, _FALL_OFF_MM = 0.05, 0.65, 1.4, 20.0
_GAIN = 0.4  # of the log amplitude, at the larger current and the most affected channel
_OPTIONS = Options(
    bands={"theta": (5, 8), "gamma": (30, 50)},
    tmax=_WINDOW,
    baseline_task="rest",
    baseline_min_seconds=30,
    envelope=False,
    n_permutations=199,
    white_matter="template",
)
Profile = Callable[[Session, int], np.ndarray]  # each channel's share of the effect of a site


def _nothing(session: Session, _site: int) -> np.ndarray:
    return np.zeros(len(session.channels))


def _falling_off(session: Session, site: int) -> np.ndarray:
    return np.exp(-np.linalg.norm(session.xyz - session.xyz[site], axis=1) / _FALL_OFF_MM)


def _along_connections(session: Session, site: int) -> np.ndarray:
    values = resting.samples(session)
    freqs, squared = coherence(values, values[site], resting.SFREQ, nperseg=int(resting.SFREQ))
    strength = squared[:, (freqs >= 5) & (freqs <= 13)].mean(axis=1)
    return np.argsort(np.argsort(strength)) / len(strength)


def _sessions(rng: np.random.Generator, rest: Session, profile: Profile) -> list[Session]:
    anodes, cathodes = ([f"{side}{i + 1}" for i in range(len(rest.channels))] for side in "AB")
    names = [f"{a}-{b}" for a, b in zip(anodes, cathodes, strict=True)]
    rest = replace(rest, channels=rest.channels.assign(name=names, anode=anodes, cathode=cathodes))
    onsets = resting.onsets(rng, rest, _SPACING, margin=1.0)
    order = np.arange(len(onsets))
    current, pulse_freq = (rng.permutation(order % 2) + 1 for _ in range(2))
    events = pd.DataFrame({"onset": onsets, "duration": _TRAIN, "trial_type": "STIM_ON"})
    events = events.assign(amplitude=[f"{value} mA" for value in current], pulse_freq=50 * pulse_freq)
    course = sum(
        level / 2 * resting.during(rest, onsets[current == level], (_TRAIN, _TRAIN + _WINDOW))
        for level in (1, 2)
    )
    sessions = [rest]
    for site in rng.integers(len(names) - _SITES + 1) + np.arange(_SITES):
        values = resting.samples(rest) * np.exp(_GAIN * np.outer(profile(rest, site), course))
        own = resting.with_events(rest, events.assign(anode=anodes[site], cathode=cathodes[site]))
        sessions.append(replace(resting.with_samples(own, values), session=f"s{site}", task="stimulation"))
    return sessions


def _cohort(rng: np.random.Generator, profile: Profile) -> Cohort:
    channels = sorted(len(session.channels) for session in resting.recordings())[-_POOL]
    patients = resting.patients(rng, _PATIENTS, channels)
    return Cohort([session for rest in patients for session in _sessions(rng, rest, profile)])


def _study(null: Profile, rng: np.random.Generator, planted: bool) -> Tables:
    return written_tables(analysis, _cohort(rng, _along_connections if planted else null), _OPTIONS)


_THETA = "band == 'theta'"
_ACTIVATION = [
    Check("sites", planted=_THETA),
    Check("sites", "p_fwe", ("site",), _THETA),
    Check("sites", "dissertation_p", planted=_THETA, counted=False),
    Check("against_zero", planted=_THETA),
    Check("against_zero", "p_fwe", (), _THETA),
    Check("against_zero", "binomial_p", planted=_THETA),
    Check("against_zero", "dissertation_p", planted=_THETA, counted=False),
    Check("site_counts", "binomial_p", planted=_THETA),
    Check("site_counts", "p_fwe", (), _THETA),
    Check("by_frequency", planted="freq >= 5 and freq <= 13"),
    Check("by_frequency", "q", ("band",)),
    Check("by_white_matter", planted="test in ['grey', 'near', 'in']"),
]
_OTHERS = [
    Check("activation.zarr", planted=_THETA),
    Check("activation.zarr", "p_fwe", ("site",), _THETA),
    Check("activation.zarr", "dissertation_p", planted=_THETA, counted=False),
    Check("against_zero", "patient_p", planted=_THETA),
    Check("by_frequency", "patient_p", planted="freq >= 5 and freq <= 13"),
    Check("by_frequency", "patient_q", ("band",)),
    Check("whole_brain_power"),
    Check("whole_brain_power", "patient_p"),
    Check("whole_brain_power", "p_fwe", ()),
    Check("strongest_and_weakest"),
    Check("hub_terciles", planted="test != 'weak - strong'"),
    Check("parameter_effects", planted="parameter == 'amplitude' and measure != 'z'"),
]
SCENARIOS = [
    Scenario("Trains have no effect", partial(_study, _nothing), _ACTIVATION + _OTHERS, 200),
    Scenario(
        "The response falls off over 20 mm, whatever the network",
        partial(_study, _falling_off),
        _ACTIVATION,
        200,
    ),
]
