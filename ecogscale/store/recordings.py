"""Where a cohort's recordings lie, and how they are read, amended and removed."""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from urllib.parse import quote, unquote

import pandas as pd

from ecogscale.errors import DamagedError, InputError
from ecogscale.needs import confirm_locks
from ecogscale.schema import Attrs
from ecogscale.store import publish, register
from ecogscale.store.arrays import StoredArray
from ecogscale.store.documents import EDIT, Document, edit_of, read_document
from ecogscale.store.linked import CHECKSUMS, SOURCE, LinkedSignal
from ecogscale.store.location import Location
from ecogscale.store.session import Session
from ecogscale.store.signal import StoredSignal
from ecogscale.store.tables import decode_table, encode_table
from ecogscale.store.writers import writer_of

_FIELDS = (
    "patient",
    "session",
    "task",
    "sfreq",
    "reference",
    "space",
    "line_freq",
    "units",
    "band",
    "origin",
)
_LONGEST_NAME = 180  # leaves room for a draft's suffix within the usual 255 bytes

Label = tuple[str, str]  # patient and session


def path_name(prefix: str, label: str) -> str:
    """A label as one harmless path component, whatever characters it has."""
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise InputError(f"A patient or session label must be printable text, such as '01'; got {label!r}.")
    name = f"{prefix}-{quote(label, safe='').replace('.', '%2E')}"
    if len(name) > _LONGEST_NAME:
        raise InputError(f"The label {label[:40]!r}… is too long. Choose a shorter one.")
    return name


def label_in(name: str) -> str:
    """The inverse of `path_name`."""
    return unquote(name.partition("-")[2])


def patient_place(root: Location, patient: str) -> Location:
    return root / path_name("sub", patient)


def session_place(root: Location, patient: str, session: str) -> Location:
    return patient_place(root, patient) / path_name("ses", session)


