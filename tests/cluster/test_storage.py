"""Hosts that share nothing but S3, a writer that stalls, outages, and the lock."""

import os
import signal
import time

import pytest

from ecogscale.store import objects
from ecogscale.store.location import Location
from tests.cluster.network import until


def test_two_minutes_without_s3_are_ridden_out(lab, cluster, local):
    lab.on_s3()
    cluster.worker("node1")
    run = lab.start_run(cluster)
    until(lambda: "starting preprocess" in run.said)
    lab.relay.leave_for(120)
    assert "Trying again" in run.ended()
    lab.assert_as_local(local)


def test_two_hosts_with_no_shared_disk(lab, cluster, local):
    for name in ("node1", "node2"):
        cluster.worker(name, hidden=[lab.folder])
    lab.on_s3()
    system, bucket = Location.of(lab.bucket).remote()
    system.put(str(lab.folder / "bids"), f"{bucket}/bids", recursive=True)
    lab.config.write_text(lab.config.read_text().replace('"bids"', f'"{lab.bucket}/bids"\ncopy = false'))
    cluster.await_workers(2)
    lab.start_run(cluster).ended()
    lab.assert_as_local(local)
    assert "everything is up to date" in lab.start_run(cluster).ended()
    assert not [name for name in lab.files() if ".partial" in name or name.endswith((".probe", ".begun"))]


def test_a_longer_outage_blames_no_patient(lab, cluster, local):
    lab.on_s3()
    cluster.worker("node1", ECOGSCALE_STORAGE_PATIENCE="3")
    run = lab.start_run(cluster, ECOGSCALE_STORAGE_PATIENCE="3")
    until(lambda: "starting preprocess" in run.said)
    lab.relay.away = True
    said = run.ended(1)
    assert "outage of the storage" in said.splitlines()[-1]
    assert "patient" not in said.partition("starting preprocess")[2].partition("\n")[2]
    lab.relay.away = False
    lab.start_run(cluster).ended()
    lab.assert_as_local(local)


@pytest.mark.parametrize("step", ["preprocessed", "summaries"])
def test_a_worker_that_stalls_as_it_copies_removes_nothing(lab, cluster, local, step):
    lab.on_s3()
    fault = {"signal": "SIGSTOP", "at": f"copy .*/{step}/.*sub-2/"}
    workers = [cluster.worker(name, fault=fault) for name in ("node1", "node2")]
    run = lab.start_run(cluster)
    [stalled] = until(cluster.struck)

    def is_published():
        # A small summary is one object, and is never copied.
        markers = (
            name.split("/") for name in lab.files() if name.startswith(step) and "correlations" not in name
        )
        return any(
            parts[-3:-2] == ["sub-2"] and parts[-1] == "zarr.json" and parts[-2][0] != "."
            for parts in markers
        )

    until(is_published)
    os.kill(stalled, signal.SIGCONT)
    run.ended()
    next(worker for worker in workers if worker.pid == stalled).wait(60)
    lab.assert_as_local(local)


SLOW_CLOCK = """
import sys, time
true = time.time
time.time = lambda: true() - 360
from ecogscale.store import objects
from ecogscale.store.location import Location
from ecogscale.store.lock import lease
with lease(Location.of(sys.argv[1])):
    time.sleep(300)
"""


@pytest.mark.parametrize("on_s3", [True, False])
def test_a_slow_clock_keeps_its_lock(lab, cluster, on_s3):
    if on_s3:
        lab.on_s3()
    holder = ["python", "-c", SLOW_CLOCK, str(lab.output)]
    cluster.host("slow").start(holder, lab.environment, lab.folder / "slow.log")
    until(lambda: any(name.endswith(".json") for name in lab.files()))
    assert "on slow. Wait for that run" in lab.start("run", lab.config).ended(1)


def test_a_run_that_loses_its_lock_stops_writing(lab, cluster):
    lab.on_s3()
    cluster.worker("node1", fault={"signal": "SIGSTOP", "at": "open .*sub-1.*edf"})
    run = lab.start_run(cluster)
    [stalled] = until(cluster.struck)
    (Location.of(lab.output) / ".locks").remove()
    time.sleep(1)
    os.kill(stalled, signal.SIGCONT)
    assert "Another run took over" in run.ended(1).splitlines()[-1]
    assert not [name for name in lab.files() if "sub-" in name]


def test_s3s_own_conditions_refuse_a_second_writer(lab):
    system, path = Location.of(f"{lab.bucket}/marker").remote()
    objects.create(system, path, b"first")
    seen = system.info(path)
    with pytest.raises(FileExistsError):
        objects.create(system, path, b"second")
    system.pipe_file(path, b"third")
    with pytest.raises(FileExistsError):
        objects.delete_unchanged(system, path, seen)
    assert system.cat_file(path) == b"third"
