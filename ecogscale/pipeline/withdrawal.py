"""Taking patients out of a run's folder: what was derived from one who left, and every trace of one who is excluded.

Each step looks at what is there, and not at what was done before, so a run that is cut short is finished by the next.
"""

import re
from collections.abc import Collection, Iterator

from ecogscale.errors import warn
from ecogscale.pipeline.config import files_named
from ecogscale.pipeline.intake import Intake
from ecogscale.pipeline.journal import Journal
from ecogscale.pipeline.layout import Layout, read_record, whole_group
from ecogscale.schema import Attrs
from ecogscale.store import contents, publish
from ecogscale.store.linked import LinkedSignal
from ecogscale.store.location import Location
from ecogscale.store.recordings import label_in, patient_place, remove_recordings, remove_sessions, survey
from ecogscale.store.sharing import PROBE_SUFFIX
from ecogscale.store.writers import PREPROCESS, writer_of

_ENTRY_START = re.compile(r"(?m)^(?=\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ )")
_FREE_TEXT = re.compile(r"\S+ (warning|error|missing|damaged|changed): ")
_REMOVED = "(removed, as it concerned an excluded patient)"


def withdraw_excluded(intake: Intake, journal: Journal) -> None:
    layout, excluded = intake.layout, set(intake.config.keys.exclude)
    stored = survey(layout.cohort)
    labels = {label for label in stored.labels if label[0] in excluded}
    deletable = set() if intake.config.keys.cohort else labels & intake.own(stored)
    derived = {label_in(folder.name) for folder in layout.patient_folders()} & excluded
    journal.record("withdraw", sorted(derived | {patient for patient, _ in deletable}), "excluded")
    for patient in sorted({patient for patient, _ in labels - deletable}):
        warn(
            f"Patient {patient} is excluded from every result, but {layout.cohort} still holds a recording that "
            f"this study's runs did not ingest, and will not delete. To delete it: ecogscale remove "
            f"{layout.cohort} --patient {patient}"
        )
    if journal.dry_run or not excluded:
        return
    # The logs come first: the recordings still tell which channels' names to look for.
    _scrub_logs(intake, excluded)
    last = read_record(layout.last_state)
    if not excluded <= set(last.get("exclude", ())):
        layout.report.remove()
    for name, attrs in layout.results():
        if excluded & {*attrs["inputs"], *attrs["left_out"]}:
            remove_result(layout, name)
    remove_derived(layout, excluded)
    for draft in leftovers(layout, excluded):
        draft.remove()
    for patient, session in deletable:
        remove_sessions(layout.cohort, patient, session)
    for patient in excluded - {patient for patient, _ in labels - deletable}:
        if not publish.published_names(patient_place(layout.cohort, patient)):
            patient_place(layout.cohort, patient).remove()


def withdraw_departed(layout: Layout, staying: Collection[str]) -> None:
    """Delete what was derived from everyone else. Their ingested copies are not touched."""
    for name, attrs in layout.results():
        if set(attrs["inputs"]) - set(staying):
            remove_result(layout, name)
    remove_derived(layout, {label_in(folder.name) for folder in layout.patient_folders()} - set(staying))


def remove_unused_shared(layout: Layout) -> None:
    """A shared summary may hold somebody's anatomy and does not say whose, so only those in use may stay."""
    used = {layout.summaries / path for _, attrs in layout.results() for path in attrs["summaries"]}
    for name in publish.published_names(layout.shared_summaries):
        if layout.shared_summaries / name not in used:
            publish.withdraw(layout.shared_summaries / name)


def remove_result(layout: Layout, name: str) -> None:
    """Delete an analysis's folder, but for what a user has put in it."""
    layout.report.remove()
    place = layout.root / name
    if theirs := contents.strays(place):
        for member in place.children():
            if member not in (*theirs, publish.MARKER):
                (place / member).remove()
        (place / publish.MARKER).remove()
    else:
        publish.withdraw(place)


def remove_derived(layout: Layout, patients: Collection[str]) -> None:
    for folder in layout.patient_folders():
        if label_in(folder.name) not in patients:
            continue
        layout.report.remove()
        derived = [name for name in publish.published_names(folder) if is_derived(folder / name)]
        if folder.parent != layout.summaries:
            remove_recordings(folder, derived, is_whole=derived == publish.published_names(folder))
            continue
        for name in derived:
            publish.withdraw(folder / name)
        if not publish.published_names(folder):
            folder.remove()


def is_derived(place: Location) -> bool:
    """Whether a run may delete this from among its preprocessed recordings and summaries."""
    found = whole_group(place)
    if found is None:
        return bool(place.children()) or not place.exists()
    return publish.kind_of(found) != "recording" or writer_of(found["attributes"]) == PREPROCESS


