"""Running a job on a fresh local cluster, and measuring each of its stages. Linux only."""

import multiprocessing
import os
import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, redirect_stderr
from dataclasses import dataclass
from pathlib import Path

import ecogscale as es
from ecogscale.cluster.backends import connect
from ecogscale.cluster.options import ClusterOptions

WORKER_MEMORY = "2GB"
LONG_SECONDS = 120  # a longer stage is announced as it ends, since its table may be an hour away


@dataclass
class Stage:
    seconds: float
    working: float  # processor seconds of all the workers
    building: float  # processor seconds of the client: planning, building and sending graphs, and collecting
    scheduling: float  # processor seconds of the scheduler, its idle polling included
    tasks: int
    stored_gb: float  # read and written by the workers
    worker_mb: float
    client_mb: float  # with the scheduler, which lives in its process

    @classmethod
    def total(cls, stages):
        columns = list(zip(*(vars(stage).values() for stage in stages), strict=True))
        return cls(*map(sum, columns[:-2]), *map(max, columns[-2:]))


def _take_peak():
    """Megabytes since this was last called."""
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    Path("/proc/self/clear_refs").write_text("5")
    return peak


def _worker_state():
    moved = sum(map(int, re.findall(r"[rw]char: (\d+)", Path("/proc/self/io").read_text())))
    return os.getpid(), time.process_time(), moved / 1e9, _take_peak()


def _scheduler_state(dask_scheduler):
    return time.thread_time(), dask_scheduler.n_tasks


def _measure(job, workers, warm_up):
    warnings.simplefilter("ignore", es.EcogscaleWarning)
    with ExitStack() as stack:
        client = connect(stack, ClusterOptions(kind="local", workers=workers, memory=WORKER_MEMORY))
        stack.enter_context(es.running(scheduler=client))
        stack.enter_context(redirect_stderr(stack.enter_context(open(os.devnull, "w"))))

        def state():
            pids, working, moved, peaks = zip(*client.run(_worker_state).values(), strict=True)
            counts = (
                time.perf_counter(),
                sum(working),
                time.thread_time(),
                *client.run_on_scheduler(_scheduler_state),
            )
            return set(pids), (*counts, sum(moved)), (max(peaks), _take_peak())

        if warm_up:
            list(warm_up())
        stages, (pids, before, _) = {}, state()
        for name in job():
            survivors, after, peaks = state()
            if survivors != pids:
                raise RuntimeError(f"A worker died during {name}; it may have passed {WORKER_MEMORY}.")
            stages[name], before = Stage(*(b - a for a, b in zip(before, after, strict=True)), *peaks), after
            if stages[name].seconds > LONG_SECONDS:
                print(f"{name}: {stages[name].seconds:,.0f} s", file=sys.__stderr__, flush=True)
        stages.pop(None, None)
        return stages


def measure(job, *, workers=2, warm_up=None):
    """`job` is a generator that yields each stage's name as it ends, or None for one that is not counted.

    Nor is `warm_up`, another such generator, which runs first.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_measure, job, workers, warm_up).result()
