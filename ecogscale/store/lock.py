"""A lease that keeps two runs out of one folder, on any storage.

Each run writes a claim and then looks for others, so of two that overlap at least one sees the other.
A claim lapses when its process is known to be gone, or when it has not been renewed for five minutes by the storage's
own clock, which is the only one that all hosts share. So does a file that cannot be read as a claim.
"""

import json
import math
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

from ecogscale.errors import LockLostError, OutageError, StoreError
from ecogscale.needs import holding
from ecogscale.store.location import Location

_RENEW_SECONDS, LAPSE_SECONDS = 20.0, 300.0
_ATTEMPTS, _MOST_PAUSE_SECONDS = 3, 0.3
_BIRTH_TOLERANCE_SECONDS = 2.0
_MOST_CLAIM_BYTES = 1 << 16
_MOST_PID = 1 << 31
_BOOT_ID, _PID_NAMESPACE = Path("/proc/sys/kernel/random/boot_id"), Path("/proc/self/ns/pid")
_held: set[str] = set()  # the names of this process's claims
_LAPSES = f"lapses within {LAPSE_SECONDS / 60:g} minutes"


@dataclass(frozen=True)
class _Claim:
    space: str  # the host's name, and then all else that says where `pid` has its meaning
    pid: int
    born: float  # seconds after the machine started, which setting its clock does not change
    renewed: float  # by the writer's clock. Only earlier releases go by it.


def _process_space() -> str:
    """Containers may share a host name and not their process numbers.

    A namespace's number is unique only until its machine restarts, and another user's processes may be hidden.
    """
    try:
        machine = f"{os.readlink(_PID_NAMESPACE)} {_BOOT_ID.read_text('ascii').strip()}"
    except OSError:
        machine = f"{uuid.getnode():x} {psutil.boot_time():.0f}"
    user = os.getuid() if hasattr(os, "getuid") else ""
    return f"{socket.gethostname()} {machine} {user}"


def _birth(process: psutil.Process) -> float:
    booted = psutil.boot_time()
    return float(process.create_time() - booted)


def _read_claim(place: Location) -> _Claim | None:
    """None if it has just been withdrawn. Raises a ValueError that says why the file is no claim."""
    if place.is_local and place.exists():
        if not os.path.isfile(place.url) and place.exists():
            raise ValueError("it is not a plain file")
        with suppress(FileNotFoundError):
            if os.path.getsize(place.url) > _MOST_CLAIM_BYTES:
                raise ValueError("it is too large")
    data = place.read()
    if data is None:
        return None
    if not data.strip():
        raise ValueError("it is empty")
    try:
        found = json.loads(data)
        claim = _Claim(found["space"], int(found["pid"]), float(found["born"]), float(found["renewed"]))
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise ValueError("it is damaged") from error
    is_sound = isinstance(claim.space, str) and 0 < claim.pid < _MOST_PID
    if not (is_sound and math.isfinite(claim.born) and math.isfinite(claim.renewed)):
        raise ValueError("it is damaged")
    return claim


def _modified(place: Location) -> float:
    if place.is_local:
        return os.lstat(place.url).st_mtime
    fs, path = place.remote()
    return float(fs.modified(path).timestamp())


def _is_fresh(place: Location, own: Location) -> bool:
    """Whether a live run may have written the file, by the storage's own clock."""
    try:
        return abs(_modified(own) - _modified(place)) < LAPSE_SECONDS
    except (FileNotFoundError, IsADirectoryError):
        return False
    except NotImplementedError:
        return True


def _is_live(claim: _Claim, place: Location, own: Location) -> bool:
    if claim.space == _process_space():
        if claim.pid == os.getpid():  # An outage may have kept this very process from withdrawing its claim.
            return place.name in _held
        with suppress(psutil.AccessDenied):
            try:
                process = psutil.Process(claim.pid)
                is_same = abs(_birth(process) - claim.born) < _BIRTH_TOLERANCE_SECONDS
                return is_same and process.status() != psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return False
    return _is_fresh(place, own)


def _obstacle(folder: Location, own: Location) -> str | None:
    """Why the folder cannot be had. Claims that have lapsed are removed."""
    for name in own.parent.children():
        if name == own.name or not name.endswith(".json"):
            continue
        place = own.parent / name
        try:
            claim = _read_claim(place)
        except (ValueError, OSError) as error:
            if _is_fresh(place, own):
                return (
                    f"The lock file {place} cannot be read ({error}), so another run may be using {folder}. "
                    f"If none is, delete that file; left alone, it {_LAPSES}."
                )
        else:
            if claim is None:
                continue
            if _is_live(claim, place, own):
                return (
                    f"{folder} is in use by process {claim.pid} on {claim.space.partition(' ')[0]}. Wait for that "
                    f"run; if it has died, its lock {_LAPSES}."
                )
        with suppress(PermissionError):  # Another user's, which is as lapsed if it stays.
            place.remove()
    return None


def _acquire(folder: Location, own: Location, write_claim: Callable[[], None]) -> None:
    locks = own.parent
    if locks.is_local and locks.exists() and not os.path.isdir(locks.url):
        raise StoreError(f"{locks} should be a folder of lock files, and is not. Delete it.")
    for attempt in range(_ATTEMPTS):
        time.sleep(
            attempt * random.uniform(0, _MOST_PAUSE_SECONDS)
        )  # Two that began together both step back.
        write_claim()
        try:
            obstacle = _obstacle(folder, own)
        except BaseException:
            own.remove()
            raise
        if obstacle is None:
            return
        own.remove()
    raise StoreError(obstacle)


@dataclass(frozen=True)
class _Lease:
    folder: Location
    claim: Location

    def check(self) -> None:
        if not self.claim.exists():
            raise LockLostError(
                f"Another run took over {self.folder} while this one was stalled, so this one stops."
            )


@contextmanager
def lease(folder: Location) -> Iterator[None]:
    """Hold the folder. Should it be lost, as after a long sleep, nothing within is published or deleted any more."""
    own = folder / ".locks" / f"{uuid.uuid4().hex}.json"
    space, born = _process_space(), _birth(psutil.Process())
    held, done = _Lease(folder, own), threading.Event()

    def write_claim() -> None:
        own.write_json(asdict(_Claim(space, os.getpid(), born, time.time())))

    def renew() -> None:
        while not done.wait(_RENEW_SECONDS):
            with suppress(OSError, OutageError):
                held.check()
                checked = time.time()
                write_claim()
                # Stalled between the two, it may have brought back a claim that another run had cleared.
                if time.time() - checked > _RENEW_SECONDS and _obstacle(folder, own):
                    own.remove()

    renewer = threading.Thread(target=renew, daemon=True)
    with ExitStack() as stack:
        _held.add(own.name)
        stack.callback(_held.discard, own.name)
        _acquire(folder, own, write_claim)
        stack.callback(own.remove)
        renewer.start()
        stack.callback(renewer.join)
        stack.callback(done.set)
        with holding(held):
            yield
