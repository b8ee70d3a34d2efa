"""An analysis: its options, how to summarise one patient, and how to pool the summaries."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

import pandas as pd
import xarray as xr

from ecogscale.errors import EcogscaleError, InputError, LeftOut
from ecogscale.framework.keys import summary_key
from ecogscale.framework.patients import Combine, Job, PatientSummaries, Round, Summary, whole_patients
from ecogscale.framework.readiness import Readiness
from ecogscale.options.declaration import Options, recorded
from ecogscale.outcomes import Ledger
from ecogscale.schema import Attrs
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import Folder
from ecogscale.store.location import Location, PathLike
from ecogscale.store.results import provenance
from ecogscale.store.session import Session
from ecogscale.store.summaries import Summaries, as_summaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ecogscale.drawing.section import Section

_Options = TypeVar("_Options", bound=Options)


@dataclass(frozen=True)
class Presentation:
    """An analysis's own part of the report, in place of its folder's tables and pictures as they are."""

    section: Callable[[Folder, Cohort], "Section"]  # The cohort holds the recordings that were analysed.
    methods: Callable[[Attrs], str]
    references: tuple[str, ...] = ()
    # Given what a simulation planted, each effect and what was found of it.
    planted: Callable[[Folder, Attrs], Iterator[tuple[str, str]]] | None = None
    # Another kind of store that it can show, and how to open one as if it were its folder.
    also_shows: tuple[str, Callable[[Location], Folder]] | None = None


@dataclass(frozen=True)
class Output(Generic[_Options]):
    """A folder that is being written, and what its result was computed from."""

    folder: Folder
    analysis: "Analysis[_Options]"
    cohort: Cohort
    options: _Options
    summaries: Summaries | None


@dataclass(frozen=True)
class Analysis(Generic[_Options]):
    """An analysis of a cohort: its options, how to summarise a patient, and how to pool the summaries.

    Installed under an entry point in ``ecogscale.analyses``, it gets a command, a part in runs and a section of the
    report.

    Parameters
    ----------
    name : str
        Of its command, its table in a configuration, and its folder in a run's output.
    options : type
        A subclass of `Options`, whose docstring is the command's help.
    summarise : callable
        ``summarise(patient, options)`` reduces a cohort of one patient to a Dataset, in a task of its own. It may
        return a lazy Dataset, raise `LeftOut`, or list what it dropped in ``attrs["notes"]``.
    pool : callable
        ``pool(summaries, options)`` makes the result from a mapping of patients to their summaries.
    version, pool_version : int
        Raise the first when the same options would give another summary, and the second when the same summaries would
        give other outputs. Runs then redo what is stale.
    tables, figures, methods : callable, optional
        Each takes the result, whose ``attrs`` hold the options. They return DataFrames by name, Matplotlib figures by
        caption, and a paragraph for the report. By default the result itself is laid out as a table.
    findings : callable, optional
        ``findings(result)`` gives the answer in a few sentences, which the command prints and the report puts first.
    prepare : callable, optional
        ``prepare(cohort, options, summaries)`` does first what all the patients share, and returns a function from a
        patient's label to the options for that patient.
    combine : callable, optional
        ``combine(options)`` returns a function that merges a list of mappings of summaries into one, on the workers.
        It may add up what is large in them, so that the pool is never sent it all. It is sent with each of its tasks,
        so it should hold nothing large.
    plans_only : bool
        `summarise` reads no signal and returns something lazy, so it is called in this process.
    readiness : callable, optional
        ``readiness(sessions)`` says what one patient's files lack for it, when they are ingested as a dry run.
    needs_disk : callable, optional
        ``needs_disk(cohort, options)`` says whether the summaries are too large to hold. The command then stores them
        beside its output while it runs, unless they are being kept anyway.
    summary_name : str, optional
        What its summaries are called in logs and on disk; by default `name`.
    write, announce, presentation : callable, optional
        These replace the files that are written, what the command prints, and the section of the report.

    Examples
    --------
    >>> class Options(es.Options):
    ...     scale: float = 1.0
    >>> def summarise(patient, options):
    ...     return xr.Dataset({"count": options.scale * len(patient.channels)})
    >>> def pool(summaries, options):
    ...     return xr.concat(list(summaries.values()), "patient").sum()
    >>> analysis = es.Analysis("count", Options, summarise, pool)
    >>> float(analysis.run(es.simulate.Field().cohort(2), Options(scale=0.5))["count"])
    60.0
    """

    name: str
    options: type[_Options]
    summarise: Callable[[Cohort, _Options], Summary]
    pool: Callable[[PatientSummaries, _Options], xr.Dataset]
    version: int = 1
    _: KW_ONLY
    pool_version: int | None = None
    tables: Callable[[xr.Dataset], Mapping[str, pd.DataFrame]] | None = None
    figures: Callable[[xr.Dataset], Mapping[str, "Figure"]] | None = None
    methods: Callable[[xr.Dataset], str] | None = None
    findings: Callable[[xr.Dataset], Sequence[str]] | None = None
    prepare: Callable[[Cohort, _Options, Summaries | None], Callable[[str], _Options]] | None = None
    combine: Callable[[_Options], Combine] | None = None
    plans_only: bool = False
    readiness: Callable[[Sequence[Session]], Readiness] | None = None
    needs_disk: Callable[[Cohort, _Options], bool] | None = None
    summary_name: str | None = None
    write: Callable[[Output[_Options], xr.Dataset], None] | None = None
    announce: Callable[[Folder], Iterable[str | pd.DataFrame]] | None = None
    presentation: Callable[[], Presentation] | None = (
        None  # called only for a report, which imports Matplotlib
    )

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[a-z][a-z0-9_-]*", self.name):
            raise InputError(f"An analysis's name takes small letters, digits, - and _; got {self.name!r}.")
        if not (isinstance(self.options, type) and issubclass(self.options, Options)):
            raise InputError(f"options must be a subclass of ecogscale.Options; got {self.options!r}.")

    def run(
        self,
        cohort: Cohort,
        options: _Options | None = None,
        *,
        summaries: PathLike | Summaries | None = None,
    ) -> xr.Dataset:
        """Summarise each patient on the active scheduler, and pool the summaries.

        Parameters
        ----------
        cohort : Cohort
            The recordings.
        options : Options, optional
            An instance of the analysis's options. By default each has its default.
        summaries : path, optional
            A folder in which each patient's summary is kept, and from which it is reused.

        Returns
        -------
        xarray.Dataset
            What `pool` gives. Its ``attrs`` hold the options, the ``patients`` who were used, those ``left_out`` and
            the ``notes``.
        """
        options = self.options() if options is None else options
        if not isinstance(options, self.options):
            raise InputError(f"options must be a {self.options.__name__}; got {options!r}.")
        ledger, store = Ledger(), as_summaries(summaries)
        step = Round(self.summary_name or self.name, store, ledger, self.plans_only)
        combine = self.combine(options) if self.combine else None
        found = step.summaries(self._jobs(cohort, options, store, ledger), combine)
        account = ledger.finish(list(found))
        result = self.pool(found, options)
        if not isinstance(result, xr.Dataset):
            raise InputError(
                f"The pool of {self.name} must return an xarray Dataset; got {type(result).__name__}."
            )
        settings = recorded(options, "summary", "pool") | {"method_version": self.version}
        own = {str(name): value for name, value in result.attrs.items()}
        return result.assign_attrs(provenance(settings | own) | account)

    def _jobs(
        self, cohort: Cohort, options: _Options, store: Summaries | None, ledger: Ledger
    ) -> dict[str, Job]:
        patients, jobs = whole_patients(cohort, ledger), {}
        whole = Cohort([session for sessions in patients.values() for session in sessions])
        options_of = self.prepare(whole, options, store) if self.prepare else lambda _: options
        keys: dict[
            int, Callable[[Sequence[Session]], str]
        ] = {}  # by the identity of the options, which most often all the patients share
        for patient, sessions in patients.items():
            try:
                own = options_of(patient)
            except EcogscaleError as error:
                ledger.leave_out(patient, str(error), failed=not isinstance(error, LeftOut))
                continue
            key = keys.setdefault(id(own), summary_key(partial(tuple, (self.name, self.version, own))))
            jobs[patient] = Job(partial(self.summarise, Cohort(sessions), own), partial(key, sessions))
        return jobs
