"""Dask schedulers that show how far they are."""

from __future__ import annotations

import sys
import time
from collections.abc import Sized
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

import dask.threaded
from dask.typing import Key

from ecogscale.errors import ClusterError
from ecogscale.store.disk import on_one_node
from ecogscale.tasks import Untyped, activity

if TYPE_CHECKING:
    from distributed import Client, Future, Scheduler

_LOG_SECONDS, _POLL_SECONDS = 10.0, 0.5
_STALLED_SECONDS = 120.0  # in which full workers may still free memory, by spilling to disk


class _Progress:
    """A bar on a terminal or in a notebook with ipywidgets, and plain lines elsewhere; all on standard error.

    Brief steps that recur are `announced` once.
    """

    def __init__(self, announced: set[str]) -> None:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        self.what, self.began, self.announced = activity.get(), time.monotonic(), announced
        self.last, console = self.began, Console(stderr=True)
        self.bar = None
        can_draw = find_spec("ipywidgets") if console.is_jupyter else console.is_terminal
        if can_draw:
            columns = (*Progress.get_default_columns(), MofNCompleteColumn())
            self.bar = Progress(*columns, console=console, transient=True)
            self.row = self.bar.add_task(self.what, total=None)

    def __enter__(self) -> _Progress:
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


def get_with_threads(announced: set[str], graph: Untyped, keys: Untyped, **options: Untyped) -> object:
    with _Progress(announced) as progress, on_one_node():

        def finished(
            _key: object, _result: object, _graph: object, state: dict[str, Sized], _worker: object
        ) -> None:
            done = len(state["finished"])
            progress.update(done, done + sum(len(state[kind]) for kind in ("ready", "waiting", "running")))

        # Dask's five hooks, of which the fourth follows each task. A Callback would watch the whole process.
        return dask.threaded.get(graph, keys, callbacks=[(None, None, None, finished, None)], **options)


def get_from_cluster(
    client: Client, announced: set[str], graph: Untyped, keys: Untyped, **options: Untyped
) -> object:
    from distributed.comm import CommClosedError

    address = getattr(client.scheduler, "address", "its address")
    try:
        return _get(client, announced, graph, keys, **options)
    except Exception as error:
        if client.status == "running" and not isinstance(error, CommClosedError):
            raise
        raise ClusterError(
            f"The Dask scheduler at {address} no longer answers. Read its log, start it again and run again."
        ) from error


def _get(client: Client, announced: set[str], graph: Untyped, keys: Untyped, **options: Untyped) -> object:
    from distributed import futures_of

    watch = getattr(client.cluster, "queue_watch", None)
    with _Progress(announced) as progress, client.as_current():
        nested = client.get(graph, keys, sync=False, **options)
        futures = futures_of(nested)
        try:
            last_alive = time.monotonic()
            due = last_alive + _POLL_SECONDS
            while pending := [future for future in futures if future.status != "finished"]:
                if any(future.status in ("error", "cancelled") for future in pending):
                    break
                # Not distributed's `wait`, which leaves a coroutine behind for each future at every timeout.
                with suppress(TimeoutError):
                    pending[-1].exception(timeout=_POLL_SECONDS)
                if time.monotonic() >= due:
                    done, total, is_stalled = client.run_on_scheduler(_tally)
                    progress.update(done, total)
                    if not is_stalled:
                        last_alive = time.monotonic()
                    elif time.monotonic() - last_alive > _STALLED_SECONDS:
                        raise ClusterError(
                            f"Every worker has paused for lack of memory while {progress.what}. Give each more "
                            "memory or start fewer, or keep the summaries in a folder (--summaries)."
                        )
                    if watch:
                        watch.check(client.cluster)
                    due = time.monotonic() + _POLL_SECONDS
            return client.gather(nested)
        finally:
            client.cancel([future for future in futures if not future.done()])
            _forget(client, futures)


def _forget(client: Client, futures: list[Future]) -> None:
    """The next graph may reuse a key but be fused otherwise, which fails while the scheduler holds the old task."""
    keys, deadline = [future.key for future in futures], time.monotonic() + 1  # Others may want them too.
    for future in futures:
        future.release()
    while time.monotonic() < deadline and client.run_on_scheduler(_holds, keys):
        time.sleep(0.005)


def _holds(keys: list[Key], dask_scheduler: Scheduler) -> bool:
    return any(key in dask_scheduler.tasks for key in keys)


def _tally(dask_scheduler: Scheduler) -> tuple[int, int, bool]:
    """The tasks that are done, all tasks, and whether every worker is paused and idle, which Dask would never end."""
    states = [group.states for group in dask_scheduler.task_groups.values() if not group.done]
    done = sum(state[kind] for state in states for kind in ("memory", "released", "forgotten"))
    workers = dask_scheduler.workers.values()
    is_stalled = bool(workers) and all(own.status.name == "paused" and not own.executing for own in workers)
    return done, max(1, sum(sum(state.values()) for state in states)), is_stalled
