"""One patient's failure stops no other, and costs the others no second reading."""

import os
from functools import partial

import dask
import dask.array as da
import pytest

from ecogscale.each import Tidied, for_each
from ecogscale.errors import ClusterError, DamagedError
from ecogscale.tasks import Failure, task


def fail(error):
    raise error


def test_an_error_reaches_only_what_depends_on_it():
    calls = []

    def read(label):
        calls.append(label)
        return fail(DamagedError("a lost shard")) if label == "b" else len(label)

    def job(label):
        return Tidied(
            task("sum", sum, [task("read", partial(read, label))]), partial(calls.append, f"tidy {label}")
        )

    jobs = {label: partial(job, label) for label in ("a", "b", "cc")}
    outcomes = for_each("testing", jobs | {"d": partial(fail, KeyError("plan")), "e": lambda: "at once"})
    assert outcomes == {
        "a": 1,
        "b": Failure("a lost shard", DamagedError),
        "cc": 2,
        "d": Failure("KeyError: 'plan'"),
        "e": "at once",
    }
    assert sorted(calls) == ["a", "b", "cc", "tidy a", "tidy b", "tidy cc"]


def test_a_users_own_graph_is_isolated_too():
    def job(size):
        values = da.ones(6, chunks=2).map_blocks(lambda block: block.reshape(size), dtype=float)
        return dask.delayed(float)(values.sum())

    outcomes = for_each("testing", {size: partial(job, size) for size in (2, 3)})
    assert (outcomes[2], "cannot reshape" in outcomes[3].message) == (6, True)


def test_results_are_merged_around_a_failure():
    def merge(groups):
        values = {label: value for group in groups for label, value in group.items()}
        return dict.fromkeys(values, 0) | dict.fromkeys(list(values)[:1], sum(values.values()))

    jobs = {number: partial(task, "divide", partial(divmod, 12, number)) for number in range(5)}
    jobs = {
        number: partial(lambda job: task("first", lambda pair: pair[0], job()), job)
        for number, job in jobs.items()
    }
    outcomes = for_each("testing", jobs, merge)
    assert isinstance(outcomes.pop(0), Failure)
    assert outcomes == {1: 12 + 6 + 4 + 3, 2: 0, 3: 0, 4: 0}


def test_whoever_brings_the_scheduler_down_is_found():
    def scheduler(graph, keys, **options):
        if any(key.startswith("fatal") for key in graph):
            raise RuntimeError("a worker died")
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=scheduler):
        outcomes = for_each(
            "testing", {n: partial(task, "fatal" if n == 2 else "fine", os.getpid) for n in range(5)}
        )
    assert [number for number, outcome in outcomes.items() if isinstance(outcome, Failure)] == [2]


def test_a_lost_cluster_blames_nobody():
    with pytest.raises(ClusterError):
        for_each("testing", {"a": partial(task, "work", partial(fail, ClusterError("gone")))})
