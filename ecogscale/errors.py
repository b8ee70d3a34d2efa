"""The errors and warnings that users see, and the checks that raise them."""

import difflib
import importlib
import math
import numbers
import re
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType


class EcogscaleError(Exception):
    """A problem that the user can mend, which the command line prints without a traceback."""


class InputError(EcogscaleError, ValueError):
    """An argument or an input file cannot be used as it is."""


class LeftOut(InputError):
    """The reason why a patient cannot be analysed.

    Raise it from `summarise`, or from a function of `map_patients`. The patient is left out, and nothing has failed.
    """


class StoreError(EcogscaleError, OSError):
    """A store is missing, damaged, too new, or has no room."""


class DamagedError(StoreError):
    """A part of a store is lost, empty, cut short or altered."""


class ExistsError(StoreError, FileExistsError):
    """Writing would replace something, and that was not asked for."""


class ClusterError(EcogscaleError):
    """The cluster cannot be started or reached, which is no fault of any one patient."""


class OutageError(ClusterError):
    """The storage has been away for too long. It is no OSError, so that it is never taken for a file's absence."""


class LockLostError(ClusterError, StoreError):
    """Another run has taken this one's folder."""


class MissingExtraError(EcogscaleError, ImportError):
    """An optional dependency is not installed."""


class EcogscaleWarning(UserWarning):
    """Something was dropped, guessed or corrected."""


def warn(message: str) -> None:
    """Warn from the caller's own line, however deep in the package the cause lies."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ecogscale."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, EcogscaleWarning, stacklevel=level)


def this_host() -> str:
    """How a message names the machine that it comes from."""
    import socket

    return f"the host {socket.gethostname()}"


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join names for a message, counting those beyond `most`."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "none") + more


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence offering the nearest known spelling, or nothing."""
    close = difflib.get_close_matches(str(word), [str(item) for item in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(name: str, value: object, allowed: Iterable[object]) -> None:
    allowed = list(allowed)
    if value not in allowed:
        raise InputError(
            f"{name} must be one of {listing(map(repr, allowed), 30)}; got {value!r}."
            + suggestion(value, allowed)
        )


def check_positive(name: str, value: object) -> None:
    if not (isinstance(value, numbers.Real) and math.isfinite(value) and float(value) > 0):
        raise InputError(f"{name} must be a positive number; got {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, of the extra {extra}. Install that with: {install_command(extra)}"
        ) from error


def install_command(extra: str) -> str:
    """It names the extra's own packages, which works however ecogscale was installed. ecogscale is on no index."""
    from importlib.metadata import PackageNotFoundError, requires
    from importlib.util import find_spec

    try:
        listed = [line.partition(";") for line in requires("ecogscale") or ()]
    except PackageNotFoundError:
        listed = []
    packages = [
        package.strip() for package, _, marker in listed if re.search(f"extra == ['\"]{extra}['\"]", marker)
    ]
    program = "python -m pip" if find_spec("pip") else "uv pip"
    return f"{program} install " + " ".join(f'"{package}"' for package in packages or [f".[{extra}]"])


def printable(message: object) -> str:
    """Labels come from users' files, and must not reach a terminal or a log as control codes."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(message))
