"""Asking a cluster, before any work, whether it has the client's code and sees its files.

Tasks check that too, but only where ecogscale can load them. What is sent here runs beside any version, or none.
"""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from ecogscale.errors import ClusterError, OutageError
from ecogscale.fingerprints import OWN_CODE, Code
from ecogscale.needs import Need, present_needs

if TYPE_CHECKING:
    from distributed import Client, Worker, WorkerPlugin

_ANSWER_SECONDS = 15.0  # A worker that is stalled never answers, and its tasks will check it.


class Checks:
    """Those of one client. A worker that joins later and fails them says so under the scheduler's `topic`."""

    def __init__(self, client: Client) -> None:
        self.client, self.topic = client, f"ecogscale-{uuid.uuid4().hex}"
        self._met: set[Need] = set()

    def confirm(self) -> None:
        """Raises unless the scheduler and the workers meet the present needs."""
        needs = present_needs().lasting
        if new := [need for need in needs if need not in self._met]:
            with suppress(TimeoutError):
                if problem := self.client.sync(self._ask, needs, new, callback_timeout=_ANSWER_SECONDS):
                    raise ClusterError(problem)
            self._met.update(new)

    async def _ask(self, needs: tuple[Need, ...], new: list[Need]) -> str | None:
        if any(isinstance(need, Code) for need in new):
            code = _examination([need for need in needs if isinstance(need, Code)])
            if problem := await self.client.run_on_scheduler(code):
                return f"{problem} That host runs the scheduler, which loads every task."
            await self.client.register_plugin(_doorkeeper(code, self.topic), name=self.topic)
        answers = await self.client.run(_examination(new), on_error="ignore")
        return next(filter(None, answers.values()), None)

    def close(self) -> None:
        async def unregister() -> None:
            await self.client.unregister_worker_plugin(self.topic)

        if self._met and self.client.status == "running":
            with suppress(OSError, ValueError):
                self.client.sync(unregister, callback_timeout=1)


def _examination(needs: list[Need]) -> Callable[[], object]:
    """A coroutine function that gives what is wrong with its host, if anything. Being local, it is sent whole."""
    sealed, clients_code, passing = pickle.dumps(needs), str(OWN_CODE), OutageError.__name__

    def examine() -> str | None:
        import socket
        import sys

        try:
            for need in pickle.loads(sealed):
                need.check()
        except Exception as error:
            if type(error).__name__ == passing:  # The tasks wait for the storage themselves.
                return None
            if type(error).__name__ == "ClusterError":
                return str(error)
            version = getattr(sys.modules.get("ecogscale"), "__version__", None)
            has = f"runs ecogscale {version} with other code" if version else "has no ecogscale"
            return (
                f"The client runs {clients_code}, but the host {socket.gethostname()} {has} ({error}). Install the "
                "same code on both."
            )
        return None

    async def aside() -> str | None:
        import asyncio

        return await asyncio.to_thread(examine)

    return aside


def _doorkeeper(examine: Callable[[], object], topic: str) -> WorkerPlugin:
    from distributed import WorkerPlugin

    class Doorkeeper(WorkerPlugin):
        async def setup(self, worker: Worker) -> None:
            if problem := await examine():  # type: ignore[misc]
                await worker.scheduler.log_event(topic=topic, msg=problem)

    return Doorkeeper()
