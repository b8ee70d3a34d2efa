"""A cohort: patients' recordings, in a store or computed on demand."""

import html
import os
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import pandas as pd
import xarray as xr

from ecogscale.each import for_each
from ecogscale.errors import DamagedError, InputError, StoreError, listing, suggestion, warn
from ecogscale.files.pathless import Pathless
from ecogscale.schema import COMMON_SPACE, NATIVE_SPACES
from ecogscale.store import guard, publish, register
from ecogscale.store.linked import LinkedSignal
from ecogscale.store.location import Location, PathLike, check_room
from ecogscale.store.participants import participants_of, patients_meeting, store_traits, traits_by_patient
from ecogscale.store.recordings import (
    Survey,
    changing,
    label_in,
    recording_places,
    remove_sessions,
    survey,
)
from ecogscale.store.session import Session, checked_events, from_dataset, to_dataset
from ecogscale.store.sharing import reading, writing_to
from ecogscale.store.writers import PYTHON
from ecogscale.store.writing import check_free, confirmed, stored_bytes, write_sessions
from ecogscale.tasks import Failure

_COLUMNS = ["patient", "session", "task", "sfreq", "n_channels", "n_samples", "n_good", "reference", "space"]


class Cohort:
    """Patients' recordings, each named by a patient and a session label.

    Get one from `Cohort.create` or `Cohort.open`. Selections and simulations are cohorts too: they
    serve every analysis, but cannot be added to until they are saved.

    Parameters
    ----------
    source : object
        For ecogscale's own use.

    Examples
    --------
    >>> cohort = es.Cohort.create("cohort.zarr")
    >>> signal = np.random.default_rng(0).normal(0, 5e-5, (2, 2500))
    >>> cohort.add(es.make_recording(signal, sfreq=250, channels=["A1", "A2"]), patient="01")
    >>> es.Cohort.open("cohort.zarr").recording("01")["signal"].shape
    (2, 2500)
    """

    def __init__(self, source: Location | Sequence[Session]) -> None:
        if isinstance(source, str | os.PathLike):
            raise InputError(f"To open a stored cohort, use Cohort.open({os.fspath(source)!r}).")
        self._source = source

    @classmethod
    def create(cls, path: PathLike, *, overwrite: bool = False) -> "Cohort":
        """Make an empty cohort.

        Parameters
        ----------
        path : path
            A path or an fsspec URL.
        overwrite : bool
            Replace what is there, if it is of the same kind.

        Returns
        -------
        Cohort
            The new cohort, to which recordings can be added.
        """
        return cls([]).save(path, overwrite=overwrite)

    @classmethod
    def open(cls, path: PathLike) -> "Cohort":
        """Open a stored cohort, without reading any signal.

        Parameters
        ----------
        path : path
            A path or an fsspec URL.

        Returns
        -------
        Cohort
            The cohort.
        """
        return cls(publish.open_group(Location.of(path), "cohort")[0])

    @property
    def sessions(self) -> pd.DataFrame:
        """A row for each recording."""
        rows = [
            (s.patient, s.session, s.task, s.sfreq, *s.signal.shape, int(s.good.sum()), s.reference, s.space)
            for s in sessions_of(self)
        ]
        return pd.DataFrame(rows, columns=_COLUMNS)

    @property
    def patients(self) -> list[str]:
        """The patients' labels."""
        return list(by_patient(self))

    @property
    def channels(self) -> pd.DataFrame:
        """A row for each channel of each recording: position, region, quality, and why it is not good."""
        tables = {(s.patient, s.session): s.channels for s in sessions_of(self)}
        if not tables:
            return pd.DataFrame(columns=["patient", "session", "channel"])
        table = pd.concat(tables).drop(columns=["patient", "session", "channel"], errors="ignore")
        table = table.rename(columns={"name": "channel"}).rename_axis(["patient", "session", None])
        table = table.reset_index(["patient", "session"]).reset_index(drop=True)
        if native := {own.patient: own.space for own in sessions_of(self) if own.space != COMMON_SPACE}:
            table.attrs[NATIVE_SPACES] = native
        return table

    @property
    def participants(self) -> pd.DataFrame:
        """The patients' traits, indexed by patient. Assigning such a table stores it, and redoes no summary."""
        return participants_of(by_patient(self))

    @participants.setter
    def participants(self, table: pd.DataFrame) -> None:
        if not isinstance(table, pd.DataFrame) or table.index.has_duplicates:
            raise InputError(
                "participants must be a DataFrame that is indexed by patient, with one row for each."
            )
        patients, traits = self.patients, traits_by_patient(table)
        for patient in traits:
            _check_known("patient", patient, patients)
        traits = {patient: traits.get(patient, {}) for patient in patients}
        if isinstance(self._source, Location):
            with writing_to(self._source):
                store_traits(self._source, sessions_of(self), traits)
        else:
            self._source = [replace(session, traits=traits[session.patient]) for session in self._source]

    @property
    def notes(self) -> pd.DataFrame:
        """All that was guessed, corrected or dropped on the way to each recording."""
        rows = [(s.patient, s.session, note) for s in sessions_of(self) for note in s.notes]
        return pd.DataFrame(rows, columns=["patient", "session", "note"])

    def recording(self, patient: str, session: str | None = None) -> xr.Dataset:
        """Give one recording, without reading its signal yet.

        Parameters
        ----------
        patient : str
            The patient's label.
        session : str, optional
            The session's label. It may be left out if the patient has only one.

        Returns
        -------
        xarray.Dataset
            Lazy ``signal`` in volts over (channel, time), with NaN in gaps. The channel table's columns lie on
            channel, and ``attrs`` hold the rate ``sfreq``, the ``reference`` and the ``space``.
        """
        return to_dataset(session_of(self, patient, session))

    def events(self, patient: str, session: str | None = None) -> pd.DataFrame:
        """Give a recording's events.

        Parameters
        ----------
        patient : str
            The patient's label.
        session : str, optional
            The session's label. It may be left out if the patient has only one.

        Returns
        -------
        pandas.DataFrame
            A row for each event, with ``onset`` in seconds from the recording's first sample.
        """
        return session_of(self, patient, session).events()

    def select(
        self,
        *,
        task: str | Iterable[str] | None = None,
        patients: str | Iterable[str] | None = None,
        query: str | None = None,
    ) -> "Cohort":
        """Choose the recordings of some tasks or patients.

        Parameters
        ----------
        task : str or list of str, optional
            The tasks to keep. By default all are kept.
        patients : str or list of str, optional
            The patients to keep. By default all are kept.
        query : str, optional
            A condition on `participants` that a patient must meet, such as ``"age >= 18"``.

        Returns
        -------
        Cohort
            A view of this cohort. Nothing is copied.
        """
        everything = chosen = sessions_of(self)
        for field, wanted in (("task", task), ("patient", patients)):
            if wanted is not None:
                labels = [wanted] if isinstance(wanted, str) else list(wanted)
                known = sorted({getattr(session, field) for session in everything})
                for label in labels:
                    _check_known(field, label, known)
                chosen = [session for session in chosen if getattr(session, field) in labels]
        if query is not None:
            meeting = set(patients_meeting(by_patient(Cohort(chosen)), query))
            chosen = [session for session in chosen if session.patient in meeting]
        return Cohort(chosen)

    def add(
        self,
        recording: xr.Dataset,
        *,
        patient: str,
        session: str = "1",
        task: str = "",
        events: pd.DataFrame | None = None,
        overwrite: bool = False,
    ) -> None:
        """Store a recording, which becomes visible only when it is complete.

        Flat channels, and those missing for most of the recording, are marked bad with a warning.

        Parameters
        ----------
        recording : xarray.Dataset
            From `make_recording`, or from another cohort.
        patient : str
            The patient's label.
        session : str
            The session's label.
        task : str
            The name of what the patient was doing.
        events : pandas.DataFrame, optional
            A row for each event, with ``onset`` in seconds from the first sample.
        overwrite : bool
            Replace a recording that has these labels.
        """
        new = replace(
            from_dataset(recording),
            patient=patient.removeprefix("sub-") if isinstance(patient, str) else patient,
            session=session,
            task=str(task),
            events=checked_events(events),
        )
        others = survey(root_of(self), new.patient).sessions
        new = replace(new, traits=others[0].traits) if others else new
        with writing_to(root_of(self)):
            _store(root_of(self), [new], overwrite)

    def remove(self, patient: str, session: str | None = None) -> None:
        """Delete a patient, or one of a patient's sessions.

        Parameters
        ----------
        patient : str
            The patient's label.
        session : str, optional
            The one session to delete. By default all are deleted.
        """
        root = root_of(self)
        # By their folders and by the list, so that one that is damaged or has vanished can be removed too.
        listed = register.listed_names(root).items()
        labels = {
            *recording_places(root),
            *((label_in(own), label_in(name)) for own, shelf in listed for name in shelf),
        }
        _check_known("patient", patient, sorted({label for label, _ in labels}))
        if session is not None:
            _check_known(
                "session", session, sorted(s for p, s in labels if p == patient), f"Patient {patient}"
            )
        remove_sessions(root, patient, session)

    def save(self, path: PathLike, *, overwrite: bool = False) -> "Cohort":
        """Write these recordings as a new cohort.

        Parameters
        ----------
        path : path
            A path or an fsspec URL.
        overwrite : bool
            Replace what is there, if it is of the same kind.

        Returns
        -------
        Cohort
            The stored cohort.
        """
        save_sessions(sessions_of(self), Location.of(path), PYTHON, overwrite)
        return Cohort.open(path)

    def __repr__(self) -> str:
        table = self.sessions
        hours = (table["n_samples"] / table["sfreq"]).sum() / 3600
        where = f" at {self._source}" if isinstance(self._source, Location) else ""
        return f"<Cohort{where}: {table['patient'].nunique()} patients, {len(table)} sessions, {hours:.3g} h>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{self.sessions.to_html(index=False, max_rows=12)}"


