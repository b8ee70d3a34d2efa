"""Patients' summaries, stored under a key of all that they depend on, so that each is computed once."""

import hashlib
import json
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr
from dask.delayed import Delayed

from ecogscale.store import publish
from ecogscale.store.location import Location, PathLike, plain
from ecogscale.store.recordings import patient_place
from ecogscale.store.results import write_later
from ecogscale.store.session import Session
from ecogscale.store.signal import StoredSignal
from ecogscale.tasks import Failure, compute, guarded

# For each patient, a summary's key and a function that makes it: a lazy Dataset, or a task that returns one.
Wanted = Mapping[str, tuple[str, Callable[[], xr.Dataset | Delayed]]]


def digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, default=plain, sort_keys=True).encode()).hexdigest()[:20]


def identity(sessions: Sequence[Session]) -> list[str]:
    """Changes whenever a recording is written anew."""
    return [
        session.signal.array.metadata["attributes"]["write_id"]
        if isinstance(session.signal, StoredSignal)
        else hashlib.sha256(pickle.dumps(session.signal)).hexdigest()
        for session in sessions
    ]


class Summaries:
    """A folder of summaries. It remembers which were asked for, and which of those had to be computed."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self.used: list[Location] = []
        self.computed: list[tuple[str, str]] = []

    def place(self, step: str, patient: str, key: str) -> Location:
        return patient_place(self.root, patient) / f"{step}-{key}"

    def missing(self, step: str, wanted: Wanted) -> list[str]:
        return [
            patient
            for patient, (key, _) in wanted.items()
            if not publish.find(self.place(step, patient, key))
        ]

    def ensure(self, step: str, wanted: Wanted) -> dict[str, Location | Failure]:
        """Where each patient's summary is. One that cannot be made is a Failure, and does not stop the others."""
        if publish.find(self.root) is None and not self.root.children():
            publish.write_group(self.root, publish.stamp("folder of summaries"))
        publish.open_group(self.root, "folder of summaries")
        places = {patient: self.place(step, patient, key) for patient, (key, _) in wanted.items()}
        self.used += places.values()
        missing = self.missing(step, wanted)
        failures: dict[str, Failure] = {}

        def write(patients: list[str]) -> None:
            patients = [patient for patient in patients if publish.find(places[patient]) is None]
            outcome = guarded(
                lambda: compute(step, [write_later(wanted[p][1](), places[p], "summary") for p in patients])
            )
            if isinstance(outcome, Failure) and len(patients) == 1:
                failures[patients[0]] = outcome
            elif isinstance(
                outcome, Failure
            ):  # Those who finished are stored; halving finds who is to blame.
                write(patients[: len(patients) // 2])
                write(patients[len(patients) // 2 :])

        write(missing)
        self.computed += [(step, patient) for patient in missing if patient not in failures]
        return {**places, **failures}


def as_summaries(summaries: PathLike | Summaries) -> Summaries:
    return summaries if isinstance(summaries, Summaries) else Summaries(Location.of(summaries))
