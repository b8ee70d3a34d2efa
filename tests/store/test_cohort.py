import json
import os
import uuid

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecogscale as es
from ecogscale.store import signal as signals
from tests.builders import cohort_of, noise, positions, recording


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr(signals, "CHUNK_BYTES", 4096)
    monkeypatch.setattr(signals, "SHARD_BYTES", 8192)


@pytest.mark.parametrize("where", ["disk", "memory"])
def test_round_trip(tmp_path, where, no_compute):
    path = tmp_path / "c[1].zarr" if where == "disk" else f"memory://{uuid.uuid4().hex}/c.zarr"
    values = noise()
    values[:, 100:200] = np.nan
    labels = ["LHIP10", "LHIP11", "007", "µ'1"]
    events = pd.DataFrame(
        {"onset": [2, 1], "trial_type": ["NA", "007"], "hit": [True, False], "rt": [np.nan, 0.1]}
    )
    made = recording(
        values, channels=labels, regions=["a", None, "long name", "b"], good=[True, True, False, True]
    )
    es.Cohort.create(path).add(made, patient="01", session="1", task="FR1", events=events)

    cohort = es.Cohort.open(path)
    with no_compute():
        stored = cohort.recording("01", "1")
    np.testing.assert_array_equal(stored["signal"], values)
    np.testing.assert_array_equal(np.column_stack([stored.x, stored.y, stored.z]), positions())
    assert stored["channel"].values.tolist() == labels
    assert stored["region"].values.tolist() == ["a", "", "long name", "b"]
    assert stored["good"].values.tolist() == [True, True, False, True]
    assert stored.sel(time=slice(1, 2)).sizes["time"] == 251
    assert cohort.sessions.iloc[0, :6].tolist() == ["01", "1", "FR1", 250.0, 4, 1000]
    expected = events[::-1].reset_index(drop=True).astype({"onset": float})
    pd.testing.assert_frame_equal(cohort.events("01", "1"), expected)


def test_plain_xarray_opens_a_recording(tmp_path, small_shards):
    cohort_of(tmp_path / "c", a=recording())
    plain = xr.open_zarr(tmp_path / "c/sub-a/ses-1")
    np.testing.assert_array_equal(plain["signal"], noise())
    assert plain["signal"].encoding["shards"] == (4, 512)
    assert plain.attrs["sfreq"] == 250
    assert {"channel", "x", "y", "z", "region", "good"} == set(plain.coords)


@pytest.mark.parametrize("chunks", [(1, 37), (3, 700), (4, 5000)])
def test_blocks_that_straddle_shards_lose_nothing(tmp_path, small_shards, chunks):
    values = noise(4, 5000)
    cohort = cohort_of(tmp_path / "c", a=recording(da.from_array(values, chunks)))
    np.testing.assert_array_equal(cohort.recording("a")["signal"], values)


def test_nothing_is_replaced_unless_asked(tmp_path):
    cohort = cohort_of(tmp_path / "c", a=recording())
    with pytest.raises(FileExistsError, match="overwrite"):
        cohort.add(recording(seed=1), patient="a")
    with pytest.raises(FileExistsError, match="overwrite"):
        es.Cohort.create(tmp_path / "c")
    np.testing.assert_array_equal(cohort.recording("a")["signal"], noise())

    before = cohort.recording("a")
    cohort.add(recording(seed=1), patient="a", overwrite=True)
    np.testing.assert_array_equal(cohort.recording("a")["signal"], noise(seed=1))
    with pytest.raises(es.EcogscaleError, match="replaced"):
        before.compute()


def test_a_foreign_folder_is_never_replaced(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="not an ecogscale cohort"):
        es.Cohort.create(tmp_path, overwrite=True)
    assert (tmp_path / "thesis.txt").read_text() == "mine"


