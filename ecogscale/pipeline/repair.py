"""Finding damage in a run's folder, and clearing away what can be derived again.

Reading a whole study every night would take too long. So a run reads each group whose files were touched since it
was last seen, and as many of the others as fit a budget, those unread for longest first.
"""

import os
import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

from ecogscale.pipeline.intake import Intake
from ecogscale.pipeline.journal import Journal
from ecogscale.pipeline.layout import read_record, whole_group
from ecogscale.pipeline.withdrawal import is_derived, remove_result
from ecogscale.store import contents, publish
from ecogscale.store.location import Location
from ecogscale.store.recordings import Label, recording_places
from ecogscale.store.summaries import SHARED, digest
from ecogscale.store.verification import Damage, check_group

ROUTINE_BYTES = 1 << 30
_THREADS = 8


class _Files(NamedTuple):
    signature: str  # changes when any of them is touched
    size: int


@dataclass
class Repair:
    intake: Intake
    journal: Journal
    damaged: dict[Label, str] = field(
        default_factory=dict
    )  # ingested recordings, which are never cleared away
    _seen: dict[str, tuple[str, float]] = field(
        default_factory=dict
    )  # a signature, and when it was last read

    def __post_init__(self) -> None:
        for key, entry in read_record(self._record).items():
            if isinstance(entry, list) and [type(part) for part in entry] == [str, float]:
                self._seen[key] = entry[0], entry[1]

    @property
    def _record(self) -> Location:
        return self.intake.layout.runs / "checked.json"

    def _key(self, place: Location) -> str:
        return digest(self.intake.layout.relative(place))

    def _recordings(self) -> dict[Location, Label]:
        places = recording_places(self.intake.cohort)
        return {
            place: label for label, place in places.items() if label[0] not in self.intake.config.keys.exclude
        }

    def _groups(self) -> list[Location]:
        layout = self.intake.layout
        derived = [place for root in layout.all_preprocessed() for place in recording_places(root).values()]
        names = {
            *self.intake.config.asked,
            *dict(layout.results()),
            *read_record(layout.last_state).get("analyses", ()),
        }
        results = [layout.root / name for name in publish.published_names(layout.root) if name in names]
        return [
            *self._recordings(),
            *filter(is_derived, [*derived, *layout.all_summaries()]),
            *filter(_is_result, results),
        ]

    def check(self, *, everything: bool) -> None:
        self._mend_markers()
        groups = self._groups()
        with ThreadPoolExecutor(_THREADS) as threads:
            files = dict(zip(groups, threads.map(_files, groups), strict=True))
        due, budget = [], ROUTINE_BYTES
        for place in sorted(groups, key=lambda place: self._seen.get(self._key(place), ("", 0.0))[1]):
            if everything or self._seen.get(self._key(place), ("",))[0] != files[place].signature:
                due.append(place)
            elif budget > 0:
                due.append(place)
                budget -= files[place].size
        self._read(due)

    def check_suspects(self) -> bool:
        """Read each group that a failure names. Returns whether that found damage that was not known."""
        messages = "\n".join([*self.journal.missing.values(), *self.journal.errors.values()])
        if not messages:
            return False
        recordings = self._recordings()
        return self._read(
            [
                place
                for place in self._groups()
                if place.url in messages and recordings.get(place) not in self.damaged
            ]
        )

    def _read(self, groups: Collection[Location]) -> bool:
        with ThreadPoolExecutor(_THREADS) as threads:
            found = list(threads.map(lambda place: check_group(place, thorough=True), groups))
        recordings = self._recordings()
        for place, damage in zip(groups, found, strict=True):
            self._seen[self._key(place)] = "", time.time()
            if damage and place in recordings:
                self.damaged[recordings[place]] = _described(damage)
                self.journal.log(f"damaged: {_described(damage)}")
            elif damage:
                self.journal.log(f"damaged: {_described(damage)}")
                self._clear(place)
        return any(found)

    def _clear(self, place: Location) -> None:
        layout = self.intake.layout
        self.journal.record(
            "repair", [""], f"{layout.relative(place)} is damaged, and is made again if needed"
        )
        if self.journal.dry_run:
            return
        if place.parent == layout.root:
            remove_result(layout, place.name)
        else:
            publish.withdraw(place)

    def _mend_markers(self) -> None:
        """A folder of groups has metadata that says only what it is, so that can simply be written again."""
        layout = self.intake.layout
        cohorts = [*layout.all_preprocessed(), *([] if self.intake.config.keys.cohort else [layout.cohort])]
        markers = {place: publish.stamp("cohort") for place in cohorts}
        markers[layout.summaries] = publish.stamp("folder of summaries")
        for cohort in cohorts:
            markers |= {place.parent: {} for place in recording_places(cohort).values()}
        for place, attributes in markers.items():
            ours = any(name.startswith(("sub-", "ses-", SHARED, publish.MARKER)) for name in place.children())
            if ours and whole_group(place) is None:
                self.journal.record("repair", [""], f"{layout.relative(place)} has lost its {publish.MARKER}")
                if not self.journal.dry_run:
                    publish.write_group(place, attributes)

    def remember(self) -> None:
        """Note the files as they now are. What this run wrote counts as read, and what is still damaged as unread."""
        recordings, record = self._recordings(), {}
        for place in self._groups():
            if recordings.get(place) not in self.damaged:
                when = self._seen.get(self._key(place), ("", time.time()))[1]
                record[self._key(place)] = [_files(place).signature, when]
        self._record.write_json(record)


def _is_result(place: Location) -> bool:
    """A folder under an analysis's name may be something else altogether, which is not a run's to clear away."""
    found = whole_group(place)
    if found:
        return publish.kind_of(found) == f"{place.name} folder"
    return bool(set(place.children()) - set(contents.strays(place)))


def _described(damage: list[Damage]) -> str:
    more = f" (and {len(damage) - 1} more)" if len(damage) > 1 else ""
    return f"{damage[0].place}: {damage[0].cause}{more}"


def _files(place: Location) -> _Files:
    if place.is_local:
        found = ((name, os.lstat(f"{place}/{name}")) for name in sorted(place.files()))
        states = [(name, status.st_size, (status.st_mtime_ns, status.st_ctime_ns)) for name, status in found]
    else:
        system, path = place.remote()
        listed = sorted(system.find(path, detail=True).items())
        states = [(name, entry["size"], entry.get("ETag") or entry.get("mtime")) for name, entry in listed]
    return _Files(digest(states), sum(size for _, size, _ in states))
