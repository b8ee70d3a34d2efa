"""The steps of a run. Each works out what is stale and why, and unless it is a dry run, redoes just that."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from ecogscale.anatomy.regions import choose_regions
from ecogscale.errors import listing
from ecogscale.pipeline.config import Analysis, Config
from ecogscale.pipeline.layout import Layout, file_states
from ecogscale.preprocess import cleaning
from ecogscale.readers.ingestion import ingest
from ecogscale.store import publish
from ecogscale.store.cohort import Cohort, by_patient, sessions_of
from ecogscale.store.folders import writing
from ecogscale.store.location import Location
from ecogscale.store.outcomes import report
from ecogscale.store.recordings import path_name, patient_place, remove_sessions
from ecogscale.store.session import Session
from ecogscale.store.summaries import Summaries, digest, identity
from ecogscale.store.text import read_matrix

Patients = dict[str, list[Session]]


@dataclass
class Steps:
    config: Config
    layout: Layout
    dry_run: bool
    log: Callable[[str], None]
    done: list[dict[str, str]] = field(default_factory=list)  # step, patient and why
    missing: dict[str, str] = field(default_factory=dict)  # the patients who failed, and how
    pending: set[str] = field(default_factory=set)  # in a dry run, the patients whose recordings would change
    foreseen: set[tuple[str, str]] = field(default_factory=set)  # and each store and patient to preprocess

    def record(self, step: str, patients: list[str], why: str) -> None:
        self.done += [{"step": step, "patient": patient, "why": why} for patient in patients]
        if patients:
            who = f" for {listing(patients, 30)}" if any(patients) else ""
            self.log(f"{'would run ' * self.dry_run}{step}{who}: {why}")

    def raw(self) -> Patients:
        """The recordings as ingested, less those of patients who are withdrawn or could not be read."""
        config, place = self.config, Location.of(self.config.cohort or self.layout.cohort)
        before = (
            {(s.patient, s.session) for s in sessions_of(Cohort.open(str(place)))}
            if config.cohort or publish.find(place)
            else set()
        )
        present = before if config.cohort else self._ingest(before)
        present = {(patient, session) for patient, session in present if patient not in config.exclude}
        self._withdraw(before - present if config.ingest else set(), {patient for patient, _ in present})
        stored = by_patient(Cohort.open(str(place))) if publish.find(place) else {}
        kept = {
            p: [s for s in sessions if (p, s.session) in present]
            for p, sessions in stored.items()
            if p not in self.missing
        }
        return {patient: sessions for patient, sessions in kept.items() if sessions}

    def _ingest(self, before: set[tuple[str, str]]) -> set[tuple[str, str]]:
        present: set[tuple[str, str]] = set()
        for section in self.config.ingest:
            options: dict[str, Any] = section.options("source", "affine") | (
                {"affine": read_matrix(Path(section.affine))} if section.affine else {}
            )
            table = ingest(
                section.source,
                str(self.layout.cohort),
                exclude=self.config.exclude,
                dry_run=self.dry_run,
                **options,
            )
            table = table[table["status"] != "renamed"]
            present |= set(zip(table["patient"], table["session"], strict=True))
            self.missing |= {
                row.patient: f"ingest: {row.notes}" for row in table[table["status"] == "failed"].itertuples()
            }
            read = sorted(set(table["patient"][table["status"].isin(["written", "to read"])]))
            known = {patient for patient, _ in before}
            self.record("ingest", [patient for patient in read if patient not in known], "new")
            self.record(
                "ingest", [patient for patient in read if patient in known], "its files or options changed"
            )
            self.pending |= set(read) if self.dry_run else set()
        return present

    def _withdraw(self, recordings: set[tuple[str, str]], staying: set[str]) -> None:
        """Delete recordings that left the source, and all that holds anything of a patient who did."""
        layout, names = self.layout, {path_name("sub", patient) for patient in staying}
        stale = [name for name, attrs in layout.results() if set(attrs["inputs"]) - staying]
        folders = [
            place / name
            for place in layout.all_preprocessed()
            for name in place.children()
            if name.startswith("sub-") and name not in names
        ]
        folders += [
            place for place in Summaries(layout.summaries).patient_folders() if place.name not in names
        ]
        self.record(
            "withdraw", sorted({patient for patient, _ in recordings}), "no longer in the source, or excluded"
        )
        if self.dry_run:
            self.pending |= {patient for patient, _ in recordings} & staying
            return
        if stale or folders or recordings:
            layout.report.remove()
        for name in stale:
            publish.withdraw(layout.root / name)
        for folder in folders:
            for name in publish.published_names(folder):
                publish.withdraw(folder / name)
            folder.remove()
        for patient, session in recordings:
            remove_sessions(layout.cohort, patient, session)

    def preprocessed(self, raw: Patients, options: dict[str, Any] | None) -> Patients:
        if options is None:
            return raw
        root = self.layout.preprocessed(options)
        fingerprint = (cleaning.METHOD_VERSION, options, file_states(options))
        keys = {patient: digest(fingerprint, identity(sessions)) for patient, sessions in raw.items()}
        had = by_patient(Cohort(root))
        stale = [
            p
            for p in sorted({*raw, *self.pending})
            if p in self.pending or not _is_current(root, p, had.get(p, []), keys[p])
        ]
        first_time = "new" if had or not self.layout.all_preprocessed() else "its parameters changed"
        unsaid = [patient for patient in stale if (root.url, patient) not in self.foreseen]
        self.record("preprocess", [patient for patient in unsaid if patient not in had], first_time)
        self.record("preprocess", [patient for patient in unsaid if patient in had], "its recordings changed")
        if self.dry_run:
            self.foreseen |= {(root.url, patient) for patient in stale}
            return {
                patient: sessions
                for patient, sessions in had.items()
                if patient in raw and patient not in stale
            }
        if stale:
            publish.write_group(root, publish.stamp("cohort"))
            keyed = [
                [replace(session, origin={"state": keys[patient]}) for session in raw[patient]]
                for patient in stale
            ]
            outcomes = cleaning.clean_into(root, keyed, _settings(options))
            report(outcomes)
            for outcome in outcomes:
                if outcome.status == "failed":
                    self.missing[outcome.patient] = f"preprocess: {'; '.join(outcome.notes)}"
            for patient in set(stale) - set(self.missing):
                kept = {o.session for o in outcomes if o.patient == patient and o.status == "written"}
                for old in {session.session for session in had.get(patient, ())} - kept:
                    remove_sessions(root, patient, old)
                if not kept:
                    _dropped(root, patient).write_json({"patient": patient, "key": keys[patient]})
            had = by_patient(Cohort(root))
        return {
            patient: sessions
            for patient, sessions in had.items()
            if patient in raw and patient not in self.missing
        }

    def analyse(self, name: str, section: Analysis, raw: Patients) -> None:
        def chosen(patients: Patients) -> Patients:
            kept = {
                p: [s for s in own if not section.task or s.task in section.task]
                for p, own in patients.items()
                if wanted(p)
            }
            return {patient: sessions for patient, sessions in kept.items() if sessions}

        def wanted(patient: str) -> bool:
            return not section.patients or patient in section.patients

        # Screening spans a patient's sessions of every task, so whole patients are preprocessed.
        whole = {patient: raw[patient] for patient in chosen(raw)}
        patients = chosen(self.preprocessed(whole, self.config.preprocessing(section.preprocess)))
        study = import_module(f"ecogscale.{name}.study")
        options = section.options("patients", "task", "preprocess")
        state: dict[str, Any] = {
            "inputs": {patient: digest(identity(sessions)) for patient, sessions in patients.items()},
            "configuration": {key: digest(value, file_states(value)) for key, value in options.items()},
            "method_versions": digest(study.VERSIONS),
            "missing": {patient: why for patient, why in self.missing.items() if wanted(patient)},
        }
        upstream = self.dry_run and (any(map(wanted, self.pending)) or self._foresees(section, whole))
        why = (
            "its recordings would change"
            if upstream
            else _why_stale(dict(self.layout.results()).get(name), state)
        )
        if why is None:
            return
        self.record(name, [""], why)
        if self.dry_run:
            return
        summaries = Summaries(self.layout.summaries)
        with writing(self.layout.root / name, name, overwrite=True) as out:
            out.attrs |= state
            study.write_study(
                Cohort([s for own in patients.values() for s in own]),
                out,
                summaries=summaries,
                **_arguments(options),
            )
            dropped = dict.fromkeys(
                set(whole) - set(patients) - set(self.missing), "fewer than two good channels are left"
            )
            self.missing |= {p: f"{name}: {out.attrs['left_out'][p]}" for p in out.attrs["failed"]}
            out.attrs["left_out"] = out.attrs["left_out"] | dropped | state["missing"]
            out.attrs["failed"] = [*out.attrs["failed"], *state["missing"]]
            out.attrs["summaries"], out.attrs["tasks"] = summaries.used_paths, section.task
            out.attrs["cohort"] = self._input_cohort(section)
        for step in dict.fromkeys(step for step, _ in summaries.computed):
            self.record(
                f"{name} {'summary' if step == name else step}",
                ["" if step == "head" else patient for own, patient in summaries.computed if own == step],
                "not yet computed",
            )

    def _foresees(self, section: Analysis, patients: Patients) -> bool:
        options = self.config.preprocessing(section.preprocess)
        return options is not None and any(
            (self.layout.preprocessed(options).url, p) in self.foreseen for p in patients
        )

    def _input_cohort(self, section: Analysis) -> str | None:
        options = self.config.preprocessing(section.preprocess)
        return None if options is None else self.layout.relative(self.layout.preprocessed(options))


def _dropped(root: Location, patient: str) -> Location:
    """Remembers a patient of whom preprocessing left nothing, who would otherwise look new for ever."""
    return patient_place(root, patient) / ".dropped.json"


def _is_current(root: Location, patient: str, sessions: list[Session], key: str) -> bool:
    if not sessions:
        return (_dropped(root, patient).read_json() or {}).get("key") == key
    return all(session.origin == {"state": key, "sessions": str(len(sessions))} for session in sessions)


def _why_stale(stored: dict[str, Any] | None, state: dict[str, Any]) -> str | None:
    if stored is None:
        return "there is no result yet"
    reasons = []
    for part, what in (("configuration", "parameters"), ("inputs", "patients"), ("missing", "failures")):
        changed = [
            key for key in {**stored[part], **state[part]} if stored[part].get(key) != state[part].get(key)
        ]
        reasons += [f"{what} changed ({listing(changed, 6)})"] * bool(changed)
    reasons += ["the method changed"] * (stored["method_versions"] != state["method_versions"])
    failed = [patient for patient in stored["failed"] if patient not in stored["missing"]]
    return "; ".join(reasons + [f"patients failed last time ({listing(failed, 6)})"] * bool(failed)) or None


def _arguments(options: dict[str, Any]) -> dict[str, Any]:
    return options | (
        {"regions": choose_regions(**options["regions"]) or "region"} if "regions" in options else {}
    )


def _settings(options: dict[str, Any]) -> cleaning.Settings:
    """TOML has no None: zero and "unchanged" stand for it."""
    off = {
        name: None for name in ("sfreq", "max_kurtosis", "reference") if options.get(name) in (0, "unchanged")
    }
    chosen: dict[str, Any] = options | off | {"regions": choose_regions(**options.get("regions", {}))}
    return cleaning.Settings(**chosen)
