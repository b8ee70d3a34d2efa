"""Joining each task with the reads and other tasks that only it needs.

Dask deals reads out to every worker and runs them ahead of their use, so a large study's blocks pile up. Joined,
a worker holds one block, and nothing large passes between workers.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import product

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode
from dask.typing import Key
from dask.utils import ensure_dict

from ecogscale.tasks import Untyped, block_tasks, compute, from_tasks, slices_of, task


def fused(label: str, tasks: Sequence[Delayed]) -> list[Delayed]:
    """Tasks with the same results. Whatever several of them need stays a task of its own."""
    graph = ensure_dict(HighLevelGraph.merge(*(one.dask for one in tasks)))
    culled = [cull(graph, [one.key]) for one in tasks]
    users = Counter(key for needed, _ in culled for key in needed)
    common = {key: graph[key] for key, count in users.items() if count > 1}
    joined = []
    for one, (needed, parents) in zip(tasks, culled, strict=True):
        own = {key: node for key, node in needed.items() if key not in common}
        inputs = {key: Delayed(key, common) for child in own for key in parents[child] if key in common}
        joined.append(task(label, partial(_run, own, one.key), inputs))
    return joined


def _run(graph: dict[Key, Untyped], wanted: Key, inputs: dict[Key, object]) -> object:
    return dask.get(graph | {key: DataNode(key, value) for key, value in inputs.items()}, wanted)


def means_along(values: da.Array, axis: int, groups: Sequence[np.ndarray]) -> da.Array:
    """The mean of each group of places along an axis. Each block is read once, however the groups overlap."""
    values = da.moveaxis(values, axis, 0)
    weights = np.zeros((len(groups), len(values)), values.dtype)
    for row, members in zip(weights, groups, strict=True):
        row[members] = 1 / len(members)
    blocks, totals = block_tasks(values), []
    for index in np.ndindex(values.numblocks[1:]):
        total = None
        for i, span in enumerate(slices_of(values.chunks[0])):
            if weights[:, span].any():
                total = task("mean", partial(_add_weighted, weights[:, span]), total, blocks[i, *index])
        assert total is not None
        totals.append(total)
    chunks = (len(groups),), *values.chunks[1:]
    return da.moveaxis(from_tasks("means", fused("mean", totals), chunks, values.dtype), 0, axis)


def _add_weighted(weights: np.ndarray, total: np.ndarray | None, block: np.ndarray) -> np.ndarray:
    """In place, which is safe because all the steps to one total are joined in one task."""
    total = np.zeros((len(weights), *block.shape[1:]), block.dtype) if total is None else total
    for group, place in zip(*np.nonzero(weights), strict=True):
        total[group] += weights[group, place] * block[place]
    return total


def fetched(what: str, values: np.ndarray | da.Array) -> np.ndarray:
    """An array in memory, brought block by block: Dask would join the blocks in one worker, and then send a copy."""
    if isinstance(values, np.ndarray):
        return values
    blocks = compute(what, fused("read", list(block_tasks(values).ravel())))
    out = np.empty(values.shape, values.dtype)
    for where, block in zip(product(*map(slices_of, values.chunks)), blocks, strict=True):
        out[where] = block
    return out
