"""What 1,000 patients would take on 100 workers, extrapolated from the runs before this one."""

from functools import partial

from benchmarks.harness import figure, heading, line
from benchmarks.scale.meter import measure
from ecogscale.tasks import compute, task

WORKERS, EMPTY_TASKS = 100, 10_000
_RUNS, _REQUESTS = {}, {}


def add(name, stage, factor, **known):
    """All grows by `factor`, except what is `known` otherwise."""
    _RUNS[name] = {key: value * factor for key, value in vars(stage).items()} | known


def add_requests(name, client, workers):
    """The seconds for which each patient's requests keep the client waiting, and the workers."""
    _REQUESTS[name] = 1000 * max(0, client), 1000 * workers / WORKERS


def _empty_tasks():
    compute("", [task("count", len, [task("nothing", partial(abs, i)) for i in range(EMPTY_TASKS)])])
    yield "tasks"


def table(_folder):
    a_task = measure(_empty_tasks)["tasks"].scheduling / EMPTY_TASKS
    scheduler = f"scheduling, at {figure(a_task)} a task"
    yield heading(
        "1,000 patients", "tasks", "building", scheduler, "each of 100 workers", "in all", "moved", "storage"
    )
    for name, run in _RUNS.items():
        scheduling, working = run["tasks"] * a_task, run["working"] / WORKERS
        total = run["building"] + max(scheduling, working)
        times = map(figure, (run["building"], scheduling, working, total))
        storage = figure(run["stored_gb"], "GB"), figure(run["stored_gb"] / total, "GB/s")
        yield line(name, f"{run['tasks']:,.0f}", *times, *storage)
    yield heading(
        "1,000 patients in a bucket, at 30 ms a request", "the client waits", "each of 100 workers waits"
    )
    for name, waits in _REQUESTS.items():
        yield line(name, *map(figure, waits))