def save_sessions(
    sessions: Sequence[Session], target: Location, writer: str, overwrite: bool, **attributes: object
) -> None:
    with guard.drafting(target, "cohort", overwrite, inputs=stores_of(sessions), writer=writer) as draft:
        _store(draft, [replace(session, written_by=writer) for session in sessions], overwrite=False)
        publish.write_group(draft, publish.stamp("cohort") | attributes)


def stores_of(sessions: Sequence[Session]) -> list[Location]:
    """The cohorts that these recordings are read from, and their own folders, which may be links to elsewhere."""
    places = [session.stored_at for session in sessions if session.stored_at]
    return [*dict.fromkeys(place.parent.parent for place in places), *places]


def needing_recordings(sessions: Sequence[Session]) -> AbstractContextManager[None]:
    """Work within reads these, so workers must see their cohorts."""
    return reading(lambda: {s.stored_at.parent.parent / publish.MARKER for s in sessions if s.stored_at})


def _store(root: Location, sessions: Sequence[Session], overwrite: bool) -> None:
    for session in sessions:
        check_free(root, session, overwrite)
    jobs = {session: partial(write_sessions, root, [session], overwrite=overwrite) for session in sessions}
    check_room(root, sum(map(stored_bytes, sessions)), "Choose another disk.")
    with needing_recordings(sessions), changing(root, (session.patient for session in sessions)):
        outcomes = for_each("writing", jobs, plan=root.map)
    for session, outcome in zip(sessions, map(confirmed, outcomes.values()), strict=True):
        if isinstance(outcome, Failure):
            raise StoreError(f"Could not store {session.title}: {outcome.message}")
        for note in outcome[0].notes[len(session.notes) :]:
            warn(f"{session.title}: {note}")


