import numpy as np
import pandas as pd

from ecogscale.networks.options import TrialOptions
from ecogscale.networks.planning.labels import labelled_trials

ROWS = [
    (1, "WORD", -1, "OAK"),
    (2, "REC_WORD", -1, "OAK"),
    *((10 + i, "WORD", 1, item) for i, item in enumerate(["CAT", "DOG", "EEL"])),
    (20, "REC_START", 1, None),
    (23, "REC_WORD", 1, "dog"),
    (28, "REC_WORD", 1, "CAT"),
    (29, "REC_WORD_VV", 1, "<>"),
    (32, "REC_END", 1, None),
    *((40 + i, "WORD", 2, item) for i, item in enumerate(["FOX", "GNU"])),
    (50, "REC_START", 2, None),
    (54.5, "REC_WORD", 2, "EEL"),  # an intrusion from the list before
    (62, "REC_END", 2, None),
    (70, "WORD", 3, "HEN"),  # broken off
]
EVENTS = pd.DataFrame(ROWS, columns=["onset", "trial_type", "list", "item_name"])


def trials(trial_type, label, **options):
    table, _ = labelled_trials(EVENTS, TrialOptions(trial_type=trial_type, label=label, **options))
    return table[["onset", "label"]].values.tolist()


def test_recall_is_derived_within_each_list():
    assert trials("WORD", "recalled") == [[10, True], [11, True], [12, False], [40, False], [41, False]]


def test_search_trials_avoid_speech():
    found = np.array(trials("REC_WORD", "retrieval_search", match_search=False))
    assert found[found[:, 1] == 1, 0].tolist() == [23, 28]
    assert found[found[:, 1] == 0, 0].tolist() == [26, 52, 56, 58]


def test_a_matched_silence_lies_at_nearly_the_same_time_in_another_list():
    assert trials("REC_WORD", "retrieval_matched") == [[23, True], [52.5, False]]
