"""The ``ecogscale`` command."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial

from ecogscale.cli.app import load_app
from ecogscale.errors import EcogscaleError, EcogscaleWarning, printable
from ecogscale.stopping import terminated_as_interrupted

__all__ = ["load_app", "main"]

_OBJECTS_PER_COLLECTION = 50_000  # Python's own is 700.


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:
        _collect_less_often()
    _escape_what_cannot_be_shown()
    words = list(sys.argv[1:] if arguments is None else arguments)
    command = next((word for word in words if not word.startswith("-")), "")
    with warnings.catch_warnings(), terminated_as_interrupted():
        warnings.simplefilter("always", EcogscaleWarning)
        warnings.showwarning = partial(_show_once, set())
        try:
            load_app(command)(words, prog_name="ecogscale")
        except Exception as error:
            if os.environ.get("ECOGSCALE_TRACEBACK"):
                raise
            print(f"error: {_explain(error)}", file=sys.stderr)
            sys.exit(1)


def _collect_less_often() -> None:
    """Searching the libraries for garbage, as they load and at the end, takes a fifth of a short command."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


def _escape_what_cannot_be_shown() -> None:
    """A legacy code page, as Windows gives a pipe or a file, lacks characters such as λ."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")


def _show_once(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {printable(message)}", file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, EcogscaleError | OSError):
        return printable(error)
    if isinstance(error, MemoryError) or type(error).__name__ == "KilledWorker":
        return f"memory ran out, or a worker died ({error}). Use fewer workers, or give each more memory."
    return (
        f"{type(error).__name__}: {printable(error)}\nThis may be a bug; ECOGSCALE_TRACEBACK=1 shows where."
    )
