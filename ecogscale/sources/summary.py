"""Each patient's anatomy, the solving of their heads, and their summaries."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from dask.delayed import Delayed

from ecogscale.errors import EcogscaleError, InputError, LeftOut, listing, warn
from ecogscale.framework.patients import Job, Round
from ecogscale.fusing import fused
from ecogscale.schema import COMMON_SPACE
from ecogscale.sources.anatomy import Anatomy, SolvedAnatomy
from ecogscale.sources.head import Head, as_dataset, check_openmeeg, head_key, is_solved, solution_of
from ecogscale.sources.options import Options
from ecogscale.sources.patient import PatientPlan
from ecogscale.store.cohort import Cohort, by_patient, sessions_of
from ecogscale.store.results import stored_array
from ecogscale.store.summaries import HEAD, Summaries
from ecogscale.tasks import task

_SOLVED = "solved"  # ends the name of a kept head
_FEW_PATIENTS = 16  # up to whom each one's work is shared out over the workers


def prepare(cohort: Cohort, options: Options, summaries: Summaries | None) -> Callable[[str], Options]:
    """Read the anatomies and solve each head once. A patient's options then hold their own anatomy alone."""
    if not options.gamma and options.gamma_freqs and "gamma_freqs" in options.model_fields_set:
        warn("gamma_freqs has no effect, as gamma is off (--no-gamma).")
    patients = by_patient(cohort)
    anatomies = _anatomies(list(patients), options)
    heads = {head_key(own.head): own.head for own in anatomies.values()}
    solutions, failures = _solutions(heads, summaries)

    def options_of(patient: str) -> Options:
        key = head_key(anatomies[patient].head)
        if key in failures:
            raise EcogscaleError(failures[key])
        needs_registration = any(
            session.space == COMMON_SPACE or (options.scalp_reference and session.reference == "referential")
            for session in patients[patient]
        )
        own = SolvedAnatomy(
            anatomies[patient], solutions[key], needs_registration, len(patients) > _FEW_PATIENTS
        )
        return options.model_copy(update={"anatomy": own, "subjects_dir": None})

    return options_of


def summarise(patient: Cohort, options: Options) -> Delayed:
    assert isinstance(options.anatomy, SolvedAnatomy)  # as `prepare` leaves it
    try:
        plan = PatientPlan(sessions_of(patient), options.anatomy.anatomy, options)
    except InputError as error:
        raise LeftOut(str(error)) from error
    summary = plan.summary(options.anatomy.solution)
    # Left in parts, later patients' lead fields are made early and pile up. The shared solution stays apart.
    return fused("maps", [summary, options.anatomy.solution])[0] if options.anatomy.is_among_many else summary


def own_anatomies(patients: list[str], options: Options) -> Mapping[str, Anatomy | Path | None]:
    """The anatomy or the FreeSurfer folder of those who have one."""
    if options.subjects_dir is not None:
        folder = Path(options.subjects_dir)
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give FreeSurfer's SUBJECTS_DIR.")
        return {path.name.removeprefix("sub-"): path for path in folder.iterdir() if path.is_dir()}
    if isinstance(options.anatomy, Anatomy):
        return dict.fromkeys(patients, options.anatomy)
    return options.anatomy if isinstance(options.anatomy, Mapping) else {}


def _anatomies(patients: list[str], options: Options) -> dict[str, Anatomy]:
    given = own_anatomies(patients, options)
    found = {
        patient: Anatomy.from_freesurfer(own, vertices=options.vertices) if isinstance(own, Path) else own
        for patient in patients
        if (own := given.get(patient))
    }
    lacking = [patient for patient in patients if patient not in found]
    if not lacking:
        return found
    if options.subjects_dir:
        warn(f"Patients {listing(lacking)} have no folder, and get the template.")
    elif strangers := [label for label in given if label not in patients]:
        warn(
            f"The anatomy of {listing(map(repr, strangers))} has no effect, as the cohort has no such patient. "
            f"Patients {listing(map(repr, lacking))} get the template."
        )
    return found | dict.fromkeys(lacking, Anatomy.template(vertices=options.vertices))


def _solutions(
    heads: Mapping[str, Head], store: Summaries | None
) -> tuple[dict[str, Delayed], dict[str, str]]:
    """By each head's key, a task that gives its solution, or else why it has none."""
    missing = store.missing(HEAD, dict.fromkeys(heads, _SOLVED)) if store else heads
    if not all(is_solved(heads[key]) for key in missing):
        check_openmeeg()
    if store is None:
        return {key: task("head", partial(solution_of, head)) for key, head in heads.items()}, {}
    solving = Round(HEAD, store)
    jobs = {key: Job(partial(as_dataset, head), lambda: _SOLVED) for key, head in heads.items()}
    stored = {key: stored_array(place, "summary", "solution") for key, place in solving.kept(jobs).items()}
    return {key: task("head", array.read) for key, array in stored.items()}, solving.ledger.left_out
