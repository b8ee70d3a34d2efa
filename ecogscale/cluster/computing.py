"""Computing on a cluster: taking each result as it comes, and noticing when the work cannot end."""

from __future__ import annotations

import asyncio
import time
from concurrent import futures as threads
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from dask.core import flatten
from dask.local import nested_get
from dask.typing import Key

from ecogscale.cluster.checks import Checks
from ecogscale.cluster.progress import Progress, note_memory
from ecogscale.errors import ClusterError, warn
from ecogscale.stopping import computation, stop
from ecogscale.tasks import Untyped, WorkersDied, stoppable

if TYPE_CHECKING:
    from distributed import Client, Future, Scheduler

_POLL_SECONDS, _FETCH_SECONDS = 0.5, 0.1
_STALLED_SECONDS = 120.0  # in which full workers may still free memory, by spilling to disk
_STOP_SECONDS, _SETTLE_SECONDS = 2.0, 120.0
_QUIET_SECONDS, _REPEAT_SECONDS = 15.0, 600.0  # without a worker, before that is said, and is said again


def get_from_cluster(
    checks: Checks, announced: set[str], graph: Untyped, keys: Untyped, **options: Untyped
) -> object:
    from distributed.comm import CommClosedError

    client = checks.client
    address = getattr(client.scheduler, "address", "its address")
    try:
        checks.confirm()
        with stoppable(), Progress(announced, graph) as progress, client.as_current():
            watch = _Watch(checks, progress, options.pop("most_deaths", None))
            return _get(client, watch, graph, keys, **options)
    except Exception as error:
        if client.status == "running" and not isinstance(error, CommClosedError):
            raise
        raise ClusterError(
            f"The Dask scheduler at {address} no longer answers. Read its log, start it again and run again."
        ) from error


def _get(client: Client, watch: _Watch, graph: Untyped, keys: Untyped, **options: Untyped) -> object:
    wanted = list(dict.fromkeys(flatten([keys])))
    arrivals = _Arrivals(client, client.get(graph, wanted, sync=False, **options))
    try:
        while not arrivals.wait():
            if suspects := watch.look():
                arrivals.wait()
                raise WorkersDied(suspects, arrivals.results)
        return nested_get(keys, arrivals.results)
    except KeyboardInterrupt:
        arrivals.close()
        _stop_tasks(client, _STOP_SECONDS)
        raise
    except Exception as error:
        if not isinstance(error, ClusterError):
            watch.check_newcomers()  # One that cannot load its tasks dies of them.
        is_killed = bool(watch.most_deaths) and type(error).__name__ == "KilledWorker"
        if is_killed or isinstance(error, WorkersDied):
            arrivals.close()
            _stop_tasks(
                client, _SETTLE_SECONDS
            )  # Or the next death that they cause is laid at another's door.
        if is_killed:
            raise WorkersDied([error.args[0]], arrivals.results) from error
        raise
    finally:
        arrivals.close()
        _forget(client, wanted)


class _Arrivals:
    """Results are fetched and let go as they come. Left on a worker that ends, they would be computed again."""

    def __init__(self, client: Client, futures: list[Future]) -> None:
        self.client, self.pending = client, {future.key: future for future in futures}
        self.results: dict[Key, object] = {}
        self._fetches: list[threads.Future[dict[Key, object]]] = []
        self._asked: set[Key] = set()

    def wait(self) -> bool:
        """For a moment. Tells whether all have come, and raises a task's error."""
        running = [future for key, future in self.pending.items() if key not in self._asked]
        if running:
            # Not distributed's `wait`, which leaves a coroutine behind for each future at every timeout.
            with suppress(TimeoutError):
                running[-1].exception(timeout=_FETCH_SECONDS)
        for future in self.pending.values():
            if future.status in ("error", "cancelled"):
                future.result()
        if ended := [future for future in running if future.status == "finished"]:
            self._asked.update(future.key for future in ended)
            # Aside, since a stalled worker answers nothing until the scheduler gives it up.
            loop = self.client.loop.asyncio_loop  # type: ignore[union-attr]
            self._fetches.append(asyncio.run_coroutine_threadsafe(self._fetch(ended), loop))
        for fetched in threads.wait(self._fetches, _FETCH_SECONDS).done:
            self._fetches.remove(fetched)
            self.results |= (values := fetched.result())
            for key in values:
                self.pending.pop(key).release()
        return not self.pending

    async def _fetch(self, futures: list[Future]) -> dict[Key, object]:
        """Nothing if one was lost and then failed, which `wait` raises."""
        values = await self.client.gather(futures, errors="skip", asynchronous=True)
        is_whole = len(values) == len(futures)
        return {future.key: value for future, value in zip(futures, values, strict=True)} if is_whole else {}

    def close(self) -> None:
        for fetch in self._fetches:
            fetch.cancel()
        self.client.cancel([future for future in self.pending.values() if not future.done()])
        while self.pending:
            self.pending.popitem()[1].release()


