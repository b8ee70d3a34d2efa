"""What work needs of the process that does it: the client's code and files, and a run's lock.

A task takes the needs with it when it is sent away, and its worker checks them first. So a worker that joins late is
checked as the others were, on any scheduler.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple, Protocol

from ecogscale.fingerprints import OWN_CODE


class Need(Protocol):
    def check(self) -> None:
        """Raises a `ClusterError` if this process does not meet it."""

    def __hash__(self) -> int: ...


class Needs(NamedTuple):
    lasting: tuple[Need, ...]  # Once met, they stay so.
    locks: tuple[Need, ...]  # They may be lost at any time.


_lasting: ContextVar[Callable[[], tuple[Need, ...]]] = ContextVar("needs", default=lambda: (OWN_CODE,))
_locks: ContextVar[tuple[Need, ...]] = ContextVar("locks", default=())


@contextmanager
def needing(find: Callable[[], Iterable[Need]]) -> Iterator[None]:
    """Add to the needs of all work within. `find` is called only if some of it leaves this process."""
    outer = _lasting.get()
    token = _lasting.set(cache(lambda: tuple(dict.fromkeys((*outer(), *find())))))
    try:
        yield
    finally:
        _lasting.reset(token)


@contextmanager
def holding(*locks: Need) -> Iterator[None]:
    token = _locks.set(tuple(dict.fromkeys((*_locks.get(), *locks))))
    try:
        yield
    finally:
        _locks.reset(token)


def present_needs() -> Needs:
    return Needs(_lasting.get()(), _locks.get())


def meeting(needs: Needs) -> AbstractContextManager[None]:
    """Check what another process needs, and work under its locks."""
    for need in needs.lasting:
        _check_once(need)
    return holding(*needs.locks)


def confirm_locks() -> None:
    """Called before anything is published or deleted, so that a run that has lost its lock stops writing."""
    for lock in _locks.get():
        lock.check()


@cache
def _check_once(need: Need) -> None:
    need.check()
