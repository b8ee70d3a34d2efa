"""How work becomes Dask tasks. Dask owns all parallelism, so a task runs its BLAS on one thread."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import dask
import dask.array as da
import dask.threaded
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from dask.typing import Key
from dask.utils import ensure_dict
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

from ecogscale.errors import ClusterError, EcogscaleError, StoreError
from ecogscale.needs import Needs, meeting, present_needs
from ecogscale.stopping import computation, interruptible, working_for

_Result = TypeVar("_Result")
Untyped: TypeAlias = Any  # What passes through Dask: a Delayed does not say of what type its result is.

# What the running computation is for; progress displays read it.
activity: ContextVar[str] = ContextVar("activity", default="computing")


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy brings its own BLAS, which must be loaded to be found.

    return ThreadpoolController()


def _on_own_thread(function: Callable[[], _Result]) -> _Result:
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


class _SerialBlas:
    """OpenBLAS's thread limit is the whole process's: the first task in sets it, the last out lifts it.

    While the thread that set a limit lives, threadpoolctl lets no other lift it. So a thread that ends
    at once does each.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0
        self._lift: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self._lock:
            shared = _blas().select(threading_layer="pthreads")
            if not self._running and any(library.num_threads > 1 for library in shared.lib_controllers):
                self._lift = _on_own_thread(partial(shared.limit, limits=1)).restore_original_limits
            self._running += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._running -= 1
            if not self._running and self._lift:
                _on_own_thread(self._lift)
                self._lift = None


_serial_blas = _SerialBlas()


def serial(function: Callable[..., _Result], *args: object, **kwargs: object) -> _Result:
    # MKL and OpenMP builds keep a limit for each thread.
    with _serial_blas, _blas().select(threading_layer=["openmp", "intel", "gnu"]).limit(limits=1):
        return function(*args, **kwargs)


class _Call:
    """A task's function. Once it has been sent to another process, it carries what its sender needs there."""

    def __init__(self, function: Callable[..., Untyped], sent: tuple[Needs, str] | None = None) -> None:
        self.function, self.sent = function, sent

    def __reduce__(self) -> tuple[object, ...]:
        return _Call, (self.function, self.sent or (present_needs(), computation.get()))

    def __call__(self, *args: object) -> Untyped:
        needs, name = self.sent or (Needs((), ()), computation.get())
        with meeting(needs), working_for(name):
            return serial(self.function, *args)


class _InlineComputing:
    """Dask's scheduler is the whole process's, so this one asks each thread whether it is within a task."""

    def __init__(self) -> None:
        self._lock, self._thread, self._running = threading.Lock(), threading.local(), 0
        self._restore = ExitStack()

    def _get(self, outer: object, *graph: Untyped, **options: Untyped) -> object:
        if getattr(self._thread, "is_inside", False):
            return dask.get(*graph, **options)
        return dask.base.get_scheduler(scheduler=outer or "threads")(*graph, **options)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._running:
                outer = dask.config.get("scheduler", None)
                self._restore.enter_context(dask.config.set(scheduler=partial(self._get, outer)))
            self._running += 1
        was_inside, self._thread.is_inside = getattr(self._thread, "is_inside", False), True
        try:
            yield
        finally:
            self._thread.is_inside = was_inside
            with self._lock:
                self._running -= 1
                if not self._running:
                    self._restore.close()


_inline_computing = _InlineComputing()


def inline(function: Callable[..., _Result], *args: object) -> _Result:
    """Call a function within a task, so that what it computes runs in that task and is not sent to the cluster."""
    with _inline_computing():
        return function(*args)


def unique_name(label: str) -> str:
    return f"{label}-{uuid.uuid4().hex}"


def task(label: str, function: Callable[..., object], *inputs: object, token: str | None = None) -> Delayed:
    """A task that calls `function` on `inputs`: other tasks' results, constants, and lists and dicts of those.

    ``dask.delayed`` would do, but is slow to search its inputs for collections. Tasks with one `token` are the same.
    """
    name = f"{label}-{token}" if token else unique_name(label)
    parents: list[Untyped] = []

    def node(value: object) -> Task | TaskRef | DataNode:
        if isinstance(value, Delayed):
            parents.append(value)
            return TaskRef(value.key)
        if isinstance(value, dict):
            return Task(None, partial(_keyed, list(value)), node(list(value.values())))
        return List(*map(node, value)) if isinstance(value, list) else DataNode(None, value)

    layer: dict[Key, Task] = {name: Task(name, _Call(function), *map(node, inputs))}
    return Delayed(name, HighLevelGraph.from_collections(name, layer, parents))


def _keyed(keys: list[object], values: list[object]) -> dict[object, object]:
    return dict(zip(keys, values, strict=True))


def shared(label: str, value: object) -> Delayed:
    """A large constant as one node of the graph, so that it reaches each worker once."""
    return task(label, partial(_identity, value))


def _identity(value: _Result) -> _Result:
    return value


