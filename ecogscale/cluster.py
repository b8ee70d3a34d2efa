"""Starting or joining a Dask cluster, and showing its progress. Library functions never call this."""

import logging
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from ecogscale.errors import InputError, check_count
from ecogscale.store.arrays import codec_threads
from ecogscale.tasks import activity

WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), 1),
    "ZARR_THREADING__MAX_WORKERS": 1,
    # Dask's own setting hands every block back to the system, and each new one then faults in page by page.
    "MALLOC_MMAP_THRESHOLD_": 1 << 25,
    "MALLOC_TRIM_THRESHOLD_": 1 << 27,
}
_LOG_SECONDS = 10.0


class _Progress:
    """A bar on a terminal or in a notebook, and plain lines in a log; all on standard error.

    Brief steps that recur are `announced` once.
    """

    def __init__(self, announced: set[str]) -> None:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        self.what, self.began, self.announced = activity.get(), time.monotonic(), announced
        self.last, console = self.began, Console(stderr=True)
        self.bar = None
        if console.is_terminal or console.is_jupyter:
            columns = (*Progress.get_default_columns(), MofNCompleteColumn())
            self.bar = Progress(*columns, console=console, transient=True)
            self.row = self.bar.add_task(self.what, total=None)

    def __enter__(self) -> "_Progress":
        if self.bar:
            self.bar.start()
        return self

    def update(self, done: int, total: int) -> None:
        if self.bar:
            self.bar.update(self.row, completed=done, total=total)
        elif time.monotonic() - self.last > _LOG_SECONDS:
            self.last = time.monotonic()
            print(f"{self.what}: {done} of {total} tasks", file=sys.stderr, flush=True)

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self.bar:
            self.bar.stop()
        seconds = time.monotonic() - self.began
        if failure is None and (self.what not in self.announced or seconds > _LOG_SECONDS):
            self.announced.add(self.what)
            print(f"{self.what}: done in {seconds:.1f} s", file=sys.stderr, flush=True)


def _get_with_threads(announced: set[str], graph: Any, keys: Any, **options: Any) -> Any:
    with _Progress(announced) as progress:

        def finished(_key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
            done = len(state["finished"])
            progress.update(done, done + sum(len(state[kind]) for kind in ("ready", "waiting", "running")))

        return dask.threaded.get(graph, keys, callbacks=[Callback(posttask=finished)._callback], **options)


def _get_from_cluster(client: Any, announced: set[str], graph: Any, keys: Any, **options: Any) -> Any:
    from distributed import futures_of, wait

    with _Progress(announced) as progress, client.as_current():
        nested = client.get(graph, keys, sync=False, **options)
        futures = futures_of(nested)
        try:
            while not any(future.status in ("error", "cancelled") for future in futures):
                try:
                    wait(futures, timeout=0.5)
                    break
                except TimeoutError:
                    progress.update(*client.run_on_scheduler(_tally))
            return client.gather(nested)
        finally:
            client.cancel([future for future in futures if not future.done()])


def _tally(dask_scheduler: Any) -> tuple[int, int]:
    states = [group.states for group in dask_scheduler.task_groups.values() if not group.done]
    done = sum(state[kind] for state in states for kind in ("memory", "released", "forgotten"))
    return done, max(1, sum(sum(state.values()) for state in states))


def _local_cluster(stack: ExitStack, workers: int, memory_limit: str | None) -> Any:
    from distributed import LocalCluster

    # Several commands may run at once, and a shared scratch folder may be another user's.
    scratch = stack.enter_context(
        tempfile.TemporaryDirectory(prefix="ecogscale-", ignore_cleanup_errors=True)
    )
    settings = {
        "temporary-directory": scratch,
        "distributed.nanny.pre-spawn-environ": dask.config.get("distributed.nanny.pre-spawn-environ", {})
        | WORKER_ENVIRONMENT,
        "distributed.admin.large-graph-warning-threshold": "200MB",
        "distributed.worker.profile.enabled": False,
    }
    stack.enter_context(dask.config.set(settings))
    environment = dict(os.environ)  # The nanny writes its settings into this process's environment.
    stack.callback(lambda: (os.environ.clear(), os.environ.update(environment)))  # type: ignore[func-returns-value]
    return stack.enter_context(
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            memory_limit=memory_limit or "auto",
            silence_logs=logging.CRITICAL,
        )
    )


@contextmanager
def running(
    *, workers: int | None = None, scheduler: str | None = None, memory_limit: str | None = None
) -> Iterator[None]:
    """Compute, with progress, on local worker processes, on an existing scheduler, or else in threads."""
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    with ExitStack() as stack:
        stack.enter_context(codec_threads(CPU_COUNT))
        get: Any = _get_with_threads
        if workers is not None or scheduler is not None:
            from distributed import Client

            if workers is not None:
                check_count("workers", workers)
            address = scheduler if workers is None else _local_cluster(stack, workers, memory_limit)
            try:
                client = stack.enter_context(Client(address, timeout=10, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler} ({error}). Check its address."
                ) from error
            get = partial(_get_from_cluster, client)
        stack.enter_context(dask.config.set(scheduler=partial(get, {"computing"})))
        yield
