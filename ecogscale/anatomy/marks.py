"""What clinicians have marked: the seizure onset zone, contacts that spike, and bad channels."""

import re

import numpy as np
import pandas as pd

from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.tables import FALSE_WORDS, TRUE_WORDS, as_flags

_PREFIX = r"(?i)(?:(?:channel|electrode)_)?(?:is.?)?(?:in(?:side)?.?)??"
_EPILEPTIC_COLUMNS = (
    rf"{_PREFIX}(?:epileptic|epileptogenic|soz|seizure.?(onset.?)?zone|seizure.?onset|spiking|interictal"
    r"|irritative.*)"
)
_EPILEPTIC_WORDS = r"(?i)\bsoz\b|seizure|epilep|ictal|spik|irritative"
_UNMARKED = ["", "none", "normal", "healthy"]

_FAULTS = {"bad", "noisy", "noise", "broken", "dead", "flat", "faulty", "poor", "artifact", "artefact"}
_FAULTS |= {"exclude", "excluded", "reject", "rejected", "disconnected", "unusable"}
GOOD_WORDS = {"good", "ok", "1", "1.0", *TRUE_WORDS}
BAD_WORDS = {"0", "0.0", *FALSE_WORDS, *_FAULTS}
_SAYS_GOOD = re.compile(
    rf"{_PREFIX}(?:status|good|usable|valid|included?)(?:.?(?:chan(?:nel)?|electrode)s?)?"
)
_SAYS_BAD = re.compile(
    rf"{_PREFIX}(?:bad|noisy|broken|excluded?|reject(?:ed)?)(?:.?(?:ch|chan(?:nel)?|elec(?:trode)?|contact)s?)?"
)
_GRADES = re.compile(rf"{_PREFIX}(?:signal.?)?quality")


def epileptic_marks(channels: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each column that can say so, which channels it calls epileptic."""
    marks = {}
    for column in channels.columns[channels.columns.astype("str").str.fullmatch(_EPILEPTIC_COLUMNS)]:
        words = channels[column].astype("str").fillna("").str.lower()
        marks[column] = as_flags(channels[column]).fillna(~words.isin(_UNMARKED)).to_numpy(dtype=bool)
    if "status_description" in channels:
        described = channels["status_description"].astype("str")
        marks["status_description"] = described.str.contains(_EPILEPTIC_WORDS).to_numpy(dtype=bool)
    return marks


def is_epileptic(channels: pd.DataFrame) -> np.ndarray:
    return np.any([np.zeros(len(channels), bool), *epileptic_marks(channels).values()], axis=0)


def has_epileptic(cohort: Cohort) -> bool:
    """Tell whether any channel is marked as seizure onset or as spiking.

    Parameters
    ----------
    cohort : Cohort
        The recordings.

    Returns
    -------
    bool
        Whether ``keep_epileptic`` can matter for them.
    """
    return any(is_epileptic(session.channels).any() for session in sessions_of(cohort))


def bad_marks(channels: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each column that can say so, which channels it calls bad."""
    marks = {}
    for column in channels:
        if _SAYS_GOOD.fullmatch(str(column)):
            words = BAD_WORDS
        elif _SAYS_BAD.fullmatch(str(column)):
            words = {"1", "1.0", "x", *TRUE_WORDS, *_FAULTS}
        elif _GRADES.fullmatch(str(column)):
            words = _FAULTS
        else:
            continue
        cells = (str(cell).strip().lower() for cell in channels[column].tolist())
        marks[column] = np.array([cell in words or bool(re.match(r"bad[\W_]", cell)) for cell in cells], bool)
    return marks


def is_marked_bad(channels: pd.DataFrame) -> np.ndarray:
    return np.any([np.zeros(len(channels), bool), *bad_marks(channels).values()], axis=0)