def leftovers(layout: Layout, patients: Collection[str] | None = None) -> Iterator[Location]:
    """Drafts, and versions that were moved aside and have been replaced. In the cohort, only those of `patients`."""
    own = [layout.cohort / name for name in layout.cohort.children() if name.startswith("sub-")]
    places = [layout.root, layout.runs, layout.shelf, layout.summaries, layout.shared_summaries]
    places += [*layout.all_preprocessed(), *layout.patient_folders(), layout.cohort]
    places += [folder for folder in own if patients is None or label_in(folder.name) in patients]
    for place in places:
        for name in place.children():
            aside = re.fullmatch(r"\.(.+)\.previous", name)
            is_replaced = aside and (place / aside[1] / publish.MARKER).exists()
            is_probe = patients is None and name.endswith(
                PROBE_SUFFIX
            )  # A run that withdraws still needs its own.
            if re.fullmatch(r"\.(.+\.)?[0-9a-f]+\.partial", name) or is_replaced or is_probe:
                yield place / name


def _scrub_logs(intake: Intake, excluded: set[str]) -> None:
    """Warnings and errors quote channels, files and events. The steps taken for a patient's label stay on record."""
    layout, mention = intake.layout, _mention_of(intake, excluded)

    def scrubbed(messages: dict[str, str]) -> dict[str, str]:
        return {
            key: _REMOVED if key in excluded or mention.search(f"{key}: {text}") else text
            for key, text in messages.items()
        }

    for place in layout.past_runs(".log"):
        entries = _ENTRY_START.split((place.read() or b"").decode(errors="replace"))
        kept = [entry for entry in entries if not (_FREE_TEXT.match(entry) and mention.search(entry))]
        if len(kept) < len(entries):
            place.write("".join(kept).encode())
    for place in (*layout.past_runs(".json"), layout.last_state):
        record = read_record(place)
        texts: Attrs = {
            part: scrubbed(record[part]) for part in ("missing", "errors", "problems") if part in record
        }
        if "configuration" in record:
            texts["configuration"] = without_files_of(excluded, record["configuration"])
        texts |= _without_findings(record, mention)
        if not record and mention.search((place.read() or b"").decode(errors="replace")):
            place.remove()
        elif record | texts != record:
            place.write_json(record | texts)


def _sections_of(patients: Collection[str], configuration: Attrs) -> list[Attrs]:
    """Each [ingest] that is for some of these patients alone."""

    def labels(section: Attrs) -> set[str]:
        named = filter(None, [section.get("patient"), *(section.get("patients") or ())])
        return {label.removeprefix("sub-") for label in named}

    sections = configuration.get("ingest", ())
    return [section for section in sections if labels(section) and labels(section) <= set(patients)]


def without_files_of(patients: Collection[str], configuration: Attrs) -> Attrs:
    if not (theirs := _sections_of(patients, configuration)):
        return configuration
    sections = [
        {key: own[key] for key in ("patient", "patients") if key in own} if own in theirs else own
        for own in configuration["ingest"]
    ]
    return configuration | {"ingest": sections}


def _without_findings(record: Attrs, mention: re.Pattern[str]) -> Attrs:
    """The parts of a run's record that quote findings, without those that name a patient or a channel of theirs."""

    def kept(lines: list[str]) -> list[str]:
        return [line for line in lines if not mention.search(line)]

    parts: Attrs = {}
    if isinstance(accounts := record.get("analyses"), dict):
        parts["analyses"] = {
            name: own | {"findings": kept(own["findings"])} for name, own in accounts.items()
        }
    if changes := record.get("changes"):
        parts["changes"] = (
            kept(changes) if isinstance(changes, list) else changes | {"lines": kept(changes["lines"])}
        )
    return parts


def _mention_of(intake: Intake, patients: set[str]) -> re.Pattern[str]:
    """Matches a message about one of the patients, or with the name of a channel that only they have."""
    labels = "|".join(map(re.escape, patients))
    folders_of = "|".join(re.escape(patient_place(intake.cohort, patient).name) for patient in patients)
    patterns = [
        rf"\b[Pp]atients? (?:[^\s,:]+, )*(?:{labels})(?![^\s,:;.)])",
        rf"(?:{folders_of}|sub-(?:{labels}))(?![^\W_])",
    ]
    stored = survey(intake.cohort).sessions
    configurations = [
        read_record(place).get("configuration", {}) for place in intake.layout.past_runs(".json")
    ]
    sections = [
        own for given in (*configurations, intake.config.as_given) for own in _sections_of(patients, given)
    ]
    files = {path for section in sections for path in files_named(section)}
    files |= {
        s.signal.source["file"]
        for s in stored
        if s.patient in patients and isinstance(s.signal, LinkedSignal)
    }
    patterns += [re.escape(part) for path in files for part in (path, Location(path).name) if len(part) > 3]
    theirs = {name for s in stored if s.patient in patients for name in s.channels["name"]}
    others = {name for s in stored if s.patient not in patients for name in s.channels["name"]}
    if names := theirs - others - {""}:
        patterns.append(rf"(?<!\w)(?:{'|'.join(map(re.escape, names))})(?!\w)")
    return re.compile("|".join(patterns))