def lazy_array(
    label: str,
    function: Callable[..., np.ndarray],
    chunks: Sequence[Sequence[int]],
    dtype: DTypeLike,
    *inputs: object,
) -> da.Array:
    """An array whose blocks are ``function(*inputs, one slice per axis)``."""
    return da.map_blocks(
        _Block(function, [slices_of(sizes) for sizes in chunks]),
        *inputs,
        chunks=tuple(map(tuple, chunks)),
        dtype=dtype,
        meta=np.empty((0,) * len(chunks), dtype),
        name=unique_name(label),
    )


class _Block:
    def __init__(self, function: Callable[..., np.ndarray], slices: list[list[slice]]) -> None:
        self.function, self.slices = _Call(function), slices

    def __call__(self, *inputs: object, block_id: tuple[int, ...]) -> np.ndarray:
        where = [axis[i] for axis, i in zip(self.slices, block_id, strict=True)]
        return self.function(*inputs, *where)


def symmetric_array(
    label: str, function: Callable[..., np.ndarray], sizes: Sequence[int], dtype: DTypeLike, context: Delayed
) -> da.Array:
    """As `lazy_array` for a symmetric matrix, whose lower tiles are the upper ones transposed."""
    name, tiles = unique_name(label), slices_of(sizes)
    graph = dict(context.dask)
    for i, j in np.ndindex(len(sizes), len(sizes)):
        where = tiles[i], tiles[j]
        call = (
            (_Call(function), TaskRef(context.key), *where)
            if i <= j
            else (np.transpose, TaskRef((name, j, i)))
        )
        graph[name, i, j] = Task((name, i, j), *call)
    return da.Array(graph, name, (tuple(sizes), tuple(sizes)), dtype)


def from_tasks(
    label: str, tasks: Sequence[Delayed], chunks: Sequence[Sequence[int]], dtype: DTypeLike
) -> da.Array:
    """An array whose blocks, in C order, are these tasks' results.

    They and their inputs become one layer: Dask copies the list of layers for each task that takes a block.
    """
    name = unique_name(label)
    graph: dict[Key, object] = {}
    for index, block in zip(np.ndindex(*map(len, chunks)), tasks, strict=True):
        graph |= ensure_dict(block.dask)
        graph[name, *index] = Alias((name, *index), block.key)
    return da.Array(graph, name, tuple(map(tuple, chunks)), dtype)


def block_tasks(array: da.Array) -> np.ndarray:
    """An array's blocks as inputs for tasks. Left unoptimised, arrays with common ancestors still share them."""
    return array.to_delayed(optimize_graph=False)


def slices_of(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]


def spans(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def chunk_sizes(length: int, step: int) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in spans(length, step))


def even_chunks(length: int, most: int) -> tuple[int, ...]:
    return chunk_sizes(length, -(-length // -(-length // most)))


def tree(
    label: str, combine: Callable[[list[Untyped]], object], parts: Sequence[Delayed], fan: int = 16
) -> Delayed:
    """Combine parts in order and a few at a time, so that they never all have to be in memory."""
    while len(parts) > 1:
        parts = [task(label, combine, list(parts[span])) for span in spans(len(parts), fan)]
    return parts[0]


@dataclass(frozen=True)
class Failure:
    """What stands in for a result whose work raised an error, so that other work goes on."""

    message: str
    kind: type[Exception] = EcogscaleError

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        if isinstance(error, EcogscaleError):
            return cls(str(error), type(error))
        if isinstance(error, OSError):
            return cls(str(error), StoreError)
        return cls(f"{type(error).__name__}: {error}")

    def error(self) -> Exception:
        return self.kind(self.message)


class WorkersDied(Exception):
    """A computation was given up, because workers kept dying while they had the tasks `suspects`."""

    def __init__(self, suspects: Sequence[Key], results: dict[Key, object]) -> None:
        super().__init__(suspects, results)
        self.suspects, self.results = suspects, results  # `results` are those that had arrived.


def guarded(function: Callable[..., _Result], *args: object) -> _Result | Failure:
    try:
        return function(*args)
    except ClusterError:
        raise
    except Exception as error:
        return Failure.of(error)


@contextmanager
def doing(what: str) -> Iterator[None]:
    token = activity.set(what)
    try:
        yield
    finally:
        activity.reset(token)


@contextmanager
def stoppable() -> Iterator[None]:
    """A computation whose tasks end if it is interrupted. The next does not wait for those that are slow to."""
    try:
        with interruptible():
            yield
    except KeyboardInterrupt:
        dask.threaded.default_pool = None
        raise


def compute(what: str, work: Sequence[object]) -> list[Untyped]:
    """Run `work` on the active scheduler."""
    # The limit on BLAS is held throughout, or it would be lifted and set again between tasks.
    with doing(what), _serial_blas, stoppable():
        return list(dask.compute(*work, traverse=False)) if work else []


def compute_keys(what: str, graph: dict[Key, Untyped], keys: list[Key], most_deaths: int) -> list[Untyped]:
    """The same for some keys of a plain graph. It is given up once so many workers have died with one task."""
    with doing(what), _serial_blas, stoppable():
        get = dask.base.get_scheduler() or dask.threaded.get
        try:
            return list(get(graph, keys, most_deaths=most_deaths)) if keys else []
        except Exception as error:
            if type(error).__name__ == "KilledWorker":  # from a client that is the user's own
                raise WorkersDied([error.args[0]], {}) from error
            raise
