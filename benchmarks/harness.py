"""Timing, peak memory and the rows of the benchmark table."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info

import ecogscale as es

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@dataclass
class Row:
    job: str
    ours: float
    baseline: str
    theirs: float
    at_most: float | None = None  # ours over theirs
    faster: float | None = None  # theirs over ours
    unit: str = "s"

    def __str__(self) -> str:
        ratio = self.ours / self.theirs
        result, target = f"{ratio:.2f}× of it", ""
        if self.faster or (ratio < 0.5 and not self.at_most and self.unit == "s"):
            result = f"{1 / ratio:,.{1 if ratio > 0.01 else 0}f}× faster"
        if self.at_most:
            target = f"≤ {self.at_most:g}×" + " **missed**" * (ratio > self.at_most)
        if self.faster:
            target = f"≥ {self.faster:g}×" + " **missed**" * (1 / ratio < self.faster)
        ours, theirs = (f"{v:,.0f}" if v >= 100 else f"{v:.3g}" for v in (self.ours, self.theirs))
        return f"| {self.job} | {ours} {self.unit} | {self.baseline} | {theirs} {self.unit} | {result} | {target} |"


def seconds(*jobs: Callable[[], object], repeats: int = 3) -> list[float]:
    """The best time of each job. They take turns, so that a slow spell of the machine hits all alike."""
    best = [np.inf] * len(jobs)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            if any(pool["num_threads"] < CORES for pool in threadpool_info() if pool["user_api"] == "blas"):
                raise RuntimeError(
                    "BLAS is held to fewer threads than cores, which would slow the baselines."
                )
            began = time.perf_counter()
            job()
            best[i] = min(best[i], time.perf_counter() - began)
    return best


def command(*arguments: object) -> tuple[float, float]:
    """Run an ecogscale command afresh: its seconds, and the peak megabytes of its largest process."""
    return python("-m", "ecogscale", *arguments)


_MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
done = subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print(time.perf_counter() - began, peak)
sys.exit(done.returncode)
"""


def python(*arguments: object) -> tuple[float, float]:
    # Through a small go-between: a child's peak starts at the size of the process that forked it.
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *map(str, arguments)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    elapsed, peak = map(float, done.stdout.split())
    return elapsed, peak


def real_data(name: str) -> Path | None:
    path = Path(os.environ.get("ECOGSCALE_TEST_DATA", os.devnull), name)
    return path if path.exists() else None


def dataset1() -> pd.DataFrame:
    """The electrodes of Owen et al.'s Dataset 1, or as many simulated ones where the table is absent."""
    if path := real_data("published/dataset1.tsv"):
        return pd.read_csv(path, sep="\t", dtype={"patient": str})
    print("ECOGSCALE_TEST_DATA is not set: simulated positions stand in for Dataset 1's.", file=sys.stderr)
    implants = [es.simulate.implant(i, shafts=4)[: 62 + (i < 14)].assign(patient=str(i)) for i in range(67)]
    return pd.concat(implants, ignore_index=True).assign(n_sessions=3, n_samples=2_230_000)
