import json
import shutil

import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from tests.builders import SPACE, noise, positions, write_bids, write_electrodes, write_signals_beside


def test_sidecars_are_inherited_and_recordings_told_apart(tmp_path):
    root = tmp_path / "bids"
    stems = [
        write_bids(root, entities=f"ses-a_task-{task}_run-{run}")
        for task, run in (("x", 1), ("x", 2), ("y", 1))
    ]
    write_bids(root, entities="ses-b_task-x", volts=noise(3))
    stems[0].with_name(f"{stems[0].name}_ieeg.json").write_text("{}")
    (root / "task-x_ieeg.json").write_text(json.dumps({"PowerLineFrequency": 50}))
    (root / "task-x_events.tsv").write_text("onset\ttrial_type\n1\tgo\n")
    es.ingest(root, tmp_path / "c", task="x")
    cohort = es.Cohort.open(tmp_path / "c")
    assert cohort.sessions[["session", "n_channels"]].values.tolist() == [
        ["a_task-x_run-1", 4],
        ["a_task-x_run-2", 4],
        ["b", 3],
    ]
    assert [cohort.recording("01", session).line_freq for session in cohort.sessions["session"]] == [
        50,
        60,
        60,
    ]
    assert cohort.events("01", "b")["trial_type"].tolist() == ["go"]


def test_the_space_nearest_to_mni_is_read_unless_another_is_chosen(tmp_path):
    folder = write_bids(tmp_path / "bids").parent
    write_electrodes(folder / "sub-01_space-ACPC_electrodes.tsv", xyz=positions() + 7)
    for space, shift, stored in ((None, 0, "MNI152"), ("acpc", 7, "ACPC"), (SPACE, 0, "MNI152")):
        es.ingest(tmp_path / "bids", tmp_path / "c", space=space)
        recording = es.Cohort.open(tmp_path / "c").recording("01")
        assert (recording.space, recording["x"][0]) == (stored, pytest.approx(positions()[0, 0] + shift))
    assert "not in Talairach" in es.ingest(tmp_path / "bids", tmp_path / "c", space="Talairach")["notes"][0]


def test_two_montages_of_one_recording_count_once(tmp_path):
    write_bids(tmp_path / "bids", entities="task-a_acq-monopolar")
    write_bids(
        tmp_path / "bids",
        volts=noise(2),
        entities="task-a_acq-bipolar",
        channels={"name": ["A1-A2", "A3-A4"]},
    )
    for prefer, n in (("referential", 4), ("bipolar", 2)):
        es.ingest(tmp_path / "bids", tmp_path / prefer, prefer=prefer)
        assert es.Cohort.open(tmp_path / prefer).sessions[["reference", "n_channels"]].values.tolist() == [
            [prefer, n]
        ]


def test_a_dry_run_names_unfetched_content_and_writes_nothing(tmp_path, cli):
    signals = [
        write_bids(tmp_path / "bids", patient).with_name(f"sub-{patient}_task-rest_ieeg.edf")
        for patient in "123"
    ]
    signals[0].unlink()
    signals[0].symlink_to("../../.git/annex/objects/ab/cd/SHA256E-s1--0.edf")
    signals[1].unlink()
    printed = cli("ingest", tmp_path / "bids", tmp_path / "c", "--dry-run", status=1)
    assert (
        "DataLad link whose content has not been fetched" in printed.err,
        "no signal file" in printed.err,
    ) == (True, True)
    assert "2 failed, 1 to read" in printed.out
    assert not (tmp_path / "c").exists()


def only(path):
    cohort = es.Cohort.open(path)
    return cohort.recording(*cohort.sessions.iloc[0, :2]), cohort.events(*cohort.sessions.iloc[0, :2])


def test_nihon_kohden_equals_its_edf_export(data, tmp_path):
    for suffix in ("EEG", "EDF"):
        es.ingest(data / f"formats/nihon_kohden/MB0400FU.{suffix}", tmp_path / suffix, patient="1")
    (native, events), (exported, exported_events) = only(tmp_path / "EEG"), only(tmp_path / "EDF")
    np.testing.assert_allclose(native["signal"][:23], exported["signal"][:23], atol=1e-8)
    assert native["channel"].values.tolist() == exported["channel"].values.tolist()
    assert events["onset"].tolist() == exported_events["onset"].tolist() == [0, 1.14]
    assert (native["type"] == "EEG").sum() == 21


