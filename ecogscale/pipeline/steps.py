"""The steps of a run. Each works out what is stale and why, and unless it is a dry run, redoes just that."""

from dataclasses import dataclass, field, replace

from ecogscale.anatomy.options import regions_of
from ecogscale.errors import listing
from ecogscale.framework.folders import fill_folder
from ecogscale.options.declaration import given, recorded
from ecogscale.options.keys import by_content, each_by_content
from ecogscale.outcomes import report
from ecogscale.pipeline.config import Config, Configured
from ecogscale.pipeline.intake import Patients
from ecogscale.pipeline.journal import Journal
from ecogscale.pipeline.layout import Layout, read_record, whole_group
from ecogscale.preprocess import cleaning
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.schema import Attrs
from ecogscale.store import publish
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import writing
from ecogscale.store.location import Location
from ecogscale.store.recordings import patient_place, remove_sessions, survey
from ecogscale.store.session import Session
from ecogscale.store.summaries import Summaries, digest, identity
from ecogscale.store.writers import PREPROCESS

_VANISHED = "what was written is not in {}. Find what else writes or deletes there, and run again."
_NO_FILES = ()  # Keys of format 1 list their files here, and would all change without it.


@dataclass
class Steps:
    config: Config
    layout: Layout
    journal: Journal
    foreseen: set[tuple[Location, str]] = field(
        default_factory=set
    )  # in a dry run, each store and patient to preprocess

    def preprocessed(self, raw: Patients, options: PreprocessOptions | None) -> Patients:
        if options is None:
            return raw
        root = self.layout.preprocessed(options)
        fingerprint = (cleaning.METHOD_VERSION, by_content(given(options)), _NO_FILES)
        keys = {
            patient: digest(fingerprint, identity(sessions), *cleaning.method_versions(sessions))
            for patient, sessions in raw.items()
        }
        had = _preprocessed_in(root)
        stale = [
            p
            for p in sorted({*raw, *self.journal.pending} - self.journal.missing.keys())
            if p in self.journal.pending or not _is_current(root, p, had.get(p, []), keys[p])
        ]
        first_time = "new" if had or not self.layout.all_preprocessed() else "its parameters changed"
        unsaid = [patient for patient in stale if (root, patient) not in self.foreseen]
        self.journal.record(
            "preprocess", [patient for patient in unsaid if patient not in had], first_time, starts=True
        )
        self.journal.record(
            "preprocess",
            [patient for patient in unsaid if patient in had],
            "its recordings changed",
            starts=True,
        )
        if self.journal.dry_run:
            self.foreseen |= {(root, patient) for patient in stale}
            return {
                patient: sessions
                for patient, sessions in had.items()
                if patient in raw and patient not in stale
            }
        if stale:
            publish.write_group(root, publish.stamp("cohort"))
            keyed = {
                patient: [replace(session, origin={"state": keys[patient]}) for session in raw[patient]]
                for patient in stale
            }
            outcomes = cleaning.clean_into(root, keyed, options, regions_of(options.regions))
            report(outcomes)
            for outcome in outcomes:
                if outcome.status == "failed":
                    self.journal.missing[outcome.patient] = f"preprocess: {'; '.join(outcome.notes)}"
            for patient in set(stale) - set(self.journal.missing):
                kept = {o.session for o in outcomes if o.patient == patient and o.status == "written"}
                for old in {session.session for session in had.get(patient, ())} - kept:
                    remove_sessions(root, patient, old)
                if not kept:
                    _dropped(root, patient).write_json({"patient": patient, "key": keys[patient]})
            had = _preprocessed_in(root)
        for patient in raw.keys() - self.journal.missing.keys():
            if not _is_current(root, patient, had.get(patient, []), keys[patient]):
                self.journal.missing[patient] = f"preprocess: {_VANISHED.format(root)}"
        return {
            patient: sessions
            for patient, sessions in had.items()
            if patient in raw and patient not in self.journal.missing
        }

    def analyse(self, configured: Configured, raw: Patients) -> None:
        analysis, selection, journal = configured.analysis, configured.input, self.journal

        def is_wanted(patient: str) -> bool:
            return not selection.patients or patient in selection.patients

        def chosen(patients: Patients) -> Patients:
            kept = {
                p: [s for s in own if not selection.task or s.task in selection.task]
                for p, own in patients.items()
                if is_wanted(p)
            }
            return {patient: sessions for patient, sessions in kept.items() if sessions}

        # Screening spans a patient's sessions of every task, so whole patients are preprocessed.
        whole = {patient: raw[patient] for patient in chosen(raw)}
        preprocessing = self.config.keys.preprocessing(selection.preprocess)
        patients = chosen(self.preprocessed(whole, preprocessing))
        cohort = self.layout.preprocessed(preprocessing) if preprocessing else None
        options = each_by_content(analysis.options, recorded(configured.options))
        state: Attrs = {
            "inputs": {patient: digest(identity(sessions)) for patient, sessions in patients.items()},
            "configuration": {key: digest(value, _NO_FILES) for key, value in options.items()},
            "method_versions": digest(
                [v for v in (analysis.version, analysis.pool_version) if v is not None]
            ),
            "missing": {patient: why for patient, why in journal.missing.items() if is_wanted(patient)},
        }
        foreseen = any(map(is_wanted, journal.pending)) or any((cohort, p) in self.foreseen for p in whole)
        why = "its recordings would change" if foreseen else self._why_stale(configured, state)
        if why is None:
            return
        journal.record(analysis.name, [""], why, starts=True)
        if journal.dry_run:
            return
        summaries = Summaries(self.layout.summaries)
        sessions = [session for own in patients.values() for session in own]
        dropped = set(whole) - set(patients) - set(journal.missing)
        with writing(self.layout.root / analysis.name, analysis.name, overwrite=True) as out:
            out.attrs |= state
            fill_folder(out, analysis, Cohort(sessions), configured.options, summaries)
            left_out, failed = out.attrs["left_out"], out.attrs["failed"]
            journal.missing |= {patient: f"{analysis.name}: {left_out[patient]}" for patient in failed}
            out.attrs |= state | {
                "left_out": left_out | dict.fromkeys(dropped, cleaning.TOO_FEW_CHANNELS) | state["missing"],
                "failed": [*failed, *state["missing"]],
                "summaries": summaries.used_paths,
                "tasks": selection.task,
                "cohort": cohort and self.layout.relative(cohort),
            }
        for step in dict.fromkeys(step for step, _ in summaries.computed):
            # What is shared, such as a head, is kept under a key of its own and not a patient's label.
            owners = [
                patient if patient in patients else "" for own, patient in summaries.computed if own == step
            ]
            journal.record(
                f"{analysis.name} {'summary' if step == analysis.name else step}", owners, "computed"
            )

    def _why_stale(self, configured: Configured, state: Attrs) -> str | None:
        stored = dict(self.layout.results()).get(configured.analysis.name)
        if stored is None:
            return "there is no result yet"
        reasons = []
        for part, what in (("configuration", "parameters"), ("inputs", "patients"), ("missing", "failures")):
            # An option that the stored result does not know, and that the file leaves alone, is no change.
            keys = {*stored[part], *(configured.keys if part == "configuration" else state[part])}
            if changed := sorted(key for key in keys if stored[part].get(key) != state[part].get(key)):
                reasons.append(f"{what} changed ({listing(changed, 6)})")
        if stored["method_versions"] != state["method_versions"]:
            reasons.append("the method changed")
        if failed := [patient for patient in stored["failed"] if patient not in stored["missing"]]:
            reasons.append(f"patients failed last time ({listing(failed, 6)})")
        if reasons:
            return "; ".join(reasons)
        lost = [path for path in stored["summaries"] if not whole_group(self.layout.summaries / path)]
        return f"a summary that it rests on is missing ({listing(lost, 3)})" if lost else None


def _preprocessed_in(root: Location) -> Patients:
    found = {p: [s for s in own if s.written_by == PREPROCESS] for p, own in survey(root).patients.items()}
    return {patient: sessions for patient, sessions in found.items() if sessions}


def _dropped(root: Location, patient: str) -> Location:
    """Remembers a patient of whom preprocessing left nothing, who would otherwise look new for ever."""
    return patient_place(root, patient) / ".dropped.json"


def _is_current(root: Location, patient: str, sessions: list[Session], key: str) -> bool:
    if not sessions:
        return read_record(_dropped(root, patient)).get("key") == key
    return all(session.origin == {"state": key, "sessions": str(len(sessions))} for session in sessions)
