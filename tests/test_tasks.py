import asyncio
import time
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from distributed import Client
from threadpoolctl import threadpool_info

import ecogscale as es
from ecogscale.cluster import computing, progress
from ecogscale.errors import ClusterError
from ecogscale.tasks import block_tasks, compute, from_tasks, task


def blas_threads():
    # Other tests load OpenMEEG's BLAS, which ecogscale itself runs only in a process of its own.
    pools = [pool for pool in threadpool_info() if "openmeeg" not in pool["filepath"]]
    return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")


def test_blas_is_serial_inside_tasks_and_is_given_back():
    def overlapping(pause):
        time.sleep(pause)
        return blas_threads()

    before = blas_threads()
    assert compute("", [task("t", overlapping, 0.02 * (1 + i % 3)) for i in range(7)]) == [1] * 7
    assert blas_threads() == before


def test_a_task_on_one_block_does_not_list_every_other_blocks_task():
    one = task("one", partial(np.ones, 2))
    array = from_tasks("all", [task("times", np.multiply, one, i) for i in range(50)], [(2,) * 50], float)
    sums = [task("sum", np.sum, block) for block in block_tasks(array)]
    assert len(sums[0].dask.layers) == 2
    assert compute("", sums) == list(range(0, 100, 2))


def test_waiting_for_a_cluster_piles_nothing_up(client, monkeypatch):
    coroutines = []
    monkeypatch.setattr(computing, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(
        progress.Progress,
        "update",
        lambda *_: coroutines.append(len(asyncio.all_tasks(client.loop.asyncio_loop))),
    )
    slow = task("slow", time.sleep, 1)
    with es.running(scheduler=client):
        assert compute("", [task("after", str, slow) for _ in range(40)]) == ["None"] * 40
    assert len(coroutines) >= 2
    assert max(coroutines) - coroutines[0] < 40


def test_workers_that_are_all_full_end_the_wait(monkeypatch):
    monkeypatch.setattr(computing, "_STALLED_SECONDS", 1)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with (
        Client(n_workers=1, processes=False, protocol="tcp://", memory_limit="1MB", **options) as full,
        es.running(scheduler=full),
    ):
        while full.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)):
            time.sleep(0.05)
        with pytest.raises(ClusterError, match="paused for lack of memory while adding"):
            compute("adding", [task("sum", sum, [1, 2])])


def test_an_error_on_a_cluster_does_not_wait_for_the_other_tasks(client, tmp_path):
    def fail_or_wait():
        with suppress(FileExistsError):
            (tmp_path / "first").mkdir()
            raise ZeroDivisionError
        deadline = time.monotonic() + 20
        while not (tmp_path / "released").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        (tmp_path / "ended").touch()

    with es.running(scheduler=client), pytest.raises(ZeroDivisionError):
        compute("", [task("either", fail_or_wait) for _ in range(2)])
    assert not (tmp_path / "ended").exists()
    (tmp_path / "released").touch()
