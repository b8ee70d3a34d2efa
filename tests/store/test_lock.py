"""Claims that are damaged, or that come from elsewhere."""

import json
import os
import re
import socket
import subprocess
import sys
import time

import pytest

from ecogscale.errors import StoreError
from ecogscale.store import lock
from ecogscale.store.location import Location

UNUSED_PID = 2**22 + 1


@pytest.fixture
def other(tmp_path, monkeypatch):
    """Where another run's claim would be."""
    monkeypatch.setattr(lock.random, "uniform", lambda *_: 0)
    (tmp_path / ".locks").mkdir()
    return tmp_path / ".locks" / "other.json"


def hold(folder):
    with lock.lease(Location.of(folder)):
        [claim] = (folder / ".locks").iterdir()
        return json.loads(claim.read_text())


def claim_with(**changes):
    return json.dumps({"space": "node7", "pid": 1, "born": 0, "renewed": time.time()} | changes)


ODD = ["", "\0\0\0", '{"space": "no', "null", "{}", "[1]", "7", "[" * 5000]
ODD += [claim_with(space=3), claim_with(pid=-1), claim_with(renewed="soon"), claim_with(renewed=float("inf"))]


@pytest.mark.parametrize(
    "odd", [*ODD, os.mkdir, os.mkfifo, lambda path: os.symlink("gone", path)], ids=range(15)
)
def test_an_odd_lock_file_is_named_while_fresh_and_then_lapses(tmp_path, other, odd):
    if callable(odd):
        odd(other)
    else:
        other.write_text(odd)
    with pytest.raises(
        StoreError, match=f"{re.escape(str(other))} cannot be read \\(it is .*delete that file"
    ):
        hold(tmp_path)
    assert list(other.parent.iterdir()) == [other]
    os.utime(other, (0, time.time() - lock.LAPSE_SECONDS - 1), follow_symlinks=False)
    assert hold(tmp_path)["pid"] == os.getpid()


def test_an_empty_lock_behind_a_url_lapses_too(other, monkeypatch):
    folder = Location.of("memory://lock-test")
    (folder / ".locks" / "other.json").write(b"")
    with pytest.raises(StoreError, match="it is empty"), lock.lease(folder):
        pass
    monkeypatch.setattr(lock, "LAPSE_SECONDS", 1e-6)
    with lock.lease(folder):
        assert "other.json" not in (folder / ".locks").children()


@pytest.mark.parametrize("clock_error", [-360, 1e8])
def test_a_claim_from_a_wrong_clock_lapses_by_its_file(tmp_path, other, clock_error):
    other.write_text(claim_with(renewed=time.time() + clock_error))
    with pytest.raises(StoreError, match="on node7"):
        hold(tmp_path)
    os.utime(other, (0, time.time() - lock.LAPSE_SECONDS - 1))
    hold(tmp_path)


def test_a_file_in_place_of_the_folder_of_locks_is_named(tmp_path):
    (tmp_path / ".locks").touch()
    with pytest.raises(StoreError, match=r"\.locks should be a folder"):
        hold(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's namespaces")
def test_the_same_host_name_and_namespace_on_another_machine_keeps_its_lock(tmp_path, other, monkeypatch):
    (tmp_path / "boot_id").write_text("another machine's")
    with monkeypatch.context() as patch:
        patch.setattr(lock, "_BOOT_ID", tmp_path / "boot_id", raising=False)
        theirs = hold(tmp_path)
    first_release = {"space": f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"}
    for claim in (theirs, theirs | first_release):
        other.write_text(json.dumps(claim | {"pid": UNUSED_PID}))
        with pytest.raises(StoreError, match=f"in use by process {UNUSED_PID} on {socket.gethostname()}"):
            hold(tmp_path)
        os.utime(other, (0, time.time() - lock.LAPSE_SECONDS - 1))
        hold(tmp_path)


def test_a_dead_run_on_this_machine_lapses_at_once(tmp_path, other):
    ours = hold(tmp_path)
    with subprocess.Popen(["true"]) as ended:
        pass
    for changes in ({"pid": ended.pid}, {"born": ours["born"] - 100}):
        other.write_text(json.dumps(ours | changes))
        hold(tmp_path)
