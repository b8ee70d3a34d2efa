import datetime
import json

import edfio
import mne
import numpy as np
import pytest

import ecogscale as es
from tests.builders import SPACE, names, noise, positions, write_bids, write_edf, write_electrodes


def ingested(tmp_path, **options):
    outcomes = es.ingest(tmp_path / "bids", tmp_path / "c", **options)
    assert set(outcomes["status"]) == {"written"}, outcomes["notes"].tolist()
    return es.Cohort.open(tmp_path / "c")


@pytest.mark.parametrize("suffix", [".edf", ".vhdr"])
def test_signal_equals_mnes_reading(tmp_path, suffix):
    stem = write_bids(tmp_path / "bids", suffix=suffix)
    stored = ingested(tmp_path).recording("01", "1")
    expected = mne.io.read_raw(f"{stem}_ieeg{suffix}", verbose="error").get_data()
    np.testing.assert_allclose(stored["signal"], expected, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(stored["signal"], noise(), atol=1e-8)
    assert (stored.sfreq, stored.line_freq, stored.reference, stored.task) == (250, 60, "referential", "rest")


def test_channels_join_by_name_with_status_and_type(tmp_path):
    described = {"type": ["SEEG", "ECOG", "SEEG", "ECG"], "status": ["good", "good", "bad", "good"]}
    stem = write_bids(tmp_path / "bids", channels=described, iEEGReference="Bipolar, adjacent")
    table = stem.parent / f"sub-01_space-{SPACE}_electrodes.tsv"
    write_electrodes(table, ["A3", "B9", "A1", "A2"], region=["c", "x", "a", "b"])
    with pytest.warns(es.EcogscaleWarning, match="A3|A4"):
        stored = ingested(tmp_path).recording("01")
    np.testing.assert_array_equal(stored["x"], [*positions()[[2, 3, 0], 0], np.nan])
    assert stored["region"].values.tolist() == ["a", "b", "c", ""]
    assert stored["good"].values.tolist() == [True, True, False, False]
    assert stored.reference == "bipolar"


@pytest.mark.parametrize(("length", "is_gap"), [(24, False), (25, True), (400, True)])
def test_a_tenth_of_a_second_of_flat_channels_is_a_gap(tmp_path, monkeypatch, length, is_gap):
    monkeypatch.setattr("ecogscale.store.signal.CHUNK_BYTES", 4096)
    monkeypatch.setattr("ecogscale.store.signal.SHARD_BYTES", 4096)
    values, expected = noise(), np.zeros(1000, bool)
    values[:, 500 : 500 + length] = np.arange(4)[:, None] * 1e-5  # across the edge of a shard
    values[:3, 100:300] = 0  # One channel is alive, so this is no gap.
    expected[500 : 500 + length] = is_gap
    write_bids(tmp_path / "bids", volts=values)
    np.testing.assert_array_equal(np.isnan(ingested(tmp_path).recording("01")["signal"]), [expected] * 4)


def test_an_unreadable_patient_is_named_and_the_others_go_on(tmp_path, cli):
    for patient in ("01", "02", "03"):
        write_bids(tmp_path / "bids", patient)
    next((tmp_path / "bids/sub-02").rglob("*.edf")).write_bytes(b"not an EDF file" * 100)
    printed = cli("ingest", tmp_path / "bids", tmp_path / "c", status=1)
    assert "sub-02_task-rest_ieeg.edf does not begin with an EDF" in printed.err
    assert es.Cohort.open(tmp_path / "c").patients == ["01", "03"]


def test_no_name_or_birth_date_is_stored(tmp_path):
    who = edfio.Patient(name="Gwendolyn_Fairfax", birthdate=datetime.date(1961, 4, 9))
    file = write_edf(tmp_path / "Fairfax.edf", noise(), 250, names(), patient=who)
    assert b"Gwendolyn" in file.read_bytes()
    es.ingest(file, tmp_path / "c", patient="01", electrodes=write_electrodes(tmp_path / "e.tsv"))
    stored = b"".join(path.read_bytes() for path in (tmp_path / "c").rglob("*") if path.is_file())
    assert b"A4" in stored
    assert not any(private in stored for private in (b"Gwendolyn", b"Fairfax", b"APR-1961", b"1961-04"))


def test_only_what_is_new_or_changed_is_read(tmp_path):
    def statuses():
        return es.ingest(tmp_path / "bids", tmp_path / "c")["status"].tolist()

    stems = [write_bids(tmp_path / "bids", patient) for patient in ("01", "02")]
    assert statuses() == ["written"] * 2
    assert statuses() == ["unchanged"] * 2
    write_bids(tmp_path / "bids", "03")
    stems[0].with_name(f"{stems[0].name}_ieeg.json").write_text(json.dumps({"PowerLineFrequency": 50}))
    assert statuses() == ["written", "unchanged", "written"]
    write_bids(tmp_path / "bids", "02", entities="task-other")
    assert sorted(statuses()) == ["renamed", "unchanged", "unchanged", "written", "written"]
    assert es.Cohort.open(tmp_path / "c").sessions["session"].tolist() == [
        "1",
        "1_task-other",
        "1_task-rest",
        "1",
    ]


def test_another_data_sets_patient_is_not_replaced_unasked(tmp_path):
    write_bids(tmp_path / "bids")
    write_bids(tmp_path / "other", volts=noise(samples=2000))
    cohort = ingested(tmp_path)
    assert "--overwrite" in es.ingest(tmp_path / "other", tmp_path / "c")["notes"][0]
    assert cohort.sessions["n_samples"][0] == 1000
    es.ingest(tmp_path / "other", tmp_path / "c", overwrite=True)
    assert cohort.sessions["n_samples"][0] == 2000