class _Tally(NamedTuple):
    done: int
    total: int
    workers: int
    is_stalled: bool  # Every worker is paused and idle, which Dask would never end.
    deaths: int  # grows whenever a worker dies with tasks
    most_memory: int  # bytes, of any one worker


class _Watch:
    def __init__(self, checks: Checks, progress: Progress, most_deaths: int | None) -> None:
        self.client, self.topic, self.progress, self.most_deaths = (
            checks.client,
            checks.topic,
            progress,
            most_deaths,
        )
        self._alive_at = time.monotonic()
        self._due, self._say_at, self._deaths = (
            self._alive_at + _POLL_SECONDS,
            self._alive_at + _QUIET_SECONDS,
            0,
        )

    def look(self) -> list[Key]:
        """Raises if the work cannot end. Gives the tasks with which too many workers have died."""
        now = time.monotonic()
        if now < self._due:
            return []
        tally = self.client.run_on_scheduler(_tally)
        self.progress.update(tally.done, max(1, tally.total))
        note_memory(tally.most_memory)
        if not tally.is_stalled:
            self._alive_at = now
        elif now - self._alive_at > _STALLED_SECONDS:
            raise ClusterError(
                f"Every worker has paused for lack of memory while {self.progress.what}. Give each more "
                "memory or start fewer, or keep the summaries in a folder (--summaries)."
            )
        self.check_newcomers()
        queue = getattr(self.client.cluster, "queue_watch", None)
        if queue:
            queue.check(self.client.cluster)
        if tally.workers:
            self._say_at = now + _QUIET_SECONDS
        elif now > self._say_at:
            self._say_at = now + _REPEAT_SECONDS
            why = queue.waiting_for(self.client.cluster) if queue else "None has joined the scheduler."
            warn(f"Waiting for a worker. {why}")
        has_news, self._deaths, self._due = (
            tally.deaths != self._deaths,
            tally.deaths,
            time.monotonic() + _POLL_SECONDS,
        )
        if not (has_news and self.most_deaths):
            return []
        return self.client.run_on_scheduler(_suspects, self.client.id, self.most_deaths)

    def check_newcomers(self) -> None:
        for _, problem in self.client.get_events(self.topic):
            raise ClusterError(problem)


def _forget(client: Client, keys: list[Key]) -> None:
    """The next graph may reuse a key but be fused otherwise, which fails while the scheduler holds the old task."""
    deadline = time.monotonic() + 1  # Others may want them too.
    while time.monotonic() < deadline and client.run_on_scheduler(_holds, keys):
        time.sleep(0.005)


def _stop_tasks(client: Client, seconds: float) -> None:
    """Stop those of this computation that are running, and wait so long for them to end."""
    deadline, have_ended = time.monotonic() + seconds, False
    with suppress(OSError):
        while not have_ended and (left := deadline - time.monotonic()) > 0:
            answers = client.run(_stop_aside, computation.get(), on_error="ignore", callback_timeout=left)
            have_ended = all(answers.values())


async def _stop_aside(name: str) -> bool:
    return await asyncio.to_thread(stop, name)


def _holds(keys: list[Key], dask_scheduler: Scheduler) -> bool:
    return any(key in dask_scheduler.tasks for key in keys)


def _suspects(client: str, most_deaths: int, dask_scheduler: Scheduler) -> list[Key]:
    """Among the unfinished tasks that this client waits for. Other people may share the scheduler."""
    waiting = list(dask_scheduler.clients[client].wants_what)
    unfinished = set()
    while waiting:
        own = waiting.pop()
        if own.state != "memory" and own not in unfinished:
            unfinished.add(own)
            waiting += own.dependencies
    return [own.key for own in unfinished if own.suspicious >= most_deaths]


def _tally(dask_scheduler: Scheduler) -> _Tally:
    groups = [group for group in dask_scheduler.task_groups.values() if not group.done]
    done = sum(group.states[kind] for group in groups for kind in ("memory", "released", "forgotten"))
    workers = dask_scheduler.workers.values()
    return _Tally(
        done,
        sum(sum(group.states.values()) for group in groups),
        len(workers),
        bool(workers) and all(own.status.name == "paused" and not own.executing for own in workers),
        sum(prefix.suspicious for prefix in dask_scheduler.task_prefixes.values()),
        max((own.metrics.get("memory", 0) for own in workers), default=0),
    )