def read_session(target: Location, listed: Document | None = None) -> Session | None:
    found = (target, listed) if listed else publish.find(target)
    if found is None:
        if publish.has_lost_marker(target):
            raise DamagedError(
                f"{target} has lost its {publish.MARKER}. Restore that file, or ingest the recording again."
            )
        return None
    place, document = found
    try:
        record = document["attributes"]
        name = CHECKSUMS if SOURCE in record else "signal"
        array = StoredArray(place / name, document["consolidated_metadata"]["metadata"][name])
        return Session(
            **{name: record[name] for name in _FIELDS},
            signal=LinkedSignal(array, record[SOURCE]) if SOURCE in record else StoredSignal(array),
            channels=decode_table(record["channels"]),
            events=partial(read_events, place),
            gaps=tuple(map(tuple, record["gaps"])),
            notes=tuple(record["notes"]),
            steps=tuple(record["steps"]),
            traits=record.get("traits", {}),
            written_by=writer_of(record),
            stored_at=target,
            events_id=record.get("events_id", ""),
            edit=record.get(EDIT, ""),
            events_edit=listed.get(register.EVENTS_EDIT, "") if listed else edit_of(place / "events"),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedError(f"{place} is damaged: it lacks {error}. Remove it and add it again.") from error


def read_events(place: Location) -> pd.DataFrame:
    document = read_document(place / "events")
    if document is None:
        raise DamagedError(f"{place} has lost its events. Open the cohort again, or add the recording again.")
    return decode_table(document["attributes"]["table"])


def _listed(root: Location, patient: str | None) -> dict[Label, tuple[Location, Document | None]]:
    if patient is None:
        shelves = register.shelves(root)
    else:
        shelves = {path_name("sub", patient): register.unread_shelf(patient_place(root, patient))}
    return {
        (label_in(folder), label_in(name)): (root / folder / name, document)
        for folder, shelf in shelves.items()
        for name, document in shelf.items()
    }


def recording_places(root: Location, patient: str | None = None) -> dict[Label, Location]:
    """Each place that may hold a recording, found without opening any."""
    return {label: place for label, (place, _) in _listed(root, patient).items()}


@dataclass(frozen=True)
class Survey:
    """A cohort's complete recordings by patient, in order, and why each of the others cannot be opened."""

    patients: dict[str, list[Session]]
    damaged: dict[Label, str]

    @property
    def sessions(self) -> list[Session]:
        return [session for own in self.patients.values() for session in own]

    @property
    def labels(self) -> set[Label]:
        return {session.label for session in self.sessions} | set(self.damaged)

    def of(self, patient: str) -> list[Session]:
        return self.patients.get(patient, [])


def survey(root: Location, patient: str | None = None) -> Survey:
    def opened(label: Label) -> Session | str | None:
        try:
            return read_session(*listed[label])
        except DamagedError as error:
            return str(error)

    found, listed = Survey({}, {}), _listed(root, patient)
    for label, session in zip(sorted(listed), root.map(opened, sorted(listed)), strict=True):
        if isinstance(session, str):
            found.damaged[label] = session
        elif session and patient in (None, session.patient):
            found.patients.setdefault(session.patient, []).append(session)
    return found


def with_present_events(patients: Mapping[str, list[Session]]) -> dict[str, list[Session]]:
    """Events are read when they are used, and may have been edited since a recording was opened or listed."""
    places = list({s.stored_at for own in patients.values() for s in own if s.stored_at})
    asked = places[0].map(lambda place: edit_of(place / "events"), places) if places else []
    edits: dict[Location | None, str] = dict(zip(places, asked, strict=True))
    return {
        patient: [replace(session, events_edit=edits.get(session.stored_at, "")) for session in sessions]
        for patient, sessions in patients.items()
    }


def stored_shape(root: Location, patient: str, session: str) -> tuple[int, int]:
    """The size of a recording whose own metadata is lost, from its signal's."""
    place = session_place(root, patient, session)
    if (place / CHECKSUMS).exists():  # It held no samples that could be lost.
        return 0, 0
    try:
        n_channels, n_samples = (read_document(place / "signal") or {})["shape"]
    except (DamagedError, KeyError) as error:
        raise DamagedError(
            f"{place} has lost all its metadata, so it is not known whether the source still holds as much. "
            "Restore it, or delete it (ecogscale remove) to have it read again."
        ) from error
    return n_channels, n_samples


def record_of(session: Session) -> Attrs:
    """A recording's attributes."""
    record = {name: getattr(session, name) for name in (*_FIELDS, "gaps", "notes", "steps", "written_by")}
    record["channels"] = encode_table(session.channels)
    return record | _further(session)


def _further(session: Session) -> Attrs:
    source = {SOURCE: session.signal.source} if isinstance(session.signal, LinkedSignal) else {}
    optional = {"events_id": session.events_key, "traits": session.traits}
    return source | {name: value for name, value in optional.items() if value}


def changing(root: Location, patients: Iterable[str]) -> AbstractContextManager[None]:
    """Whatever writes these patients' recordings does so within, which keeps the cohort's list."""
    return register.changing(root, {path_name("sub", patient) for patient in patients})


def relabel(root: Location, session: Session, **changes: object) -> None:
    """Record where a stored recording's files now are. Its signal stays, so nothing that rests on that is redone."""
    place, document = publish.open_group(session_place(root, *session.label), "recording")
    had = document["attributes"]
    record = had | {"origin": session.origin, "written_by": session.written_by} | changes
    if SOURCE in had and isinstance(session.signal, LinkedSignal):
        record[SOURCE] = session.signal.source
    if record != had:
        confirm_locks()
        publish.write_group(place, record, document["consolidated_metadata"]["metadata"])


def replace_events(root: Location, session: Session) -> None:
    """Give a stored recording this session's events, with their `events_id`, and its notes and origin."""
    table, place = encode_table(session.events()), publish.present_place(session_place(root, *session.label))
    # Should this be cut short, the recording is then like none that anything was made from, and like no files.
    relabel(root, replace(session, origin=session.origin | {"state": ""}), events_id=uuid.uuid4().hex)
    publish.write_group(place / "events", {"table": table})
    relabel(root, session, events_id=session.events_id, notes=session.notes)


def remove_sessions(root: Location, patient: str, session: str | None = None) -> None:
    """Delete one recording, or all of a patient's with any drafts that a crash left."""
    folder = patient_place(root, patient)
    names = publish.published_names(folder) if session is None else [path_name("ses", session)]
    remove_recordings(folder, names, is_whole=session is None)


def remove_recordings(folder: Location, names: Sequence[str], *, is_whole: bool = False) -> None:
    """By their names in a patient's folder, which goes with the last."""
    removed = [folder.name] if is_whole else [f"{folder.name}/{name}" for name in names]
    with register.changing(folder.parent, [folder.name], removed):
        for name in names:
            publish.withdraw(folder / name)
        if not publish.published_names(folder):
            folder.remove()
