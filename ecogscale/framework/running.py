"""One run of an analysis: one reading of the patients, and a pool for each part."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import xarray as xr

from ecogscale.errors import InputError, warn
from ecogscale.fingerprints import users_code
from ecogscale.framework.context import Context
from ecogscale.framework.keys import code_key, option_settings, summary_key, traits_key
from ecogscale.framework.patients import Make, PatientSummaries, Round, only_part, outcomes_of, whole_patients
from ecogscale.framework.released import patient_options
from ecogscale.needs import needing
from ecogscale.options.declaration import Options, hiding, recorded
from ecogscale.options.keys import paths_in
from ecogscale.outcomes import report
from ecogscale.schema import LEFT_OUT
from ecogscale.store.cohort import Cohort, needing_recordings, pathless_for, sessions_of
from ecogscale.store.location import Location
from ecogscale.store.results import provenance
from ecogscale.store.sharing import reading
from ecogscale.store.sliced import open_summary
from ecogscale.store.summaries import Summaries, is_whole

if TYPE_CHECKING:
    from ecogscale.framework.analysis import Analysis

_Options = TypeVar("_Options", bound=Options)
_MOST_CAUSES = 3


def _pools(analysis: "Analysis[_Options]", options: _Options) -> dict[str, Callable[..., xr.Dataset]]:
    further = analysis.parts(options) if analysis.parts else {}
    first = analysis.summary_name or analysis.name
    for name in further:
        if name == first:
            raise InputError(
                f"{name!r} is the name of the analysis's first part. Give the further part another."
            )
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
            raise InputError(f"A part's name takes small letters, digits and _; got {name!r}.")
    return {first: analysis.pool, **further}


def part_names(analysis: "Analysis[_Options]", options: _Options) -> list[str]:
    return list(_pools(analysis, options))


@contextmanager
def needs_of(analysis: "Analysis[_Options]", options: _Options) -> Iterator[None]:
    """Workers must have the analysis's code, and see the files that its options name."""
    with (
        needing(partial(users_code, (analysis, options))),
        reading(lambda: [Location(str(path)) for path in paths_in(recorded(options))]),
    ):
        yield


@dataclass(frozen=True)
class Run(Generic[_Options]):
    analysis: "Analysis[_Options]"
    cohort: Cohort
    options: _Options
    store: Summaries | None
    context: Context[_Options]
    results: dict[str, xr.Dataset]  # by part. A further part for which no patient is left has none.
    left_out: dict[str, str] = field(default_factory=dict)  # why, with the files that results may not name

    @property
    def result(self) -> xr.Dataset:
        return next(iter(self.results.values()))

    @classmethod
    def of(
        cls,
        analysis: "Analysis[_Options]",
        cohort: Cohort,
        options: _Options,
        store: Summaries | None,
        parts: Sequence[str],
        *,
        strict: bool = False,
    ) -> Self:
        run = cls(
            analysis, cohort, options, store, (analysis.context or Context)(analysis.name, parts, store), {}
        )
        with needs_of(analysis, options):
            run._fill(parts, strict)
        return run

    def _fill(self, parts: Sequence[str], strict: bool) -> None:
        summaries = self._summaries(parts, strict)
        if not summaries[parts[0]]:
            raise InputError(f"No patient can be analysed. {_causes(summaries[parts[0]])}")
        report(list(dict.fromkeys(outcome for own in summaries.values() for outcome in outcomes_of(own))))
        self.left_out.update(summaries[parts[0]].left_out)
        for part, own in summaries.items():
            if own:
                self.results[part] = self._pooled(part, own)
            else:
                warn(f"There is no {part.replace('_', ' ')}, as no patient is left for it. {_causes(own)}")

    @property
    def _keywords(self) -> dict[str, object]:
        return {"context": self.context} if self.analysis.context else {}

    def _summaries(self, parts: Sequence[str], strict: bool) -> dict[str, PatientSummaries]:
        analysis, (patients, failures) = self.analysis, whole_patients(self.cohort)
        whole = Cohort([session for sessions in patients.values() for session in sessions])
        self.context.prepare(whole, self.options)
        options_of, refusals = patient_options(analysis, whole, self.options, self.store)
        # By the identity of the options, which most often all the patients share.
        settings = {id(own): option_settings(own) for own in options_of.values()}
        first = part_names(analysis, self.options)[0]
        code = code_key(analysis, self.options, of_summaries=True) if self.store else []

        def place_of(store: Summaries, patient: str, part: str) -> Location:
            def place(name: str, replaced: Mapping[str, object]) -> Location:
                own = settings[id(options_of[patient])](Cohort(patients[patient]), replaced)
                key = summary_key(
                    [analysis.name, analysis.version, own, *code, *traits_key(code, patients[patient])],
                    patients[patient],
                    with_events=analysis.reads_events,
                )
                return store.place(name, patient, key)

            present, former = (
                place(part, self.context.key(patient, part)),
                self.context.former_key(patient, part),
            )
            if former is None or is_whole(present) or not is_whole(earlier := place(first, former)):
                return present
            # Whoever was left out of the first part then was given no others.
            return earlier if part == first or LEFT_OUT not in open_summary(earlier).attrs else present

        def bytes_of(labels: list[str]) -> int:
            some = Cohort([session for label in labels for session in patients[label]])
            return analysis.needs_disk(some, self.options) if analysis.needs_disk and labels else 0

        everyone = Round(parts, self.store, analysis.plans_only, failures | refusals, bytes_of)
        jobs = {patient: self._job(Cohort(patients[patient]), own) for patient, own in options_of.items()}
        combine = analysis.combine(hiding(self.options, "context")) if analysis.combine else None
        with needing_recordings(sessions_of(whole)):
            summaries = everyone.summaries(jobs, place_of, combine if parts[0] == first else None)
        if strict and everyone.failures:
            raise next(iter(everyone.failures.values())).error()
        return summaries

    def _job(self, patient: Cohort, options: _Options) -> Make:
        visible = hiding(options, "context", "pool", "outputs")
        summarise = partial(self.analysis.summarise, patient, visible, **self._keywords)
        return partial(_with_parts if self.analysis.parts else only_part, summarise)

    def _pooled(self, part: str, summaries: PatientSummaries) -> xr.Dataset:
        pool = _pools(self.analysis, self.options)[part]
        result = pool(summaries, hiding(self.options, "context"), **self._keywords)
        if not isinstance(result, xr.Dataset):
            raise InputError(
                f"The pool of {self.analysis.name} must return an xarray Dataset; got {type(result).__name__}."
            )
        settings = recorded(self.options, "context", "summary", "pool") | {
            "method_version": self.analysis.version
        }
        settings |= {str(name): value for name, value in result.attrs.items()}
        used = (outcome for outcome in outcomes_of(summaries) if outcome.status == "used")
        pathless = pathless_for(self.cohort)
        return result.assign_attrs(
            provenance(settings),
            patients=list(summaries),
            left_out={patient: pathless(why) for patient, why in summaries.left_out.items()},
            failed=summaries.failed,
            notes=[f"{outcome.title}: {pathless(note)}" for outcome in used for note in outcome.notes],
        )


def _with_parts(summarise: Callable[..., object], parts: list[str]) -> object:
    return summarise(parts=parts)


def _causes(summaries: PatientSummaries) -> str:
    first = {reason: patient for patient, reason in reversed(summaries.left_out.items())}
    causes = [f"Patient {first[reason]}: {reason}" for reason in dict.fromkeys(summaries.left_out.values())]
    return " ".join(causes[:_MOST_CAUSES]) or "The cohort is empty."
