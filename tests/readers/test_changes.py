"""Ingesting again notices every change and nothing else, and never takes less for more."""

import os
import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from tests.builders import (
    SPACE,
    files_in,
    flip_bit,
    names,
    noise,
    positions,
    write_bids,
    write_brainvision,
    write_edf,
    write_electrodes,
)


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ingest(source="bids", cohort="c", **options):
    return es.ingest(source, cohort, **options)["status"].tolist()


def corrected(path, old, new):
    """Change a file, but neither its size nor its time."""
    path = Path(path)
    status, data = path.stat(), path.read_bytes()
    assert old in data
    path.write_bytes(data.replace(old, new))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size


def write_events(stem):
    pd.DataFrame({"onset": [1, 2, 3], "trial_type": "WORD"}).to_csv(
        f"{stem}_events.tsv", sep="\t", index=False
    )


def test_a_table_corrected_to_the_same_size_and_time(tmp_path):
    stem = write_bids(tmp_path / "bids")
    write_events(stem)
    ingest()
    corrected(f"{stem}_events.tsv", b"3\t", b"0\t")
    assert (ingest(), ingest()) == (["written"], ["unchanged"])
    assert es.Cohort.open("c").events("01")["onset"].tolist() == [0, 1, 2]


def test_a_table_that_has_lost_whole_rows_is_named(tmp_path):
    events = Path(f"{write_bids(tmp_path / 'bids', '1')}_events.tsv")
    events.write_text("onset\tduration\n1\t0\n2\t0\n3\t0\n")
    es.ingest(tmp_path / "bids", tmp_path / "c")
    events.write_text("onset\tduration\n1\t0\n2\t0\n")
    with pytest.warns(es.EcogscaleWarning, match="2 events, and the stored recording had 3"):
        es.ingest(tmp_path / "bids", tmp_path / "c")


def test_a_marker_file_under_another_name(tmp_path):
    header = write_brainvision(tmp_path / "a.vhdr", noise(), 250, names(), events=np.array([[500, 1]]))
    os.rename("a.vmrk", "b.vmrk")
    corrected(header, b"a.vmrk", b"b.vmrk")
    ingest(header, patient="01")
    corrected("b.vmrk", b",501,", b",751,")
    assert ingest(header, patient="01") == ["written"]
    assert es.Cohort.open("c").events("01")["onset"].tolist() == [3]
    os.remove("b.vmrk")
    assert ".vmrk file is gone" in es.ingest(header, "c", patient="01")["notes"][0]


def test_the_later_parts_of_a_split_fif(tmp_path):
    values = noise(4, 100_000)
    info = mne.create_info(names(), 250, "seeg")
    mne.io.RawArray(values, info, verbose="error").save("a_raw.fif", split_size="2MB", verbose="error")
    ingest("a_raw.fif", patient="01")
    corrected("a_raw-1.fif", values[0, -1:].astype(">f4").tobytes(), np.array(1e-4, ">f4").tobytes())
    assert ingest("a_raw.fif", patient="01") == ["written"]
    assert es.Cohort.open("c").recording("01")["signal"][0, -1] == np.float32(1e-4)


def test_a_large_file_is_sampled_and_compared_in_full_once_touched(tmp_path, monkeypatch):
    monkeypatch.setattr("ecogscale.files.fingerprints.WHOLE_BYTES", 4096)
    monkeypatch.setattr("ecogscale.files.fingerprints._SAMPLE_BYTES", 2)
    file = write_edf(tmp_path / "a.edf", noise(), 250, names())
    ingest(file, patient="01")
    stored = es.Cohort.open("c").recording("01")
    file.touch()
    assert ingest(file, patient="01") == ["unchanged"]
    stored.compute()  # It was not replaced.
    flip_bit(file, 1)  # in the sample
    assert ingest(file, patient="01") == ["written"]
    flip_bit(file, 0.5)  # between two samples
    assert ingest(file, patient="01") == ["unchanged"]
    file.touch()
    assert ingest(file, patient="01") == ["written"]


def test_a_copied_data_set_is_known_again_and_never_counts_twice(tmp_path):
    write_bids(tmp_path / "old/bids")
    ingest("old/bids", "old/c")
    shutil.copytree("old", "new", copy_function=shutil.copyfile)
    write_bids(tmp_path / "new/bids", entities="task-other")
    write_bids(tmp_path / "new/bids", volts=noise(seed=1))
    assert sorted(ingest("new/bids", "new/c")) == ["renamed", "written", "written"]
    os.rename("new/bids", "elsewhere")
    assert ingest("elsewhere", "new/c") == ["unchanged"] * 2
    write_bids(tmp_path / "elsewhere", volts=noise(seed=2))
    assert ingest("elsewhere", "new/c") == ["unchanged", "written"]


