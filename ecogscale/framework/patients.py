"""Summarising each patient on the active scheduler, and keeping the summaries."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import dask
import xarray as xr
from dask.delayed import Delayed

from ecogscale.each import Merge, for_each
from ecogscale.errors import DamagedError, InputError, LeftOut, listing
from ecogscale.outcomes import Outcome, noted
from ecogscale.schema import LEFT_OUT, NOTES
from ecogscale.store import publish
from ecogscale.store.cohort import Cohort, survey_of
from ecogscale.store.location import Location, check_room
from ecogscale.store.recordings import with_present_events
from ecogscale.store.results import write_later, write_summary
from ecogscale.store.session import Session
from ecogscale.store.sharing import writing_to
from ecogscale.store.sliced import for_storage, is_chunked, open_summary
from ecogscale.store.summaries import Summaries, is_whole
from ecogscale.tasks import Failure, Untyped, inline, task

_Summary = xr.Dataset | Delayed  # in memory, lazy, or a task that returns it
Make = Callable[[list[str]], object]  # a patient's `summarise`, given the names of the parts that are wanted
Places = Mapping[str, Location]  # by part
PlaceOf = Callable[[Summaries, str, str], Location]  # where a patient's summary of a part is kept


class PatientSummaries(Mapping[str, xr.Dataset]):
    """Each patient's summary, by label, as a pool is given them.

    Parameters
    ----------
    summaries : dict
        Those of all who have one. The ones that say ``attrs["left_out"]`` are put in ``set_aside``.
    failures : dict
        The error of each patient whose work raised one. ``failed`` lists those patients, and ``left_out`` gives the
        reason for them and for those who are set aside.
    """

    def __init__(self, summaries: Mapping[str, xr.Dataset], failures: Mapping[str, str]) -> None:
        ordered = sorted(summaries.items())
        self.summaries = {patient: summary for patient, summary in ordered if LEFT_OUT not in summary.attrs}
        self.set_aside = {patient: summary for patient, summary in ordered if LEFT_OUT in summary.attrs}
        self.failed = list(failures)
        self.left_out = {
            **failures,
            **{patient: own.attrs[LEFT_OUT] for patient, own in self.set_aside.items()},
        }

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


def outcomes_of(summaries: PatientSummaries) -> list[Outcome]:
    """What was dropped from each patient, and why those who are left out are."""
    everyone = sorted({**summaries, **summaries.set_aside}.items())
    outcomes = [own for patient, summary in everyone for own in noted(patient, summary.attrs.get(NOTES, ()))]
    for patient, why in summaries.left_out.items():
        outcomes.append(Outcome(patient, "", "failed" if patient in summaries.failed else "dropped", (why,)))
    return outcomes


def whole_patients(cohort: Cohort) -> tuple[dict[str, list[Session]], dict[str, Failure]]:
    """Each patient's recordings, and the failure of each who has a recording that cannot be opened."""
    survey = survey_of(cohort)
    failures = {patient: Failure(why, DamagedError) for (patient, _), why in survey.damaged.items()}
    whole = {patient: own for patient, own in survey.patients.items() if patient not in failures}
    return with_present_events(whole), failures


@dataclass
class Round:
    """One reading of the patients, for the summaries of one or more parts. Whoever fails in one is in none."""

    parts: Sequence[str]
    store: Summaries | None
    plans_only: bool = False  # Each job only plans, and so is called here and not in a task.
    failures: dict[str, Failure] = field(default_factory=dict)
    bytes_of: Callable[[list[str]], int] = lambda _: (
        0
    )  # of some patients' summaries, as far as that is known beforehand

    def summaries(
        self, jobs: Mapping[str, Make], place_of: PlaceOf, combine: Merge | None = None
    ) -> dict[str, PatientSummaries]:
        """By part. `combine` shrinks the first part's on the workers."""
        made: Mapping[str, Mapping[str, _Summary]]
        if self.store:
            made = {
                patient: {part: task("open", partial(open_summary, place)) for part, place in places.items()}
                for patient, places in self.kept(jobs, place_of).items()
            }
        else:
            made = self._each(
                {p: partial(self._begun, make, list(self.parts), {}) for p, make in jobs.items()}
            )
        gathered = {}
        for part in self.parts:
            arriving = {p: partial(_arriving, own[part]) for p, own in made.items() if p not in self.failures}
            gathered[part] = self._each(arriving, combine if part == self.parts[0] else None)
        errors = {p: failure.message for p, failure in self.failures.items() if failure.kind is not LeftOut}
        refused = {p: _left_out(failure.message) for p, failure in self.failures.items() if p not in errors}
        return {
            part: PatientSummaries(
                {p: summary for p, summary in own.items() if p not in errors} | refused, errors
            )
            for part, own in gathered.items()
        }

    def kept(self, jobs: Mapping[str, Make], place_of: PlaceOf) -> dict[str, Places]:
        """Where each summary is stored, once those that were missing have been made."""
        assert self.store is not None
        places = {
            patient: {part: place_of(self.store, patient, part) for part in self.parts} for patient in jobs
        }
        absent = self.store.reserve(place for own in places.values() for place in own.values())
        missing = {
            p: {part: place for part, place in own.items() if place in absent} for p, own in places.items()
        }
        advice = "Ask for less, or keep no summaries."
        wanting = [patient for patient, own in missing.items() if own]
        check_room(self.store.root, self.bytes_of(wanting), advice)
        with writing_to(self.store.root):
            lazy = self._each({p: partial(self._resumed, jobs[p], missing[p]) for p in wanting})
            planned = (summary for own in lazy.values() for summary in own.values())
            check_room(self.store.root, sum(s.nbytes for s in planned if isinstance(s, xr.Dataset)), advice)
            self._each({p: partial(_storing, own, missing[p]) for p, own in lazy.items() if own})
        # A worker may have died after it had stored all of a patient's summaries.
        for patient in [
            p for p in self.failures if missing.get(p) and all(map(is_whole, missing[p].values()))
        ]:
            del self.failures[patient]
        done = [patient for patient in jobs if patient not in self.failures]
        self.store.used += [places[patient][part] for part in self.parts for patient in done]
        self.store.computed += [(part, p) for part in self.parts for p in done if part in missing[p]]
        return {patient: places[patient] for patient in done}

    def _each(
        self, jobs: Mapping[str, Callable[[], object]], merge: Merge | None = None
    ) -> dict[str, Untyped]:
        outcomes = for_each(self.parts[0], jobs, merge)
        self.failures |= {patient: own for patient, own in outcomes.items() if isinstance(own, Failure)}
        return {patient: own for patient, own in outcomes.items() if patient not in self.failures}

    def _resumed(self, make: Make, places: Places) -> object:
        parts = _unstored(places)
        return self._begun(make, parts, places) if parts else {}

    def _begun(self, make: Make, parts: list[str], places: Places) -> object:
        """A patient's summaries that are yet to be stored, or a task that gives them."""
        if self.plans_only:
            plan = _unless_left_out(partial(make, parts))
            if isinstance(plan, Delayed) or not callable(plan):
                return _made(lambda: plan, parts, places)
            make = partial(only_part, plan)
        return task("summarise", partial(inline, _made_unless_stored, make, parts, places))


