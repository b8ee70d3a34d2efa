"""Which of a study's files a run reads, to see that they are still whole.

Reading a whole study every night would take too long. So a run reads the files that were touched since it last saw
them, and as many others as fit a budget: from the groups that have waited longest, and from where it stopped in each.
"""

import os
import time
from collections.abc import Mapping
from typing import NamedTuple

from ecogscale.pipeline.layout import Layout, read_record
from ecogscale.store.location import Location
from ecogscale.store.summaries import digest

ROUTINE_BYTES = 1 << 30


class File(NamedTuple):
    url: str
    size: int
    touched: float


class Files(NamedTuple):
    signature: str  # changes when any of them is touched
    files: list[File]


class _Seen(NamedTuple):
    signature: str = ""
    read_at: float = 0.0
    next_file: int = 0
    last_touched: float = 0.0


class Rotation:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._record = layout, layout.runs / "checked.json"
        self._seen = {
            key: _Seen(*entry)
            for key, entry in read_record(self._record).items()
            if isinstance(entry, list) and list(map(type, entry)) in ([str, float], [str, float, int, float])
        }

    def _key(self, place: Location) -> str:
        return digest(self._layout.relative(place))

    def _of(self, place: Location) -> _Seen:
        return self._seen.get(self._key(place), _Seen())

    def is_untouched(self, place: Location, files: Files) -> bool:
        return self._of(place).signature == files.signature

    def due(self, groups: Mapping[Location, Files]) -> dict[Location, set[str]]:
        """The groups to check tonight, each with the files to read. Those count as read from now on."""
        due, budget = {}, ROUTINE_BYTES
        for place in sorted(groups, key=lambda place: self._of(place).read_at):
            seen, files = self._of(place), groups[place].files
            if not self.is_untouched(place, groups[place]):
                due[place] = {file.url for file in files if file.touched >= seen.last_touched}
                continue
            stop = seen.next_file
            while stop < len(files) and budget > 0:
                budget -= files[stop].size
                stop += 1
            if stop > seen.next_file:
                due[place] = {file.url for file in files[seen.next_file : stop]}
                self._seen[self._key(place)] = seen._replace(read_at=time.time(), next_file=stop % len(files))
        return due

    def remember(self, groups: Mapping[Location, Files]) -> None:
        """Note the files as they now are. What is new counts as read."""
        record = {}
        for place, (signature, files) in groups.items():
            seen = self._seen.get(self._key(place), _Seen(read_at=time.time()))
            next_file = seen.next_file if seen.next_file < len(files) else 0
            last_touched = max((file.touched for file in files), default=0.0)
            record[self._key(place)] = _Seen(signature, seen.read_at, next_file, last_touched)
        self._record.write_json(record)


def files_of(place: Location) -> Files:
    states: list[tuple[str, int, object]] = []
    files = []
    if place.is_local:
        for name in sorted(place.files()):
            status = os.lstat(f"{place}/{name}")
            states.append((name, status.st_size, (status.st_mtime_ns, status.st_ctime_ns)))
            files.append(
                File(f"{place}/{name}", status.st_size, status.st_ctime if os.name == "posix" else 0.0)
            )
    else:
        system, path = place.remote()
        for name, entry in sorted(system.find(path, detail=True).items()):
            states.append((name, entry["size"], entry.get("ETag") or entry.get("mtime")))
            touched = entry["LastModified"].timestamp() if "LastModified" in entry else 0.0
            files.append(File(place.url + name.removeprefix(path), entry["size"], touched))
    return Files(digest(states), files)
