"""What a contrast of networks needs of a patient's files."""

import re

import pandas as pd

import ecogscale as es
from ecogscale.features.planning import all_events, most_placed
from ecogscale.networks.options import Options
from ecogscale.networks.planning import free_recall
from ecogscale.schema import COMMON_SPACE
from ecogscale.store.cohort import Cohort, sessions_of

_REGION_COLUMNS = r"(?i).*(region|roi|parcel|atlas|anat|aseg|aparc|gyrus|lobe|area).*"


def readiness(patient: Cohort) -> es.Readiness:
    sessions = sessions_of(patient)
    missing, options, fewest = [], [], Options.model_fields["min_trials"].default
    if not _has_two_kinds(all_events(sessions), fewest):
        missing.append(f"events of two kinds, with {fewest} of each (--events)")
    channels = pd.concat([session.channels[session.good] for session in sessions], ignore_index=True)
    named = (str(name) for name in channels if re.fullmatch(_REGION_COLUMNS, str(name)))
    columns = [name for name in named if channels[name].replace("", None).nunique() > 1]
    if columns:
        options += [] if "region" in columns else [f"--regions {columns[0]}"]
    elif most_placed(sessions) > 1 and all(session.space == COMMON_SPACE for session in sessions):
        options.append("--atlas, as no column gives regions")
    else:
        missing.append("channels in two regions: a column of them, or positions in MNI152 for an atlas")
    return es.Readiness(missing, options)


def _has_two_kinds(events: pd.DataFrame, fewest: int) -> bool:
    """By their type, by a column within one type, or by their recall."""
    if free_recall.can_derive_recall(events):
        return True
    columns = [events["trial_type"]]
    for _, own in events.groupby("trial_type"):
        columns += [
            own[name] for name in own.columns.drop(["onset", "duration", "trial_type"], errors="ignore")
        ]
    return any((values.value_counts() >= fewest).sum() > 1 for values in columns)
