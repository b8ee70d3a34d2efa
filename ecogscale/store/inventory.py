"""The parts of any store, found by walking it, even where its metadata are damaged."""

from collections.abc import Iterator
from typing import NamedTuple

from ecogscale.errors import DamagedError, StoreError
from ecogscale.store import publish
from ecogscale.store.contents import KIND_SUFFIX, is_analysis_folder, is_result_named, released_folders
from ecogscale.store.documents import MARKER, read_document
from ecogscale.store.location import Location
from ecogscale.store.summaries import holds_only_summaries

COHORT, SUMMARIES, RUN = "cohort", "folder of summaries", "run folder"
_UNIT = "unit"  # a store that is checked as one, and whose kind cannot be read
_SIGNS_OF_A_RUN = {"cohort.zarr", "preprocessed", "summaries", "report.html"}


class Part(NamedTuple):
    place: Location
    is_unit: bool  # or else a group that only holds others, and of which only the metadata count


def kind_of_store(root: Location) -> str:
    """The kind that a store's metadata give, or where they are damaged, that its members suggest."""
    try:
        found = publish.find(root)
    except DamagedError:
        return _apparent_kind(root) or _UNIT
    kind = _apparent_kind(root) if found is None else publish.kind_of(found[1])
    if kind is None:
        cause = "is not an ecogscale store" if root.exists() else "does not exist"
        raise StoreError(
            f"{root} {cause}. Give the path of a cohort, model, result, head, an analysis's folder, a folder of "
            "summaries or a run's output."
        )
    return kind


def _apparent_kind(root: Location) -> str | None:
    names = publish.published_names(root)
    if "runs" in names and {*_SIGNS_OF_A_RUN, *released_folders()}.intersection(names):
        return RUN
    if any(
        (place / "events").exists() or (place / "signal").exists()
        for own in _patients(root)
        for place in _members(own)
    ):
        return COHORT
    if names and holds_only_summaries(root):
        return SUMMARIES
    if is_analysis_folder(root):
        return "analysis" + KIND_SUFFIX
    if any((root / name / MARKER).exists() and (root / name / "c").exists() for name in names):
        return _UNIT
    return None


def _members(folder: Location) -> list[Location]:
    return [folder / name for name in publish.published_names(folder)]


def _patients(root: Location) -> list[Location]:
    return [place for place in _members(root) if place.name.startswith("sub-")]


def parts_of(root: Location, kind: str) -> Iterator[Part]:
    """Every part of a store. A group comes after those that it holds."""
    if kind not in (COHORT, SUMMARIES, RUN):
        yield Part(root, is_unit=True)
        return
    root = publish.present_place(root)
    if kind == COHORT:
        yield from _parts_of_cohort(root)
    elif kind == SUMMARIES:
        summaries = (place for shelf in _members(root) for place in _members(shelf))
        yield from (Part(place, is_unit=True) for place in summaries if publish.is_published(place))
    else:
        yield from _parts_of_run(root)
    yield Part(root, is_unit=False)


def _parts_of_cohort(root: Location) -> Iterator[Part]:
    for patient in _patients(root):
        recordings = [
            place
            for place in _members(patient)
            if place.name.startswith("ses-") and publish.is_published(place)
        ]
        yield from (Part(place, is_unit=True) for place in recordings)
        if recordings or (patient / MARKER).exists():
            yield Part(patient, is_unit=False)


def cohorts_of_run(root: Location) -> list[Location]:
    return [root / "cohort.zarr", *_members(root / "preprocessed")]


def _parts_of_run(root: Location) -> Iterator[Part]:
    stores = dict.fromkeys(cohorts_of_run(root), COHORT)
    stores[root / "summaries"] = SUMMARIES
    for place in _members(root):
        if place not in stores and (place.name in released_folders() or _is_analysis(place)):
            stores[place] = _UNIT
    for place, kind in stores.items():
        if publish.is_published(place):
            yield from parts_of(place, kind)


def _is_analysis(place: Location) -> bool:
    try:
        document = read_document(publish.present_place(place))
    except DamagedError:
        return True
    return document is not None and is_result_named(place.name, document)
