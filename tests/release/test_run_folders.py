"""A run's folder that a release wrote opens whole in every later one, and its runs carry on.

Each run-N.zip holds two simulated patients' BIDS files, a configuration of several analyses, and all that its run
wrote in format version N. Like the other archives it is never written again.
"""

import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from ecogscale.schema import FORMAT_VERSION
from tests.release.run_folders import CORRECTED_SINCE, contents

ANALYSES = ("supereeg", "networks", "stimulation", "sources")
UNCHANGED_TABLES = ("out/stimulation/sites.tsv", "out/sources/peaks.tsv")
SHORT_CUTS_ERROR = 0.002  # Of the null's deviation, as "Upgrading" promises.


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format {}".format)
def expected(request, tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name(f"run-{request.param}.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    found = json.loads(Path("expected.json").read_text())
    for path, modified in found["modified"].items():
        os.utime(path, ns=(modified, modified))
    return found | {"version": request.param}


def has(analysis):
    return f"[{analysis}]" in Path("study.toml").read_text()


def null():
    return es.open_result("out/networks/contrast.zarr")["null"].values


def steps_of_a_run():
    summary = es.pipeline.run("study.toml")
    assert summary["status"] == "ok", summary
    return {step["step"] for step in summary["steps"]}


def test_it_opens_whole(expected):
    assert contents(Path("out")) == expected["contents"]
    assert es.verify("out").empty
    kept = {path.split("/")[2].partition("-")[0] for path in expected["contents"] if "summaries/sub-" in path}
    assert kept >= {"correlations", "synchrony", "stimulation", *filter(has, ["sources"])}


def test_its_model_keeps_its_numbers(expected):
    stored = pd.read_csv("out/supereeg/accuracy.tsv", sep="\t")
    found = es.supereeg.cross_validate(es.supereeg.Model.load("out/supereeg/model.zarr"))
    assert np.isfinite(stored["across"]).all()
    np.testing.assert_allclose(found[["across", "within"]], stored[["across", "within"]], atol=1e-5)


@pytest.mark.slow
def test_only_options_that_its_release_had_can_have_changed(expected, no_pictures):
    study = Path("study.toml")
    study.write_text(study.read_text().replace("[networks]", "[networks]\nbuffer = 1.5"))
    with no_pictures():
        changes = es.pipeline.run("study.toml")["changes"]
    altered = [line.partition(" was ")[0] for line in changes if ", and is now " in line]
    assert altered == (["networks: buffer"] if expected["version"] > 1 else [])  # Format 1 kept no values.


@pytest.mark.slow
def test_a_run_carries_on(expected, no_pictures):
    before = null()
    with no_pictures():
        assert steps_of_a_run() == CORRECTED_SINCE[expected["version"]]
    tables = {path: pd.read_csv(path, sep="\t") for path in UNCHANGED_TABLES if has(path.split("/")[1])}
    for name in filter(has, ANALYSES):
        shutil.rmtree(f"out/{name}")
    with no_pictures():
        redone = steps_of_a_run()
    assert redone - {"report"} == {*filter(has, ANALYSES)}
    np.testing.assert_allclose(null(), before, rtol=0, atol=SHORT_CUTS_ERROR * np.nanstd(before))
    for path, table in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(path, sep="\t")[table.columns], table, rtol=1e-4, atol=1e-6)
    assert steps_of_a_run() == set()

    study = Path("study.toml")
    study.write_text(study.read_text().replace("[networks]", "[networks]\nexact = true"))
    with no_pictures():
        assert "networks" in steps_of_a_run()
    is_exact = expected["version"] < 3  # Then only the order of float32 sums differs.
    error = 1e-6 if is_exact else SHORT_CUTS_ERROR * np.nanstd(before)
    np.testing.assert_allclose(null(), before, rtol=0, atol=error)


@pytest.mark.slow
def test_it_gains_its_patients_traits_without_reading_their_signal(expected, no_pictures):
    patients = es.Cohort.open("out/cohort.zarr").patients
    rows = "".join(f"sub-{patient}\t{30 + i}\n" for i, patient in enumerate(patients))
    Path("bids/participants.tsv").write_text(f"participant_id\tage\n{rows}")
    with no_pictures():
        assert "ingest" not in steps_of_a_run()
    assert es.Cohort.open("out/cohort.zarr").participants["age"].tolist() == [30, 31]
