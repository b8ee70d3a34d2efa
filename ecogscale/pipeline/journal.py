"""What a run has done and what went wrong, as it goes into the log and the summary."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

from ecogscale.errors import EcogscaleWarning, OutageError, listing, printable
from ecogscale.store.location import Location
from ecogscale.store.session import Session


@dataclass
class Journal:
    dry_run: bool
    log: Callable[[str], None]
    done: list[dict[str, str]] = field(default_factory=list)  # step, patient and why
    missing: dict[str, str] = field(default_factory=dict)  # the patients who failed, and how
    errors: dict[str, str] = field(default_factory=dict)  # the steps that failed as a whole
    kept: list[tuple[str, str]] = field(default_factory=list)  # recordings that have left the source
    pending: set[str] = field(default_factory=set)  # in a dry run, the patients whose recordings would change
    unread: dict[str, list[Session]] = field(
        default_factory=dict
    )  # in a dry run, those patients' new recordings
    step: str = "cluster"  # the one that is under way

    def fail(self, step: str, why: str) -> None:
        self.errors[step] = why
        self.log(f"error: {step}: {why}")

    def record(self, step: str, patients: list[str], why: str, *, starts: bool = False) -> None:
        self.done += [{"step": step, "patient": patient, "why": why} for patient in patients]
        if patients:
            who = f" for {listing(patients, 30)}" if any(patients) else ""
            verb = "would run " if self.dry_run else "starting " if starts else ""
            self.log(f"{verb}{step}{who}: {why}")


@contextmanager
def logging_to(place: Location | None) -> Iterator[Callable[[str], None]]:
    """Yields a function that prints a line and keeps it in the log, where ecogscale's warnings go too."""
    lines: list[str] = []

    def keep(text: str) -> None:
        lines.append(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {printable(text)}\n")

    def flush() -> None:
        if place:
            with suppress(OSError, OutageError):  # On a full disk the run's own error matters more.
                place.write("".join(lines).encode())

    def log(text: str) -> None:
        print(printable(text), file=sys.stderr if place else sys.stdout, flush=True)
        keep(text)
        flush()

    def show(message: Warning | str, category: type[Warning], *args: object, **kwargs: object) -> None:
        if issubclass(category, EcogscaleWarning):
            keep(f"warning: {message}")
        shown(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        shown: Callable[..., None] = warnings.showwarning
        warnings.showwarning = show
        try:
            yield log
        finally:
            flush()
