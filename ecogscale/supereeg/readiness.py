"""What SuperEEG needs of a patient's files."""

import ecogscale as es
from ecogscale.features.planning import most_placed
from ecogscale.schema import COMMON_SPACE
from ecogscale.store.cohort import Cohort, sessions_of


def readiness(patient: Cohort) -> es.Readiness:
    sessions = sessions_of(patient)
    if most_placed(sessions) < 2:
        return es.Readiness(["two good channels with positions (--electrodes)"])
    if native := sorted({session.space for session in sessions} - {COMMON_SPACE}):
        return es.Readiness([f"positions in MNI152, where these are in {native[0]} (--space or --affine)"])
    return es.Readiness()
