"""One run: its lock, its steps in order, its log and its summary."""

import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from ecogscale.cluster import running_on
from ecogscale.cluster.backends import Backend
from ecogscale.errors import ClusterError, EcogscaleWarning, printable
from ecogscale.pipeline.config import Config, load_config
from ecogscale.pipeline.layout import Layout
from ecogscale.pipeline.steps import Steps
from ecogscale.store.location import Location, PathLike
from ecogscale.store.lock import lease
from ecogscale.store.results import provenance
from ecogscale.store.summaries import Summaries, digest
from ecogscale.tasks import Failure


def run(
    config: PathLike, *, dry_run: bool = False, workers: int | None = None, scheduler: str | None = None
) -> dict[str, Any]:
    """Bring the results that a configuration file describes up to date, redoing only what is stale.

    Unlike the rest of the library this starts the cluster that the file describes; `workers` or
    `scheduler` overrule it.

    Returns
    -------
    dict
        The run's summary, as in its JSON file: ``status`` (``"ok"`` or ``"failed"``), the ``steps`` run
        and why, the patients ``missing`` through a failure, and the ``errors`` of whole steps.
    """
    settings = load_config(config)
    layout, began = Layout(Location.of(settings.output)), datetime.now(UTC)
    backend = settings.cluster.backend
    if workers or scheduler:
        tls = {name: getattr(backend, name) for name in ("tls_ca", "tls_cert", "tls_key")}
        backend = Backend("local", workers) if workers else Backend("scheduler", address=scheduler, **tls)
    name = f"{began:%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:6]}"
    errors: dict[str, str] = {}
    with ExitStack() as stack:
        layout.check() if dry_run else layout.create()
        check_lease = (lambda: None) if dry_run else stack.enter_context(lease(layout.root))
        log = stack.enter_context(_logging(None if dry_run else layout.root / "runs" / f"{name}.log"))
        steps = Steps(settings, layout, dry_run, log)

        def attempt(step: str, action: Callable[[], Any]) -> Any:
            check_lease()
            try:
                return action()
            except Exception as error:
                errors[step] = Failure.of(error).message
                log(f"error: {step}: {errors[step]}")
                if isinstance(error, ClusterError):
                    raise
                return None

        with suppress(ClusterError), running_on(Backend() if dry_run else backend):
            raw = attempt("ingest", steps.raw)
            if raw is not None:
                for analysis, section in settings.analyses.items():
                    attempt(analysis, partial(steps.analyse, analysis, section, raw))
                if not settings.analyses:
                    attempt("preprocess", partial(steps.preprocessed, raw, settings.preprocessing(True)))
                attempt("report", partial(_report, steps, settings, errors))
        summary = provenance(
            {"run": name, "began": began.isoformat(), "ended": datetime.now(UTC).isoformat()}
        )
        summary |= {"status": "failed" if errors or steps.missing else "ok", "output": str(layout.root)}
        summary |= {
            "steps": steps.done,
            "missing": steps.missing,
            "errors": errors,
            "configuration": settings.options(),
        }
        for patient, why in steps.missing.items():
            log(f"missing: patient {patient}: {why}")
        if not steps.done and not errors:
            log("everything is up to date")
        if not dry_run:
            (layout.root / "runs" / f"{name}.json").write_json(summary)
    return summary


def _report(steps: Steps, settings: Config, errors: dict[str, str]) -> None:
    """Record what a report needs to know of the run, and unless it is switched off, write one if it is stale."""
    layout, recorded = steps.layout, steps.layout.root / "runs" / "report.json"
    results = {name: attrs for name, attrs in layout.results() if name in settings.analyses}
    options = None if settings.analyses else settings.preprocessing(True)
    described = {
        "cohort": settings.cohort,
        "preprocessed": None if options is None else layout.relative(layout.preprocessed(options)),
        "analyses": list(results),
        "problems": {f"patient {patient}": why for patient, why in steps.missing.items()} | errors,
        "exclude": settings.exclude,
    }
    if not settings.report:
        if not steps.dry_run:
            recorded.write_json(described)
        return
    from ecogscale.report.page import Study, render, report_key

    key = digest(results, described, report_key(Location.of(settings.cohort or layout.cohort)))
    if not steps.done and layout.report.exists() and (recorded.read_json() or {}).get("key") == key:
        return
    steps.record("report", [""], "the results changed" if layout.report.exists() else "there is none yet")
    if not steps.dry_run:
        recorded.write_json(described)
        summaries = Summaries(layout.summaries)
        layout.report.write(render(Study.of_run(layout.root), summaries).encode())
        recorded.write_json(described | {"key": key, "summaries": summaries.used_paths})


@contextmanager
def _logging(place: Location | None) -> Iterator[Callable[[str], None]]:
    """Yields a function that prints a line and keeps it in the log, where ecogscale's warnings go too."""
    lines: list[str] = []

    def keep(text: str) -> None:
        lines.append(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {printable(text)}\n")

    def flush() -> None:
        if place:
            with suppress(OSError):  # On a full disk the run's own error matters more.
                place.write("".join(lines).encode())

    def log(text: str) -> None:
        print(printable(text), file=sys.stderr if place else sys.stdout, flush=True)
        keep(text)
        flush()

    def show(message: Any, category: type, *args: Any, **kwargs: Any) -> None:
        if issubclass(category, EcogscaleWarning):
            keep(f"warning: {message}")
        shown(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        shown: Any = warnings.showwarning
        warnings.showwarning = show
        try:
            yield log
        finally:
            flush()
