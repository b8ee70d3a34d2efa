"""What a cohort or a run's folder lacks altogether, by its own traces of what it should hold."""

from collections.abc import Iterator
from pathlib import PureWindowsPath

from ecogscale.errors import DamagedError
from ecogscale.store import publish, register
from ecogscale.store.contents import file_checksum, is_result_named
from ecogscale.store.damage import ALTERED, EMPTY, LOST, Damage
from ecogscale.store.documents import Document
from ecogscale.store.inventory import cohorts_of_run
from ecogscale.store.location import Location
from ecogscale.store.publish import is_published
from ecogscale.store.recordings import patient_place


def missing_from_cohort(root: Location) -> Iterator[Damage]:
    """A patient's folder is marked with their first recording, and is removed with their last."""
    for name in publish.published_names(root):
        if name.startswith("sub-") and list((root / name).children()) == [publish.MARKER]:
            yield Damage(root / name, "its recordings are lost")
    yield from register.damage_of(root)


def missing_from_run(root: Location) -> Iterator[Damage]:
    file = root / "runs" / "report.json"
    record = _read_record(file)
    if record is not None:
        yield from _against_record(root, record)
    elif file.exists():
        yield Damage(file, "it is not the JSON object that a run writes" if file.size() else EMPTY)
    elif (root / "report.html").exists():
        yield Damage(file, LOST)
    raw = _raw_cohort(root, record or {})
    for cohort in filter(is_published, cohorts_of_run(root)):
        yield from register.damage_of(cohort)
    if record is not None and not is_published(raw):
        yield Damage(raw, f"{LOST}, and the run read its recordings from there")
    for name in publish.published_names(root):
        try:
            found = publish.find(root / name)
        except DamagedError:  # It is named where the folder itself is checked.
            continue
        if found is not None and is_result_named(name, found[1]):
            yield from _against_result(root, raw, name, found[1]["attributes"])


def _read_record(file: Location) -> Document | None:
    try:
        record = file.read_json()
    except DamagedError:
        return None
    return record if isinstance(record, dict) and isinstance(record.get("analyses"), list) else None


def _raw_cohort(root: Location, record: Document) -> Location:
    path = record.get("cohort") or "cohort.zarr"
    if "://" in path or path.startswith("/") or PureWindowsPath(path).is_absolute():
        return Location.of(path)
    return Location.of(f"{root}/{path}")


def _against_record(root: Location, record: Document) -> Iterator[Damage]:
    for name in filter(None, [*record["analyses"], record.get("preprocessed")]):
        if not is_published(root / name):
            yield Damage(root / name, f"{LOST}, though runs/report.json lists it")
    if "key" in record or "report_checksum" in record:  # Either is recorded once the report is written.
        report = root / "report.html"
        data = report.read()
        if not data:
            yield Damage(report, LOST if data is None else EMPTY)
        elif record.get("report_checksum") not in (None, file_checksum(data)):
            yield Damage(report, ALTERED)


def _against_result(root: Location, raw: Location, name: str, attributes: Document) -> Iterator[Damage]:
    cause = f"{LOST}, and the result of {name} rests on it"
    cohorts = [raw]
    needed = [root / "summaries" / path for path in attributes.get("summaries") or ()]
    if attributes.get("cohort"):
        cohorts.append(root / attributes["cohort"])
        needed.append(cohorts[-1])
    yield from (Damage(place, cause) for place in needed if not is_published(place))
    for cohort in filter(is_published, cohorts):
        for patient in attributes.get("inputs", ()):
            folder = patient_place(publish.present_place(cohort), patient)
            if not any(is_published(folder / session) for session in publish.published_names(folder)):
                yield Damage(folder, cause)
