"""Bringing a cohort up to date with its files. A stored recording gives way only to a whole one from the same file."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from ecogscale.each import for_each
from ecogscale.errors import DamagedError, InputError
from ecogscale.files.pathless import Pathless
from ecogscale.outcomes import Outcome
from ecogscale.readers.bids.finding import Unusable, is_bids_name
from ecogscale.readers.channels.kinds import without_oversized
from ecogscale.readers.channels.units import implausible_scale
from ecogscale.readers.comparing import is_read_alike, is_same
from ecogscale.readers.entry import Entry, open_entry
from ecogscale.readers.origins import Origin
from ecogscale.readers.recipes import recipe_of, without_files
from ecogscale.readers.remote.paths import is_anonymous
from ecogscale.readers.tables.electrodes import NO_POSITIONS
from ecogscale.schema import Attrs
from ecogscale.store import guard, publish
from ecogscale.store.cohort import Cohort
from ecogscale.store.linked import LinkedSignal
from ecogscale.store.location import Location, format_bytes
from ecogscale.store.participants import store_traits
from ecogscale.store.recordings import (
    Label,
    Survey,
    changing,
    relabel,
    remove_sessions,
    replace_events,
    session_place,
    stored_shape,
    survey,
)
from ecogscale.store.session import Session
from ecogscale.store.sharing import Seen, writing_to
from ecogscale.store.summaries import digest
from ecogscale.store.tables import encode_table
from ecogscale.store.writers import INGEST, RUN, same_kind
from ecogscale.store.writing import confirmed, stored_bytes, write_sessions
from ecogscale.tasks import Failure, task

FindTraits = Callable[[Collection[str]], Mapping[str, Attrs]]  # given the labels of the stored patients
_MOST_CLIPPED = 0.01  # of a channel's samples
_EVENTS_ONLY = "only its events were replaced"
_MEASURED = ["std", "kurtosis", "clipped"]  # Their last digits may differ between processors.


@dataclass(frozen=True)
class _Update:
    """What is to become of one entry."""

    session: Session  # read from the files, or the stored one with its new origin if they are unchanged
    unchanged: bool = False
    new_events: bool = (
        False  # It is the stored one, with the events, notes and origin that its files now give.
    )
    source: Attrs | None = None  # how its samples are read, if they are not to be copied
    earlier: Session | None = None  # the stored recording that it would replace, under this label or another
    least: tuple[int, int] = (0, 0)  # the channels and samples that it must have
    compare: bool = False  # The files may be what is stored after all, which only reading them can tell.
    foreign: bool = False  # And unless they are, they may not replace it.
    notes: tuple[str, ...] = ()  # what is to be said if they do
    said: tuple[str, ...] = ()  # the session's notes, with the names of files that the cohort is not to hold

    @property
    def size(self) -> int:
        """About the bytes that it adds to the cohort."""
        return 0 if self.unchanged or self.new_events or self.source else stored_bytes(self.session)


class Ingested(NamedTuple):
    outcomes: list[Outcome]
    sessions: list[Session]  # those that were opened, or are stored unchanged
    sizes: dict[Label, int]  # about the bytes of each that was to be written


@dataclass(frozen=True)
class Updater:
    root: Location
    writer: str = INGEST
    overwrite: bool = False
    damaged: Collection[Label] = ()  # recordings that must be read again, though their files are unchanged

    def update(
        self, found: Sequence[Entry | Unusable], find_traits: FindTraits, *, dry_run: bool
    ) -> Ingested:
        exists = publish.find(self.root) is not None or publish.has_lost_marker(self.root)
        if exists:
            publish.open_group(self.root, "cohort")
        else:
            guard.check_store(self.root, "cohort", overwrite=False)
        with nullcontext() if dry_run else writing_to(self.root, beside=not exists):
            return self._update(found, find_traits, exists, dry_run)

    def _update(
        self, found: Sequence[Entry | Unusable], find_traits: FindTraits, exists: bool, dry_run: bool
    ) -> Ingested:
        stored = survey(self.root)
        traits = {patient: own[0].traits for patient, own in stored.patients.items()} | dict(
            find_traits(stored.patients)
        )
        if not dry_run and store_traits(self.root, stored.sessions, traits):
            stored = survey(self.root)
        entries, outcomes = _usable(found, stored)
        claimed = {(entry.patient, entry.session) for entry in entries}
        jobs = {}
        for entry in entries:
            label = entry.patient, entry.session
            own = [s for s in stored.of(entry.patient) if s.label == label or s.label not in claimed]
            jobs[label] = partial(_opening, entry, partial(self._plan, entry, own, label in stored.damaged))
        pending, updates = [], for_each("reading headers", jobs).values()
        for entry, update in zip(entries, updates, strict=True):
            if isinstance(update, Failure):
                outcomes.append(Outcome(entry.patient, entry.session, "failed", (update.message,)))
            elif update.unchanged:
                outcomes.append(Outcome(entry.patient, entry.session, "unchanged"))
                if not dry_run:
                    outcomes += self._amend(update, stored, claimed)
            elif update.new_events and not dry_run:
                outcomes.append(
                    Outcome(entry.patient, entry.session, "written", (_EVENTS_ONLY, *update.notes))
                )
                outcomes += self._amend(update, stored, claimed)
            else:
                pending.append(
                    replace(update, session=replace(update.session, traits=traits.get(entry.patient, {})))
                )
        sizes = {update.session.label: update.size for update in pending}
        pending, refused = self._within_room(pending)
        outcomes += refused
        if dry_run:
            for update in pending:
                status = "to compare" if update.compare else "to read"
                new = update.session
                outcomes.append(Outcome(new.patient, new.session, status, (*update.said, *update.notes)))
        elif pending:
            if not exists:
                Cohort.create(self.root.url)
            outcomes += self._write(pending, stored, claimed)
        return Ingested(
            outcomes, [update.session for update in updates if not isinstance(update, Failure)], sizes
        )

    def _amend(self, update: _Update, stored: Survey, claimed: set[Label]) -> list[Outcome]:
        """Store what has changed of a recording whose signal has not."""
        new, own = update.session, stored.of(update.session.patient)
        [old] = (session for session in own if session.label == new.label)
        if (old.origin, old.written_by) != (new.origin, new.written_by):
            with changing(self.root, [new.patient]):
                (replace_events if update.new_events else relabel)(self.root, new)
        return self._retire(update, own, claimed)

    def _within_room(self, updates: list[_Update]) -> tuple[list[_Update], list[Outcome]]:
        """Those that fit on the disk together, and the failure of each other."""
        room, fitting, refused = self.root.free_bytes(), [], []
        for update in updates:
            if room is None or update.size <= room:
                fitting.append(update)
                room = room and room - update.size
                continue
            why = (
                f"its copy would take about {format_bytes(update.size)}, but only {format_bytes(room)} is left at "
                f"{self.root}. Make room, or read it where it lies (--no-copy)."
            )
            refused.append(Outcome(*update.session.label, "failed", (why,)))
        return fitting, refused

    def _plan(self, entry: Entry, stored: list[Session], unreadable: bool) -> _Update:
        origin, label = Origin.of_entry(entry, self.root), (entry.patient, entry.session)
        present = next((session for session in stored if session.label == label), None)
        if present:
            guard.check_recording_writer(session_place(self.root, *label), present.written_by, self.writer)
        earlier = present or next((s for s in stored if _is_renamed(s, entry.session, origin)), None)

        def opened() -> _Update:
            session = open_entry(entry)
            recipe = recipe_of(session.signal)
            facts = session.sfreq, session.reference, session.space, session.line_freq
            samples = digest(
                origin.without_events, without_files(recipe), encode_table(session.channels), facts
            )
            own = replace(origin, samples=samples, notes=len(session.notes))
            source = None if entry.copy else _place_of(entry) | {"recipe": recipe}
            notes = tuple(
                map(Pathless(filter(None, (entry.signal, entry.events, entry.electrodes))), session.notes)
            )
            kept = replace(session, origin=own.record, written_by=self.writer, notes=notes)
            return _Update(kept, source=source, said=session.notes)

        if self.overwrite or (earlier is None and not unreadable):
            return opened()
        if earlier is None:
            return self._checked(entry, replace(opened(), least=stored_shape(self.root, *label)))
        known, whole = Origin.of_session(earlier), present is not None and label not in self.damaged
        same_state = origin.state == known.state
        # A sample can miss a change, so a large file that was touched where it lies is compared in full.
        touched = origin.source == known.source and origin.modified != known.modified
        # One that is read in place must learn where its source has moved, or is now to be copied.
        relinked = isinstance(earlier.signal, LinkedSignal) and (
            entry.copy
            or _place_of(entry) != {key: earlier.signal.source.get(key) for key in _place_of(entry)}
        )
        keeps_signal, writer = (
            whole and not (touched or relinked),
            RUN if RUN in (earlier.written_by, self.writer) else INGEST,
        )
        is_current = known.reader == origin.reader
        if keeps_signal and same_state and is_current:
            own = replace(origin, samples=known.samples, notes=known.notes)
            return _Update(replace(earlier, origin=own.record, written_by=writer), unchanged=True)
        foreign = not origin.same_place(known) and origin.signal != known.signal
        incomparable = known.predates_fingerprints or (foreign and (origin.remote or known.remote))
        if foreign and not incomparable:
            raise _from_another_file(entry.signal)
        if loss := origin.loss_since(known, found_beside=is_bids_name(entry.signal)):
            raise self._shrunk(entry.signal, earlier, loss)
        update = opened()
        session = update.session
        if (lost := next((n for n in update.said if n.startswith(NO_POSITIONS)), None)) and earlier.channels[
            "x"
        ].notna().any():
            raise self._shrunk(entry.signal, earlier, lost.rstrip("."))
        if keeps_signal and same_state and is_read_alike(earlier, session):
            own = replace(Origin.of_session(session), notes=known.notes)
            return _Update(replace(earlier, origin=own.record, written_by=writer), unchanged=True)
        if keeps_signal and is_current and Origin.of_session(session).samples == known.samples:
            amended = replace(
                earlier,
                events=session.events,
                events_id=digest(encode_table(session.events())),
                notes=(*session.notes, *earlier.notes[known.notes :]),
                origin=session.origin,
                written_by=writer,
            )
            return _Update(amended, new_events=True, notes=_fewer_events(earlier, session))
        update = replace(
            update,
            earlier=earlier,
            least=(0, 0) if origin.signal == known.signal else earlier.signal.shape,
            compare=whole and (same_state or incomparable or not is_current),
            foreign=foreign and label not in self.damaged,
            notes=_fewer_events(earlier, session),
        )
        return self._checked(entry, update)

    def _checked(self, entry: Entry, update: _Update) -> _Update:
        for what, count, least in zip(
            ("channels", "samples"), update.session.signal.shape, update.least, strict=True
        ):
            if count < least:
                loss = f"it has {count} {what}, and the stored recording has {least}"
                raise self._shrunk(entry.signal, update.earlier or update.session, loss)
        return update

    def _shrunk(self, file: object, stored: Session, loss: str) -> InputError:
        remedy = "ingest it with --overwrite"
        if self.writer == RUN:
            remedy = f"ecogscale remove {self.root} --patient {stored.patient} --session {stored.session}"
        return InputError(
            f"{file} is not whole: {loss}. The stored copy was kept. Copy the files again; or, if they are "
            f"right as they are: {remedy}"
        )

    def _supersedes(self, update: _Update, new: Session) -> bool:
        """Whether a recording that has been read in full is to replace the stored one."""
        old = update.earlier
        if old is None:
            return True
        if old.label == new.label and old.label not in self.damaged and is_same(old, new):
            relabel(self.root, new)
            return False
        if update.foreign:
            raise _from_another_file("this one")
        if any(update.least) and _recorded_until(new) < _recorded_until(old) - 1 / old.sfreq:
            loss = f"it is blank after {_recorded_until(new):g} s, where the stored recording goes on"
            raise self._shrunk("Its file", old, loss)
        return True

    def _write(self, updates: list[_Update], stored: Survey, claimed: set[Label]) -> list[Outcome]:
        jobs = {
            update.session.label: partial(
                write_sessions,
                self.root,
                [update.session],
                overwrite=True,
                review=_reviewed,
                supersedes=partial(self._supersedes, update),
                source=update.source,
            )
            for update in updates
        }
        outcomes = []
        with changing(self.root, (patient for patient, _ in jobs)):
            results = for_each("ingesting", jobs, plan=self.root.map)
        for update, result in zip(updates, self.root.map(confirmed, list(results.values())), strict=True):
            label = update.session.label
            if isinstance(result, Failure):
                outcomes.append(Outcome(*label, "failed", (result.message,)))
                continue
            if result:
                notes = (*update.said, *result[0].notes[len(update.said) :], *update.notes)
                outcomes.append(Outcome(*label, "written", notes))
            else:
                outcomes.append(Outcome(*label, "unchanged"))
            outcomes += self._retire(update, stored.of(update.session.patient), claimed)
        return outcomes

    def _retire(self, update: _Update, stored: list[Session], claimed: set[Label]) -> list[Outcome]:
        """A session's label grows when a second recording joins it; the file must not then count twice."""
        new, outcomes = update.session, []
        for old in stored:
            renamed = old.label not in claimed and _is_renamed(old, new.session, Origin.of_session(new))
            # The old copy is all there is of whatever the file has lost meanwhile.
            if renamed and (self.overwrite or np.greater_equal(new.signal.shape, old.signal.shape).all()):
                remove_sessions(self.root, *old.label)
                outcomes.append(Outcome(*old.label, "renamed", (f"it is now {new.session}",)))
        return outcomes


