"""One run: its lock, its steps in order, its log and its summary."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from typing import TypeVar

from ecogscale.cluster import running_on
from ecogscale.cluster.options import ClusterOptions
from ecogscale.environment import environment
from ecogscale.errors import ClusterError, EcogscaleError, LockLostError, listing, this_host
from ecogscale.framework.running import needs_of
from ecogscale.needs import confirm_locks
from ecogscale.pipeline import withdrawal
from ecogscale.pipeline.changes import changes, last_accounts, present_accounts
from ecogscale.pipeline.config import Config, load_config
from ecogscale.pipeline.intake import Intake, Patients
from ecogscale.pipeline.journal import Journal, logging_to
from ecogscale.pipeline.layout import Layout, read_record
from ecogscale.pipeline.repair import Repair
from ecogscale.pipeline.steps import Steps
from ecogscale.readers.entry import Entry
from ecogscale.schema import Attrs
from ecogscale.stopping import terminated_as_interrupted
from ecogscale.store.contents import CONTENTS, file_checksum
from ecogscale.store.documents import MARKER
from ecogscale.store.location import Location, PathLike
from ecogscale.store.lock import lease
from ecogscale.store.results import provenance
from ecogscale.store.sharing import reading, writing_to
from ecogscale.store.summaries import Summaries, digest
from ecogscale.tasks import Failure, compute, task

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
        Only say what would be done, and check that the cluster has this code and sees these paths.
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
        have left the source. It also has the ``changes`` since the last run, the findings of the ``analyses``, the
        ``resources`` that each step took, and the ``environment``.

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
    with terminated_as_interrupted(), ExitStack() as stack:
        layout.check(settings)
        if not dry_run:
            layout.create()
            stack.enter_context(lease(layout.root))
        log = stack.enter_context(logging_to(None if dry_run else layout.runs / f"{name}.log"))
        journal = Journal(dry_run, log)
        this = _Run(settings, layout, journal, began)
        try:
            this.on(backend, verify)
        except KeyboardInterrupt:
            journal.fail(journal.step, "the run was interrupted; what it had stored is kept")
            raise
        finally:
            summary = provenance(
                {"run": name, "began": began.isoformat(), "ended": datetime.now(UTC).isoformat()}
            )
            this.conclude()
            configuration = withdrawal.without_files_of(set(settings.keys.exclude), settings.as_given)
            summary |= _concluded(journal) | {"changes": this.changes, "analyses": this.accounts}
            summary |= {
                "resources": journal.meter.steps,
                "output": str(layout.root),
                "configuration": configuration,
            }
            summary |= {"environment": environment()}
            if not dry_run:
                (layout.runs / f"{name}.json").write_json(summary)
    return summary


def _concluded(journal: Journal) -> Attrs:
    for patient, why in journal.missing.items():
        journal.log(f"missing: patient {patient}: {why}")
    if not (journal.done or journal.errors or journal.missing):
        journal.log("everything is up to date")
    return {
        "status": "failed" if journal.errors or journal.missing else "ok",
        "steps": journal.done,
        "missing": journal.missing,
        "errors": journal.errors,
        "kept": [{"patient": patient, "session": session} for patient, session in journal.kept],
    }


def check_complete(summary: Attrs) -> None:
    if summary["status"] != "ok":
        raise EcogscaleError(
            f"the run is incomplete. Patients missing: {listing(summary['missing'], 200)}. "
            f"Steps failed: {listing(summary['errors'])}."
        )


class _Run:
    def __init__(self, config: Config, layout: Layout, journal: Journal, began: datetime) -> None:
        self.config, self.layout, self.journal, self.began = config, layout, journal, began
        self._last = self.accounts = last_accounts(layout)
        self._is_recorded = False
        self.intake = Intake(config, layout)
        self.repair = Repair(self.intake, journal)

    @property
    def changes(self) -> list[str]:
        return changes(self._last, self.accounts)

    def conclude(self) -> None:
        """Even of a run that was cut short it is recorded which results it has left behind."""
        if self.journal.dry_run:
            return
        with suppress(EcogscaleError, OSError):
            if not self._is_recorded:
                confirm_locks()
                self._record(with_page=False)
        if self.changes or not self.journal.errors:
            self.journal.log.begin_with(
                [f"changed: {line}" for line in self.changes or ["nothing since the last run"]]
            )

    def on(self, backend: ClusterOptions, verify: bool) -> None:
        """A dry run plans in this process, and then has one of the cluster's workers check what a run would need."""
        try:
            if self.journal.dry_run:
                with running_on(ClusterOptions()):
                    self._everything(verify)
            with self._needs(), running_on(backend):
                if not self.journal.dry_run:
                    self._everything(verify)
                elif backend.kind != "threads":
                    self._attempt("cluster", self._check_cluster)
        except LockLostError:
            raise
        except ClusterError as error:
            if self.journal.step not in self.journal.errors:
                self.journal.fail(self.journal.step, str(error))

    @contextmanager
    def _needs(self) -> Iterator[None]:
        """All that any step needs, so that a cluster is refused before the first."""
        with ExitStack() as stack:
            stack.enter_context(writing_to(self.layout.root))
            stack.enter_context(reading(self._inputs))
            for configured in self.config.analyses.values():
                stack.enter_context(needs_of(configured.analysis, configured.options))
            yield

    def _inputs(self) -> list[Location]:
        keys = self.config.keys
        sources = [Location(str(section.source)) for section in keys.ingest]
        with suppress(EcogscaleError, OSError):  # Ingesting reports it.
            files = (Location(str(entry.signal)) for entry in self.intake.listed if isinstance(entry, Entry))
            sources += islice(
                files, 1
            )  # A folder may be there as a mere mount point. Each file is checked in its turn.
        sources = [place for place in sources if place.is_local]  # A URL is checked when it is read.
        return [*sources, self.intake.cohort / MARKER] if keys.cohort else sources

    def _check_cluster(self) -> None:
        [host] = compute("checking the cluster", [task("check", this_host)])
        self.journal.log(f"the cluster has this code and sees these paths; {host} was given a task")

    def _everything(self, verify: bool) -> None:
        journal = self.journal
        self._attempt("check", partial(self.repair.check, everything=verify))
        self._attempt("withdraw", partial(withdrawal.withdraw_excluded, self.intake, journal))
        if self.config.keys.exclude and any(self.layout.past_runs(".json")):  # They may have been scrubbed.
            self._last = last_accounts(self.layout) or self._last
        early = dict(journal.errors)
        self._steps()
        if journal.dry_run:
            return
        if self._attempt("check", self.repair.check_suspects):  # Damage that only reading brought to light.
            journal.missing, journal.errors, journal.finished = {}, early, set()
            self._steps()
        if self.config.keys.exclude:
            self._attempt("withdraw", partial(withdrawal.remove_unused_shared, self.layout))
        if "check" not in early:
            self._attempt("check", self.repair.remember)

    def _attempt(self, step: str, action: Callable[[], _Result]) -> _Result | None:
        self.journal.step = step
        try:
            confirm_locks()
            with self.journal.meter.measuring(step):
                outcome = action()
        except Exception as error:
            self.journal.fail(step, Failure.of(error).message)
            if isinstance(error, ClusterError):
                raise
            return None
        self.journal.finished.add(step)
        return outcome

    def _steps(self) -> None:
        for name, error in self.config.broken.items():
            self.journal.fail(name, str(error))
        raw, steps = (
            self._attempt("ingest", self._raw),
            Steps(self.config, self.layout, self.journal, self.intake),
        )
        if raw is None:
            if self.layout.report.exists():  # It must not go on showing its findings as current.
                self._attempt("report", self._record)
            return
        for name, configured in self.config.analyses.items():
            self._attempt(name, partial(steps.analyse, name, configured, raw))
        if not self.config.analyses:
            self._attempt("preprocess", partial(steps.preprocessed, raw, self.config.keys.preprocessing()))
        self._attempt("report", self._record)

    def _raw(self) -> Patients:
        raw = self.intake.gather(self.journal, self.repair.damaged)
        if not self.journal.dry_run:
            withdrawal.withdraw_departed(self.layout, {*raw, *self.journal.missing})
        return raw

    def _record(self, *, with_page: bool = True) -> None:
        """Record what a report needs to know of the run, and unless it is switched off, write one if it is stale."""
        config, layout, journal = self.config, self.layout, self.journal
        stored = dict(layout.results())
        outdated = [name for name in config.asked if name in journal.errors or name not in journal.finished]
        results = {name: stored[name] for name in config.asked if name in stored and name not in outdated}
        problems = {f"patient {patient}": why for patient, why in journal.missing.items()} | journal.errors
        self.accounts = (
            present_accounts(config, layout, self._last, outdated) if not journal.dry_run else self._last
        )
        options = None if config.analyses else config.keys.preprocessing()
        described: Attrs = {
            "cohort": config.keys.cohort,
            "preprocessed": None if options is None else layout.relative(layout.preprocessed(options)),
            "analyses": [name for name in config.asked if name in stored],
            "problems": {what: self.intake.pathless(why) for what, why in problems.items()},
            "exclude": config.keys.exclude,
        }
        if journal.kept:
            described["departed"] = [list(label) for label in journal.kept]
        if left_behind := [name for name in outdated if name in stored]:
            described["outdated"] = left_behind
        last = read_record(layout.last_state)
        if "ingest" not in journal.finished and "departed" in last:
            described["departed"] = last["departed"]
        if self.changes and self._last:
            described["changes"] = {"on": f"{self.began:%Y-%m-%d at %H:%M} UTC", "lines": self.changes}
        elif "changes" in last:
            described["changes"] = last["changes"]
        if config.keys.report and with_page:
            described |= self._page(results, described)
        if not journal.dry_run and described != last:
            layout.last_state.write_json(described)
        self._is_recorded = True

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
        elif layout.lost_summaries(last["summaries"]):
            why = "a summary that it rests on is missing"
        else:
            return {"key": key, "summaries": last["summaries"], "report_checksum": file_checksum(page)}
        self.journal.record("report", [""], why, starts=True)
        if self.journal.dry_run:
            return {}
        layout.last_state.write_json(described)
        summaries = Summaries(layout.summaries)
        page = render(Study.of_run(layout.root), summaries).encode()
        confirm_locks()
        layout.report.write(page)
        lost = layout.lost_summaries(summaries.used_paths)
        written = [path for path in summaries.used_paths if path not in lost]
        return {"key": key, "summaries": written, "report_checksum": file_checksum(page)}
