"""What a nightly run does with sources that go away, stores that are damaged, and patients who withdraw."""

import json
import os
import shutil
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import ecogscale as es
from ecogscale.store import publish
from ecogscale.store.location import Location
from tests.builders import (
    cohort_of,
    files_in,
    flip_bit,
    noise,
    recording,
    write_bids,
    write_edf,
    write_electrodes,
)
from tests.pipeline.conftest import Study

pytestmark = pytest.mark.slow

POOLING = {"supereeg": 1, "networks": 1}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("original"))
    study.run()
    return study


@pytest.fixture
def study(original, tmp_path):
    """A finished study, copied as by cp: its files have another place and new times."""
    shutil.copytree(original.folder, tmp_path / "study", copy_function=shutil.copyfile)
    return Study(tmp_path / "study", fresh=False)


def shards(study, patient="*"):
    return {
        path: path.read_bytes() for path in study.output.glob(f"cohort.zarr/sub-{patient}/*/signal/c/*/*")
    }


def analysed(study):
    return es.open_result(study.output / "networks/contrast.zarr").attrs["patients"]


def dangle(folder):
    shutil.rmtree(folder)
    folder.symlink_to("/no/such/mount")


def empty(folder):
    shutil.rmtree(folder)
    folder.mkdir()


def test_a_source_that_cannot_be_read_is_that_patients_failure(study, original, cli, monkeypatch):
    folder, before, listdir = study.folder / "bids/sub-2", shards(study), Path.iterdir

    def refuse(path):  # The tests may run as root, whom permissions do not stop.
        if path == folder:
            raise PermissionError(13, "Permission denied")
        return listdir(path)

    for mishap, message in [
        (lambda: dangle(folder), "which does not exist"),
        (lambda: dangle(folder / "ieeg"), "which does not exist"),
        (lambda: empty(folder), "holds no recording"),
        (lambda: empty(folder / "ieeg"), "holds no recording"),
        (lambda: os.truncate(next(folder.rglob("*.edf")), 50_000), "is not whole"),
        (lambda: monkeypatch.setattr(Path, "iterdir", refuse), "Permission denied"),
    ]:
        mishap()
        printed = cli("run", study.config, status=1).err
        assert (message in printed, "Patients missing: 2." in printed) == (True, True), printed
        es.pipeline.prune(study.config)
        assert (shards(study), analysed(study)) == (before, ["1", "3"])
        monkeypatch.undo()
        Location(str(folder)).remove()
        shutil.copytree(original.folder / "bids/sub-2", folder)
    assert "ingest" not in study.run()
    np.testing.assert_array_equal(study.numbers(), original.numbers())


def test_an_empty_session_fails_only_if_it_was_ingested(study):
    (study.folder / "bids/sub-8/anat").mkdir(parents=True)
    for session in "ab":
        write_bids(study.folder / "bids", "9", entities=f"ses-{session}_task-rest")
    study.run()
    assert study.summary["status"] == "ok"
    empty(study.folder / "bids/sub-9/ses-b")
    study.run()
    assert list(study.summary["missing"]) == ["9"]
    (study.folder / "bids/sub-9/ses-b").rmdir()
    study.run()
    assert (study.summary["status"], study.summary["kept"]) == ("ok", [{"patient": "9", "session": "b"}])


def test_a_lost_single_file_stops_nobody_else(study):
    write_edf(study.folder / "night.edf", noise(), 250, list("abcd"))
    text = study.config.read_text().replace(
        "[ingest]", '[[ingest]]\nsource = "night.edf"\npatient = "9"\n[[ingest]]'
    )
    study.config.write_text(text)
    study.run()
    (study.folder / "night.edf").unlink()
    study.run()
    assert (list(study.summary["missing"]), len(shards(study, 9))) == (["9"], 1)


def test_a_patient_who_is_cleanly_gone_leaves_the_results_and_stays_until_pruned(study, cli):
    before = shards(study)
    os.rename(study.folder / "bids/sub-3", study.folder / "away")
    for _ in range(2):
        assert "stays until you prune or exclude it" in cli("run", study.config).err
    assert (shards(study), analysed(study)) == (before, ["1", "2"])
    os.rename(study.folder / "bids", study.folder / "unmounted")
    (study.folder / "bids").mkdir()
    assert "No ingested recording is pruned" in cli("prune", study.config).err
    assert "no sub-* folders" in cli("run", study.config, status=1).err
    assert (shards(study), analysed(study)) == (before, ["1", "2"])
    os.rename(study.folder / "unmounted", study.folder / "bids")
    assert "sub-3" in cli("prune", study.config).out
    assert not list(study.output.rglob("sub-3"))