def summarise_each(
    step: str,
    calls: Mapping[str, Callable[[], object]],
    store: Summaries | None,
    key_of: Callable[[str], str],
    failures: Mapping[str, Failure] | None = None,
) -> PatientSummaries:
    """A round of one part, in which each patient's call gives their summary."""
    jobs = {patient: partial(only_part, call) for patient, call in calls.items()}
    reading = Round([step], store, failures=dict(failures or {}))
    return reading.summaries(jobs, lambda kept, patient, _: kept.place(step, patient, key_of(patient)))[step]


def only_part(summarise: Callable[[], object], _parts: list[str]) -> object:
    return summarise()


def _left_out(reason: str) -> xr.Dataset:
    return xr.Dataset(attrs={LEFT_OUT: reason})


def _unless_left_out(summarise: Callable[[], object]) -> object:
    try:
        return summarise()
    except LeftOut as reason:
        return reason


def _by_part(summarise: Callable[[], object], parts: list[str]) -> Iterator[tuple[str, object]]:
    """A patient who is left out is so for every part that is still to come."""
    waiting = list(parts)
    try:
        given = summarise()
        if isinstance(given, LeftOut):
            raise given
        pairs: Iterable[tuple[str, object]] = given if isinstance(given, Iterator) else [(parts[0], given)]
        for part, summary in pairs:
            if part in waiting:
                waiting.remove(part)
                yield part, summary
    except LeftOut as reason:
        yield from ((part, _left_out(str(reason))) for part in waiting)
    else:
        if waiting:
            raise InputError(
                f"summarise must yield each part's name and summary, but gave none for {listing(waiting)}."
            )


def _made_unless_stored(make: Make, parts: list[str], places: Places) -> dict[str, _Summary]:
    """Dask repeats a task whose worker has ended, though it may have stored some parts or all."""
    wanted = _unstored({part: places[part] for part in parts}) if places else parts
    return _made(partial(make, wanted), wanted, places) if wanted else {}


def _made(summarise: Callable[[], object], parts: list[str], places: Places) -> dict[str, _Summary]:
    """Each summary that has a place is stored before the next is made, unless it has tasks of its own."""
    unstored = {}
    for part, summary in _by_part(summarise, parts):
        if isinstance(summary, xr.DataArray):
            summary = summary.to_dataset(name=summary.name or "value")
        if not isinstance(summary, xr.Dataset | Delayed):
            raise InputError(f"A summary must be an xarray Dataset; got {type(summary).__name__}.")
        if part in places and isinstance(summary, xr.Dataset) and not is_chunked(summary):
            inline(write_summary, for_storage(summary), places[part])
        else:
            unstored[part] = summary
    return unstored


def _unstored(places: Places) -> list[str]:
    return [part for part, place in places.items() if publish.find(place) is None]


def _storing(summaries: Mapping[str, _Summary], places: Places) -> Delayed:
    writes = []
    for part in _unstored({part: places[part] for part in summaries}):
        summary = summaries[part]
        lazy = for_storage(summary) if isinstance(summary, xr.Dataset) else summary
        writes.append(write_later(lazy, places[part]))
    return task("stored", len, writes)


def _arriving(summary: _Summary) -> _Summary:
    """A chunked summary that is not kept is computed now, so that its failure is still its patient's alone."""
    if isinstance(summary, xr.Dataset) and is_chunked(summary):
        return dask.delayed(xr.Dataset.copy)(summary)
    return summary
