"""Doing something for each patient, so that one's failure stops no other.

Ingesting, preprocessing, storing and every analysis go this way.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

import dask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from dask.utils import ensure_dict

from ecogscale.errors import ClusterError, OutageError
from ecogscale.tasks import Failure, Untyped, WorkersDied, compute_keys, guarded, task, tree

_Label = TypeVar("_Label", bound=Hashable)
Merge = Callable[[list[dict[Untyped, Untyped]]], dict[Untyped, Untyped]]
Map = Callable[[Untyped, list[Untyped]], Iterable[object]]
_TIDY, _SORT = "tidy", "outcome"  # the labels of the tasks that run although an input has failed
# One death may be a node's. After two with the same task, its patient is tried alone, and one more settles it.
_DEATHS_TO_SUSPECT, _DEATHS_TO_BLAME = 2, 1
_KILLS_ITS_WORKER = (
    "workers kept dying with this patient's work ({what}), even when it was all that they had. Give each more "
    "memory, and read their logs."
)


class Tidied(NamedTuple):
    """What a job may return in place of its task, to have `tidy` called once that has ended in whatever way."""

    work: Delayed
    tidy: Callable[[], None]


def for_each(
    what: str, jobs: Mapping[_Label, Callable[[], object]], merge: Merge | None = None, plan: Map = map
) -> dict[_Label, Untyped]:
    """Each job's result, or a `Failure`.

    A job is called here, and returns a task, or else its result at once. All the tasks make one graph, in which an
    error reaches only the tasks that depend on it. Should workers die, the jobs that they had are called again one at a
    time, and the unfinished others together. If the graph fails as a whole, its jobs are halved until it is known which
    is to blame. So a job should pass over what is already stored.

    `merge` joins mappings of results on the workers, and may shrink them on the way. `plan` calls the jobs, and may
    call several at once.
    """
    whole = _merged(merge or _joined, _batches(what, jobs, merge, _DEATHS_TO_SUSPECT, plan))
    outcomes = whole.results | whole.failures
    return {label: outcomes[label] for label in jobs if label in outcomes}


def _batches(
    what: str, jobs: Mapping[_Label, Callable[[], object]], merge: Merge | None, most_deaths: int, plan: Map
) -> "list[_Batch]":
    batches, tasks, untidy = [], {}, {}

    def again(labels: Iterable[_Label], deaths: int = _DEATHS_TO_SUSPECT) -> list[_Batch]:
        return _batches(what, {label: jobs[label] for label in labels}, merge, deaths, plan)

    try:
        for label, outcome in zip(jobs, plan(guarded, list(jobs.values())), strict=True):
            if isinstance(outcome, Tidied):
                untidy[label], outcome = (
                    outcome.tidy,
                    task(_TIDY, partial(_after, outcome.tidy), outcome.work),
                )
            if isinstance(outcome, Delayed):
                tasks[label] = outcome
            else:
                batches.append(_sorted_out(label, outcome))
        setback = _computed(what, tasks, merge, most_deaths)
        if isinstance(setback, list):
            untidy.clear()
            return batches + setback
    finally:
        with suppress(OSError, OutageError):  # Tasks that were cancelled have tidied nothing.
            for tidy in untidy.values():
                tidy()
    if isinstance(setback, WorkersDied):
        done = {
            label: setback.results[work.key] for label, work in tasks.items() if work.key in setback.results
        }
        batches += [_sorted_out(label, outcome) for label, outcome in done.items()]
        left = [label for label in tasks if label not in done]
        if most_deaths == _DEATHS_TO_BLAME:
            return batches + [
                _sorted_out(label, Failure(_KILLS_ITS_WORKER.format(what=what))) for label in left
            ]
        if suspects := [label for label in left if any(key in tasks[label].dask for key in setback.suspects)]:
            batches += again(label for label in left if label not in suspects)
            return batches + [batch for label in suspects for batch in again([label], _DEATHS_TO_BLAME)]
        raise ClusterError(f"Workers keep dying as they pool the results of {what}. Give each more memory.")
    if len(tasks) == 1:
        return batches + [_sorted_out(label, setback) for label in tasks]
    labels = list(tasks)
    return batches + again(labels[: len(labels) // 2]) + again(labels[len(labels) // 2 :])


def _after(tidy: Callable[[], None], outcome: object) -> object:
    tidy()
    return outcome


class _Batch(NamedTuple):
    results: dict[Untyped, Untyped]
    failures: dict[Untyped, Failure]


def _sorted_out(label: Hashable, outcome: object) -> _Batch:
    return _Batch({}, {label: outcome}) if isinstance(outcome, Failure) else _Batch({label: outcome}, {})


def _joined(groups: list[dict[Untyped, Untyped]]) -> dict[Untyped, Untyped]:
    return {label: value for group in groups for label, value in group.items()}


def _merged(merge: Merge, batches: list[_Batch]) -> _Batch:
    return _Batch(merge([batch.results for batch in batches]), _joined([batch.failures for batch in batches]))


def _merged_alone(merge: Merge, label: Hashable, outcome: object) -> _Batch:
    return _merged(merge, [_sorted_out(label, outcome)])


def _computed(
    what: str, tasks: Mapping[_Label, Delayed], merge: Merge | None, most_deaths: int
) -> list[_Batch] | Failure | WorkersDied:
    try:
        if merge is None or not tasks:
            return list(map(_sorted_out, tasks, _isolated(what, list(tasks.values()), most_deaths)))
        alone = [task(_SORT, partial(_merged_alone, merge, label), work) for label, work in tasks.items()]
        [whole] = _isolated(what, [tree("pool", partial(_merged, merge), alone, 2)], most_deaths)
    except ClusterError:
        raise
    except Exception as error:
        return error if isinstance(error, WorkersDied) else Failure.of(error)
    return whole if isinstance(whole, Failure) else [whole]


def _isolated(what: str, tasks: list[Delayed], most_deaths: int) -> list[Untyped]:
    keys = [work.key for work in tasks]
    graph, parents = cull(ensure_dict(HighLevelGraph.merge(*(_layers(work) for work in tasks))), keys)
    for key, node in graph.items():
        if isinstance(node, Task | tuple):
            runs_anyway = isinstance(key, str) and key.startswith((f"{_TIDY}-", f"{_SORT}-"))
            attempt = partial(_attempt, key, node, parents[key], runs_anyway)
            graph[key] = Task(key, attempt, *map(TaskRef, parents[key]))
    return compute_keys(what, graph, keys, most_deaths)


def _layers(work: Delayed) -> HighLevelGraph:
    if isinstance(work.dask, HighLevelGraph):
        return work.dask
    return HighLevelGraph.from_collections(str(work.key), work.dask)


def _attempt(key: Key, node: Untyped, parents: list[Key], runs_anyway: bool, *inputs: object) -> object:
    failure = next((value for value in inputs if isinstance(value, Failure)), None)
    if failure and not runs_anyway:
        return failure
    values = dict(zip(parents, inputs, strict=True))
    if isinstance(node, Task):
        return guarded(node, values)
    # A task in Dask's older form, a tuple, can be run only as a graph.
    return guarded(
        dask.get, {key: node} | {name: DataNode(name, value) for name, value in values.items()}, key
    )
