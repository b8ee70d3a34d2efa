"""Whether the labels follow something that the shuffles do not keep."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ecogscale.stats.blocks import runs_of
from ecogscale.tables import find_column

_POSITION_COLUMNS = ("serialpos", "serial_position", "serial_pos")
# For each of a trend's two tests. A weaker trend can hardly give a finding, even of signal that follows it wholly.
_WARNING_LEVEL = 0.005
_BLOCKED_SHARE = 0.1  # of the patients
_PASSES = ", or whatever changes with that will pass for an effect."
WARNINGS = {
    "blocks": "The trials' labels come in blocks. Give shuffle_blocks (--shuffle-blocks), or whatever changes slowly "
    "will pass for an effect.",
    "position": "The trials' labels depend on their position in the list. Give shuffle_within (--shuffle-within) the "
    f"column of serial positions{_PASSES}",
    "time": "The trials' labels depend on the time in the session. Give shuffle_within (--shuffle-within) a column of "
    f"lists or blocks{_PASSES}",
}

# For position and time, the z of the labels' linear and quadratic trends. A trend that cannot arise is left out.
Trends = dict[str, list[float]]


def label_trends(sessions: Sequence[pd.DataFrame], strata: np.ndarray, by_block: bool) -> Trends:
    """Labels that come in blocks are compared with shuffles of whole blocks."""
    labels = np.concatenate([trials["label"].to_numpy(dtype=float) for trials in sessions])
    units = runs_of(labels, strata) if by_block else np.arange(len(labels))
    firsts, trends = np.unique(units, return_index=True)[1], {}
    for name, of_session in (("position", _positions), ("time", _times)):
        values = np.concatenate([_centred_ranks(of_session(trials)) for trials in sessions])
        scores = [_score(labels[firsts], _means(term, units), strata[firsts]) for term in (values, values**2)]
        if np.isfinite(scores).all():
            trends[name] = scores
    return trends


def _positions(trials: pd.DataFrame) -> pd.Series:
    for name in _POSITION_COLUMNS:
        if column := find_column(trials, name):
            return pd.to_numeric(trials[column], errors="coerce")
    if "list" in trials:
        return trials.groupby("list", dropna=False).cumcount()
    return pd.Series(0, trials.index)


def _times(trials: pd.DataFrame) -> pd.Series:
    """Where there are lists, each one's start, so that an effect of position is not also taken for one of time."""
    if "list" in trials:
        return trials.groupby("list", dropna=False)["onset"].transform("min")
    return trials["onset"]


def _centred_ranks(values: pd.Series) -> np.ndarray:
    ranks = values.rank(method="dense", pct=True)
    return (ranks - ranks.mean()).fillna(0).to_numpy()


def _means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)


def _score(labels: np.ndarray, values: np.ndarray, strata: np.ndarray) -> float:
    """The z of the labels' product with the values, among all shuffles within the strata."""
    centred, share, count = (
        values - _means(values, strata)[strata],
        _means(labels, strata),
        np.bincount(strata),
    )
    variance = (share * (1 - share) * count / np.maximum(count - 1, 1))[strata] @ centred**2
    return float(labels @ centred / np.sqrt(variance)) if variance > 1e-12 else np.nan


def confounds(trends: Sequence[Trends], in_blocks: Sequence[bool]) -> list[str]:
    """A sentence for blocks, and for each trend that the labels follow, alike in all patients or each in their way."""
    names = ["blocks"] if np.mean(in_blocks) >= _BLOCKED_SHARE else []
    for name in ("position", "time"):
        if len(z := np.array([own[name] for own in trends if name in own])):
            shared, apart = (z.sum(axis=0) ** 2).sum() / len(z), (z**2).sum()
            if min(chdtrc(z.shape[1], shared), chdtrc(z.size, apart)) < _WARNING_LEVEL:
                names.append(name)
    return [WARNINGS[name] for name in names]
