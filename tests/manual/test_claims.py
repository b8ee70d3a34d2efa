"""What the manual's pages say of data, and their length.

The pictures of the demo are held to their text in tests/report, and each real recording in its analysis's tests.
"""

import re

import numpy as np
import pytest

import ecogscale as es
from tests.builders import cohort_of, recording, write_signals_beside
from tests.manual import pictures
from tests.manual.test_examples import PAGES

GENERATED = ("api.md", "options.md", "README.md")


def test_the_manual_is_short_and_about_today():
    texts = {page.name: page.read_text() for page in PAGES}
    assert sum(len(text.split()) for name, text in texts.items() if name not in GENERATED) <= 25_000
    assert not re.search(r"missed|target|release|[(\[][≤≥]", texts["benchmarks.md"])


def test_the_picture_of_activity_has_high_gamma_in_two_regions():
    found = es.to_table(pictures.activity_result()[["effect", "p_fwe"]]).query("p_fwe <= 0.05")
    assert set(zip(found["region"], found["band"], found["effect"] > 0, strict=True)) == {
        (region, "high_gamma", True) for region in ("fusiform", "hippocampus")
    }


def test_each_response_in_the_picture_of_pulses_has_both_peaks(tmp_path):
    result = pictures.pulses_result(tmp_path)
    responds = result["pair_responds"].values
    assert result["pair_n1_latency"].values[responds] == pytest.approx([0.018, 0.027, 0.036], abs=0.003)
    assert result["pair_n2_latency"].values[responds] == pytest.approx([0.12, 0.16, 0.2], abs=0.025)


@pytest.mark.parametrize("seconds", [20, 180])
def test_little_signal_makes_coherence_too_high(seconds, tmp_path):
    unrelated = recording(
        np.random.default_rng(0).normal(0, 2e-5, (8, 250 * seconds)), regions=list("aaaabbbb")
    )
    coherence = es.rest.analyse(cohort_of(tmp_path / "cohort", a=unrelated))["coherence"]
    assert float(coherence.mean()) == pytest.approx(0.9 / np.sqrt(seconds), rel=0.1)


def test_most_real_recalls_find_a_matched_search(data, tmp_path):
    source = data / "sidecars/free_recall"
    write_signals_beside(source, tmp_path / "bids", [path.name[4:] for path in source.glob("sub-*")])
    es.ingest(tmp_path / "bids", tmp_path / "cohort")
    cohort = es.Cohort.open(tmp_path / "cohort")
    recalls = [
        es.networks.trials(cohort, label="retrieval_search", match_search=matched)["label"].sum()
        for matched in (True, False)
    ]
    assert (len(cohort.sessions), *recalls) == (23, 842, 1154)
