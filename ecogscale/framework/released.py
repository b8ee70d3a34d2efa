"""The hooks of `Analysis` that version 0.2 released, in terms of those that have replaced them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

from ecogscale.framework.outputs import Outputs, written_by
from ecogscale.framework.readiness import Readiness
from ecogscale.options.declaration import Options
from ecogscale.schema import Attrs
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.folders import Folder
from ecogscale.store.location import Location
from ecogscale.store.summaries import Summaries
from ecogscale.tables import tables_by_shape
from ecogscale.tasks import Failure, guarded

if TYPE_CHECKING:
    import pandas as pd

    from ecogscale.drawing.section import Section
    from ecogscale.framework.analysis import Analysis

_Options = TypeVar("_Options", bound=Options)


@dataclass(frozen=True)
class Presentation:
    """What the hook `presentation` returns."""

    section: Callable[[Folder, Cohort], "Section"]
    methods: Callable[[Attrs], str]
    references: tuple[str, ...] = ()
    planted: Callable[[Folder, Attrs], Iterator[tuple[str, str]]] | None = None
    also_shows: tuple[str, Callable[[Location], Folder]] | None = None


@dataclass(frozen=True)
class Output(Generic[_Options]):
    """What the hook `write` is given."""

    folder: Folder
    analysis: "Analysis[_Options]"
    cohort: Cohort
    options: _Options
    summaries: Summaries | None


def patient_options(
    analysis: "Analysis[_Options]", cohort: Cohort, options: _Options, store: Summaries | None
) -> tuple[dict[str, _Options], dict[str, Failure]]:
    """Each patient's options, which only `prepare` makes differ, and the failure of those to whom it gives none."""
    options_of = analysis.prepare(cohort, options, store) if analysis.prepare else lambda _: options
    outcomes = {patient: guarded(options_of, patient) for patient in cohort.patients}
    failures = {patient: own for patient, own in outcomes.items() if isinstance(own, Failure)}
    return {patient: own for patient, own in outcomes.items() if not isinstance(own, Failure)}, failures


def requirements(analysis: "Analysis[_Options]") -> Callable[[Cohort], Readiness] | None:
    if readiness := analysis.readiness:
        return analysis.requires or (lambda patient: readiness(sessions_of(patient)))
    return analysis.requires


def bare_store(analysis: "Analysis[_Options]", kind: str, place: Location) -> Folder | None:
    """A store of another kind, opened as if it were the analysis's folder, if `presentation` can show it."""
    other = analysis.presentation().also_shows if analysis.presentation else None
    return other[1](place) if other and other[0] == kind else None


def announcement(analysis: "Analysis[_Options]", written: Folder) -> "Sequence[str | pd.DataFrame] | None":
    """What `announce` has the command print, in place of all that the outputs say."""
    return list(analysis.announce(written)) if analysis.announce else None


def outputs_of(analysis: "Analysis[_Options]") -> Callable[[Outputs[_Options]], None]:
    return analysis.outputs or partial(_by_hooks, analysis)


def as_recorded(out: Outputs[_Options]) -> None:
    """What the folder itself says, which needs the analysis neither installed nor working."""
    out.findings += out.attrs.get("findings", ())
    out.methods = out.attrs.get("methods_text", "")


def _by_hooks(analysis: "Analysis[_Options]", out: Outputs[_Options]) -> None:
    folder, run, section = written_by(out)
    if run is None and analysis.presentation:
        presentation = analysis.presentation()
        out.methods, out.references = presentation.methods(out.attrs), list(presentation.references)
        out.planted = presentation.planted and partial(presentation.planted, folder)
        if section:
            own = presentation.section(folder, out.cohort)
            out.title, out.findings, out.attention = own.title, own.findings, own.attention
            section.lines += own.lines
            section.pictures, section.tables, section.views = own.pictures, own.tables, own.views
    elif run is None:
        as_recorded(out)
    elif analysis.write:
        analysis.write(Output(folder, analysis, run.cohort, run.options, run.store), run.result)
        as_recorded(out)
    else:
        result = folder.save("result", run.result)
        out.tables(partial(analysis.tables or tables_by_shape, result))
        out.figures(partial(analysis.figures, result) if analysis.figures else dict)
        out.findings += analysis.findings(result) if analysis.findings else ()
        out.methods = analysis.methods(result) if analysis.methods else ""
