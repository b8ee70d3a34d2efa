"""Whether the labels follow something that the shuffles do not keep."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ecogscale.tables import find_column

_POSITION_COLUMNS = ("serialpos", "serial_position", "serial_pos")
_WARNING_LEVEL = 0.001  # for each of a trend's two tests, so that few sound studies are warned
_ADVICE = {
    "position": "their position in the list. Give shuffle_within (--shuffle-within) the column of serial positions",
    "time": "the time in the session. Give shuffle_within (--shuffle-within) a column of lists or blocks",
}

# For each of `_ADVICE`, the z of the labels' linear and quadratic trends. A trend that cannot arise is left out.
Trends = dict[str, list[float]]


def label_trends(sessions: Sequence[pd.DataFrame], strata: np.ndarray) -> Trends:
    labels = np.concatenate([trials["label"].to_numpy(dtype=float) for trials in sessions])
    trends = {}
    for name, of_session in (("position", _positions), ("time", _times)):
        values = np.concatenate([_centred_ranks(of_session(trials)) for trials in sessions])
        scores = [_score(labels, term, strata) for term in (values, values**2)]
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


def _score(labels: np.ndarray, values: np.ndarray, strata: np.ndarray) -> float:
    """The z of the labels' product with the values, among all shuffles within the strata."""
    groups = pd.DataFrame({"label": labels, "value": values}).groupby(strata)
    centred = values - groups["value"].transform("mean").to_numpy()
    variance = (groups["label"].transform("var").fillna(0).to_numpy() * centred**2).sum()
    return float(labels @ centred / np.sqrt(variance)) if variance > 1e-12 else np.nan


def confounds(trends: Mapping[str, Trends]) -> list[str]:
    """A sentence for each trend that the cohort's labels follow, alike in all patients or in each one's own way."""
    found = []
    for name, advice in _ADVICE.items():
        if len(z := np.array([own[name] for own in trends.values() if name in own])):
            shared, apart = (z.sum(axis=0) ** 2).sum() / len(z), (z**2).sum()
            if min(chdtrc(z.shape[1], shared), chdtrc(z.size, apart)) < _WARNING_LEVEL:
                found.append(
                    f"The trials' labels depend on {advice}, or whatever changes with that will pass for an effect."
                )
    return found
