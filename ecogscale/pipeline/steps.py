"""The steps of a run. Each works out what is stale and why, and unless it is a dry run, redoes just that."""

from dataclasses import dataclass, field

from ecogscale.errors import listing, warn
from ecogscale.framework.folders import fill_folder
from ecogscale.framework.keys import code_key, traits_key
from ecogscale.framework.outputs import written_by
from ecogscale.options.declaration import recorded
from ecogscale.options.keys import each_by_content
from ecogscale.outcomes import report
from ecogscale.pipeline.config import Config, Configured
from ecogscale.pipeline.intake import Intake, Patients
from ecogscale.pipeline.journal import Journal
from ecogscale.pipeline.layout import Layout
from ecogscale.pipeline.preprocessing import NO_FILES, Preprocessed
from ecogscale.preprocess import cleaning
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.schema import Attrs
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import writing
from ecogscale.store.location import Location, format_bytes
from ecogscale.store.participants import patients_meeting
from ecogscale.store.recordings import recording_places
from ecogscale.store.summaries import Summaries, digest, identity

_VANISHED = "what was written is not in {}. Find what else writes or deletes there, and run again."


@dataclass
class Steps:
    config: Config
    layout: Layout
    journal: Journal
    intake: Intake
    foreseen: set[tuple[Location, str]] = field(
        default_factory=set
    )  # in a dry run, each store and patient to preprocess

    def preprocessed(self, raw: Patients, options: PreprocessOptions | None) -> Patients:
        if options is None:
            return raw
        with self.journal.meter.measuring("preprocess"):
            return self._preprocessed(raw, options)

    def _preprocessed(self, raw: Patients, options: PreprocessOptions) -> Patients:
        others = {*self.config.keys.exclude, *self.journal.pending}
        if options.bad_channels:
            others |= {patient for patient, _ in recording_places(self.intake.cohort)}
        marks = cleaning.marks_of(options, raw, others)
        store, journal = Preprocessed(self.layout.preprocessed(options), options, marks), self.journal
        root, had = store.root, store.stored
        patients = sorted({*raw, *journal.pending} - journal.missing.keys())
        stale = [
            patient
            for patient in patients
            if patient in journal.pending or not store.is_current(raw[patient])
        ]
        first_time = "new" if had or not self.layout.all_preprocessed() else "its parameters changed"
        unsaid = [patient for patient in stale if (root, patient) not in self.foreseen]
        journal.record("preprocess", [p for p in unsaid if p not in had], first_time, starts=True)
        journal.record(
            "preprocess",
            [p for p in unsaid if p in had],
            "its recordings or their marks changed" if options.bad_channels else "its recordings changed",
            starts=True,
        )
        if journal.dry_run:
            self.foreseen |= {(root, patient) for patient in stale}
            known = raw | journal.unread
            if size := cleaning.cleaned_bytes({p: known[p] for p in unsaid if p in known}, options):
                journal.log(f"preprocessing would write about {format_bytes(size)}")
            return {patient: own for patient, own in had.items() if patient in raw and patient not in stale}
        if stale:
            outcomes = store.update({patient: raw[patient] for patient in stale})
            report(outcomes)
            for outcome in outcomes:
                if outcome.status == "failed":
                    journal.missing[outcome.patient] = f"preprocess: {'; '.join(outcome.notes)}"
        for patient in stale:
            if patient not in journal.missing and not store.is_current(raw[patient]):
                journal.missing[patient] = f"preprocess: {_VANISHED.format(root)}"
        sound = {patient: own for patient, own in raw.items() if patient not in journal.missing}
        if behind := store.behind_in_events(sound):
            store.take_events(behind)
        store.take_traits(sound)
        return {patient: sessions for patient, sessions in store.stored.items() if patient in sound}

    def analyse(self, name: str, configured: Configured, raw: Patients) -> None:
        analysis, selection, journal = configured.analysis, configured.input, self.journal

        unwanted = (
            raw.keys() - patients_meeting(raw, selection.patient_query)
            if selection.patient_query and raw
            else set()
        )

        def is_wanted(patient: str) -> bool:
            return (not selection.patients or patient in selection.patients) and patient not in unwanted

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
        if (
            analysis.preprocessed
            and not preprocessing
            and getattr(self.config.keys.preprocess, "bad_channels", None)
        ):
            warn(
                f"{name} has preprocess = false, so bad_channels does not reach it. For the marks alone, give "
                "it preprocess = { sfreq = 0, harmonics = 0, max_kurtosis = 0, blank_stimulation = false }."
            )
        patients = chosen(self.preprocessed(whole, preprocessing))
        cohort = self.layout.preprocessed(preprocessing) if preprocessing else None
        options = each_by_content(analysis.options, recorded(configured.options))
        code = code_key(analysis, configured.options, of_summaries=False)
        state: Attrs = {
            "inputs": {
                patient: digest(identity(sessions, with_events=analysis.reads_events))
                for patient, sessions in patients.items()
            },
            "configuration": {key: digest(value, NO_FILES) for key, value in options.items()},
            "method_versions": digest(
                [v for v in (analysis.version, analysis.pool_version) if v is not None]
                + code
                + traits_key(code, [session for patient in patients for session in raw[patient]])
            ),
            "missing": {p: self.intake.pathless(why) for p, why in journal.missing.items() if is_wanted(p)},
        }
        foreseen = any(map(is_wanted, journal.pending)) or any((cohort, p) in self.foreseen for p in whole)
        why = "its recordings would change" if foreseen else self._why_stale(name, configured, state)
        if why is None:
            return
        journal.record(name, [""], why, starts=True)
        if journal.dry_run:
            return
        summaries = Summaries(self.layout.summaries)
        sessions = [session for own in patients.values() for session in own]
        dropped = set(whole) - set(patients) - set(journal.missing)
        with writing(self.layout.root / name, analysis.name, overwrite=True) as out:
            out.attrs |= state
            run = written_by(fill_folder(out, analysis, Cohort(sessions), configured.options, summaries))[1]
            left_out, failed = out.attrs["left_out"], out.attrs["failed"]
            reasons = run.left_out if run else left_out
            journal.missing |= {patient: f"{name}: {reasons[patient]}" for patient in failed}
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
            journal.record(f"{name} {'summary' if step == analysis.name else step}", owners, "computed")

    def _why_stale(self, name: str, configured: Configured, state: Attrs) -> str | None:
        stored = dict(self.layout.results()).get(name)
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
        lost = self.layout.lost_summaries(stored["summaries"])
        return f"a summary that it rests on is missing ({listing(lost, 3)})" if lost else None