def test_the_other_real_formats(data, tmp_path):
    import h5py
    import mne
    from pymef.mef_session import MefSession

    folder = data / "formats"
    mef = next(folder.glob("mef3_stimulation/*.mefd"))
    sources = {
        "bv": folder / "brainvision_bids",
        "mef": mef.parent,
        "mefd": mef,
        "fif": folder / "sample_ecog_ieeg.fif",
        "bo": folder / "example_filter.bo",
    }
    for name, source in sources.items():
        assert es.ingest(source, tmp_path / name, patient="01")["status"].tolist() == ["written"]
    read = {name: only(tmp_path / name)[0] for name in sources}
    for name, path in (("bv", next(folder.rglob("*.vhdr"))), ("fif", sources["fif"])):
        np.testing.assert_allclose(
            read[name]["signal"], mne.io.read_raw(path, verbose="error").get_data(), rtol=1e-6
        )
    assert (read["bv"]["x"].isnull().all(), read["fif"].space, read["mef"].space, read["mefd"].space) == (
        True,
        "head",
        "ACPC",
        "ACPC",
    )
    expected = MefSession(str(mef), None).read_ts_channels_sample("ROC2", [0, 54305]) * 1e-6
    np.testing.assert_allclose(read["mef"]["signal"].sel(channel="ROC2"), expected, rtol=1e-6)
    assert (read["mef"].sfreq, read["mef"]["x"].sel(channel="ROC1")) == (100, 4.927709702)
    assert es.stimulation.trains(es.Cohort.open(tmp_path / "mef"))["amplitude"].unique().tolist() == [6]
    with h5py.File(sources["bo"]) as file:
        np.testing.assert_allclose(read["bo"]["signal"], file["data"][:].T * 1e-6, rtol=1e-6)
        assert (read["bo"].sfreq, read["bo"]["y"].values.tolist()) == (499.907, file["locs"][:, 1].tolist())


def test_every_real_sidecar(data, tmp_path):
    cohorts = {}
    for name in ("free_recall", "stimulation", "wrong_units"):
        patients = [path.name[4:] for path in (data / "sidecars" / name).glob("sub-*")]
        copy = write_signals_beside(data / "sidecars" / name, tmp_path / "bids", patients, seconds=0.3)
        assert set(es.ingest(copy, tmp_path / name)["status"]) == {"written"}
        cohorts[name] = es.Cohort.open(tmp_path / name)
        shutil.rmtree(copy)
    recall = cohorts["free_recall"]
    channels = cohorts["free_recall"].channels.set_index(["patient", "session", "channel"]).sort_index()
    assert recall.sessions.groupby("patient")["reference"].first().eq("bipolar").to_dict() == {
        p: p == "R1345D" for p in recall.patients
    }
    assert channels.loc[("R1345D", "0", "LTG1-LTG2"), "x"] == pytest.approx((-44.4637 - 48.4012) / 2)
    assert channels.loc[("R1061T", "0", "RB1"), "x"] == pytest.approx(26.2141 / 0.99)
    assert (channels["x"]["R1290M"].isna().all(), 0 < channels["x"]["R1052E"].isna().mean() < 1) == (
        True,
        True,
    )
    assert recall.recording("R1006P", "1").sfreq == pytest.approx(499.7071, abs=1e-9)
    assert recall.events("R1015J", "0")["onset"].is_monotonic_increasing
    assert recall.notes.query("patient == 'R1022J'")["note"].str.contains("share a position").any()
    wrong = cohorts["wrong_units"].channels.query("good")
    assert 30 < np.linalg.norm(wrong[["x", "y", "z"]], axis=1).mean() < 90
    assert not pd.Series(["C3", "CZ", "EKG1"]).isin(wrong["channel"]).any()
