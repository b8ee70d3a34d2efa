"""What the search for recordings had to read in remote files. A cohort keeps it, so that a listing will then do."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from ecogscale.errors import StoreError
from ecogscale.readers.entry import READER_VERSION
from ecogscale.readers.origins import Origin
from ecogscale.readers.registry import member_files
from ecogscale.readers.remote.paths import as_remote
from ecogscale.schema import Attrs
from ecogscale.store.location import Location
from ecogscale.store.recordings import survey
from ecogscale.store.summaries import digest

_Answer = TypeVar("_Answer")


@dataclass
class Answers:
    cohort: Location | None = None
    _given: Attrs = field(default_factory=dict)

    @cached_property
    def _known(self) -> Attrs:
        known: Attrs = {}
        with suppress(StoreError):  # Ingesting reports it.
            for session in survey(self.cohort).sessions if self.cohort else ():
                known |= Origin.of_session(session).answers
        return known

    def ask(self, question: Callable[..., _Answer], *paths: Path, **options: bool) -> _Answer:
        """``question(*paths, **options)`` as JSON holds it, unless it is known of these versions of the files."""
        files = [as_remote(file) for path in paths if as_remote(path) for file in member_files(path)]
        versions = [
            (file.url, *file.listed) for file in files if file and file.listed and file.listed.version
        ]
        if not files or len(versions) < len(files):
            return question(*paths, **options)
        key = digest(READER_VERSION, question.__name__, versions, options)
        if key not in self._known:
            self._known[key] = json.loads(json.dumps(question(*paths, **options)))
        self._given[key] = self._known[key]
        return self._given[key]

    def take(self) -> Attrs:
        """Those given since the last call."""
        given, self._given = self._given, {}
        return given
