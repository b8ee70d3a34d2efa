"""Whatever a rename publishes is on the disk first."""

import os
from pathlib import Path

import dask
import numpy as np
import pytest

import ecogscale as es
from ecogscale.store.location import Location
from tests.builders import recording


@pytest.fixture
def calls(monkeypatch):
    """In order, the inode of all that is flushed and the target of each rename."""
    seen = []

    def watch(name, describe):
        function = getattr(os, name)

        def watched(*arguments):
            function(*arguments)
            seen.append(describe(*arguments))

        monkeypatch.setattr(os, name, watched)

    watch("fsync", lambda descriptor: os.fstat(descriptor).st_ino)
    for name in ("rename", "replace"):
        watch(name, lambda _, target: Path(target))
    return seen


def assert_flushed_around_its_rename(target, calls):
    at = calls.index(target)
    assert {path.stat().st_ino for path in (target, *target.rglob("*"))} <= set(calls[:at])
    assert target.parent.stat().st_ino in calls[at:]


def test_a_file_and_its_new_folders(tmp_path, calls):
    Location.of(tmp_path / "a/b/file").write(b"text")
    assert_flushed_around_its_rename(tmp_path / "a/b/file", calls)
    assert {tmp_path.stat().st_ino, (tmp_path / "a").stat().st_ino} <= set(calls)


def test_a_recording_that_replaces_another(tmp_path, calls):
    cohort = es.Cohort.create(tmp_path / "c")
    for seed in (0, 1):
        calls.clear()
        cohort.add(recording(seed=seed), patient="a", overwrite=True)
        assert_flushed_around_its_rename(tmp_path / "c/sub-a/ses-1", calls)


def test_a_cohort_is_flushed_in_one_pass(tmp_path, calls):
    es.simulate.Field().cohort(2, duration=1).save(tmp_path / "c")
    assert_flushed_around_its_rename(tmp_path / "c", calls)
    assert calls.count((tmp_path / "c/sub-01/ses-1/x/c/0").stat().st_ino) == 1


def test_a_large_shard_is_flushed_by_its_writer(tmp_path, calls):
    values = np.random.default_rng(0).normal(size=(4, 50_000))
    with dask.config.set(scheduler="synchronous"):  # as any scheduler that may span nodes
        es.Cohort.create(tmp_path / "c").add(recording(values), patient="a")
    [at] = [i for i, call in enumerate(calls) if str(call).endswith("signal/c/0/0")]
    assert calls[at - 1] == (tmp_path / "c/sub-a/ses-1/signal/c/0/0").stat().st_ino


def test_threads_flush_a_large_shard_once_before_it_is_published(tmp_path, calls):
    values = np.random.default_rng(0).normal(size=(4, 50_000))
    with es.running():
        es.Cohort.create(tmp_path / "c").add(recording(values), patient="a")
    assert_flushed_around_its_rename(tmp_path / "c/sub-a/ses-1", calls)
    assert calls.count((tmp_path / "c/sub-a/ses-1/signal/c/0/0").stat().st_ino) == 1
