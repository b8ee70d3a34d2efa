"""Summarising each patient on the active scheduler. Summaries are kept, and one patient's failure stops no other."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import dask
import xarray as xr
from dask.delayed import Delayed

from ecogscale.errors import EcogscaleError, InputError, LeftOut
from ecogscale.framework.lazy import for_storage, is_chunked, is_lazy, open_summary
from ecogscale.outcomes import Ledger
from ecogscale.store import publish
from ecogscale.store.cohort import Cohort, survey_of
from ecogscale.store.location import Location, check_room
from ecogscale.store.results import write_dataset, write_later
from ecogscale.store.session import Session
from ecogscale.store.summaries import Summaries
from ecogscale.tasks import Failure, compute, guarded, inline, task, tree

# A summary may say what it dropped, and that its patient is to be left out, in these attributes.
NOTES, LEFT_OUT = "notes", "left_out"

Summary = xr.Dataset | Delayed  # in memory, lazy, or a task that returns it
Group = dict[str, xr.Dataset]
Combine = Callable[[list[Group]], Group]


class Job(NamedTuple):
    make: Callable[[], Summary]
    key: Callable[[], str]  # of all that the summary depends on; called only if it is to be kept


@dataclass
class PatientSummaries(Mapping[str, xr.Dataset]):
    """Each patient's summary, by label.

    ``left_out`` gives the reason for each patient who has none, and ``failed`` lists those of them whose work
    raised an error.
    """

    ledger: Ledger = field(default_factory=Ledger)
    summaries: Group = field(default_factory=dict)
    set_aside: Group = field(default_factory=dict)  # what the summaries of those who are left out hold

    def __getitem__(self, patient: str) -> xr.Dataset:
        return self.summaries[patient]

    def __iter__(self) -> Iterator[str]:
        return iter(self.summaries)

    def __len__(self) -> int:
        return len(self.summaries)

    def __repr__(self) -> str:
        return (
            f"<Summaries of {len(self)} patients; {len(self.left_out)} left out, {len(self.failed)} failed>"
        )

    @property
    def left_out(self) -> dict[str, str]:
        return self.ledger.left_out

    @property
    def failed(self) -> list[str]:
        return self.ledger.failed


def whole_patients(cohort: Cohort, ledger: Ledger) -> dict[str, list[Session]]:
    """Each patient's recordings. One who has a recording that cannot be opened has failed."""
    found = survey_of(cohort)
    for patient, why in {patient: why for (patient, _), why in found.damaged.items()}.items():
        ledger.leave_out(patient, why, failed=True)
    return {patient: sessions for patient, sessions in found.patients.items() if patient not in ledger.failed}


def merged(groups: list[Group]) -> Group:
    return {patient: summary for group in groups for patient, summary in group.items()}


