"""What a task takes with it to a worker, and what stops it there."""

import importlib
import os
import pickle
import signal
import sys
import threading
import time
from functools import partial

import pytest

from ecogscale.errors import ClusterError
from ecogscale.files.paths import absolute_path
from ecogscale.fingerprints import users_code
from ecogscale.stopping import terminated_as_interrupted
from ecogscale.store.location import Location
from ecogscale.store.sharing import writing_to
from ecogscale.tasks import compute, task


@pytest.fixture
def helper(tmp_path, monkeypatch):
    (tmp_path / "inner_helper.py").write_text("FACTOR = 2")
    (tmp_path / "outer_helper.py").write_text(
        "import numpy, inner_helper\ndef scale(): return inner_helper.FACTOR"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("outer_helper")
    del sys.modules["outer_helper"], sys.modules["inner_helper"]


def test_the_users_own_modules_are_found_and_compared(helper, tmp_path):
    inner, outer = users_code({"function": partial(lambda: helper.scale())})
    assert (inner.name, outer.name) == ("inner_helper", "outer_helper")
    (tmp_path / "inner_helper.py").write_text("FACTOR = 30")
    inner.check()  # What is running has not changed.
    importlib.reload(helper.inner_helper)
    with pytest.raises(ClusterError, match=f"client runs inner_helper .code {inner.fingerprint}"):
        inner.check()


def test_a_task_keeps_its_senders_needs_through_the_scheduler(tmp_path):
    work = task("work", os.getpid)
    with writing_to(Location.of(tmp_path)):
        assert (compute("testing", [work]), os.listdir(tmp_path)) == ([os.getpid()], [])
        at_scheduler = pickle.loads(pickle.dumps(work))
    with pytest.raises(ClusterError, match=f"{tmp_path} is not shared with the host"):
        pickle.loads(pickle.dumps(at_scheduler)).compute()


@pytest.mark.parametrize("in_a_finaliser", [False, True])
def test_sigterm_stops_the_running_tasks(in_a_finaliser, monkeypatch):
    ended, finished, lost = threading.Event(), threading.Event(), []
    monkeypatch.setattr(sys, "unraisablehook", lost.append)

    def terminate_and_wait():
        os.kill(os.getpid(), signal.SIGTERM)
        for _ in range(3000):
            time.sleep(0.01)

    def endless():
        try:
            time.sleep(
                0.3
            )  # A signal at the very moment when the main thread begins to wait does not wake it.
            if in_a_finaliser:
                type("Dying", (), {"__del__": lambda _: terminate_and_wait()})()
            terminate_and_wait()
            finished.set()
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt), terminated_as_interrupted():
        compute("testing", [task("endless", endless)])
    assert ended.wait(20)
    assert not finished.is_set()
    assert not lost
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_path_loses_its_detours_and_keeps_its_links(tmp_path):
    (tmp_path / "real/deep").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "real/deep")
    assert absolute_path(tmp_path / "link/../file") == tmp_path / "real/file"
    assert absolute_path(tmp_path / "real/../link/file") == tmp_path / "link/file"
