"""Timing, peak memory and the rows of the benchmark table."""

import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_info

import ecogscale as es
from ecogscale.store.cohort import sessions_of
from ecogscale.store.signal import reduce_blocks
from ecogscale.tasks import compute

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def figure(value: float, unit: str = "s") -> str:
    if unit == "s" and value < 0.01:
        value, unit = 1000 * value, "ms"
    return (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") + f" {unit}"


def ratio(value: float, *, at_most: float | None = None, at_least: float | None = None) -> str:
    """A ratio, with its target if it has one."""
    text = f"{value:,.{2 if value < 10 else 1 if value < 100 else 0}f}×"
    if at_most:
        text += f" (≤ {at_most:g}×{', **missed**' * (value > at_most)})"
    if at_least:
        text += f" (≥ {at_least:g}×{', **missed**' * (value < at_least)})"
    return text


def line(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def heading(*columns: str) -> str:
    return f"\n{line(*columns)}\n" + "|---" * len(columns) + "|"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = psutil.virtual_memory().total / 2**30
    processor = model[1] if model else platform.machine()
    return f"{processor}, {CORES} cores, {memory:.0f} GiB, Python {platform.python_version()}."


@dataclass
class Baseline:
    name: str
    value: float
    at_most: float | None = None  # ours over this
    faster: float | None = None  # this over ours

    def beside(self, ours: float, unit: str) -> str:
        if self.faster or (ours < self.value / 2 and not self.at_most and unit == "s"):
            return f"{ratio(self.value / ours, at_least=self.faster)} as fast as {self.name}, {figure(self.value)}"
        return f"{ratio(ours / self.value, at_most=self.at_most)} {self.name}, {figure(self.value, unit)}"


def row(
    job: str, ours: float, *, peer: Baseline | None = None, floor: Baseline | None = None, unit: str = "s"
) -> str:
    return line(job, figure(ours, unit), *(one.beside(ours, unit) if one else "" for one in (peer, floor)))


def megabytes(job: str, ours: float, name: str, theirs: float, at_most: float = 1) -> str:
    return row(job, ours, peer=Baseline(name, theirs, at_most), unit="MB")


def product(
    rows: int, inner: int, columns: int, dtype: type = np.float32, times: int = 1
) -> Callable[[], None]:
    """A bare matrix product, by BLAS on every core, so many times over."""
    a, b, out = (np.ones(shape, dtype) for shape in ((rows, inner), (inner, columns), (rows, columns)))

    def job() -> None:
        for _ in range(times):
            np.matmul(a, b, out=out)

    return job


def read(cohort: es.Cohort) -> None:
    """The bare read of a stored cohort, in the tasks that an analysis would use."""
    compute(
        "", [reduce_blocks("read", s.signal, lambda index, block: None, len) for s in sessions_of(cohort)]
    )


def discard(array: da.Array) -> None:
    """Compute every block of a Dask array, and keep none."""
    dask.compute(array.map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1), dtype=array.dtype))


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


def command(*arguments: object, **environment: object) -> tuple[float, float]:
    """Run an ecogscale command afresh: its seconds, and the peak megabytes of its largest process."""
    return python("-m", "ecogscale", *arguments, **environment)


_MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
done = subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print(time.perf_counter() - began, peak)
sys.exit(done.returncode)
"""


def python(*arguments: object, **environment: object) -> tuple[float, float]:
    # Through a small go-between: a child's peak starts at the size of the process that forked it.
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | {name: str(value) for name, value in environment.items()},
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


def run(benchmarks: Iterable[Callable[[Path], Iterable[str]]], wanted: list[str]) -> None:
    """Print what each benchmark yields, if its name has a wanted part. Each is given a folder of its own."""
    warnings.simplefilter("ignore", es.EcogscaleWarning)
    for benchmark in benchmarks:
        if not wanted or any(part in f"{benchmark.__module__}.{benchmark.__name__}" for part in wanted):
            with tempfile.TemporaryDirectory(prefix="ecogscale-bench-") as folder:
                for text in benchmark(Path(folder)):
                    print(text, flush=True)
