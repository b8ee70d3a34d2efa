"""One run: its lock, its steps in order, its log and its summary."""

import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from functools import partial
from typing import TypeVar

from ecogscale.cluster import running_on
from ecogscale.cluster.options import ClusterOptions
from ecogscale.errors import ClusterError, EcogscaleError, listing
from ecogscale.pipeline import withdrawal
from ecogscale.pipeline.config import Config, load_config
from ecogscale.pipeline.intake import Intake, Patients
from ecogscale.pipeline.journal import Journal, logging_to
from ecogscale.pipeline.layout import Layout, read_record, whole_group
from ecogscale.pipeline.repair import Repair
from ecogscale.pipeline.steps import Steps
from ecogscale.schema import Attrs
from ecogscale.store.contents import CONTENTS, file_checksum
from ecogscale.store.location import Location, PathLike
from ecogscale.store.lock import lease
from ecogscale.store.results import provenance
from ecogscale.store.summaries import Summaries, digest
from ecogscale.tasks import Failure

_Result = TypeVar("_Result")


def run(
    config: PathLike,
    *,
    dry_run: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    verify: bool = False,
) -> Attrs:
    """Bring the results that a configuration file describes up to date, redoing only what is stale.

    Unlike the rest of the library, this starts the cluster that the file describes.

    Parameters
    ----------
    config : path
        The study's configuration file.
    dry_run : bool
        Only say what would be done.
    workers : int, optional
        Start so many local workers instead.
    scheduler : str, optional
        Use the Dask scheduler at this address instead.
    verify : bool
        First read every stored chunk, and not only a share of them.

    Returns
    -------
    dict
        The run's summary, as in its JSON file: ``status`` (``"ok"`` or ``"failed"``), the ``steps`` run and why, the
        patients ``missing`` through a failure, the ``errors`` of whole steps, and the recordings ``kept`` though they
        have left the source.

    Examples
    --------
    >>> cohort = es.simulate.Field().cohort(2, duration=4, sfreq=100).save("cohort.zarr")
    >>> with open("study.toml", "w") as file:
    ...     print('output = "results"', 'cohort = "cohort.zarr"', "report = false", sep="\\n", file=file)
    ...     print("[supereeg]", 'estimator = "paper"', "grid = 20", sep="\\n", file=file)
    >>> es.pipeline.run("study.toml")["status"]
    'ok'
    """
    settings = load_config(config)
    layout, began = Layout(Location.of(settings.keys.output)), datetime.now(UTC)
    backend = settings.keys.cluster.overruled(workers, scheduler)
    name = f"{began:%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:6]}"
    with ExitStack() as stack:
        layout.check(settings)
        if not dry_run:
            layout.create()
        check_lease = (lambda: None) if dry_run else stack.enter_context(lease(layout.root))
        log = stack.enter_context(logging_to(None if dry_run else layout.runs / f"{name}.log"))
        journal = Journal(dry_run, log)
        with suppress(ClusterError), running_on(ClusterOptions() if dry_run else backend):
            _Run(settings, layout, journal, check_lease).everything(verify)
        summary = provenance(
            {"run": name, "began": began.isoformat(), "ended": datetime.now(UTC).isoformat()}
        )
        summary |= {
            "status": "failed" if journal.errors or journal.missing else "ok",
            "output": str(layout.root),
            "steps": journal.done,
            "missing": journal.missing,
            "errors": journal.errors,
            "kept": [{"patient": patient, "session": session} for patient, session in journal.kept],
            "configuration": settings.as_given,
        }
        for patient, why in journal.missing.items():
            log(f"missing: patient {patient}: {why}")
        if not journal.done and summary["status"] == "ok":
            log("everything is up to date")
        if not dry_run:
            (layout.runs / f"{name}.json").write_json(summary)
    return summary


def check_complete(summary: Attrs) -> None:
    if summary["status"] != "ok":
        raise EcogscaleError(
            f"the run is incomplete. Patients missing: {listing(summary['missing'], 200)}. "
            f"Steps failed: {listing(summary['errors'])}."
        )


