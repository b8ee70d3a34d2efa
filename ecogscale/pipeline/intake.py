"""A run's recordings: which the sources list, which are stored, and which of those are the run's own."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from ecogscale.errors import EcogscaleError, listing
from ecogscale.files.pathless import Pathless
from ecogscale.options.declaration import given
from ecogscale.outcomes import report
from ecogscale.pipeline.config import Config, files_named
from ecogscale.pipeline.journal import Journal
from ecogscale.pipeline.layout import Layout, read_record
from ecogscale.readers.bids.finding import Unusable
from ecogscale.readers.entry import Entry
from ecogscale.readers.ingestion import find_recordings, find_traits, warn_of_unknown
from ecogscale.readers.origins import Origin
from ecogscale.readers.remote.paths import source_path
from ecogscale.readers.updating import Updater
from ecogscale.schema import Attrs
from ecogscale.store import publish
from ecogscale.store.linked import LinkedSignal
from ecogscale.store.location import Location, format_bytes
from ecogscale.store.recordings import Label, Survey, survey, with_present_events
from ecogscale.store.session import Session
from ecogscale.store.writers import RUN

Patients = dict[str, list[Session]]


@dataclass
class Intake:
    config: Config
    layout: Layout
    traits: Mapping[str, Attrs] = field(default_factory=dict)  # as the sources now give them

    @property
    def cohort(self) -> Location:
        return Location.of(self.config.keys.cohort or self.layout.cohort)

    @cached_property
    def listed(self) -> list[Entry | Unusable]:
        """What the sources hold. This raises if one cannot be listed, so that its absence is taken for nothing."""
        sources, exclude = self.config.keys.ingest, self.config.keys.exclude
        return [
            entry
            for own in sources
            for entry in find_recordings(
                source_path(own.source, anonymous=own.anonymous), own, exclude, self.cohort
            )
        ]

    @cached_property
    def _once_ingested(self) -> set[str]:
        return self.layout.past_patients("ingest")

    def own(self, stored: Survey) -> set[Label]:
        """The recordings that a run ingested. Where one cannot say so itself, the runs' summaries are asked."""
        unsure = [s.label for s in stored.sessions if Origin.of_session(s).predates_fingerprints]
        return {s.label for s in stored.sessions if s.written_by == RUN} | {
            label for label in (*unsure, *stored.damaged) if label[0] in self._once_ingested
        }

    def departed(self, stored: Survey) -> list[Label]:
        """The run's own recordings that are cleanly gone from their sources."""
        if self.config.keys.cohort:
            return []
        present = {(entry.patient, entry.session) for entry in self.listed if isinstance(entry, Entry)}
        faults = [entry for entry in self.listed if isinstance(entry, Unusable)]
        doubted = {
            patient
            for patient, session in stored.labels
            if any(f.covers(patient, session) if f.empty else f.patient == patient for f in faults)
        }
        return sorted(label for label in self.own(stored) - present if label[0] not in doubted)

    def gather(self, journal: Journal, damaged: dict[Label, str]) -> Patients:
        """The recordings to analyse: all but those of patients who failed or are excluded, and those that left.

        Those of the `damaged` that are read again are taken out of it.
        """
        if self.config.keys.cohort:
            publish.open_group(self.cohort, "cohort")
        before = survey(self.cohort)
        self._check_labels(before)
        renewed = self._ingest(journal, before, damaged) if self.config.keys.ingest else set()
        for label in renewed:
            damaged.pop(label, None)
        stored = survey(self.cohort)
        left_out = {*self.config.keys.exclude, *journal.missing}
        journal.kept = [label for label in self.departed(stored) if label[0] not in left_out]
        self._note_departures(journal)
        self._note_vanished(stored, left_out | journal.pending, journal)
        for label, why in {**damaged, **stored.damaged}.items():
            if label in renewed or label[0] in self.config.keys.exclude or label not in stored.labels:
                continue
            problem = f"the stored recording is damaged, and no source can replace it: {why}"
            if label in journal.kept:
                journal.errors["check"] = problem
                journal.log(f"error: check: {problem}")
            else:
                earlier = journal.missing.get(label[0])
                journal.missing[label[0]] = f"{earlier}; {problem}" if earlier else problem
        patients = {
            # A dry run has stored no traits.
            patient: [
                replace(s, traits=self.traits.get(patient, s.traits))
                for s in sessions
                if s.label not in journal.kept
            ]
            for patient, sessions in stored.patients.items()
            if patient not in self.config.keys.exclude and patient not in journal.missing
        }
        patients = {patient: sessions for patient, sessions in patients.items() if sessions}
        return (
            with_present_events(patients) if self.config.keys.cohort else patients
        )  # A run keeps its own listed.

    @cached_property
    def pathless(self) -> Pathless:
        """For what results and reports say of a failure."""
        named = [path for section in self.config.keys.ingest for path in files_named(given(section))]
        with suppress(EcogscaleError, OSError):
            named += [str(entry.signal) for entry in self.listed if isinstance(entry, Entry)]
        linked = (s.signal for s in survey(self.cohort).sessions) if self.config.keys.cohort else ()
        named += [signal.source["file"] for signal in linked if isinstance(signal, LinkedSignal)]
        return Pathless(named, [self.layout.root, *filter(None, [self.config.keys.cohort])])

    def _check_labels(self, stored: Survey) -> None:
        known = {patient for patient, _ in stored.labels} | {entry.patient for entry in self.listed}
        if set(self.config.keys.exclude) - known:  # One who was withdrawn may be gone from the source by now.
            warn_of_unknown("exclude", self.config.keys.exclude, known | self.layout.past_patients())
        tasks = {session.task for session in stored.sessions} | {entry.task for entry in self.listed}
        for name, configured in self.config.analyses.items():
            warn_of_unknown(
                f"{name}.patients", configured.input.patients or (), known | set(self.config.keys.exclude)
            )
            warn_of_unknown(f"{name}.task", configured.input.task or (), tasks, "task")

    def _ingest(self, journal: Journal, before: Survey, damaged: Mapping[Label, str]) -> set[Label]:
        wanted = [entry for entry in self.listed if entry.patient not in self.config.keys.exclude]
        updater = Updater(self.cohort, RUN, damaged=frozenset(damaged))
        sources = [(source_path(own.source, anonymous=own.anonymous), own) for own in self.config.keys.ingest]
        self.traits = find_traits(sources, wanted, before.patients)
        outcomes, opened, sizes = updater.update(wanted, lambda _: self.traits, dry_run=journal.dry_run)
        report(outcomes)
        for outcome in outcomes:
            if outcome.status == "failed":
                journal.missing[outcome.patient] = f"ingest: {'; '.join(outcome.notes)}"
        read = {(o.patient, o.session) for o in outcomes if o.status in ("written", "to read")}
        known = {patient for patient, _ in before.labels}
        mended = {patient for patient, _ in read & {*damaged, *before.damaged}}
        patients = {patient for patient, _ in read}
        journal.record("ingest", sorted(patients - known), "new")
        journal.record("ingest", sorted(mended), "its stored copy was damaged")
        journal.record("ingest", sorted(patients & known - mended), "its files or options changed")
        if compared := sorted({o.patient for o in outcomes if o.status == "to compare"}):
            journal.log(f"would compare the files of {listing(compared, 30)} with their stored copies")
        if journal.dry_run:
            journal.pending |= patients
            journal.unread = {p: [s for s in opened if s.patient == p and s.label in read] for p in patients}
            if size := sum(sizes.values()):
                journal.log(f"ingesting would write about {format_bytes(size)}")
        return read

    def _note_vanished(self, stored: Survey, explained: set[str], journal: Journal) -> None:
        analysed = {patient for _, attrs in self.layout.results() for patient in attrs["inputs"]}
        for patient in sorted(analysed - {patient for patient, _ in stored.labels} - explained):
            journal.log(
                f"gone: patient {patient} is no longer in {self.cohort}, and leaves the results; "
                "unless you removed them, restore their folder from a backup"
            )

    def _note_departures(self, journal: Journal) -> None:
        if journal.dry_run:  # A recording that is about to get another label has not left.
            journal.kept = [label for label in journal.kept if label[0] not in journal.pending]
        known = {tuple(label) for label in read_record(self.layout.last_state).get("departed", ())}
        new = sorted({patient for patient, _ in set(journal.kept) - known})
        journal.record("withdraw", new, "no longer in the source")
        for patient, session in journal.kept:
            journal.log(
                f"kept: patient {patient}, session {session} is no longer in the source, and is in no result; "
                "its ingested copy stays until you prune or exclude it"
            )
