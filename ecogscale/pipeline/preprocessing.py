"""A run's preprocessed cohort: who is stale in it, and which of their recordings can stay."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from ecogscale.anatomy.options import regions_of
from ecogscale.outcomes import Outcome
from ecogscale.pipeline.intake import Patients
from ecogscale.pipeline.layout import read_record, shared_settings
from ecogscale.preprocess import cleaning, screening
from ecogscale.preprocess.cleaning import TRAINS_VERSION
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.preprocess.quality import FAULTS_VERSION
from ecogscale.preprocess.trains import has_trains
from ecogscale.preprocess.user_marks import Marks
from ecogscale.store import publish
from ecogscale.store.location import Location
from ecogscale.store.participants import store_traits
from ecogscale.store.recordings import (
    Label,
    changing,
    patient_place,
    relabel,
    remove_sessions,
    replace_events,
    survey,
)
from ecogscale.store.session import Session
from ecogscale.store.summaries import digest, identity
from ecogscale.store.writers import PREPROCESS

NO_FILES = ()  # Keys of format 1 list their files here, and would all change without it.


@dataclass
class Preprocessed:
    """A recording's origin has its patient's ``state``, the number of their ``sessions``, and a key of its ``own``."""

    root: Location
    options: PreprocessOptions
    marks: Mapping[Label, Marks]

    def __post_init__(self) -> None:
        self._method = (cleaning.METHOD_VERSION, shared_settings(self.options), NO_FILES)
        self.stored = self._survey()

    def is_current(self, raw: Sequence[Session]) -> bool:
        """In its signal. Its events may still be behind."""
        patient = raw[0].patient
        done = self.stored.get(patient, [])
        if not done:
            return read_record(self._dropped(patient)).get("key") == self._whole_state(raw) + self._marks_key(
                raw, ()
            )
        has_own_keys = all("own" in session.origin for session in done)
        state = self._state(raw) if has_own_keys else self._whole_state(raw)
        is_whole = all(
            (s.origin.get("state"), s.origin.get("sessions")) == (state, str(len(done))) for s in done
        )
        sources, unkept = {s.label: s for s in raw}, self._marks_key(raw, [s.label for s in done])
        is_whole = is_whole and all(
            s.origin.get("unkept", "") == unkept and self._is_screened_alike(s, sources[s.label])
            for s in done
        )
        return is_whole and (not has_own_keys or len(self._reusable(raw)) == len(done))

    def update(self, stale: Patients) -> list[Outcome]:
        """Only new recordings are filtered, unless they change what screening says of a channel in the others."""
        publish.write_group(self.root, publish.stamp("cohort"))
        kept = {patient: self._reusable(raw) for patient, raw in stale.items()}
        outcomes = self._clean(stale, kept)
        failed = {outcome.patient for outcome in outcomes if outcome.status == "failed"}
        again = {p: raw for p, raw in stale.items() if kept[p] and p not in failed and not self._stands(raw)}
        if again:
            outcomes = [outcome for outcome in outcomes if outcome.patient not in again]
            kept |= {patient: [] for patient in again}
            outcomes += self._clean(again, kept)
        failed = {outcome.patient for outcome in outcomes if outcome.status == "failed"}
        written = {(outcome.patient, outcome.session) for outcome in outcomes if outcome.status == "written"}
        touched = [
            self._settle(stale[patient], written | {session.label for session in kept[patient]})
            for patient in stale.keys() - failed
        ]
        if any(touched):
            self.stored = self._survey()
        return outcomes

    def behind_in_events(self, raw: Patients) -> list[tuple[Session, Session]]:
        """Each current recording whose source has other events by now, with that source."""
        sources = {session.label: session for own in raw.values() for session in own}
        pairs = ((done, sources.get(done.label)) for own in self.stored.values() for done in own)
        return [(done, source) for done, source in pairs if source and source.events_key != done.events_key]

    def take_events(self, behind: Sequence[tuple[Session, Session]]) -> None:
        with changing(self.root, [done.patient for done, _ in behind]):
            for done, source in behind:
                notes = (*source.notes, *done.notes[done.origin["notes"] :])
                origin = done.origin | {"notes": len(source.notes)}
                events = cleaning.events_at(source, done.sfreq)
                replace_events(
                    self.root,
                    replace(done, events=events, events_id=source.events_key, notes=notes, origin=origin),
                )
        self.stored = self._survey()

    def take_traits(self, raw: Patients) -> None:
        stored = [session for own in self.stored.values() for session in own]
        if store_traits(self.root, stored, {patient: own[0].traits for patient, own in raw.items()}):
            self.stored = self._survey()

    def _clean(self, stale: Patients, kept: Mapping[str, list[Session]]) -> list[Outcome]:
        new = {}
        for patient, raw in stale.items():
            labels, state = {session.label for session in kept[patient]}, self._state(raw)
            new[patient] = [self._keyed(session, state) for session in raw if session.label not in labels]
        others = {patient: [screening.kurtosis_of(done) for done in kept[patient]] for patient in stale}
        new = {patient: sessions for patient, sessions in new.items() if sessions}
        outcomes = cleaning.clean_into(
            self.root, new, self.options, regions_of(self.options.regions), self.marks, others
        )
        self.stored = self._survey()
        return outcomes

    def _stands(self, raw: Sequence[Session]) -> bool:
        """Whether all are stored as they would be had they been screened together."""
        done = self._reusable(raw)
        return len(done) == len(raw) and screening.verdicts_stand(self.options, done)

    def _settle(self, raw: Sequence[Session], wanted: set[tuple[str, str]]) -> bool:
        """Remove a patient's other recordings, and give all the patient's state. Tells whether any changed."""
        patient = raw[0].patient
        done = [session for session in self.stored.get(patient, []) if session.label in wanted]
        unwanted = [session for session in self.stored.get(patient, []) if session.label not in wanted]
        for session in unwanted:
            remove_sessions(self.root, *session.label)
        count = sum(label[0] == patient for label in wanted)
        if not count:
            self._dropped(patient).write_json(
                {"patient": patient, "key": self._whole_state(raw) + self._marks_key(raw, ())}
            )
        whole = {"state": self._state(raw), "sessions": str(count)}
        if (unkept := self._marks_key(raw, wanted)) or any("unkept" in session.origin for session in done):
            whole["unkept"] = unkept
        behind = [session for session in done if session.origin | whole != session.origin]
        with changing(self.root, [patient] if behind else []):
            for session in behind:
                relabel(self.root, replace(session, origin=session.origin | whole))
        return bool(unwanted or behind)

    def _reusable(self, raw: Sequence[Session]) -> list[Session]:
        sources = {session.label: session for session in raw}

        def is_reusable(done: Session, source: Session) -> bool:
            trains = done.origin.get("trains")
            if done.origin.get("own") != self._own_key(source) or trains not in (0, TRAINS_VERSION):
                return False
            if not self._is_screened_alike(done, source):
                return False
            return done.events_key == source.events_key or not (trains or has_trains(source))

        stored = self.stored.get(raw[0].patient, [])
        return [done for done in stored if done.label in sources and is_reusable(done, sources[done.label])]

    def _is_screened_alike(self, done: Session, source: Session) -> bool:
        """By the user's table, and by the checks that earlier versions lacked: of faults, and of harmonics."""
        options = self.options
        is_checked = options.screen_faults and options.averages
        if (is_checked or (options.harmonics > 1 and not done.line_freq)) and done.origin.get(
            "checks"
        ) != FAULTS_VERSION:
            return False
        return done.origin.get("marks", {}) == self.marks[source.label].effect(
            source, screening.objections_of(done)
        )

    def _marks_key(self, raw: Sequence[Session], kept: Collection[Label]) -> str:
        """Of the recordings that were dropped, which other marks may bring back."""
        marks = (self.marks[session.label] for session in raw if session.label not in kept)
        said = [(sorted(own.bad), sorted(own.good)) for own in marks if own.bad or own.good]
        return digest(said) if said else ""

    def _keyed(self, source: Session, state: str) -> Session:
        origin = {"state": state, "own": self._own_key(source), "notes": len(source.notes)}
        return replace(source, origin=origin)

    def _own_key(self, source: Session) -> str:
        return digest(self._method, identity([source], with_events=False))

    def _state(self, raw: Sequence[Session]) -> str:
        blanked = [session.events_key for session in raw if session.events_key and has_trains(session)]
        return digest(self._method, identity(raw, with_events=False), blanked)

    def _whole_state(self, raw: Sequence[Session]) -> str:
        """The only key that formats 1 and 2 have."""
        return digest(self._method, identity(raw), *([TRAINS_VERSION] if any(map(has_trains, raw)) else []))

    def _dropped(self, patient: str) -> Location:
        """Remembers a patient of whom preprocessing left nothing, who would otherwise look new for ever."""
        return patient_place(self.root, patient) / ".dropped.json"

    def _survey(self) -> Patients:
        found = {
            p: [s for s in own if s.written_by == PREPROCESS] for p, own in survey(self.root).patients.items()
        }
        return {patient: sessions for patient, sessions in found.items() if sessions}
