"""Search trials lie where recalls do."""

import numpy as np
import pandas as pd
import pytest

from ecogscale.networks.options import TrialOptions
from ecogscale.networks.planning.labels import labelled_trials

LIST_SECONDS, CUE = 100, 20


@pytest.fixture(scope="module")
def events():
    """Recalls come quickly at first, and then ever more slowly."""
    rng, rows = np.random.default_rng(0), []
    for number in range(25):
        start = LIST_SECONDS * number
        rows += [(start + i, "WORD", number, f"W{i}") for i in range(12)]
        rows += [(start + CUE, "REC_START", number, None), (start + CUE + 30, "REC_END", number, None)]
        times = np.cumsum(1 + rng.exponential(1.5, 5) * np.arange(1, 6))[: rng.integers(1, 6)]
        rows += [(start + CUE + t, "REC_WORD", number, f"W{i}") for i, t in enumerate(times[times < 30])]
    table = pd.DataFrame(rows, columns=["onset", "trial_type", "list", "item_name"])
    return table.sort_values("onset", ignore_index=True)


def chosen(events, **options):
    trials, notes = labelled_trials(events, TrialOptions(label="retrieval_search", **options))
    speech = np.r_[-np.inf, events.query("trial_type == 'REC_WORD'")["onset"], np.inf]
    following = np.searchsorted(speech, trials["onset"])
    trials = trials.assign(
        elapsed=trials["onset"] % LIST_SECONDS - CUE,
        since=np.minimum(trials["onset"] - speech[following - 1], 3),
        until=speech[following] - trials["onset"],
    )
    return trials[trials["label"]], trials[~trials["label"]], notes


def test_unmatched_searches_come_late(events):
    recalls, searches, _ = chosen(events, match_search=False)
    assert searches["elapsed"].median() - recalls["elapsed"].median() > 8


def test_matched_searches_lie_as_late_as_recalls_and_as_near_to_speech(events):
    recalls, searches, notes = chosen(events)
    spoken = (events["trial_type"] == "REC_WORD").sum()
    assert len(searches) == len(recalls) > 0.6 * spoken
    for column, tolerance in (("elapsed", 1), ("since", 0.25)):
        np.testing.assert_allclose(np.sort(searches[column]), np.sort(recalls[column]), atol=tolerance)
    assert min(searches["since"].min(), searches["onset"].diff().min()) >= 1.5
    assert searches["until"].min() >= 2
    assert f"dropped {spoken - len(recalls)} of {spoken} recalls" in notes[0]


def test_a_session_with_no_recall_has_no_trial(events):
    silent = events[events["trial_type"] != "REC_WORD"]
    assert labelled_trials(silent, TrialOptions(label="retrieval_search"))[0].empty
