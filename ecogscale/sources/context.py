"""Each patient's anatomy, and the solving of their heads."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import ecogscale as es
from ecogscale.errors import InputError, listing, warn
from ecogscale.preprocess.quality import FAULTS_VERSION
from ecogscale.schema import COMMON_SPACE
from ecogscale.sources.anatomy import Anatomy, anatomy_key
from ecogscale.sources.head import as_dataset, check_openmeeg, head_key, is_solved
from ecogscale.sources.options import Options
from ecogscale.store.cohort import Cohort, by_patient
from ecogscale.tasks import task


class Heads(es.Context[Options]):
    def prepare(self, cohort: Cohort, options: Options) -> None:
        """Read the anatomies, and solve each head once. Patients who share a head share its task."""
        if not options.gamma and options.gamma_freqs and "gamma_freqs" in options.model_fields_set:
            warn("gamma_freqs has no effect, as gamma is off (--no-gamma).")
        patients = by_patient(cohort)
        self.anatomies = _anatomies(list(patients), options)
        # Those of whom something is placed in MNI152, so that their summaries depend on their registration.
        self._registered = {
            patient
            for patient, sessions in patients.items()
            for session in sessions
            if session.space == COMMON_SPACE
            or (options.scalp_reference and session.reference == "referential")
        }
        self._screened = {p for p, own in patients.items() if any(s.reference == "referential" for s in own)}
        keys = {patient: head_key(own.head) for patient, own in self.anatomies.items()}
        heads = {keys[patient]: own.head for patient, own in self.anatomies.items()}
        if not all(is_solved(head) or self.has_kept("head", key) for key, head in heads.items()):
            check_openmeeg()
        solved = self.keep("head", {key: partial(as_dataset, head) for key, head in heads.items()})
        solutions = {key: task("solution", _solution, head) for key, head in solved.items()}
        self.solutions = {patient: solutions[key] for patient, key in keys.items()}

    def key(self, patient: str, part: str) -> Mapping[str, object]:
        return {
            "anatomy": anatomy_key(self.anatomies[patient], patient in self._registered),
            "subjects_dir": None,
        } | ({"faults": FAULTS_VERSION} if patient in self._screened else {})


def _solution(head: xr.Dataset) -> np.ndarray:
    return head["solution"].values


def _given(patients: list[str], options: Options) -> Mapping[str, Anatomy | Path | None]:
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
    given = _given(patients, options)
    anatomies = {
        patient: Anatomy.from_freesurfer(own, vertices=options.vertices) if isinstance(own, Path) else own
        for patient in patients
        if (own := given.get(patient))
    }
    lacking = [patient for patient in patients if patient not in anatomies]
    if not lacking:
        return anatomies
    if options.subjects_dir:
        warn(f"Patients {listing(lacking)} have no folder, and get the template.")
    elif strangers := [label for label in given if label not in patients]:
        warn(
            f"The anatomy of {listing(map(repr, strangers))} has no effect, as the cohort has no such patient. "
            f"Patients {listing(map(repr, lacking))} get the template."
        )
    return anatomies | dict.fromkeys(lacking, Anatomy.template(vertices=options.vertices))
