"""Time this code beside a commit's: ``python -m benchmarks.releases COMMIT [part of a job's name ...]``."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.harness import figure, hardware, heading, line, ratio, real_data
from benchmarks.releases.jobs import JOBS, LATER_JOBS

HERE = Path(__file__).parents[2]
FIRST_RELEASE, SLOWEST = "c5b3659", 1.05
FEWEST_TURNS, SECONDS = 3, 12  # for each job


def _export(commit, folder):
    """That commit's package, beside today's benchmarks."""
    archive = subprocess.run(
        ["git", "archive", commit, "ecogscale"], cwd=HERE, check=True, capture_output=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    shutil.copytree(HERE / "benchmarks", folder / "benchmarks")


@contextmanager
def _timer(job, root):
    """A function that times the job once, in a process that has the package in `root`."""
    reading, writing = os.pipe()  # Libraries print to the standard output.
    program = [sys.executable, "-m", "benchmarks.releases.jobs", job, str(writing)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "pass_fds": [writing]}
    environment = os.environ | {"PYTHONPATH": str(root)}
    with open(reading) as replies, subprocess.Popen(program, cwd=root, env=environment, **pipes) as process:
        os.close(writing)
        if not replies.readline().startswith(str(root)):
            raise RuntimeError(f"The package in {root} did not prepare {job}.")

        def seconds():
            process.stdin.write(b"\n")
            process.stdin.flush()
            return float(replies.readline())

        yield seconds


def _best_times(job, roots):
    """They take turns, and go first in turn, so that a slow spell of the machine hits both alike."""
    with ExitStack() as stack:
        timers, best = [stack.enter_context(_timer(job, root)) for root in roots], [np.inf, np.inf]
        began, turns = time.perf_counter(), 0
        while turns < FEWEST_TURNS or time.perf_counter() - began < SECONDS:
            for i in (turns % 2, 1 - turns % 2):
                best[i] = min(best[i], timers[i]())
            turns += 1
    return best


def main(commit, *wanted):
    print(hardware(), heading("job", commit, "now", "ratio"), sep="\n")
    with tempfile.TemporaryDirectory(prefix="ecogscale-bench-") as name:
        earlier = Path(name).resolve()
        _export(commit, earlier)
        for job in JOBS:
            has_data = "atlas" not in job or real_data("atlas_wake")
            exists = job not in LATER_JOBS or not commit.startswith(FIRST_RELEASE)
            if exists and has_data and (not wanted or any(part in job for part in wanted)):
                then, now = _best_times(job, (earlier, HERE))
                target = round(LATER_JOBS.get(job, SLOWEST), 3)
                print(line(job, figure(then), figure(now), ratio(now / then, at_most=target)), flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
