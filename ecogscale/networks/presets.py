"""The settings of the dissertation's two studies."""

from collections.abc import Mapping, Sized

from ecogscale.errors import check_choice
from ecogscale.spectral.bands import bands

_LOW = (*range(4, 14), *range(16, 29, 2))
# The dissertation lists its theta and high-gamma wavelets, and says only that there are 35 in all.
WHOLE_BRAIN_FREQS = tuple(map(float, (3, *_LOW, *range(30, 91, 5), 100, 105, 110, 120)))

BANDS = bands("solomon")

# What each study's cohort was preprocessed to: the reference and the rate.
PREPROCESSING = {"whole_brain": ("bipolar", 500.0), "mtl": ("average", 256.0)}
# The seconds over which each period's networks are averaged.
_INTERVALS = {"encoding": (0.0, 1.6), "retrieval": (-1.0, 0.0)}

_STUDIES: dict[str, dict[str, object]] = {
    "whole_brain": {
        "freqs": WHOLE_BRAIN_FREQS,
        "n_cycles": 5,
        "averaging": "window",
        "n_permutations": 500,
        "min_patients": 7,
    },
    "mtl": {
        "freqs": (*_LOW, *range(30, 61, 5)),
        "n_cycles": 6,
        "averaging": "sample",
        "n_permutations": 250,
        "min_patients": 5,
        "shared_contacts": True,
        "min_contacts": 3,
    },
}
MTL_POWER_FREQS = (*_LOW, *range(30, 91, 5))
PRESET_FREQS = [*(study["freqs"] for study in _STUDIES.values()), MTL_POWER_FREQS]
RETRIEVAL_LABELS = ("retrieval_search", "retrieval_matched")
_PERIODS = {
    ("whole_brain", "encoding"): ("WORD", "recalled", -1.0, 2.6, 0.2),
    ("whole_brain", "retrieval"): ("REC_WORD", "retrieval_search", -0.5, 0.0, 0.25),
    ("mtl", "encoding"): ("WORD", "recalled", -0.2, 1.8, 0.1),
    ("mtl", "retrieval"): ("REC_WORD", "retrieval_matched", -1.0, 0.0, 0.1),
}


def preset(name: str, period: str = "encoding", **changes: object) -> dict[str, object]:
    """Give the options of one of the dissertation's two studies.

    The first study was bipolar at 500 Hz, and the second average-referenced at 256 Hz. That is for preprocessing to
    do.

    Parameters
    ----------
    name : str
        ``"whole_brain"`` for chapter 3, or ``"mtl"`` for chapter 4.
    period : str
        ``"encoding"`` or ``"retrieval"``.
    **changes
        Options that outrank the preset's.

    Returns
    -------
    dict
        Keywords for `contrast`. They include the ``interval`` that the study's tests average over, unless `changes`
        move ``tmin`` or ``tmax``.

    References
    ----------
    Solomon 2019, PhD dissertation, University of Pennsylvania, chapters 3 to 5.
    """
    check_choice("preset", name, _STUDIES)
    check_choice("period", period, _INTERVALS)
    return _over_study(name, period, changes)


def _over_study(name: str, period: str, changes: Mapping[str, object]) -> dict[str, object]:
    timing = dict(zip(("trial_type", "label", "tmin", "tmax", "window"), _PERIODS[name, period], strict=True))
    interval = None if {"tmin", "tmax"} & set(changes) else _INTERVALS[period]
    power = {"power_freqs": MTL_POWER_FREQS} if name == "mtl" and "freqs" not in changes else {}
    return _STUDIES[name] | timing | power | {"interval": interval} | _with_label(changes)


def with_preset(given: Mapping[str, object]) -> dict[str, object]:
    """The user's options over those of the preset that they name. Retrieval alone is the first study's."""
    name, period = str(given.get("preset") or "whole_brain"), str(given.get("period", "encoding"))
    is_asked_for = given.get("preset") or period != "encoding"
    if is_asked_for and (name, period) in _PERIODS:  # The declaration names any other as a mistake.
        return _over_study(name, period, given)
    return _with_label(given)


def _with_label(given: Mapping[str, object]) -> dict[str, object]:
    """Two trial types for which no label is given are contrasted with each other."""
    kinds = given.get("trial_type")
    if isinstance(kinds, Sized) and not isinstance(kinds, str) and len(kinds) == 2:
        return {"label": None, **given}
    return dict(given)
