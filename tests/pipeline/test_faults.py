import errno
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import ecogscale as es
from ecogscale.needs import confirm_locks
from ecogscale.store import lock
from ecogscale.store.arrays import StoredArray
from ecogscale.store.location import Location

pytestmark = pytest.mark.slow

# Runs a study, and kills itself at the nth rename whose target has the given text in it.
SUICIDE = """
import os, signal, sys
import ecogscale as es
rename, left = os.rename, [int(sys.argv[3])]
def fatal(source, target):
    left[0] -= sys.argv[2] in str(target)
    if not left[0]:
        os.kill(os.getpid(), signal.SIGKILL)
    rename(source, target)
os.rename = fatal
es.pipeline.run(sys.argv[1])
"""


def test_a_client_killed_at_any_point_loses_nothing(study, undisturbed):
    for text, nth in (("cohort.zarr/sub-", 2), ("preprocessed", 2), ("synchrony-", 2), ("out/networks", 1)):
        killed = subprocess.run(
            [sys.executable, "-c", SUICIDE, study.config, text, str(nth)], capture_output=True
        )
        assert killed.returncode == -signal.SIGKILL, killed.stderr
        cohort = es.Cohort.open(study.output / "cohort.zarr")
        assert all(np.isfinite(cohort.recording(patient)["signal"]).all() for patient in cohort.patients)
        assert not (study.output / "networks").exists()
    assert study.run() == {"networks": 1}
    np.testing.assert_array_equal(study.numbers(), undisturbed)
    es.pipeline.prune(study.config)
    assert not list(study.output.rglob("*.partial"))


@pytest.mark.parametrize("room", [2, 30, 90])
def test_a_full_disk_loses_nothing(study, undisturbed, monkeypatch, room):
    write, left = StoredArray.write_shard, [room]

    def fill(*arguments):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(StoredArray, "write_shard", fill)
        summary = es.pipeline.run(study.config)
    assert (summary["status"], "No space left" in str(summary)) == ("failed", True)
    study.run()
    np.testing.assert_array_equal(study.numbers(), undisturbed)


def test_two_runs_cannot_overlap_and_a_dead_ones_lock_lapses(study, cli):
    study.run()
    root = Location.of(study.output)
    with lock.lease(root):
        assert f"in use by process {os.getpid()}" in cli("run", study.config, status=1).err
        confirm_locks()
        (root / ".locks").remove()
        with pytest.raises(es.EcogscaleError, match="took over"):
            confirm_locks()
    elsewhere = {"space": "node7", "pid": 1, "born": 0}
    (root / ".locks" / "other.json").write_json(elsewhere | {"renewed": time.time()})
    assert "on node7" in cli("prune", study.config, status=1).err
    os.utime(f"{root}/.locks/other.json", (0, time.time() - lock.LAPSE_SECONDS - 1))
    assert study.run() == {}


def test_no_place_to_cache_compiled_code_is_no_obstacle():
    script = "from ecogscale.kernels.smoothing import *\n"
    script += "print(squared_distances(np.ones((1, 3)), np.zeros((1, 3)))[0, 0])"
    # The only locator left is one that has nowhere to write.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "HOME": os.devnull}
    environment.pop("NUMBA_CACHE_DIR", None)
    assert (
        subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True).stdout
        == "3.0\n"
    )
