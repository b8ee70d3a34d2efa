"""Ending work early: an interrupt reaches the tasks that are running, and SIGTERM is an interrupt."""

import ctypes
import signal
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_WAIT_SECONDS, _POLL_SECONDS = 1.0, 0.01

computation: ContextVar[str] = ContextVar("computation", default="")  # names the one that is under way
_working: dict[int, str] = {}  # the computation of each thread that is within a task
_stopped: set[str] = set()
_changing = threading.Lock()


class _Stopped(BaseException):
    """Not a KeyboardInterrupt, at which a Dask worker would end."""


@contextmanager
def interruptible() -> Iterator[None]:
    """One computation, whose tasks in this process are stopped if it is interrupted."""
    token = computation.set(computation.get() or uuid.uuid4().hex)
    try:
        yield
    except KeyboardInterrupt:
        stop(computation.get())
        raise
    finally:
        computation.reset(token)


@contextmanager
def working_for(name: str) -> Iterator[None]:
    thread = threading.get_ident()
    if not name or thread in _working:
        yield
        return
    _working[thread] = name
    try:
        if name in _stopped:
            raise _Stopped
        yield
    finally:
        with _changing:
            del _working[thread]


def stop(name: str) -> bool:
    """Raise an error in each of a computation's tasks, and tell whether all have ended within a moment.

    One within a long call of compiled code gets the error afterwards.
    """
    with _changing:
        is_new = name not in _stopped  # A second error would cut a task's tidying short.
        _stopped.add(name)
        for thread, own in list(_working.items()) if is_new else ():
            if own == name and thread != threading.get_ident():
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Stopped))
    deadline = time.monotonic() + _WAIT_SECONDS
    while name in list(_working.values()):
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


@contextmanager
def terminated_as_interrupted() -> Iterator[None]:
    """SIGTERM, which a queue or systemd sends, then acts as Ctrl-C. A program's own handler is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGTERM, lambda *_: None)  # Queues send it more than once.
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