def test_what_a_run_did_not_write_is_analysed_and_never_deleted(study, cli):
    cohort = es.Cohort.open(study.output / "cohort.zarr")
    cohort.add(cohort.recording("1"), patient="added", events=cohort.events("1"))
    es.ingest(
        write_edf(study.folder / "a.edf", noise(), 250, list("abcd")),
        study.output / "cohort.zarr",
        patient="9",
    )
    before = shards(study)
    study.run()
    assert analysed(study) == ["1", "2", "3", "added"]
    (study.output / "networks/figure.pdf").write_text("mine")
    study.configure(top='exclude = ["added", "9"]')
    printed = cli("run", study.config, status=1).err
    assert ("ecogscale remove" in printed, "figure.pdf" in printed) == (True, True), printed
    es.pipeline.prune(study.config)
    assert (shards(study), os.listdir(study.output / "networks")) == (before, ["figure.pdf"])


def test_a_runs_input_cannot_be_what_it_would_clear_away(study, cli):
    [cleaned] = study.output.glob("preprocessed/*")
    study.config.write_text(f'output = "out"\ncohort = "{cleaned}"\n[supereeg]\n')
    for command in ("run", "prune"):
        assert "holds the input" in cli(command, study.config, status=1).err


def test_a_study_with_an_atlas_carries_on_elsewhere_and_notices_a_corrected_one(study):
    labels = np.indices((10, 10, 10)).sum(axis=0).astype(np.int16) % 7 + 1
    nib.save(
        nib.Nifti1Image(labels, nib.affines.from_matvec(10 * np.eye(3), [-20, -50, -30])),
        study.folder / "a.nii",
    )
    regions = "{ atlas = 'a.nii', hemispheres = false }"
    study.configure(more=f"regions = {regions}\npreprocess = {{ regions = {regions} }}")
    study.run()
    shutil.copytree(study.folder, study.folder.parent / "moved", copy_function=shutil.copyfile)
    moved = Study(study.folder.parent / "moved", fresh=False)
    assert moved.run() == {}
    flip_bit(moved.folder / "a.nii", 1)
    assert "networks" in moved.run()


def shard_of(study, pattern):
    return sorted(path for path in study.output.glob(f"{pattern}/c/**/*") if path.is_file())[0]


def test_whatever_can_be_derived_is_rebuilt(study, original):
    out = study.output
    for damage, step in [
        (lambda: shutil.rmtree(out / "networks/contrast.zarr"), "networks"),
        (lambda: (out / "networks/hubs.tsv").unlink(), "networks"),
        (lambda: flip_bit(out / "supereeg/accuracy.tsv"), "supereeg"),
        (lambda: (out / "supereeg/zarr.json").write_text(""), "supereeg"),
        (
            lambda: flip_bit(next(study.output.glob("summaries/sub-1/correlations-*/zarr.json")), 0.9),
            "supereeg correlations",
        ),
        (lambda: shutil.rmtree(next(out.glob("summaries/sub-2/corr*"))), "supereeg correlations"),
        (lambda: shard_of(study, "preprocessed/*/sub-1/*/signal").unlink(), "preprocess"),
        (lambda: flip_bit(shard_of(study, "cohort.zarr/sub-2/*/signal")), "ingest"),
        (lambda: (out / "cohort.zarr/sub-3/ses-1/zarr.json").unlink(), "ingest"),
        (
            lambda: [path.unlink() for path in (out / "zarr.json", *out.glob("[cs][ou][hm]*/zarr.json"))],
            "repair",
        ),
    ]:
        damage()
        assert not es.verify(out).empty
        assert step in study.run()
        assert (study.summary["status"], es.verify(out).values.tolist()) == ("ok", [])
    np.testing.assert_array_equal(study.numbers(), original.numbers())
    assert study.run() == {}


