"""Riding out an object store's absence."""

import errno
import math
import os
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from ecogscale.errors import InputError, OutageError, this_host, warn

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_Result = TypeVar("_Result")

PATIENCE_VARIABLE = "ECOGSCALE_STORAGE_PATIENCE"
_PATIENCE_SECONDS = 150.0  # well short of the time in which a lock lapses
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 8.0
_FORGOTTEN_SECONDS = 60.0  # without a request, after which a failure begins a new outage
_PASSING_ERRNOS = {errno.EBUSY, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH}
# By name, as the libraries are optional: botocore's and aiohttp's classes for a request that got no whole answer.
_PASSING_CLASSES = {
    *("ConnectionError", "TimeoutError", "HTTPClientError", "IncompleteReadError", "IncompleteRead"),
    *("ClientConnectionError", "ClientPayloadError", "ResponseParserError"),
}
_LASTING_CLASSES = {"SSLError", "ClientSSLError"}


@dataclass
class _Outage:
    began: float
    last_failure: float
    is_announced: bool = False


_outages: dict[str, _Outage] = {}  # by store. Once one is too long, no request waits for it again.


def brief_retries(url: str) -> dict[str, object]:
    """Options for fsspec. botocore's retries multiply those of s3fs, to most of a minute for each request.

    And s3fs would ask for each object's size before reading it, in case it is worth reading in parts.
    """
    from fsspec.config import conf

    if not url.startswith(("s3://", "s3a://")):
        return {}
    return {
        "config_kwargs": {"retries": {"total_max_attempts": 1}} | conf.get("s3", {}).get("config_kwargs", {}),
        "max_concurrency": 1,
    }


def http_status(error: BaseException) -> int:
    """Of the answer behind an error of s3fs, or 0."""
    response = getattr(error.__cause__, "response", None)
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0) if isinstance(response, dict) else 0


def _may_pass(error: Exception) -> bool:
    classes = {kind.__name__ for kind in type(error).__mro__}
    if classes & _PASSING_CLASSES:
        return not classes & _LASTING_CLASSES
    return http_status(error) in (429, 500, 502, 503, 504) or getattr(error, "errno", None) in _PASSING_ERRNOS


def _patience() -> float:
    text = os.environ.get(PATIENCE_VARIABLE, _PATIENCE_SECONDS)
    try:
        return float(text)
    except ValueError as error:
        raise InputError(f"{PATIENCE_VARIABLE} must be a number of seconds; got {text!r}.") from error


def _patiently(store: str, request: Callable[..., _Result], *args: object, **options: object) -> _Result:
    began, pause = math.inf, _FIRST_PAUSE
    while True:
        asked = time.monotonic()
        try:
            answer = request(*args, **options)
        except Exception as error:
            if not _may_pass(error):
                _outages.pop(store, None)
                raise
            began = min(began, _note_failure(store, asked, error))
            if time.monotonic() - began > _patience():
                raise OutageError(
                    f"{store} has not answered {this_host()} for {time.monotonic() - began:.0f} s ({error}). "
                    "This is an outage of the storage, or a wrong endpoint. What was stored is kept; run again "
                    "when it is back."
                ) from error
            time.sleep(random.uniform(pause / 2, pause))
            pause = min(2 * pause, _LONGEST_PAUSE)
        else:
            _outages.pop(store, None)
            return answer


def _note_failure(store: str, asked: float, error: Exception) -> float:
    """Gives when the outage began."""
    outage = _outages.get(store)
    if outage is None or asked - outage.last_failure > _FORGOTTEN_SECONDS:
        outage = _outages[store] = _Outage(asked, asked)
    outage.last_failure = time.monotonic()
    if not outage.is_announced and outage.last_failure - outage.began > _LONGEST_PAUSE:
        outage.is_announced = True
        warn(f"{store} does not answer ({error}). Trying again, for {_patience():g} s in all.")
    return outage.began


class Persevering:
    """A file system whose every request is repeated while the store is away."""

    def __init__(self, system: "AbstractFileSystem", store: str) -> None:
        self._system, self._store = system, store

    def __getattr__(self, name: str) -> object:
        member = getattr(self._system, name)
        return partial(_patiently, self._store, member) if callable(member) else member
