"""Decays, late waves, few pulses and wrong markers: the calibration's studies, once each on simulated signal."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from benchmarks.calibration.evoked_network import STUDIES, Study, decay, spike
from ecogscale.evoked_network.consistency import refined
from ecogscale.evoked_network.outputs import methods, responses
from ecogscale.evoked_network.responses import robust

pytestmark = pytest.mark.filterwarnings("ignore::ecogscale.EcogscaleWarning")


@pytest.fixture(autouse=True)
def _simulated(monkeypatch):
    monkeypatch.delenv("ECOGSCALE_TEST_DATA", raising=False)


def table_of(study, planted):
    return study(np.random.default_rng(0), planted)["responses"]


def analysed(study, **options):
    return es.evoked_network.analyse(study.cohort(np.random.default_rng(0), True), **options)


@pytest.mark.parametrize(
    "artefact",
    [
        lambda _, t: decay(t, 100, 0.3),
        lambda _, t: decay(t, 500, 0.05),
        lambda _, t: decay(t, 2000, 0.008) - decay(t, 400, 0.1),
        lambda _, t: decay(t, 5000, 0.01) + decay(t, 2000, 0.05) + decay(t, 900, 0.4),
    ],
)
@pytest.mark.parametrize("sfreq", [512, 2000])
def test_a_bare_decay_is_no_response(artefact, sfreq):
    table = table_of(Study(artefact, channels=60, sfreq=sfreq), False)
    assert not table["responds"].any()
    assert (table["p"] <= 0.05).mean() < 0.15


@pytest.mark.parametrize("name", ["large decay", "alternating", "two decays"])
def test_responses_survive_a_decay_with_their_n1(name):
    table = table_of(replace(STUDIES[name], responding=10, size=300), True).query("planted")
    assert table["responds"].all()
    assert table["n1"].mean() >= 0.8


def test_a_saturated_channel_is_an_artefact():
    rng, times = np.random.default_rng(0), np.arange(-100, 301) / 1000
    values = np.minimum(rng.normal(0, 2e-5, (3, 8, len(times))) + decay(times, 5e-3, 0.03), 1e-3)
    table, _ = robust(values, times, es.evoked_network.Options(), es.stats.sign_flips(8, 128, rng))
    assert table["is_spoilt"].all()


def test_a_late_wave_alone_has_no_n1():
    table = table_of(replace(STUDIES["late wave"], channels=50), False)
    assert table["responds"].mean() > 0.9
    assert table["n1"].mean() <= 0.1
    assert table["n2_latency"].median() == pytest.approx(0.15, abs=0.01)


def test_eight_pulses_suffice_and_fewer_are_named():
    table = table_of(STUDIES["eight pulses"], True)
    assert table.query("planted")["responds"].all()
    assert table.query("not planted")["responds"].sum() <= 2
    assert "too few pulses" in str(analysed(Study(pulses=5), min_pulses=5).attrs["notes"])


def test_only_a_pair_that_beats_its_own_flips_is_ranked_among_its_peers():
    pairs = {
        "n_pulses": [8, 8, 8, 9],
        "consistency": [0.9, 0.2, 0.1, 0.3],
        "best": [0.9, 0.2, 0.3, 0.3],
        "p": 0.3,
    }
    assert refined(pd.DataFrame(pairs)).tolist() == pytest.approx([0.1, 0.3, 0.3, 0.3])


@pytest.mark.parametrize(("delay", "words"), [(0.01, "10 ms early"), (-0.02, "20 ms late"), (0, "")])
def test_markers_are_corrected_from_the_artefact(delay, words):
    result = analysed(replace(STUDIES["early markers"], delay=delay, size=400))
    table, notes = responses(result), str(result.attrs["notes"])
    assert table["n1_latency"][:2].tolist() == pytest.approx([0.025] * 2, abs=0.003)
    assert not (table["responds"] & table["n1_latency"].notna())[2:].any()
    assert words in notes
    assert ("were corrected" in notes) == bool(delay)


def test_jittering_markers_are_corrected_one_by_one():
    def jittering(_, since):
        return spike(since - 0.002 * np.arange(len(since))[:, None]) + decay(
            since - 0.002 * np.arange(len(since))[:, None], 500, 0.02
        )

    assert not table_of(Study(jittering), False)["responds"].any()


@pytest.mark.parametrize(("delay", "options"), [(0.01, {"align": False}), (-0.08, {})])
def test_markers_that_are_left_are_named(delay, options):
    assert "not corrected" in str(analysed(Study(delay=delay), **options).attrs["notes"])


def test_a_sharp_response_is_not_taken_for_the_pulse():
    result = analysed(Study(lambda _, t: 0 * t, size=2000, responding=13))
    assert "markers" not in str(result.attrs["notes"])


def test_the_plain_method_remains_and_describes_results_that_name_none():
    result = analysed(STUDIES["large decay"], method="plain")
    assert result["pair_artefact"].all()
    text = methods(result)
    del result.attrs["method"], result.attrs["align"]
    assert methods(result) == text


@pytest.mark.slow
def test_real_responses_survive_a_decay(request, monkeypatch, tmp_path):
    monkeypatch.undo()
    [source] = (request.getfixturevalue("data") / "formats/mef3_stimulation").glob("*.mefd")
    es.ingest(source, tmp_path / "cohort.zarr", patient="01")
    cohort = es.Cohort.open(tmp_path / "cohort.zarr")
    plain = responses(es.evoked_network.analyse(cohort, method="plain"))
    clean = responses(es.evoked_network.analyse(cohort))["responds"]
    assert clean[plain["responds"] & (plain["q"] < 0.02)].all()
    recording, events = cohort.recording("01").compute(), cohort.events("01")
    samples = np.arange(recording.sizes["time"]) - np.round(100 * events["onset"].to_numpy())[:, None]
    for sign in (1, -1):
        added = sign ** np.arange(len(events)) @ decay(samples / 100, 1e-3, 0.02)
        spoilt = es.Cohort.create(tmp_path / f"{sign}.zarr")
        signal = recording["signal"].copy(data=recording["signal"].values + added.astype(np.float32))
        spoilt.add(recording.assign(signal=signal), patient="01", events=events)
        found = responses(es.evoked_network.analyse(spoilt))["responds"]
        assert found[plain["responds"]].mean() >= 0.8