def _place_of(entry: Entry) -> Attrs:
    return {"file": str(entry.signal), "anonymous": is_anonymous(entry.signal)}


def _opening(entry: Entry, plan: Callable[[], _Update]) -> Delayed:
    """A file that the client sees and a worker does not is no fault of its patient."""
    file = Location(str(entry.signal))
    is_seen = file.is_local and entry.signal.exists()  # A remote file says so itself, when it is read.
    return task("open", partial(_if_seen, [Seen(file)] if is_seen else [], plan))


def _if_seen(files: list[Seen], plan: Callable[[], _Update]) -> _Update:
    for file in files:
        file.check()
    return plan()


def _usable(found: Sequence[Entry | Unusable], stored: Survey) -> tuple[list[Entry], list[Outcome]]:
    entries: dict[Label, Entry] = {}
    outcomes = []
    for entry in found:
        if isinstance(entry, Unusable):
            if not entry.empty or any(entry.covers(*label) for label in stored.labels):
                outcomes.append(Outcome(entry.patient, entry.session, "failed", (entry.message,)))
            continue
        first = entries.setdefault((entry.patient, entry.session), entry)
        if first.signal != entry.signal:
            clash = f"{first.signal} and {entry.signal} have the same patient and session. Relabel one."
            outcomes.append(Outcome(entry.patient, entry.session, "failed", (clash,)))
    return list(entries.values()), outcomes


