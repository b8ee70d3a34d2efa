"""What a run has done and what went wrong, as it goes into the log and the summary."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

from ecogscale.errors import EcogscaleWarning, OutageError, listing, printable
from ecogscale.pipeline.meter import Meter
from ecogscale.store.location import Location
from ecogscale.store.session import Session


@dataclass
class Journal:
    dry_run: bool
    log: "Log"
    done: list[dict[str, str]] = field(default_factory=list)  # step, patient and why
    missing: dict[str, str] = field(default_factory=dict)  # the patients who failed, and how
    errors: dict[str, str] = field(default_factory=dict)  # the steps that failed as a whole
    kept: list[tuple[str, str]] = field(default_factory=list)  # recordings that have left the source
    pending: set[str] = field(default_factory=set)  # in a dry run, the patients whose recordings would change
    unread: dict[str, list[Session]] = field(
        default_factory=dict
    )  # in a dry run, those patients' new recordings
    step: str = "cluster"  # the one that is under way
    finished: set[str] = field(default_factory=set)  # the steps that have run to their end
    meter: Meter = field(default_factory=Meter)

    def fail(self, step: str, why: str) -> None:
        self.errors[step] = why
        self.log(f"error: {step}: {why}")

    def record(self, step: str, patients: list[str], why: str, *, starts: bool = False) -> None:
        self.done += [{"step": step, "patient": patient, "why": why} for patient in patients]
        if patients:
            who = f" for {listing(patients, 30)}" if any(patients) else ""
            verb = "would run " if self.dry_run else "starting " if starts else ""
            self.log(f"{verb}{step}{who}: {why}")


@dataclass
class Log:
    """Prints a line, and keeps it in a file if it has a `place`."""

    place: Location | None
    _lines: list[str] = field(default_factory=list)

    def __call__(self, text: str) -> None:
        self._print(text)
        self.keep(text)
        self.flush()

    def begin_with(self, texts: list[str]) -> None:
        for text in texts:
            self._print(text)
        self._lines[:0] = map(_entry, texts)
        self.flush()

    def keep(self, text: str) -> None:
        self._lines.append(_entry(text))

    def flush(self) -> None:
        if self.place:
            with suppress(OSError, OutageError):  # On a full disk the run's own error matters more.
                self.place.write("".join(self._lines).encode())

    def _print(self, text: str) -> None:
        stream = sys.stderr if self.place else sys.stdout
        encoding = getattr(stream, "encoding", None) or "utf-8"  # It may be a legacy code page.
        print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _entry(text: str) -> str:
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {printable(text)}\n"


@contextmanager
def logging_to(place: Location | None) -> Iterator[Log]:
    """ecogscale's warnings go into the log too."""
    log = Log(place)

    def show(message: Warning | str, category: type[Warning], *args: object, **kwargs: object) -> None:
        if issubclass(category, EcogscaleWarning):
            log.keep(f"warning: {message}")
        shown(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        shown: Callable[..., None] = warnings.showwarning
        warnings.showwarning = show
        try:
            yield log
        finally:
            log.flush()
