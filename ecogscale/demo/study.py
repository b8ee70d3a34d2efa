"""A simulated study with something planted for each analysis to find."""

import os
import tomllib
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from ecogscale import simulate
from ecogscale.errors import ExistsError, install_command
from ecogscale.schema import XYZ
from ecogscale.simulate.evoked import AUDITORY_CORTEX
from ecogscale.simulate.implants import cerebrum, lobes
from ecogscale.stats.seeds import generator
from ecogscale.store import guard
from ecogscale.store.cohort import Cohort, save_sessions, sessions_of
from ecogscale.store.location import Location
from ecogscale.store.writers import DEMO

_HEADING = "# A simulated study, written by ecogscale demo.\n"
# Stimulation leaves out alpha_beta, into which the tapers spread the planted theta.
_STUDY = """
cohort = "cohort.zarr"
output = "results"

[supereeg]
task = "rest"
preprocess = { sfreq = 125 }
reconstruct = [{ patient = "R01", start = 10, stop = 10.4 }]

[networks]
task = "memory"
freqs = [4, 6, 8, 12, 20, 30, 45, 70]
n_permutations = 500
min_patients = 5

[stimulation]
task = ["baseline", "stimulation"]
baseline_task = "baseline"
white_matter = "template"
bands = { theta = [5, 8], gamma = [30, 50] }
"""
_SOURCES = """
[sources]
task = "listening"
trial_type = "sound"
vertices = 162
resolution = 0.02
tmax = 0.6
gamma_freqs = [70, 100, 130]
n_permutations = 199
"""
_ADDED_LINES = ("bands =", "gamma_freqs =", "n_permutations = 199")  # which the first release did not write
_TEXTS = (_HEADING + _STUDY, _HEADING + _STUDY + _SOURCES)
_FIRST_TEXTS = tuple(
    "".join(line for line in text.splitlines(keepends=True) if not line.startswith(_ADDED_LINES))
    for text in _TEXTS
)
_CONFIGURATION = guard.FileKind(
    "the demo's own configuration", lambda head: head.decode(errors="replace") in _TEXTS + _FIRST_TEXTS
)
_OUTPUTS = ("cohort.zarr", "results", "activity.nii.gz", "demo.png")
COUPLED = ["left frontal", "left temporal", "right temporal"]
_FIELD = {"noise": 0.85, "noise_reach": 5.0}  # Most of a real contact's signal is as local as this.
_PLANTED = {
    "supereeg": {"field_seed": 0, "field": _FIELD},
    "networks": {"regions": COUPLED, "band": "theta"},
    "stimulation": {"band": "theta", "network": "coherence", "unaffected": "gamma"},
    "sources": {"xyz": list(AUDITORY_CORTEX), "time": 0.12},
}


def options_of(analysis: str) -> dict[str, object]:
    """An analysis's options in the demo's configuration, without its choice of recordings."""
    return {
        name: value for name, value in tomllib.loads(_STUDY + _SOURCES)[analysis].items() if name != "task"
    }


def _scattered(seed: int) -> pd.DataFrame:
    """Contacts all over the brain, so that ten patients cover every pair of lobes."""
    xyz = generator(seed, "demo").choice(cerebrum(), 32, replace=False)
    return pd.DataFrame(xyz, columns=XYZ).assign(region=lobes(xyz))


def memory_group(seed: int = 0) -> Cohort:
    """The rhythm stops at 6 Hz, since the wavelets of alpha would also catch one that reached 8."""
    return simulate.memory_cohort(
        {f"{i:02d}": _scattered(i) for i in range(1, 11)},
        couplings=[simulate.Coupling(COUPLED, (4, 6), amplitude=0.8)],
        lists=4,
        session_gains=(1.0, 1.5),
        drift=0.3,
        evoked=0.5,
        mains=0.2,
        sfreq=250,
        seed=seed,
    )


def write_demo(folder: Path, overwrite: bool) -> tuple[Path, list[str]]:
    """Simulate the cohort and write its configuration; returns that file, and what had to be skipped."""
    config, has_sources = folder / "study.toml", find_spec("openmeeg") is not None
    guard.check_file(config, _CONFIGURATION, overwrite)
    if not config.exists() and (theirs := [name for name in _OUTPUTS if os.path.lexists(folder / name)]):
        raise ExistsError(f"{folder / theirs[0]} is not the demo's own. Choose another folder with --out.")
    guard.check_store(Location.of(folder / "cohort.zarr"), "cohort", overwrite, writer=DEMO)
    Location.of(config).write((_HEADING + _STUDY + (_SOURCES if has_sources else "")).encode())
    groups = {
        "R": simulate.Field(seed=0, **_FIELD).cohort(14, duration=20, sfreq=250),
        "M": memory_group(),
        "S": simulate.stimulation_cohort(5, trains=24),
    }
    if has_sources:
        groups["L"] = simulate.evoked_cohort(8, trials=40)
    sessions = [
        replace(
            s, patient=letter + s.patient, task="baseline" if (letter, s.task) == ("S", "rest") else s.task
        )
        for letter, group in groups.items()
        for s in sessions_of(group)
    ]
    save_sessions(sessions, Location.of(folder / "cohort.zarr"), DEMO, overwrite, planted=_PLANTED)
    return config, [] if has_sources else [f"source modelling, which needs: {install_command('sources')}"]
