"""Ending work early: an interrupt reaches the tasks that are running, and SIGTERM is an interrupt."""

import ctypes
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

_WAIT_SECONDS, _POLL_SECONDS = 1.0, 0.01

computation: ContextVar[str] = ContextVar("computation", default="")  # names the one that is under way
_working: dict[int, str] = {}  # the computation of each thread that is within a task
_stopped: set[str] = set()
_owed: set[int] = set()  # the threads whose tasks have yet to get their error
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
            _owed.discard(thread)


def stop(name: str) -> bool:
    """Raise an error in each of a computation's tasks, and tell whether all have ended within a moment.

    One within a long call of compiled code gets the error afterwards.
    """
    with _changing:
        if name not in _stopped:  # A second error would cut a task's tidying short.
            _stopped.add(name)
            _owed.update(thread for thread, own in list(_working.items()) if own == name)
            _watch_for_lost_stops()
    deadline = time.monotonic() + _WAIT_SECONDS
    while name in list(_working.values()):
        with _changing:
            for thread in _owed & set(_working) - {threading.get_ident()}:
                _owed.remove(thread)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Stopped))
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _watch_for_lost_stops() -> None:
    """Python prints and drops an error that arrives within a finaliser, and the task would go on."""
    if not (isinstance(sys.unraisablehook, partial) and sys.unraisablehook.func is _owe_again):
        sys.unraisablehook = partial(_owe_again, sys.unraisablehook)


def _owe_again(
    otherwise: Callable[["sys.UnraisableHookArgs"], object], lost: "sys.UnraisableHookArgs"
) -> None:
    if lost.exc_type is _Stopped:
        _owed.add(threading.get_ident())
    else:
        otherwise(lost)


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
