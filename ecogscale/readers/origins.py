"""What a stored recording remembers of its files: enough to know them again, and to notice a change or a loss.

All of it is digests and sizes, since a path may name the patient.
"""

import hashlib
import os
from dataclasses import asdict, astuple, dataclass, field, fields
from pathlib import Path

from ecogscale.files.fingerprints import fingerprint, is_sampled
from ecogscale.files.text import MOST_TABLE_BYTES
from ecogscale.readers.entry import READER_VERSION, Entry
from ecogscale.readers.registry import member_files
from ecogscale.readers.remote.paths import as_remote, check_present
from ecogscale.readers.tables.localisers import names_file
from ecogscale.schema import Attrs
from ecogscale.store.location import Location
from ecogscale.store.session import Session

_TEXT_SUFFIXES = (".vhdr", ".vmrk", ".lay", ".21e", ".json")
_EVENT_TABLES = ("event table", "events' JSON", ".vmrk file")
_STATE_VERSION = 2  # of the digests
_LINE_ENDS = (b"\n", b"\r", b"\n\0")  # the last is UTF-16's


@dataclass(frozen=True)
class Origin:
    """Format 1 kept only `source`, and a `state` of another kind."""

    source: str = ""  # the signal file's absolute path
    relative: str = ""  # its path from the cohort, which holds when a whole study moves
    signal: str = ""  # the content of the files that hold the signal
    state: str = ""  # the content of every file, with the options
    reader: int = 0  # the version that read them
    remote: bool = False  # Its files are known by their versions in a listing, which a move may change.
    modified: str = ""  # the times of the files that are too large to be compared whole
    without_events: str = ""  # as `state`, but for the tables of events
    samples: str = ""  # all that settles the samples and the channels, once the files have been opened
    notes: int = 0  # how many of the recording's notes came from opening them
    space: str = ""  # as asked for, which chooses among the electrode tables
    texts: dict[str, list[int]] = field(default_factory=dict)  # by role: its size, and whether it ends a line
    answers: Attrs = field(default_factory=dict)  # see `Answers`

    @classmethod
    def of_session(cls, session: Session) -> "Origin":
        return cls(**{f.name: session.origin[f.name] for f in fields(cls) if f.name in session.origin})

    @classmethod
    def of_entry(cls, entry: Entry, cohort: Location) -> "Origin":
        check_present(entry.signal)
        members, texts = member_files(entry.signal), _texts(entry)
        binary = [path for path in members if path.suffix.lower() not in _TEXT_SUFFIXES]
        texts |= {f"{path.suffix.lower()} file": path for path in members if path not in binary}
        for path in (*binary, *texts.values()):
            check_present(path)
        signal = _digest([_fingerprint(path) for path in binary])
        tables = {role: _fingerprint(path, MOST_TABLE_BYTES) for role, path in texts.items()}
        tables |= {f"bad contact {name}": "" for name in entry.bad_contacts}
        others = {role: own for role, own in tables.items() if not role.startswith(_EVENT_TABLES)}
        is_local = as_remote(entry.signal) is None
        real = entry.signal.parent.resolve() / entry.signal.name
        return cls(
            source=_digest(str(entry.signal.absolute())),
            relative=_way_from(cohort, real) if is_local and cohort.is_local else "",
            signal=signal,
            reader=READER_VERSION,
            remote=not is_local,
            state=_digest((_STATE_VERSION, signal, tables, entry.task, entry.space, astuple(entry.options))),
            without_events=_digest(
                (_STATE_VERSION, signal, others, entry.task, entry.space, astuple(entry.options))
            ),
            modified=_digest([path.stat().st_mtime_ns for path in binary if is_local and is_sampled(path)]),
            space=entry.options.space or "",
            texts={role: [path.stat().st_size, _ends_line(path)] for role, path in texts.items()},
            answers=entry.answers,
        )

    @property
    def record(self) -> dict[str, object]:
        return asdict(self)

    @property
    def predates_fingerprints(self) -> bool:
        return bool(self.source) and not self.signal

    def same_place(self, other: "Origin") -> bool:
        return self.source == other.source or (bool(self.relative) and self.relative == other.relative)

    def loss_since(self, earlier: "Origin", *, found_beside: bool) -> str | None:
        """Which table is gone or was cut off, if any. One that the user names may be left out at will."""
        for role, (size, ended) in earlier.texts.items():
            if self.space != earlier.space and role.startswith(("electrode", "coordinates")):
                continue
            if role not in self.texts:
                if found_beside or role.startswith("."):
                    return f"its {role} is gone"
            elif self.texts[role][0] < size and ended and not self.texts[role][1] and "JSON" not in role:
                return f"its {role} has shrunk, and now stops in the middle of a line"
        return None


def _way_from(cohort: Location, signal: Path) -> str:
    try:
        return _digest(os.path.relpath(signal, cohort.url).replace(os.path.sep, "/"))
    except ValueError:  # On Windows there is none from one drive to another.
        return ""


def _texts(entry: Entry) -> dict[str, Path]:
    named = {
        "channel table": entry.channels,
        "event table": entry.events,
        "electrode table": entry.electrodes,
        "electrodes' raw table": entry.raw_electrodes,
        "electrodes' names": names_file(entry.electrodes) if entry.electrodes else None,
    }
    sidecars = {
        "JSON sidecar": entry.sidecars,
        "coordinates' JSON": entry.coordinate_sidecars,
        "channels' JSON": entry.channel_sidecars,
        "electrodes' JSON": entry.electrode_sidecars,
        "events' JSON": entry.event_sidecars,
    }
    for role, paths in sidecars.items():
        named |= {role if i == 0 else f"{role} {i + 1}": path for i, path in enumerate(reversed(paths))}
    return {role: path for role, path in named.items() if path}


def _fingerprint(path: Path, whole_bytes: int | None = None) -> str:
    """A remote file is known by its size and version in the listing."""
    remote = as_remote(path)
    return _digest(tuple(remote.listed or ())) if remote else fingerprint(path, whole_bytes)


def _ends_line(path: Path) -> int:
    if as_remote(path):  # An object is uploaded whole or not at all, and to look would take a request.
        return 1
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2))
        return int(file.read().endswith(_LINE_ENDS))


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:24]
