"""An analysis: its options, how to summarise one patient, how to pool the summaries, and what it puts out."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import pandas as pd
import xarray as xr

from ecogscale.each import Merge
from ecogscale.errors import InputError, check_choice
from ecogscale.framework.context import Context
from ecogscale.framework.outputs import Outputs
from ecogscale.framework.readiness import Readiness
from ecogscale.framework.released import Output, Presentation
from ecogscale.framework.running import Run, part_names
from ecogscale.framework.scratch import temporary_summaries
from ecogscale.options.declaration import Options
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import Folder
from ecogscale.store.location import PathLike
from ecogscale.store.session import Session
from ecogscale.store.summaries import Summaries, as_summaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Options = TypeVar("_Options", bound=Options)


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
        return a lazy Dataset or a ``dask.delayed`` one, or raise `LeftOut`. The Dataset may list what was dropped in
        ``attrs["notes"]``, and give a reason to leave the patient out in ``attrs["left_out"]``.
    pool : callable
        ``pool(summaries, options)`` makes the result from the `PatientSummaries`.
    version, pool_version : int
        Raise the first when the same options would give another summary, and the second when the same summaries would
        give other outputs. Runs then redo what is stale. A change in your own code is noticed without them.
    outputs : callable, optional
        ``outputs(out)`` describes the folder, what the command prints and the report's section, to an `Outputs`. By
        default the result is stored, and laid out as a table.
    parts : callable, optional
        ``parts(options)`` gives further results from the same reading: a mapping from each one's name to its pool.
        `summarise` is then also given the keyword ``parts``, the names of those that it is to make, and yields each
        name with its summary. Each is stored before the next is made.
    summary_name : str, optional
        What the first part's summaries are called in logs and on disk; by default `name`.
    context : type, optional
        A subclass of `Context`, for what all the patients share.
    combine : callable, optional
        ``combine(options)`` returns a function that merges a list of mappings of summaries into one, on the workers.
        It may add up what is large in them, so that the pool is never sent it all.
    plans_only : bool
        `summarise` reads no signal, so it is called in this process. It returns something lazy, or else a function
        without arguments that does the rest in one task.
    reads_events : bool
        False promises that no summary depends on events, so that none is redone when only they change.
    preprocessed : bool
        False asks a run for the recordings as they were ingested, unless the analysis's table says otherwise.
    needs_disk : callable, optional
        ``needs_disk(cohort, options)`` gives the bytes of summaries that are better stored than held, or zero. The
        command then stores them beside its output while it runs, unless they are being kept anyway.
    requires : callable, optional
        ``requires(patient)`` gives the `Readiness` of a cohort of one patient, whose signal is not to be read.
    tables, figures, methods, findings, write, announce, presentation, prepare, readiness : callable, optional
        The hooks of version 0.2, which still work. `outputs`, `context` and `requires` do all that they do.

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
    summarise: Callable[..., object]
    pool: Callable[..., xr.Dataset]
    version: int = 1
    _: KW_ONLY
    pool_version: int | None = None
    outputs: Callable[[Outputs[_Options]], None] | None = None
    parts: Callable[[_Options], Mapping[str, Callable[..., xr.Dataset]]] | None = None
    summary_name: str | None = None
    context: type[Context[_Options]] | None = None
    combine: Callable[[_Options], Merge] | None = None
    plans_only: bool = False
    reads_events: bool = True
    preprocessed: bool = True
    needs_disk: Callable[[Cohort, _Options], int] | None = None
    requires: Callable[[Cohort], Readiness] | None = None
    # Only `released` reads these.
    tables: Callable[[xr.Dataset], Mapping[str, pd.DataFrame]] | None = None
    figures: Callable[[xr.Dataset], Mapping[str, "Figure"]] | None = None
    methods: Callable[[xr.Dataset], str] | None = None
    findings: Callable[[xr.Dataset], Sequence[str]] | None = None
    write: Callable[[Output[_Options], xr.Dataset], None] | None = None
    announce: Callable[[Folder], Iterable[str | pd.DataFrame]] | None = None
    presentation: Callable[[], Presentation] | None = None
    prepare: Callable[[Cohort, _Options, Summaries | None], Callable[[str], _Options]] | None = None
    readiness: Callable[[Sequence[Session]], Readiness] | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[a-z][a-z0-9_-]*", self.name):
            raise InputError(f"An analysis's name takes small letters, digits, - and _; got {self.name!r}.")
        if not (isinstance(self.options, type) and issubclass(self.options, Options)):
            raise InputError(f"options must be a subclass of ecogscale.Options; got {self.options!r}.")
        if self.context and not (isinstance(self.context, type) and issubclass(self.context, Context)):
            raise InputError(f"context must be a subclass of ecogscale.Context; got {self.context!r}.")

    def run(
        self,
        cohort: Cohort,
        options: _Options | None = None,
        *,
        summaries: PathLike | Summaries | bool | None = None,
        part: str | None = None,
        strict: bool = False,
    ) -> xr.Dataset:
        """Summarise each patient on the active scheduler, and pool the summaries.

        Parameters
        ----------
        cohort : Cohort
            The recordings.
        options : Options, optional
            An instance of the analysis's options. By default each has its default.
        summaries : path or bool, optional
            A folder in which each patient's summary is kept, and from which it is reused. True takes a temporary one,
            which lasts until Python ends, if the workers are on this machine.
        part : str, optional
            Which of the `parts` to compute, in place of the first.
        strict : bool
            Raise a patient's error, and do not go on without them.

        Returns
        -------
        xarray.Dataset
            What the pool gives. Its ``attrs`` hold the options, the ``patients`` who were used, those ``left_out`` and
            the ``notes``.
        """
        options = self.options() if options is None else options
        if not isinstance(options, self.options):
            raise InputError(f"options must be a {self.options.__name__}; got {options!r}.")
        names = part_names(self, options)
        check_choice("part", part or names[0], names)
        store = temporary_summaries() if summaries is True else as_summaries(summaries or None)
        return Run.of(self, cohort, options, store, [part or names[0]], strict=strict).result