def test_a_failed_write_leaves_what_was_there(tmp_path, small_shards):
    def fail_late(block, block_id=None):
        if block_id[1] == 3:
            raise OSError("disk full")
        return block

    cohort = cohort_of(tmp_path / "c", a=recording())
    broken = recording(da.from_array(noise(seed=1), (4, 256)).map_blocks(fail_late, dtype="f4"))
    for patient in "ab":
        with pytest.raises(OSError, match="disk full"):
            cohort.add(broken, patient=patient, overwrite=True)
    assert cohort.patients == ["a"]
    np.testing.assert_array_equal(cohort.recording("a")["signal"], noise())


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_a_crash_while_publishing_leaves_one_whole_version(tmp_path, monkeypatch, renames):
    cohort, rename, done = cohort_of(tmp_path / "c", a=recording()), os.rename, []

    def crash(*paths):
        if len(done) < renames:
            done.append(rename(*paths))
        if len(done) == renames:
            raise OSError("crash")

    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", crash)
        with pytest.raises(OSError, match="crash"):
            cohort.add(recording(seed=1), patient="a", overwrite=True)
    assert len(cohort.sessions) == 1
    np.testing.assert_array_equal(cohort.recording("a")["signal"], noise(seed=renames // 2))
    cohort.add(recording(seed=2), patient="a", overwrite=True)
    assert sorted(os.listdir(tmp_path / "c/sub-a")) == ["ses-1", "zarr.json"]


def test_a_lost_shard_is_an_error_and_not_a_gap(tmp_path, small_shards):
    cohort = cohort_of(tmp_path / "c", a=recording())
    (tmp_path / "c/sub-a/ses-1/signal/c/0/1").unlink()
    with pytest.raises(es.EcogscaleError, match="has lost"):
        cohort.recording("a").compute()


def test_remove_and_select(tmp_path):
    cohort = cohort_of(tmp_path / "c", a=[recording(), recording()], b=recording())
    cohort.add(recording(), patient="c", task="FR1")
    assert cohort.select(task="FR1").patients == ["c"]
    assert cohort.select(task="rest", patients=["b", "c"]).patients == ["b"]
    with pytest.raises(ValueError, match="Did you mean 'FR1'"):
        cohort.select(task="FR2")
    with pytest.raises(ValueError, match="has sessions 1, 2"):
        cohort.recording("a")
    cohort.remove("a", "1")
    cohort.remove("b")
    assert cohort.sessions[["patient", "session"]].values.tolist() == [["a", "2"], ["c", "1"]]
    assert not (tmp_path / "c/sub-b").exists()


def test_a_newer_format_is_refused(tmp_path):
    es.Cohort.create(tmp_path / "c")
    marker = tmp_path / "c/zarr.json"
    document = json.loads(marker.read_text())
    document["attributes"]["format_version"] += 1
    marker.write_text(json.dumps(document))
    for attempt in (es.Cohort.open, lambda path: es.Cohort.create(path, overwrite=True)):
        with pytest.raises(es.EcogscaleError, match="newer ecogscale"):
            attempt(tmp_path / "c")


@pytest.mark.parametrize("label", ["../../out", "/abs", "a\\b", "..", "a b*?", "%2E"])
def test_labels_stay_inside_the_store(tmp_path, label):
    cohort = es.Cohort.create(tmp_path / "deep/c")
    cohort.add(recording(), patient=label, session=label)
    assert cohort.sessions.iloc[0, :2].tolist() == [label, label]
    assert [path.name for path in (*tmp_path.iterdir(), *(tmp_path / "deep").iterdir())] == ["deep", "c"]
    cohort.remove(label)
    assert os.listdir(tmp_path / "deep/c") == ["zarr.json"]


def test_channels_without_signal_are_marked_and_reported(tmp_path):
    values = noise()
    values[1], values[2, 100:] = 1e-3, np.nan
    with pytest.warns(es.EcogscaleWarning) as caught:
        cohort = cohort_of(tmp_path / "c", a=recording(values))
    assert cohort.channels["reason"].tolist() == ["", "flat", "mostly missing", ""]
    assert [str(warning.message)[-2:] for warning in caught] == ["A3", "A2"]