def test_rot_beyond_the_routine_check_is_mended_when_it_is_read_or_on_request(study, original, monkeypatch):
    monkeypatch.setattr("ecogscale.pipeline.rotation.ROUTINE_BYTES", 0)
    monkeypatch.setattr(
        "ecogscale.pipeline.rotation.digest", lambda value: value if isinstance(value, str) else "same"
    )
    study.run()
    flip_bit(next(study.output.glob("summaries/sub-1/correlations-*/zarr.json")), 0.9)
    assert study.run() == {}
    assert "supereeg correlations" in study.run(verify=True)
    flip_bit(next(study.output.glob("summaries/sub-1/correlations-*/zarr.json")), 0.9)
    shutil.rmtree(study.output / "supereeg")
    assert ("supereeg correlations" in study.run(), study.summary["status"]) == (True, "ok")
    np.testing.assert_array_equal(study.numbers(), original.numbers())


def test_damage_that_no_source_can_mend_is_named_and_left(study, cli):
    es.Cohort.open(study.output / "cohort.zarr").add(recording(), patient="added")
    flip_bit(shard_of(study, "cohort.zarr/sub-added/*/signal"))
    before = shards(study)
    printed = cli("run", study.config, status=1).err
    assert "missing: patient added: the stored recording is damaged" in printed
    assert "sub-added/ses-1/signal/c/0/0" in printed
    assert shards(study) == before


def test_a_slip_in_exclude_is_named_and_a_withdrawn_patient_is_none(study):
    study.configure(top='exclude = ["03"]')
    with pytest.warns(
        es.EcogscaleWarning, match="'03', but there is no such patient. The nearest label is '3'"
    ):
        study.run()
    study.configure(top='exclude = ["3"]')
    study.run()
    study.withdraw("3")
    with warnings.catch_warnings(action="error", category=es.EcogscaleWarning):
        assert study.run() == {}


def decoded(path):
    """A file's bytes. Names and numbers in arrays are compressed, so each array is read as well."""
    if path.name != "zarr.json" or not path.read_bytes().count(b"consolidated_metadata"):
        return path.read_bytes()
    arrays = (values.values for values in xr.open_zarr(path.parent).variables.values())
    return path.read_bytes() + b"".join(
        str(a.tolist()).encode() if a.dtype.kind in "OUT" else a.tobytes() for a in arrays
    )


def test_no_trace_of_an_excluded_patient_is_left(study, cli, no_pictures):
    labels, volts = [f"SECRET{i}" for i in range(4)], noise(4, 20000, 77)
    volts[3] = 0  # so that warnings name a channel
    stem = study.add("P7", volts=volts, labels=labels)
    study.configure(report="true")
    with no_pictures():
        cli("run", study.config)
    signal = shard_of(study, "cohort.zarr/sub-P7/*/signal").read_bytes()[200:232]
    # What kills leave behind, and a solved head.
    for place in ("networks", "supereeg", "cohort.zarr/sub-P7/ses-1"):
        shutil.copytree(study.output / place, publish.new_draft(Location.of(study.output / place)).url)
    shutil.copytree(study.output / "supereeg", study.output / ".supereeg.previous")
    shutil.copytree(
        next(study.output.glob("summaries/sub-P7/corr*")), study.output / "summaries/heads/0a-solved"
    )
    shutil.copy(next(study.output.glob("runs/*.log")), study.output / "runs/.0a.partial")
    write_electrodes(next(stem.parent.glob("*_electrodes.tsv")), [labels[0]] * 4)
    study.configure()
    assert "SECRET" in cli("run", study.config, status=1).err

    def holders():
        files = (path for path in study.output.rglob("*") if path.is_file())
        return {path.suffix for path in files if b"SECRET" in decoded(path) or signal in path.read_bytes()}

    assert holders() >= {".log", ".json", ".html", ""}
    study.configure(top='exclude = ["P7"]')
    cli("run", study.config)
    assert (holders(), list(study.output.rglob("*P7*")), list(study.output.glob("summaries/heads/*"))) == (
        set(),
        [],
        [],
    )
    assert all(json.loads(path.read_text())["steps"] for path in study.output.glob("runs/2*.json"))
    assert files_in(study.output / "cohort.zarr/sub-1")


def test_a_patient_who_vanishes_from_the_cohort_is_named(tmp_path, cli):
    cohort_of(tmp_path / "c", **{patient: recording(seed=i) for i, patient in enumerate("abc")})
    config = tmp_path / "study.toml"
    config.write_text(
        'output = "out"\ncohort = "c"\nreport = false\n[supereeg]\nestimator = "paper"\ngrid = 40'
    )
    cli("run", config)
    shutil.rmtree(tmp_path / "c/sub-c/ses-1")
    assert "sub-c: its recordings are lost" in cli("verify", tmp_path / "c", status=1).out
    assert "gone: patient c is no longer in" in "".join(cli("run", config))