class _Run:
    def __init__(
        self, config: Config, layout: Layout, journal: Journal, check_lease: Callable[[], None]
    ) -> None:
        self.config, self.layout, self.journal, self.check_lease = config, layout, journal, check_lease
        self.intake = Intake(config, layout)
        self.repair = Repair(self.intake, journal)

    def everything(self, verify: bool) -> None:
        journal = self.journal
        self._attempt("check", partial(self.repair.check, everything=verify))
        self._attempt("withdraw", partial(withdrawal.withdraw_excluded, self.intake, journal))
        early = dict(journal.errors)
        self._steps()
        if journal.dry_run:
            return
        if self._attempt("check", self.repair.check_suspects):  # Damage that only reading brought to light.
            journal.missing, journal.errors = {}, early
            self._steps()
        if self.config.keys.exclude:
            self._attempt("withdraw", partial(withdrawal.remove_unused_shared, self.layout))
        if "check" not in early:
            self._attempt("check", self.repair.remember)

    def _attempt(self, step: str, action: Callable[[], _Result]) -> _Result | None:
        self.check_lease()
        try:
            return action()
        except Exception as error:
            self._fail(step, error)
            if isinstance(error, ClusterError):
                raise
            return None

    def _fail(self, step: str, error: Exception) -> None:
        self.journal.errors[step] = Failure.of(error).message
        self.journal.log(f"error: {step}: {self.journal.errors[step]}")

    def _steps(self) -> None:
        for name, error in self.config.broken.items():
            self._fail(name, error)
        raw, steps = self._attempt("ingest", self._raw), Steps(self.config, self.layout, self.journal)
        if raw is None:
            return
        for name, configured in self.config.analyses.items():
            self._attempt(name, partial(steps.analyse, configured, raw))
        if not self.config.analyses:
            self._attempt("preprocess", partial(steps.preprocessed, raw, self.config.keys.preprocessing()))
        self._attempt("report", self._report)

    def _raw(self) -> Patients:
        raw = self.intake.gather(self.journal, self.repair.damaged)
        if not self.journal.dry_run:
            withdrawal.withdraw_departed(self.layout, {*raw, *self.journal.missing})
        return raw

    def _report(self) -> None:
        """Record what a report needs to know of the run, and unless it is switched off, write one if it is stale."""
        config, layout, journal = self.config, self.layout, self.journal
        stored = dict(layout.results())
        results = {name: stored[name] for name in config.asked if name in stored}
        options = None if config.analyses else config.keys.preprocessing()
        described: Attrs = {
            "cohort": config.keys.cohort,
            "preprocessed": None if options is None else layout.relative(layout.preprocessed(options)),
            "analyses": list(results),
            "problems": {f"patient {patient}": why for patient, why in journal.missing.items()}
            | journal.errors,
            "exclude": config.keys.exclude,
        }
        if journal.kept:
            described["departed"] = [list(label) for label in journal.kept]
        if config.keys.report:
            described |= self._page(results, described)
        if not journal.dry_run and described != read_record(layout.last_state):
            layout.last_state.write_json(described)

    def _page(self, results: Attrs, described: Attrs) -> Attrs:
        """Write the report if it is stale. Returns what tells the next run whether it is."""
        from ecogscale.report.page import render, report_key
        from ecogscale.report.study import Study

        layout, last, page = self.layout, read_record(self.layout.last_state), self.layout.report.read()
        # The cohort counts by its recordings and not by where it lies, and results not by how they are stored.
        stored_as = dict.fromkeys((CONTENTS, "format_version"))
        key = digest(
            {name: attrs | stored_as for name, attrs in results.items()},
            described | {"cohort": None},
            report_key(self.intake.cohort),
        )
        if page is None:
            why = "there is none yet"
        elif self.journal.done or last.get("key") != key:
            why = "the results changed"
        elif last.get("report_checksum", file_checksum(page)) != file_checksum(page):
            why = "it is damaged"
        elif not all(whole_group(layout.summaries / path) for path in last["summaries"]):
            why = "a summary that it rests on is missing"
        else:
            return {"key": key, "summaries": last["summaries"], "report_checksum": file_checksum(page)}
        self.journal.record("report", [""], why, starts=True)
        if self.journal.dry_run:
            return {}
        layout.last_state.write_json(described)
        summaries = Summaries(layout.summaries)
        page = render(Study.of_run(layout.root), summaries).encode()
        layout.report.write(page)
        written = [path for path in summaries.used_paths if whole_group(layout.summaries / path)]
        return {"key": key, "summaries": written, "report_checksum": file_checksum(page)}
