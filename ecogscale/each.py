"""Doing something for each patient, so that one's failure stops no other.

Ingesting, preprocessing, storing and every analysis go this way.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import dask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from dask.utils import ensure_dict

from ecogscale.tasks import Failure, Untyped, compute_keys, guarded, task, tree

_Label = TypeVar("_Label", bound=Hashable)
Merge = Callable[[list[dict[Untyped, Untyped]]], dict[Untyped, Untyped]]
_TIDY, _SORT = "tidy", "outcome"  # the labels of the tasks that run although an input has failed


def for_each(
    what: str, jobs: Mapping[_Label, Callable[[], object]], merge: Merge | None = None
) -> dict[_Label, Untyped]:
    """Each job's result, or a `Failure`.

    A job is called here, and returns a task, or else its result at once. All the tasks make one graph, in which an
    error reaches only the tasks that depend on it. If the graph fails as a whole, as when a worker dies, the jobs are
    halved and called again until it is known which is to blame. So a job should pass over what is already stored.

    `merge` joins mappings of results on the workers, and may shrink them on the way.
    """
    outcomes = {label: guarded(job) for label, job in jobs.items()}
    tasks = {label: outcome for label, outcome in outcomes.items() if isinstance(outcome, Delayed)}
    batches = [_sorted_out(label, outcome) for label, outcome in outcomes.items() if label not in tasks]
    computed = guarded(_computed, what, tasks, merge)
    if not isinstance(computed, Failure):
        batches += computed
    elif len(tasks) == 1:
        batches += [_sorted_out(label, computed) for label in tasks]
    else:
        labels = list(tasks)
        for half in (labels[: len(labels) // 2], labels[len(labels) // 2 :]):
            again = for_each(what, {label: jobs[label] for label in half}, merge)
            results = {label: outcome for label, outcome in again.items() if not isinstance(outcome, Failure)}
            batches.append(_Batch(results, {label: again[label] for label in again.keys() - results.keys()}))
    whole = _merged(merge or _joined, batches)
    outcomes = whole.results | whole.failures
    return {label: outcomes[label] for label in jobs if label in outcomes}


def tidied(work: Delayed, tidy: Callable[[], None]) -> Delayed:
    """Within `for_each`, the same result, with `tidy` called once `work` has ended in whatever way."""
    return task(_TIDY, partial(_after, tidy), work)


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


def _computed(what: str, tasks: Mapping[_Label, Delayed], merge: Merge | None) -> list[_Batch] | Failure:
    if merge is None or not tasks:
        return list(map(_sorted_out, tasks, _isolated(what, list(tasks.values()))))
    alone = [task(_SORT, partial(_merged_alone, merge, label), work) for label, work in tasks.items()]
    [whole] = _isolated(what, [tree("pool", partial(_merged, merge), alone, 2)])
    return whole if isinstance(whole, Failure) else [whole]


def _isolated(what: str, tasks: list[Delayed]) -> list[Untyped]:
    keys = [work.key for work in tasks]
    graph, parents = cull(ensure_dict(HighLevelGraph.merge(*(_layers(work) for work in tasks))), keys)
    for key, node in graph.items():
        if isinstance(node, Task | tuple):
            runs_anyway = isinstance(key, str) and key.startswith((f"{_TIDY}-", f"{_SORT}-"))
            attempt = partial(_attempt, key, node, parents[key], runs_anyway)
            graph[key] = Task(key, attempt, *map(TaskRef, parents[key]))
    return compute_keys(what, graph, keys)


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