def _is_renamed(stored: Session, label: str, origin: Origin) -> bool:
    known = Origin.of_session(stored)
    if stored.session == label or not same_kind(stored.written_by, INGEST):
        return False
    grew_or_shrank = label.startswith(f"{stored.session}_") or stored.session.startswith(f"{label}_")
    return origin.same_place(known) or (grew_or_shrank and origin.state == known.state)


def _from_another_file(file: object) -> InputError:
    return InputError(
        f"The cohort has this patient and session from a file other than {file}. Choose another label, or "
        "replace it with --overwrite; in a study, delete the stored one first (ecogscale remove)."
    )


def _fewer_events(old: Session, new: Session) -> tuple[str, ...]:
    """A table that was cut off at the end of a line cannot be told from a corrected one, so the loss is said."""
    with suppress(DamagedError):
        had, has = len(old.events()), len(new.events())
        if has < had:
            return (
                f"it has {has} events, and the stored recording had {had}; check that its files are whole",
            )
    return ()


def _recorded_until(session: Session) -> float:
    """The last second with signal. A copy in progress may have its full size already, and be blank from there."""
    end = session.signal.shape[1] / session.sfreq
    if session.gaps and session.gaps[-1][1] >= end - 0.5 / session.sfreq:
        return session.gaps[-1][0]
    return end


def _reviewed(sessions: list[Session]) -> list[Session]:
    [session] = sessions
    session = session.marking(session.channels["clipped"].to_numpy() > _MOST_CLIPPED, "clipped")
    session = without_oversized(session)
    note = implausible_scale(session.channels["std"].to_numpy()[session.good])
    return [session.noting(note) if note else session]
