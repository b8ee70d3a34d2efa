"""Stores of format version 1 are checked as far as they can be, and upgraded in place."""

import json
import os
import shutil
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ecogscale as es
from ecogscale.store import lock, publish
from ecogscale.store.contents import file_checksum, strays
from ecogscale.store.location import Location
from tests.release.run_folders import CORRECTED_SINCE, contents

RELEASE = Path(__file__).parents[1] / "release"


def unpack(name, folder):
    with zipfile.ZipFile(RELEASE / name) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture
def old(tmp_path):
    return unpack("format-1.zip", tmp_path)


@pytest.fixture
def out(tmp_path):
    return unpack("run-1.zip", tmp_path) / "out"


def attributes(root):
    """Those of every group and array, as text, less what an upgrade adds."""
    added = ("format_version", "ecogscale_checksum", "contents")
    found = {path: json.loads(path.read_text())["attributes"] for path in root.rglob("zarr.json")}
    return {path: repr({k: v for k, v in own.items() if k not in added}) for path, own in found.items()}


def assert_whole_and_checked(path):
    with warnings.catch_warnings(action="error", category=es.EcogscaleWarning):
        assert es.verify(path).empty


@pytest.mark.slow
def test_a_run_folder_keeps_every_value_and_attribute(out, cli, no_pictures):
    expected, before = json.loads((out.parent / "expected.json").read_text()), attributes(out)
    for path, modified in expected["modified"].items():
        os.utime(out.parent / path, ns=(modified, modified))
    due = es.pipeline.run(out.parent / "study.toml", dry_run=True)["steps"]
    assert f"ecogscale upgrade {out}" in cli("verify", out).err
    cli("upgrade", out)
    assert contents(out) == expected["contents"]
    assert attributes(out) == before
    assert not any('"format_version": 1' in path.read_text() for path in before)
    assert_whole_and_checked(out)
    assert es.upgrade(out) == []
    assert es.pipeline.run(out.parent / "study.toml", dry_run=True)["steps"] == due
    with no_pictures():
        summary = es.pipeline.run(out.parent / "study.toml")
    assert summary["status"] == "ok"
    assert {step["step"] for step in summary["steps"]} == CORRECTED_SINCE[1]


@pytest.mark.parametrize("name", ["cohort.zarr", "paper.zarr", "head.zarr", "networks"])
def test_every_kind_of_store(old, name):
    groups = [
        file.parent.parent for file in (old / name).rglob("c") if file.parent.name in ("signal", "null")
    ]
    before = {group: xr.open_zarr(group).load() for group in groups}
    assert es.upgrade(old / name)[-1] == str(old / name)
    assert_whole_and_checked(old / name)
    for group, values in before.items():
        xr.testing.assert_equal(xr.open_zarr(group), values)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("nth", range(1, 7))
def test_it_carries_on_wherever_it_was_killed(old, monkeypatch, nth):
    shutil.rmtree(old / "cohort.zarr/sub-01")
    shutil.copytree(old / "cohort.zarr", old / "one/cohort.zarr")
    root = old / "one"
    before, names, left = contents(root), sorted(root.rglob("*")), [nth]

    def dying(function):
        def call(*arguments, **options):
            left[0] -= 1
            if left[0] <= 0:  # Nothing is tidied afterwards, either.
                raise Killed
            return function(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", dying(os.rename))
        patch.setattr(shutil, "rmtree", dying(shutil.rmtree))
        with pytest.raises(Killed):
            es.upgrade(root / "cohort.zarr")
    assert len(list(root.rglob(".ses-*"))) <= 2
    assert contents(root) == before
    assert es.verify(root / "cohort.zarr").empty
    es.upgrade(root / "cohort.zarr")
    assert (contents(root), sorted({*root.rglob("*")} - {*root.glob("*/.recordings-*")})) == (before, names)
    assert_whole_and_checked(root / "cohort.zarr")


def test_damage_is_not_given_a_checksum(old):
    shard = next((old / "cohort.zarr/sub-007").glob("*/signal/c/0/0"))
    whole = shard.read_bytes()
    shard.write_bytes(whole[:-9])
    assert es.verify(old / "cohort.zarr")["path"].tolist() == [str(shard)]
    with pytest.raises(es.EcogscaleError, match=r"not these, which are damaged: \S*sub-007"):
        es.upgrade(old / "cohort.zarr")
    assert shard.read_bytes() == whole[:-9]
    shard.write_bytes(whole)
    assert [path for path in es.upgrade(old / "cohort.zarr") if "/ses-" in path] == [str(shard.parents[3])]


def test_a_short_chunk_without_a_checksum_is_found(old):
    for name in ("x", "channel"):
        file = old / "paper.zarr" / name / "c/0"
        file.write_bytes(file.read_bytes()[:-1])
    assert len(es.verify(old / "paper.zarr")) == 2


def test_a_users_files_are_kept_and_stay_theirs(old):
    notes = [old / "networks/notes.tsv", old / "networks/contrast.zarr/notes.txt"]
    for file in notes:
        file.write_text("mine")
    assert strays(Location.of(old / "networks")) == ["notes.tsv"]
    es.upgrade(old / "networks")
    assert strays(Location.of(old / "networks")) == ["notes.tsv"]
    assert [file.read_text() for file in notes] == ["mine", "mine"]


def test_a_recording_that_was_opened_before_is_never_misread(old):
    opened = es.Cohort.open(old / "cohort.zarr").recording("007")["signal"]
    values = opened.values
    es.upgrade(old / "cohort.zarr")
    with pytest.raises(es.EcogscaleError, match="Open it again"):
        opened.compute()
    np.testing.assert_array_equal(es.Cohort.open(old / "cohort.zarr").recording("007")["signal"], values)


def test_a_folder_in_use_is_not_upgraded(out):
    with lock.lease(Location.of(out)), pytest.raises(es.EcogscaleError, match="in use"):
        es.upgrade(out)
    assert publish.find(Location.of(out))[1]["attributes"]["format_version"] == 1


def test_all_that_a_run_folder_lacks_is_named(out):
    assert not any(strays(Location.of(out / name)) for name in ("supereeg", "stimulation", "sources"))
    [summary], [cleaned] = out.glob("summaries/sub-01/synchrony-*"), out.glob("preprocessed/*")
    gone = [out / "sources", summary, cleaned, out / "cohort.zarr/sub-02"]
    files = [out / "zarr.json", out / "report.html", out / "networks/hubs.tsv"]
    for folder in gone:
        shutil.rmtree(folder)
    for file in files:
        file.unlink()
    assert es.verify(out)["path"].tolist() == sorted(map(str, gone + files))


def test_the_report_and_a_cohort_elsewhere_are_checked(out):
    file = out / "runs/report.json"
    record = json.loads(file.read_text()) | {"cohort": "../raw.zarr"}
    file.write_text(
        json.dumps(record | {"report_checksum": file_checksum((out / "report.html").read_bytes())})
    )
    assert es.verify(out)["path"].tolist() == [str(out.parent / "raw.zarr")]
    (out / "cohort.zarr").rename(out.parent / "raw.zarr")
    assert es.verify(out).empty
    (out / "report.html").write_text("altered")
    assert es.verify(out).values.tolist() == [[str(out / "report.html"), "it does not match its checksum"]]
    file.write_text("")
    assert es.verify(out).values.tolist() == [[str(file), "it is empty"]]
