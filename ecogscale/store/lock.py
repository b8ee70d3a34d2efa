"""A lease that keeps two runs out of one folder, on any storage.

Each run writes a claim and then looks for others, so of two that overlap at least one sees the other.
A claim lapses when its process is known to be gone, or when it has not been renewed for five minutes.
"""

import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from ecogscale.errors import StoreError
from ecogscale.store.location import Location

_RENEW_SECONDS, LAPSE_SECONDS = 20.0, 300.0


def _process_space() -> str:
    """Containers may share a host name and not their process numbers."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()} {os.readlink(namespace) if os.path.exists(namespace) else ''}"


def _is_live(claim: dict[str, Any]) -> bool:
    if claim["space"] == _process_space():
        try:
            process = psutil.Process(claim["pid"])
            return abs(process.create_time() - claim["born"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
    return bool(time.time() - claim["renewed"] < LAPSE_SECONDS)


def _rival(own: Location) -> dict[str, Any] | None:
    for place in (
        own.parent / name for name in own.parent.children() if name != own.name and name.endswith(".json")
    ):
        claim = place.read_json()
        if claim and _is_live(claim):
            return claim
        place.remove()
    return None


@contextmanager
def lease(folder: Location) -> Iterator[Callable[[], None]]:
    """Hold the folder. Yields a check, which raises if the lease was lost meanwhile, as after a long sleep."""
    own = folder / ".locks" / f"{uuid.uuid4().hex}.json"
    claim = {"space": _process_space(), "pid": os.getpid(), "born": psutil.Process().create_time()}
    for attempt in range(3):
        time.sleep(attempt * random.uniform(0, 0.3))  # Two that began together have both stepped back.
        own.write_json(claim | {"renewed": time.time()})
        if (rival := _rival(own)) is None:
            break
        own.remove()
    if rival is not None:
        raise StoreError(
            f"{folder} is in use by process {rival['pid']} on {rival['space'].split()[0]}. Wait for that run; if it "
            f"has died, its lock lapses within {LAPSE_SECONDS / 60:g} minutes."
        )

    def check() -> None:
        if not own.exists():
            raise StoreError(f"Another run took over {folder} while this one was stalled, so this one stops.")

    def renew() -> None:
        while not done.wait(_RENEW_SECONDS):
            with suppress(OSError):
                check()
                own.write_json(claim | {"renewed": time.time()})

    done, renewer = threading.Event(), threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield check
    finally:
        done.set()
        renewer.join()
        own.remove()
