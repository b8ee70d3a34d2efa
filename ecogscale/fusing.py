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

from ecogscale.tasks import Untyped, block_tasks, compute, slices_of, task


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


def fetched(what: str, values: np.ndarray | da.Array) -> np.ndarray:
    """An array in memory, brought block by block: Dask would join the blocks in one worker, and then send a copy."""
    if isinstance(values, np.ndarray):
        return values
    blocks = compute(what, fused("read", list(block_tasks(values).ravel())))
    out = np.empty(values.shape, values.dtype)
    for where, block in zip(product(*map(slices_of, values.chunks)), blocks, strict=True):
        out[where] = block
    return out
