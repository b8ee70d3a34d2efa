"""Finding bad channels, and the report that shows them."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal as scipy_signal

import ecogscale as es
from benchmarks.quality import FAULTS, is_found
from ecogscale.store.cohort import sessions_of
from tests.builders import cohort_of, recording

SFREQ = 500
PLANTED = {
    "A2": "noisy",
    "A4": "heavy mains",
    "A6": "nearly flat",
    "A8": "clipped",
    "A10": "a copy of A11",
    "A11": "a copy of A10",
    "A13": "frequent large transients",
}


def sound(channels=16, seconds=60, seed=0):
    """It falls with frequency, and neighbours share some of it."""
    own = np.random.default_rng(seed).normal(0, 1e-5, (channels + 1, seconds * SFREQ))
    return scipy_signal.lfilter([1], [1, -0.95], own[1:] + own[:-1])


def faulty():
    values, time = sound(), np.arange(60 * SFREQ) / SFREQ
    values[1] += np.random.default_rng(1).normal(0, 4e-4, len(time))
    values[3] += 4e-4 * np.sin(2 * np.pi * 60 * time)
    values[5] /= 200
    values[7] = values[7].clip(-6e-5, 6e-5)
    values[9] = values[10]
    values[12, 250 :: 4 * SFREQ] += 6e-4
    return values


def quality_of(values, tmp_path, **options):
    cohort = cohort_of(tmp_path / "one.zarr", a=recording(values, sfreq=SFREQ))
    return es.preprocess.channel_quality(cohort, "a", **options).compute()


def test_each_fault_is_named_and_no_sound_channel(tmp_path):
    reasons = quality_of(faulty(), tmp_path)["reason"].to_series()
    assert reasons[reasons != ""].to_dict() == PLANTED


def test_the_measures_are_those_of_their_definitions(tmp_path):
    values = faulty()
    measured = quality_of(values, tmp_path)
    freqs, power = scipy_signal.welch(values[0], SFREQ, nperseg=SFREQ)
    np.testing.assert_allclose(measured["spectrum"][0].sel(freq=range(5, 20)), power[5:20], rtol=0.35)
    slope = np.polyfit(np.log(freqs[2:46]), np.log(power[2:46]), 1)[0]
    assert measured["slope"][0] == pytest.approx(slope, abs=0.15)
    assert measured["size"][0] == pytest.approx(np.median(values[0].reshape(60, -1).std(axis=1)), rel=0.03)
    assert measured["size_db"][5] == pytest.approx(-46, abs=1)
    assert measured["mains_share"][3] == pytest.approx(8e-8 / values[3].var(), abs=0.02)
    assert measured["clipped"][7] == pytest.approx(np.mean(np.abs(values[7]) == 6e-5), rel=1e-6)
    assert measured["likeness"][[14, 9]].values == pytest.approx([0.5, 1], abs=0.05)
    assert measured["transients"][12] == 15


def test_a_long_recording_shows_when_a_channel_was_bad(tmp_path):
    values = sound(8, 300)
    values[2, 100 * SFREQ : 200 * SFREQ] += np.random.default_rng(1).normal(0, 4e-4, 100 * SFREQ)
    values[5, 40 * SFREQ : 50 * SFREQ] = 0
    measured = quality_of(values, tmp_path)
    spans = measured[["span_channel", "span_start", "span_stop", "span_reason"]].to_dataframe()
    assert spans.values.tolist() == [["A3", 100, 200, "noisy"], ["A6", 40, 50, "flat"]]
    assert measured["reason"].values[[2, 5]].tolist() == ["noisy for 33 % of the time", ""]


def test_the_result_does_not_depend_on_how_the_work_is_cut(tmp_path, monkeypatch):
    whole = quality_of(faulty(), tmp_path / "whole")
    monkeypatch.setattr("ecogscale.preprocess.quality._TASK_VALUES", 1)
    monkeypatch.setattr("ecogscale.preprocess.measuring._PIECE_VALUES", 3 * 16 * SFREQ)
    xr.testing.assert_allclose(quality_of(faulty(), tmp_path / "cut"), whole, rtol=1e-4, atol=0)


def test_gaps_and_two_channels_give_no_false_marks(tmp_path):
    values = sound(2, 30)
    values[:, 5000:9000] = np.nan
    measured = quality_of(values, tmp_path)
    assert set(measured["status"].values) == {"good"}
    assert "too few good channels to compare" in measured.attrs["notes"][0]


def test_the_command_writes_a_table_that_preprocessing_takes_and_a_report(tmp_path, cli):
    cohort, out = tmp_path / "c.zarr", tmp_path / "quality"
    names = [f"A{i + 1}" for i in range(15)] + ["<b>$x$"]
    recordings = {
        "01": recording(sound(), sfreq=SFREQ),
        "02": recording(faulty(), sfreq=SFREQ, channels=names),
    }
    cohort_of(cohort, **recordings)
    assert "Bad channels: 7 of 32" in cli("quality", cohort, out).out
    table = pd.read_csv(out / "channels.tsv", sep="\t", dtype=str)
    assert list(table)[:5] == ["patient", "session", "channel", "status", "reason"]
    assert table.query("status == 'bad'").set_index("channel")["reason"].to_dict() == PLANTED

    cli("preprocess", cohort, tmp_path / "clean.zarr", "--bad-channels", out / "channels.tsv")
    assert list(es.Cohort.open(tmp_path / "clean.zarr").channels.query("not good")["channel"]) == list(
        PLANTED
    )

    cli("report", cohort, out, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert re.findall(r"<summary>Patient (\d+): (\d+) of 16 channels bad", page) == [("02", "7"), ("01", "0")]
    assert "Not drawn" not in page
    assert "<b>$x$" not in page


def test_real_channels_pass_and_faults_planted_in_them_are_found(data, tmp_path):
    es.ingest(data / "atlas_wake", tmp_path / "atlas.zarr")
    cohort, rng = es.Cohort.open(tmp_path / "atlas.zarr"), np.random.default_rng(1)
    status = es.quality.analyse(cohort)["status"]
    assert len(status) == 1599
    assert (status == "bad").mean() <= 0.01
    sessions = [own for own in sessions_of(cohort) if own.good.sum() >= 6][::4]
    found = [is_found(rng, own, plant, sizes[1]) for plant, sizes in FAULTS.values() for own in sessions]
    assert np.mean(found) >= 0.95
