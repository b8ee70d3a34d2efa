"""What the analysis of stimulation needs of a patient's files."""

import pandas as pd

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.features.planning import most_placed
from ecogscale.preprocess.trains import stimulation_trains
from ecogscale.stimulation.activation import FEWEST_CHANNELS
from ecogscale.stimulation.baselines import Baseline, RestingData
from ecogscale.stimulation.options import Options
from ecogscale.store.cohort import Cohort, sessions_of


def readiness(patient: Cohort) -> es.Readiness:
    sessions = sessions_of(patient)
    trains = Options.model_fields["min_trials"].default
    try:
        sites = pd.concat([stimulation_trains(session.events())[0]["site"] for session in sessions])
    except InputError:
        return es.Readiness(["the duration of each stimulation event"])
    missing = []
    if not (sites.value_counts() >= trains).any():
        missing.append(f"{trains} stimulation events that name one site (--events)")
    if most_placed(sessions) < FEWEST_CHANNELS:
        missing.append(f"{FEWEST_CHANNELS} good channels with positions (--electrodes)")
    if missing:
        return es.Readiness(missing)
    try:
        RestingData(sessions, Baseline())
    except InputError:
        return es.Readiness(options=["--baseline-task or --baseline-events, as nothing is named as rest"])
    return es.Readiness()
