"""Responses to single pulses, planted and real."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecogscale as es
from ecogscale.evoked_network.consistency import consistency
from ecogscale.evoked_network.outputs import responses
from ecogscale.evoked_network.peaks import peak
from tests.builders import recording

NAMES, REGIONS = ["A1", "A2", "B1", "B2", "C1", "C2"], list("aabbcc")


def add_patient(cohort, label, sfreq, currents=(3,)):
    """A drives both channels of B, and B only charges C2. Every channel has mains in step with the pulses."""
    rng, sites = np.random.default_rng(int(label)), ["A1-A2", "B1-B2", "A2-A1", "B1-B2"] * 6 * len(currents)
    events = pd.DataFrame(
        {"onset": 1 + 0.5 * np.arange(len(sites) + 2), "duration": 0.001, "trial_type": "pulse"}
    )
    events["electrical_stimulation_site"] = [*sites, "C1-C2", "C1-C2"]
    events["electrical_stimulation_current"] = [
        f"{current} mA" for current in [*np.repeat(currents, 24), 1, 1]
    ]
    seconds = np.arange(round((events["onset"].max() + 1) * sfreq)) / sfreq
    signal = rng.normal(0, 5e-6, (6, len(seconds))) + 3e-5 * np.sin(2 * np.pi * 60 * seconds)
    for onset, site in zip(events["onset"], events["electrical_stimulation_site"], strict=True):
        signal[:, np.abs(seconds - onset) < 0.003] += 5e-3
        since = seconds - onset
        if site.startswith("B"):
            signal[5] += 2e-3 * np.exp(-np.abs(since) / 0.03) * (since > 0)
        if site.startswith("A"):
            signal[2:4] -= 9e-4 * np.exp(-(((since - 0.025) / 0.006) ** 2)) + 6e-4 * np.exp(
                -(((since - 0.15) / 0.02) ** 2)
            )
    cohort.add(recording(signal, sfreq=sfreq, channels=NAMES, regions=REGIONS), patient=label, events=events)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    cohort = es.Cohort.create(path := tmp_path_factory.mktemp("pulses") / "cohort.zarr")
    add_patient(cohort, "01", 1000)
    add_patient(cohort, "02", 512, currents=(2, 4))
    return path


def test_a_planted_connection_has_its_direction_and_its_peaks(path, tmp_path, monkeypatch):
    cohort, options = es.Cohort.open(path), es.evoked_network.Options(alpha=0.01)
    with pytest.warns(es.EcogscaleWarning, match=r"fewer than 8 pulses: C1-C2 \(2\)"):
        result = es.evoked_network.analyse(cohort, options)
    np.testing.assert_array_equal(result["probability"], [[np.nan, 1, 0], [0, np.nan, 0], [np.nan] * 3])
    assert result["pair_channel"].values[result["pair_artefact"]].tolist() == ["C2"] * 3
    edge = result.sel(source="a", target="b")
    assert (edge["n_patients"], edge["n_pairs"]) == (2, 6)
    assert [edge["n1_latency"], edge["n2_latency"]] == pytest.approx([0.025, 0.15], abs=0.004)
    assert [edge["n1_size"], edge["n2_size"]] == pytest.approx([9e-4, 6e-4], abs=4e-5)
    assert result["site_name"].values.tolist()[:4] == ["A1-A2", "B1-B2", "A1-A2 at 2 mA", "B1-B2 at 2 mA"]
    assert result["site_probability"].sel(target="b").fillna(-1).values.tolist() == [1, -1] * 3
    monkeypatch.setattr("ecogscale.evoked_network.summary._READ_BYTES", 1)
    for _ in range(2):
        xr.testing.assert_allclose(es.evoked_network.analyse(cohort, options, summaries=tmp_path), result)


def test_near_channels_can_be_kept_out_of_the_matrices(path):
    result = es.evoked_network.analyse(es.Cohort.open(path), es.evoked_network.Options(min_distance=30))
    assert (
        0
        < result["n_pairs"].sum()
        == ((result["pair_distance"] >= 30) & ~result["pair_artefact"]).sum()
        < result.sizes["pair"]
    )


def test_the_exact_test_is_the_enumeration():
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(6, 30)) + 0.3

    def mean_cosine(own):
        return np.mean(
            [a @ b / np.linalg.norm(a) / np.linalg.norm(b) for a, b in itertools.combinations(own, 2)]
        )

    null = np.array(
        [mean_cosine(trials * np.array(s)[:, None]) for s in itertools.product((1, -1), repeat=6)]
    )
    assert consistency(trials, es.stats.sign_flips(6, 32, rng)) == pytest.approx(
        (null[0], np.mean(null >= null[0] - 1e-12), null.max())
    )
    assert consistency(np.zeros((6, 30)), es.stats.sign_flips(6, 9, rng)) == (0, 1, 0)


def test_a_fading_artefact_is_no_peak():
    times = np.arange(100) / 1000
    assert np.isnan(peak(-np.exp(-times / 0.01), times, (0.01, 0.05), False)).all()
    assert np.isnan(peak(np.sin(times * 30), times, (0.01, 0.09), True)).all()


def test_a_run_says_how_to_keep_the_pulses_and_then_reports_them(path, cli, tmp_path, no_pictures):
    study = f"output = 'run'\ncohort = '{path}'\n[preprocess]\n[evoked-network]\n"
    (tmp_path / "study.toml").write_text(study)
    with no_pictures():
        assert "preprocess = false" in "".join(cli("run", tmp_path / "study.toml", status=1))
        (tmp_path / "study.toml").write_text(f"{study}preprocess = false")
        cli("run", tmp_path / "study.toml")
    assert "respond consistently to single pulses" in (tmp_path / "run/report.html").read_text()
    edges = pd.read_csv(tmp_path / "run/evoked-network/region_to_region.tsv", sep="\t")
    assert edges.query("probability == 1")[["source", "target"]].values.tolist() == [["a", "b"]]
    es.export(tmp_path / "run", tmp_path / "paper")
    assert not any(b"does not describe" in own.read_bytes() for own in tmp_path.glob("paper/*/*.json"))


def test_real_pulses_give_responses_and_sham_pulses_give_none(data, tmp_path, cli):
    [source] = (data / "formats/mef3_stimulation").glob("*.mefd")
    es.ingest(source, tmp_path / "cohort.zarr", patient="01")
    cli("evoked-network", tmp_path / "cohort.zarr", tmp_path / "out")
    true = pd.read_csv(tmp_path / "out/responses.tsv", sep="\t")
    assert true["responds"].mean() > 0.25
    assert 0.01 < true.query("responds")["n1_latency"].median() < 0.04
    cohort, sham = es.Cohort.open(tmp_path / "cohort.zarr"), es.Cohort.create(tmp_path / "sham.zarr")
    events = cohort.events("01")
    between = events.assign(onset=events["onset"].rolling(2).mean()).dropna(subset="onset")
    sham.add(cohort.recording("01"), patient="01", events=between)
    found = responses(es.evoked_network.analyse(sham))
    assert len(found) >= len(true) / 2
    assert not found["responds"].any()
