"""Showing how far a computation is."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec

import dask.threaded

from ecogscale.store.disk import on_one_node
from ecogscale.tasks import Untyped, activity, stoppable

_LOG_SECONDS = 10.0


class Progress:
    """A bar on a terminal or in a notebook with ipywidgets, and plain lines elsewhere.

    They go to standard error, but not in a notebook, which shows that in red. Brief steps are `announced` once, and in
    a notebook not at all.
    """

    def __init__(self, announced: set[str], graph: Untyped) -> None:
        from rich import progress
        from rich.console import Console

        self.what, self.began, self.announced = activity.get(), time.monotonic(), announced
        self.last, console = self.began, Console(stderr=True)
        self.in_notebook, self.bar = console.is_jupyter, None
        if find_spec("ipywidgets") if self.in_notebook else console.is_terminal:
            columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
            self.bar = progress.Progress(*columns, console=console, transient=True)
            tasks = graph if isinstance(graph, Mapping) else graph.__dask_graph__()
            self.row = self.bar.add_task(self.what, total=len(tasks))

    def __enter__(self) -> Progress:
        if self.bar:
            self.bar.start()
        return self

    def update(self, done: int, total: int) -> None:
        if self.bar:
            self.bar.update(self.row, completed=done, total=total)
        elif time.monotonic() - self.last > _LOG_SECONDS:
            self.last = time.monotonic()
            self._say(f"{done} of {total} tasks")

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self.bar:
            self.bar.stop()
        seconds, is_news = (
            time.monotonic() - self.began,
            self.what not in self.announced and not self.in_notebook,
        )
        if failure is None and (is_news or seconds > _LOG_SECONDS):
            self.announced.add(self.what)
            self._say(f"done in {seconds:.1f} s")

    def _say(self, text: str) -> None:
        print(f"{self.what}: {text}", file=sys.stdout if self.in_notebook else sys.stderr, flush=True)


def get_with_threads(announced: set[str], graph: Untyped, keys: Untyped, **options: Untyped) -> object:
    with stoppable(), Progress(announced, graph) as progress, on_one_node():

        def finished(
            _key: object, _result: object, _graph: object, state: dict[str, Sized], _worker: object
        ) -> None:
            done = len(state["finished"])
            progress.update(done, done + sum(len(state[kind]) for kind in ("ready", "waiting", "running")))

        # Dask's five hooks, of which the fourth follows each task. A Callback would watch the whole process.
        return dask.threaded.get(graph, keys, callbacks=[(None, None, None, finished, None)], **options)


_memory_watcher: ContextVar[Callable[[float], None] | None] = ContextVar("memory_watcher", default=None)


@contextmanager
def watching_memory(watcher: Callable[[float], None]) -> Iterator[None]:
    """While a cluster computes, `watcher` is now and then given the bytes of its largest worker."""
    token = _memory_watcher.set(watcher)
    try:
        yield
    finally:
        _memory_watcher.reset(token)


def note_memory(size: float) -> None:
    if watcher := _memory_watcher.get():
        watcher(size)
