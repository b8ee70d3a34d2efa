"""How long each step of a run takes, and how much memory."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from ecogscale.cluster.progress import watching_memory

_SAMPLE_SECONDS = 0.1


class Meter:
    """`steps` has each one's ``seconds``, and the most megabytes seen in this process and in any one worker."""

    def __init__(self) -> None:
        self.steps: dict[str, dict[str, float]] = {}
        self._process = psutil.Process()
        self._within: list[dict[str, float]] = []

    @contextmanager
    def measuring(self, step: str) -> Iterator[None]:
        """A step within another counts for itself alone."""
        figures = self.steps.setdefault(
            step, {"seconds": 0.0, "peak_memory_mb": 0, "peak_worker_memory_mb": 0}
        )
        began, done = time.perf_counter(), threading.Event()

        def note(name: str, size: float) -> None:
            figures[name] = max(figures[name], round(size / 1e6))

        def sample() -> None:
            while not done.wait(_SAMPLE_SECONDS):
                if self._within[-1] is figures:
                    note("peak_memory_mb", self._process.memory_info().rss)

        self._within.append(figures)
        sampler = threading.Thread(target=sample, daemon=True)
        sampler.start()
        try:
            with watching_memory(lambda size: note("peak_worker_memory_mb", size)):
                yield
        finally:
            done.set()
            sampler.join()
            note("peak_memory_mb", self._process.memory_info().rss)
            self._within.pop()
            seconds = time.perf_counter() - began
            figures["seconds"] = round(figures["seconds"] + seconds, 3)
            if self._within:
                self._within[-1]["seconds"] -= seconds
