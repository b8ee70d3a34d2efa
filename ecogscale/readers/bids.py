"""Finding the recordings of a BIDS-iEEG data set, with the sidecars that each inherits."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ecogscale.anatomy.spaces import STANDARD_SPACES, standard_space
from ecogscale.errors import InputError, listing, suggestion
from ecogscale.readers.entry import Entry, declared_reference, merged_json
from ecogscale.readers.formats import SUFFIXES
from ecogscale.tasks import Failure, guarded

_MONTAGES = r"(?i)mono(polar)?|bi(polar)?|ref(erential)?|unipolar"


@dataclass(frozen=True, eq=False)
class _File:
    path: Path
    entities: dict[str, str]
    ending: str  # such as "channels.tsv"

    @classmethod
    def of(cls, path: Path) -> "_File":
        *pairs, ending = path.name.split("_")
        return cls(path, dict(pair.split("-", 1) for pair in pairs if "-" in pair), ending.lower())


@dataclass(frozen=True)
class Unusable:
    """A recording whose files were found wanting before any was opened."""

    patient: str
    session: str
    task: str
    message: str


class _Tree:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.files = cache(self._files)

    def _files(self, folder: Path) -> list[_File]:
        return [_File.of(path) for path in sorted(folder.iterdir()) if not path.name.startswith(".")]

    def inherited(self, recording: _File, ending: str, ignoring: Sequence[str] = ()) -> list[_File]:
        """The files that apply to a recording, from the most general to the most specific."""
        folders = [f for f in reversed(recording.path.parents) if f == self.root or self.root in f.parents]
        return [
            file
            for folder in folders
            for file in sorted(self.files(folder), key=lambda file: len(file.entities))
            if file.ending == ending
            and all(recording.entities.get(k) == v for k, v in file.entities.items() if k not in ignoring)
        ]

    def nearest(self, recording: _File, ending: str) -> Path | None:
        found = self.inherited(recording, ending)
        return found[-1].path if found else None

    def sidecars(self, recording: _File) -> tuple[Path, ...]:
        return tuple(file.path for file in self.inherited(recording, "ieeg.json"))

    def recordings(self, patient: str) -> list[_File]:
        """One file for each recording. A sidecar with no signal beside it stands for a missing one."""
        found: dict[Path, _File] = {}
        subject = self.root / f"sub-{patient}"
        for folder in (self.root, *subject.glob("ieeg"), *sorted(subject.glob("ses-*/ieeg"))):
            for suffix in (*SUFFIXES, ".json"):
                for file in (
                    file
                    for file in self.files(folder)
                    if file.ending == f"ieeg{suffix}" and file.entities.get("sub") == patient
                ):
                    shared = any(file.entities.items() <= other.entities.items() for other in found.values())
                    if suffix != ".json" or ("task" in file.entities and not shared):
                        found.setdefault(file.path.with_suffix(""), file)
        return [found[stem] for stem in sorted(found)]


def find_entries(
    root: Path,
    *,
    patients: Sequence[str] | None = None,
    tasks: Sequence[str] | None = None,
    space: str | None = None,
    prefer: str = "referential",
) -> list[Entry | Unusable]:
    """The chosen recordings. Of one that comes in two montages, the `prefer` copy is taken."""
    tree, entries = _Tree(root), []
    loose = {file.entities.get("sub") for file in tree.files(root) if file.ending.startswith("ieeg.")}
    subjects = sorted(
        {path.name[4:] for path in root.glob("sub-*") if path.is_dir() and "_" not in path.name}
        | set(filter(None, loose))
    )
    if not subjects:
        raise InputError(f"{root} has no sub-* folders. Give the root of a BIDS data set, or one recording.")
    _check_chosen(root, "patient", patients, subjects)
    for patient in patients or subjects:
        recordings = _without_copies(tree, tree.recordings(patient), prefer)
        for (file, notes), session in zip(
            recordings, _session_labels([f for f, _ in recordings]), strict=True
        ):
            task = file.entities.get("task", "")
            entry = guarded(_entry, tree, file, patient, session, space, notes)
            entries.append(
                Unusable(patient, session, task, entry.message) if isinstance(entry, Failure) else entry
            )
    if not entries:
        raise InputError(
            f"{root} has no recordings named sub-*/[ses-*/]ieeg/*_ieeg with {listing(SUFFIXES)}."
        )
    _check_chosen(root, "task", tasks, sorted({entry.task for entry in entries}))
    return [entry for entry in entries if not tasks or entry.task in tasks]


def entry_beside(path: Path, patient: str, session: str, space: str | None) -> Entry:
    """One recording, with whatever BIDS sidecars lie beside it."""
    file = _File.of(path)
    if not file.ending.startswith("ieeg.") or "sub" not in file.entities:
        return Entry(patient, session, "", path, space=space)
    return _entry(_Tree(path.parent), file, patient, session, space, ())


def _check_chosen(root: Path, what: str, chosen: Sequence[str] | None, known: list[str]) -> None:
    for label in chosen or ():
        if label not in known:
            raise InputError(
                f"{root} has no {what} {label!r}; it has {listing(known)}.{suggestion(label, known)}"
            )


def _without_copies(tree: _Tree, files: list[_File], prefer: str) -> list[tuple[_File, tuple[str, ...]]]:
    def is_bipolar(file: _File) -> bool:
        acquisition = file.entities.get("acq", "")
        if re.fullmatch(_MONTAGES, acquisition):
            return acquisition.lower().startswith("bi")
        sidecar = guarded(merged_json, tree.sidecars(file))
        return "bipolar" in acquisition.lower() or (
            not isinstance(sidecar, Failure) and declared_reference(sidecar) == "bipolar"
        )

    groups: dict[tuple[tuple[str, str], ...], list[_File]] = {}
    for file in files:
        groups.setdefault(tuple(item for item in file.entities.items() if item[0] != "acq"), []).append(file)
    chosen: list[tuple[_File, tuple[str, ...]]] = []
    for group in groups.values():
        if len(group) == 2 and is_bipolar(group[0]) != is_bipolar(group[1]):
            kept, copy = sorted(
                group, key=lambda f: (f.ending == "ieeg.json", is_bipolar(f) != (prefer == "bipolar"))
            )
            montage = "bipolar" if is_bipolar(copy) else "monopolar"
            chosen.append((kept, (f"its {montage} copy was left out (--prefer chooses between them)",)))
        else:
            chosen += [(file, ()) for file in group]
    return chosen


def _session_labels(files: list[_File]) -> list[str]:
    """BIDS's session label, or 1, followed by whatever else tells a session's recordings apart."""
    sessions = [file.entities.get("ses", "1") for file in files]
    shared, labels = Counter(sessions), []
    for file, session in zip(files, sessions, strict=True):
        rest = [
            f"{key}-{value}"
            for key, value in file.entities.items()
            if key not in ("sub", "ses") and shared[session] > 1
        ]
        labels.append("_".join([session, *rest]))
    return labels


def _entry(
    tree: _Tree, file: _File, patient: str, session: str, space: str | None, notes: tuple[str, ...]
) -> Entry:
    if file.ending == "ieeg.json":
        raise InputError(
            f"{file.path} has no signal file beside it ({listing(SUFFIXES)}). Fetch or restore it."
        )
    electrodes = _electrode_table(tree, file, space)
    systems = (
        tree.inherited(_File(file.path, file.entities | electrodes.entities, ""), "coordsystem.json")
        if electrodes
        else []
    )
    return Entry(
        patient,
        session,
        file.entities.get("task", ""),
        file.path,
        sidecars=tree.sidecars(file),
        channels=tree.nearest(file, "channels.tsv"),
        events=tree.nearest(file, "events.tsv"),
        electrodes=electrodes.path if electrodes else None,
        coordinate_sidecars=_own_space(systems, electrodes),
        space=electrodes.entities.get("space", space) if electrodes else None,
        notes=notes,
    )


def _own_space(systems: list[_File], electrodes: _File | None) -> tuple[Path, ...]:
    """A coordsystem.json that names no space describes another table, unless it is the only one."""
    own = [f for f in systems if electrodes and f.entities.get("space") == electrodes.entities.get("space")]
    return tuple(file.path for file in own or systems)


def _electrode_table(tree: _Tree, file: _File, space: str | None) -> _File | None:
    tables = tree.inherited(file, "electrodes.tsv", ["space"])
    tables = tables or tree.inherited(file, "electrodes.tsv", ["space", "acq", "task", "run"])
    by_space = {table.entities.get("space", ""): table for table in tables}
    if space is not None and set(by_space) - {""}:
        alike = [
            name
            for name in by_space
            if standard_space(name) and standard_space(name) == standard_space(space)
        ]
        match = [name for name in by_space if name.lower() == space.lower()] or alike
        if not match:
            raise InputError(
                f"{file.path} has electrodes in {listing(by_space)}, not in {space}. Change --space."
            )
        return by_space[match[0]]
    order = [*STANDARD_SPACES, None]
    return by_space[min(by_space, key=lambda name: order.index(standard_space(name)))] if by_space else None