def halve(path, blank=False):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[: len(data) // 2 + 1].ljust(len(data) if blank else 0, b"\0"))


@pytest.mark.parametrize(
    ("suffix", "mishap", "message"),
    [
        (".edf", lambda stem: halve(f"{stem}_ieeg.edf"), "samples, and the stored recording has 1000"),
        (".vhdr", lambda stem: halve(f"{stem}_ieeg.eeg"), "samples, and the stored recording has 1000"),
        (".vhdr", lambda stem: halve(f"{stem}_ieeg.eeg", blank=True), "it is blank after 2"),
        (".edf", lambda stem: write_bids(Path("bids"), volts=noise(3)), "it has 3 channels"),
        (".edf", lambda stem: halve(f"{stem}_events.tsv"), "event table has shrunk"),
        (".edf", lambda stem: os.remove(f"{stem}_channels.tsv"), "channel table is gone"),
    ],
)
def test_files_that_hold_less_do_not_replace_the_stored_recording(tmp_path, cli, suffix, mishap, message):
    stem = write_bids(tmp_path / "bids", suffix=suffix)
    write_events(stem)
    ingest()
    before = files_in(tmp_path / "c" / "sub-01")
    mishap(stem)
    assert message in cli("ingest", "bids", "c", status=1).err
    assert files_in(tmp_path / "c" / "sub-01") == before
    assert es.verify("c").empty
    assert ingest(overwrite=True) == ["written"]


def test_a_half_copied_file_is_refused_though_its_label_has_grown(tmp_path):
    stem = write_bids(tmp_path / "bids")
    ingest()
    write_bids(tmp_path / "bids", entities="task-other")
    halve(f"{stem}_ieeg.edf")
    assert ingest() == ["written", "failed"]
    assert es.Cohort.open("c").recording("01", "1").sizes["time"] == 1000


def test_a_recording_that_lost_its_metadata_is_an_error_until_it_is_ingested_again(tmp_path):
    write_bids(tmp_path / "bids")
    ingest()
    os.remove("c/sub-01/ses-1/zarr.json")
    with pytest.raises(es.EcogscaleError, match=r"ses-1 has lost its zarr\.json"):
        es.Cohort.open("c").sessions  # noqa: B018
    assert ingest() == ["written"]
    Path("c/sub-01/ses-1/zarr.json").write_text("")
    es.Cohort.open("c").remove("01")
    assert es.Cohort.open("c").patients == []


def test_an_affine_moves_a_table_whose_space_is_not_stated(tmp_path):
    file, table = write_edf(tmp_path / "a.edf", noise(), 250, names()), write_electrodes(tmp_path / "e.tsv")
    shift = np.eye(4)
    shift[0, 3] = 7
    ingest(file, patient="01", electrodes=table, affine=shift)
    np.testing.assert_allclose(es.Cohort.open("c").channels["x"], positions()[:, 0] + 7)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (
            "bids",
            {"affine": np.eye(4)},
            f"--affine has no effect: the positions are declared to be in {SPACE}",
        ),
        ("bids", {"session": "2"}, "--session has no effect"),
        ("bids", {"prefer": "bipolar"}, "--prefer has no effect"),
        ("bids", {"encoding": "cp1250"}, "--encoding has no effect"),
        ("bids", {"exclude": ["1"]}, "no such patient. The nearest label is '01'"),
        ("a.edf", {"patient": "01", "affine": np.eye(4)}, "--affine has no effect: there are no positions"),
        ("a.edf", {"patient": "01", "coordinate_units": "m"}, "--coordinate-units has no effect"),
        ("a.edf", {"patient": "01", "space": "ACPC"}, "--space has no effect"),
        ("a.edf", {"patient": "01", "patients": ["02"]}, r"patients \(02\) has no effect"),
    ],
)
def test_an_option_without_effect_says_why(tmp_path, source, options, message):
    write_bids(tmp_path / "bids")
    write_edf(tmp_path / "a.edf", noise(), 250, names())
    with pytest.warns(es.EcogscaleWarning, match=message):
        ingest(source, **options)


def test_the_table_of_channels_holds_no_formula(tmp_path, cli):
    stem = write_bids(tmp_path / "bids")
    write_electrodes(stem.parent / f"sub-01_space-{SPACE}_electrodes.tsv", region=["=1+1", "@a", "b", "c"])
    ingest()
    printed = cli("info", "c", "--channels").out
    assert [row.split("\t")[6] for row in printed.splitlines()] == ["region", "'=1+1", "'@a", "b", "c"]