@dataclass
class Round:
    """One step over the patients."""

    step: str
    store: Summaries | None
    ledger: Ledger = field(default_factory=Ledger)
    plans_only: bool = False  # Each job only plans, and so is called here and not in a task.
    isolates: bool = True  # If not, an error in a patient's plan or its tasks is raised as it is.

    def summaries(self, jobs: Mapping[str, Job], combine: Combine | None = None) -> PatientSummaries:
        made: Mapping[str, Summary]
        if self.store:
            made = {p: task("open", partial(open_summary, place)) for p, place in self.kept(jobs).items()}
        else:
            made = self._made(jobs, {})
        found = PatientSummaries(self.ledger)
        for patient, summary in sorted(self._gathered(made, combine).items()):
            self.ledger.note(patient, *summary.attrs.get(NOTES, ()))
            if LEFT_OUT in summary.attrs:
                self.ledger.leave_out(patient, summary.attrs[LEFT_OUT])
                found.set_aside[patient] = summary
            else:
                found.summaries[patient] = summary
        return found

    def kept(self, jobs: Mapping[str, Job]) -> dict[str, Location]:
        """Where each summary is stored, once those that were missing have been made."""
        assert self.store is not None
        places, missing = self.store.reserve(self.step, {patient: job.key() for patient, job in jobs.items()})
        lazy = self._made({patient: jobs[patient] for patient in missing}, places)
        size = sum(summary.nbytes for summary in lazy.values() if isinstance(summary, xr.Dataset))
        check_room(self.store.root, size, "Ask for less, or keep no summaries.")

        def unstored(patients: list[str]) -> list[str]:
            return [patient for patient in patients if publish.find(places[patient]) is None]

        def write(patients: list[str]) -> None:
            try:
                compute(
                    self.step, [_storing(lazy[patient], places[patient]) for patient in unstored(patients)]
                )
            except (OSError, EcogscaleError):
                # A task left running by another patient's failure may have published first, and cleared this draft.
                if unstored(patients):
                    raise

        self._isolating(write, list(lazy))
        places = {patient: place for patient, place in places.items() if patient not in self.ledger.failed}
        self.store.used += places.values()
        self.store.computed += [(self.step, patient) for patient in missing if patient in places]
        return places

    def _made(self, jobs: Mapping[str, Job], places: Mapping[str, Location]) -> dict[str, Summary]:
        """The summaries that are not stored yet. One that a task has in memory, that task stores."""
        outcomes: dict[str, Summary | Failure | None] = {}

        def run(patients: list[str]) -> None:
            calls = (partial(guarded, inline, _make, jobs[p].make, places.get(p)) for p in patients)
            done = compute(self.step, [task("summarise", call) for call in calls])
            outcomes.update(zip(patients, done, strict=True))

        if self.plans_only and not self.isolates:
            outcomes = {patient: _make(job.make, None) for patient, job in jobs.items()}
        elif self.plans_only:
            outcomes = {patient: guarded(_make, job.make, None) for patient, job in jobs.items()}
        else:
            self._isolating(run, list(jobs))
        made = {}
        for patient, outcome in outcomes.items():
            if isinstance(outcome, Failure):
                self.ledger.leave_out(patient, outcome.message, failed=True)
            elif outcome is not None:
                made[patient] = outcome
        return made

    def _gathered(self, made: Mapping[str, Summary], combine: Combine | None) -> Group:
        """The summaries in this process, but for their sliced variables. `combine` shrinks them on the way."""
        groups = [{p: s for p, s in made.items() if isinstance(s, xr.Dataset) and not is_chunked(s)}]
        waiting = [patient for patient in made if patient not in groups[0]]

        def gather(patients: list[str]) -> None:
            alone = [task("gather", dict, {p: _as_task(made[p])}) for p in patients]
            whole = (
                tree("pool", combine, [task("pool", combine, [one]) for one in alone], 2) if combine else None
            )
            groups.extend(compute(self.step, alone if whole is None else [whole]))

        self._isolating(gather, waiting)
        return combine(groups) if combine else merged(groups)

    def _isolating(self, run: Callable[[list[str]], None], patients: list[str]) -> None:
        """Run all the patients at once; if that fails, halve them until it is known who is to blame."""
        if not self.isolates:
            run(patients)
            return
        outcome = guarded(run, patients) if patients else None
        if isinstance(outcome, Failure) and len(patients) == 1:
            self.ledger.leave_out(patients[0], outcome.message, failed=True)
        elif isinstance(outcome, Failure):
            self._isolating(run, patients[: len(patients) // 2])
            self._isolating(run, patients[len(patients) // 2 :])


def _make(make: Callable[[], object], place: Location | None) -> Summary | None:
    """A patient's summary, unless it could be stored at once."""
    try:
        summary = make()
    except LeftOut as reason:
        summary = xr.Dataset(attrs={LEFT_OUT: str(reason)})
    if isinstance(summary, xr.DataArray):
        summary = summary.to_dataset(name=summary.name or "value")
    if not isinstance(summary, xr.Dataset | Delayed):
        raise InputError(f"A summary must be an xarray Dataset; got {type(summary).__name__}.")
    if place is None or isinstance(summary, Delayed) or is_lazy(summary):
        return summary
    write_dataset(summary, place, "summary", overwrite=True)
    return None


def _storing(summary: Summary, place: Location) -> Delayed:
    if isinstance(summary, xr.Dataset) and is_lazy(summary):
        summary = for_storage(summary)
    return write_later(summary, place, "summary")


def _as_task(summary: Summary) -> Delayed:
    """A chunked summary that is not kept is computed now, so that its failure is still its patient's alone."""
    return summary if isinstance(summary, Delayed) else dask.delayed(xr.Dataset.copy)(summary)