def _check_known(what: str, label: object, known: Sequence[str], owner: str = "The cohort") -> None:
    if label not in known:
        raise InputError(
            f"{owner} has no {what} {label!r}; it has {listing(known)}.{suggestion(label, known)}"
        )


def root_of(cohort: Cohort) -> Location:
    if not isinstance(cohort._source, Location):
        raise InputError(
            "This cohort is a view, and cannot be changed. Save it, or change the stored cohort."
        )
    return cohort._source


def survey_of(cohort: Cohort, patient: str | None = None) -> Survey:
    if not isinstance(cohort, Cohort):
        raise InputError(f"Expected a Cohort, as from Cohort.open(path); got {type(cohort).__name__}.")
    if isinstance(cohort._source, Location):
        return survey(cohort._source, patient)
    found = Survey({}, {})
    for session in sorted(cohort._source, key=lambda session: session.label):
        if patient in (None, session.patient):
            found.patients.setdefault(session.patient, []).append(session)
    return found


def by_patient(cohort: Cohort, patient: str | None = None) -> dict[str, list[Session]]:
    """The recordings of everyone, or of one patient. One that is damaged is an error, and is never passed over."""
    found = survey_of(cohort, patient)
    if found.damaged:
        raise DamagedError(next(iter(found.damaged.values())))
    return found.patients


def sessions_of(cohort: Cohort, patient: str | None = None) -> list[Session]:
    return [session for own in by_patient(cohort, patient).values() for session in own]


def session_of(cohort: Cohort, patient: str, session: str | None) -> Session:
    sessions = {s.session: s for s in sessions_of(cohort, patient)}
    if not sessions:
        _check_known("patient", patient, cohort.patients)
    if session is None and len(sessions) > 1:
        raise InputError(f"Patient {patient} has sessions {listing(sessions)}. Choose one (--session).")
    session = next(iter(sessions)) if session is None else session
    _check_known("session", session, list(sessions), f"Patient {patient}")
    return sessions[session]


def pathless_for(cohort: Cohort) -> Pathless:
    """For what is said of these recordings."""
    survey = survey_of(cohort)
    sources = [s.signal.source["file"] for s in survey.sessions if isinstance(s.signal, LinkedSignal)]
    stores = {session.stored_at.parent.parent.url for session in survey.sessions if session.stored_at}
    return Pathless(sources, stores)
