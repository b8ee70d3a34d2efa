"""What source modelling needs of a patient's files."""

import numpy as np

import ecogscale as es
from ecogscale.anatomy.pairs import contact_positions
from ecogscale.features.planning import all_events, most_placed
from ecogscale.schema import COMMON_SPACE
from ecogscale.sources.options import Options
from ecogscale.sources.patient import FEWEST_CHANNELS
from ecogscale.store.cohort import Cohort, sessions_of


def readiness(patient: Cohort) -> es.Readiness:
    sessions = sessions_of(patient)
    missing, fewest = [], Options.model_fields["min_trials"].default
    if not (all_events(sessions)["trial_type"].value_counts() >= fewest).any():
        missing.append(f"{fewest} events of one trial_type (--events)")
    if most_placed(sessions) < FEWEST_CHANNELS:
        missing.append(f"{FEWEST_CHANNELS} good channels with positions (--electrodes)")
    elif all(np.isnan(contact_positions(s.channels, s.reference)).all() for s in sessions):
        missing.append("the positions of each bipolar channel's two contacts")
    is_native = any(session.space != COMMON_SPACE for session in sessions)
    return es.Readiness(missing, ["--subjects-dir, as the positions are native"] if is_native else [])
