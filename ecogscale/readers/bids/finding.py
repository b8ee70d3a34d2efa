"""Finding the recordings of a BIDS-iEEG data set, with the sidecars that each inherits."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from ecogscale.errors import InputError, listing, suggestion
from ecogscale.readers.bids.copies import bad_channels, compare_montages
from ecogscale.readers.bids.electrodes import choose_electrodes
from ecogscale.readers.bids.names import BidsFile, Folders
from ecogscale.readers.bids.splits import without_later_parts
from ecogscale.readers.channels.montage import declared_reference
from ecogscale.readers.entry import Entry, merged_json
from ecogscale.readers.registry import BIDS_SUFFIXES
from ecogscale.store.location import Location
from ecogscale.tasks import Failure, guarded

COPY_LEFT_OUT = "copy was left out (--prefer chooses between them)"
_MOST_DEPTH = 3  # sub-*/ses-*/ieeg
_MONTAGES = r"(?i)mono(polar)?|bi(polar)?|ref(erential)?|unipolar"


@dataclass
class _Copies:
    """What a recording takes over from its other montages."""

    notes: tuple[str, ...] = ()
    channels: Path | None = None  # the table of a referential copy that was left out


@dataclass(frozen=True)
class Unusable:
    """A recording whose files were found wanting before any was opened."""

    patient: str
    session: str
    task: str
    message: str
    empty: bool = False  # A folder with no recording in it is a fault only if one was stored from it.

    def covers(self, patient: str, session: str) -> bool:
        return patient == self.patient and self.session in ("", session, session.partition("_")[0])


class _Tree(Folders):
    def nearest(self, recording: BidsFile, ending: str) -> Path | None:
        found = self.inherited(recording, ending)
        return found[-1].path if found else None

    def sidecars(self, recording: BidsFile, ending: str = "ieeg.json") -> tuple[Path, ...]:
        return tuple(file.path for file in self.inherited(recording, ending))

    def folders(self, patient: str) -> tuple[list[Path], list[Unusable]]:
        """A patient's ieeg folders, and the folders on the way to them that cannot be read."""
        faults = []

        def inside(folder: Path, session: str) -> list[Path]:
            try:
                return [file.path for file in self.files(folder)]
            except OSError as error:
                cause = f"cannot be read ({error.strerror})"
                if folder.is_symlink() and not folder.exists():
                    cause = f"is a link to {folder.readlink()}, which does not exist"
                faults.append(Unusable(patient, session, "", f"{folder} {cause}. Restore that folder."))
                return []

        subject = self.root / f"sub-{patient}"
        members = inside(subject, "") if subject.is_symlink() or subject.exists() else []
        found = [path for path in members if path.name == "ieeg" and inside(path, "")]
        for folder in (path for path in members if _is_folder_of("ses", path)):
            session = folder.name.removeprefix("ses-")
            found += [
                path for path in inside(folder, session) if path.name == "ieeg" and inside(path, session)
            ]
        return found, faults

    def empties(self, patient: str, recordings: list[BidsFile]) -> list[Unusable]:
        """The patient's folder, or else each session's, if it holds no recording."""
        subject = self.root / f"sub-{patient}"
        folders = {subject: ""}
        if recordings:
            members = (file.path for file in self.files(subject)) if subject.is_dir() else ()
            folders = {path: path.name.removeprefix("ses-") for path in members if _is_folder_of("ses", path)}
        message = (
            "{} holds no recording, but the cohort has one from it, which was kept. Restore its files; to "
            "withdraw them, remove the folder itself."
        )
        return [
            Unusable(patient, session, "", message.format(folder), empty=True)
            for folder, session in folders.items()
            if not any(folder in file.path.parents for file in recordings)
        ]

    def recordings(self, patient: str, folders: list[Path]) -> list[BidsFile]:
        """One file for each recording. A sidecar with no signal beside it stands for a missing one."""
        found: dict[Path, BidsFile] = {}
        for folder in (self.root, *folders):
            for suffix in (*BIDS_SUFFIXES, ".json"):
                for file in (
                    file
                    for file in self.files(folder)
                    if file.ending == f"ieeg{suffix}" and file.entities.get("sub") == patient
                ):
                    shared = any(file.entities.items() <= other.entities.items() for other in found.values())
                    if suffix != ".json" or ("task" in file.entities and not shared):
                        found.setdefault(file.path.with_suffix(""), file)
        return [found[stem] for stem in sorted(found)]


def _is_folder_of(entity: str, path: Path) -> bool:
    """By its name, since a link that dangles or a mount that has gone is no folder to the system."""
    return path.name.startswith(f"{entity}-") and "_" not in path.name and (not path.suffix or path.is_dir())


def is_bids_name(path: Path) -> bool:
    file = BidsFile.of(path)
    return file.ending.startswith("ieeg.") and "sub" in file.entities


def find_entries(
    root: Path,
    *,
    patients: Sequence[str] | None = None,
    tasks: Sequence[str] | None = None,
    space: str | None = None,
    prefer: str = "referential",
    with_derivatives: bool = True,
    cohort: Location | None = None,
) -> list[Entry | Unusable]:
    """The chosen recordings. Of one that comes in two montages, the `prefer` copy is taken.

    What the `cohort` remembers of remote files is not read again.
    """
    tree = _Tree(root, with_derivatives=with_derivatives, cohort=cohort)
    entries: list[Entry | Unusable] = []
    wanting: list[Unusable] = []
    loose = {file.entities.get("sub") for file in tree.files(root) if file.ending.startswith("ieeg.")}
    subjects = sorted(
        {file.path.name[4:] for file in tree.files(root) if _is_folder_of("sub", file.path)}
        | set(filter(None, loose))
    )
    if not subjects:
        raise InputError(f"{root} has no sub-* folders. Give the root of a BIDS data set, or one recording.")
    _check_chosen(root, "patient", patients, subjects)
    for patient in patients or subjects:
        folders, faults = tree.folders(patient)
        files = without_later_parts(tree.recordings(patient, folders))
        wanting += faults or tree.empties(patient, files)
        recordings = _without_copies(tree, files, prefer)
        first = len(entries)
        for (file, copies), session in zip(
            recordings.items(), _session_labels(list(recordings)), strict=True
        ):
            task = file.entities.get("task", "")
            entry = guarded(_entry, tree, file, patient, session, space, copies)
            entries.append(
                Unusable(patient, session, task, entry.message) if isinstance(entry, Failure) else entry
            )
        answers = tree.answers.take()
        for i, own in enumerate(entries[first:], first):  # One of a patient's recordings keeps them all.
            if isinstance(own, Entry) and (not tasks or own.task in tasks):
                entries[i] = replace(own, answers=answers)
                break
    unreadable = any(not folder.empty for folder in wanting)
    if not entries and not unreadable:
        raise InputError(
            f"{root} has no recordings named sub-*/[ses-*/]ieeg/*_ieeg with {listing(BIDS_SUFFIXES)}."
        )
    if not unreadable:
        _check_chosen(root, "task", tasks, sorted({entry.task for entry in entries}))
    return [*(entry for entry in entries if not tasks or entry.task in tasks), *wanting]


def entry_beside(path: Path, patient: str, session: str, space: str | None, with_derivatives: bool) -> Entry:
    """One recording, with whatever BIDS sidecars lie beside it or above it in its data set."""
    if not is_bids_name(path):
        return Entry(patient, session, "", path, space=space)
    file, folders = BidsFile.of(path), path.parents[:_MOST_DEPTH]
    root = next((own.parent for own in folders if own.name == f"sub-{file.entities['sub']}"), path.parent)
    return _entry(_Tree(root, with_derivatives=with_derivatives), file, patient, session, space, _Copies())


def _check_chosen(root: Path, what: str, chosen: Sequence[str] | None, known: list[str]) -> None:
    for label in chosen or ():
        if label not in known:
            raise InputError(
                f"{root} has no {what} {label!r}; it has {listing(known)}.{suggestion(label, known)}"
            )


def _declares_bipolar(*sidecars: Path) -> bool:
    return declared_reference(str(merged_json(sidecars).get("iEEGReference"))) == "bipolar"


def _without_copies(tree: _Tree, files: list[BidsFile], prefer: str) -> dict[BidsFile, _Copies]:
    def is_bipolar(file: BidsFile) -> bool:
        acquisition = file.entities.get("acq", "")
        if re.fullmatch(_MONTAGES, acquisition):
            return acquisition.lower().startswith("bi")
        return "bipolar" in acquisition.lower() or (
            guarded(tree.answers.ask, _declares_bipolar, *tree.sidecars(file)) is True
        )

    groups: dict[tuple[tuple[str, str], ...], list[BidsFile]] = {}
    for file in files:
        groups.setdefault(tuple(item for item in file.entities.items() if item[0] != "acq"), []).append(file)
    chosen = {file: _Copies() for file in files}
    for group in (group for group in groups.values() if len(group) > 1):
        bipolar = [file for file in group if is_bipolar(file)]
        for pair in product([file for file in group if file not in bipolar], bipolar):
            if not all(file in chosen for file in pair):
                continue
            kept, copy = sorted(
                pair, key=lambda f: (f.ending == "ieeg.json", (f in bipolar) != (prefer == "bipolar"))
            )
            named = all(re.fullmatch(_MONTAGES, file.entities.get("acq", "ref")) for file in pair)
            is_copy, remark = compare_montages(tree.answers, pair[0].path, pair[1].path, named=named)
            chosen[kept].notes += (remark,) if remark else ()
            if is_copy:
                chosen[kept].notes += (
                    f"its {'bipolar' if copy in bipolar else 'monopolar'} {COPY_LEFT_OUT}",
                )
                if kept in bipolar:
                    chosen[kept].channels = tree.nearest(copy, "channels.tsv")
                del chosen[copy]
    return chosen


def _session_labels(files: list[BidsFile]) -> list[str]:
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
    tree: _Tree, file: BidsFile, patient: str, session: str, space: str | None, copies: _Copies
) -> Entry:
    if file.ending == "ieeg.json":
        raise InputError(
            f"{file.path} has no signal file beside it ({listing(BIDS_SUFFIXES)}). Fetch or restore it."
        )
    electrodes = choose_electrodes(tree, file, space)
    return Entry(
        patient,
        session,
        file.entities.get("task", ""),
        file.path,
        sidecars=tree.sidecars(file),
        channels=tree.nearest(file, "channels.tsv"),
        events=tree.nearest(file, "events.tsv"),
        electrodes=electrodes.table,
        raw_electrodes=electrodes.raw_table,
        coordinate_sidecars=electrodes.sidecars,
        channel_sidecars=tree.sidecars(file, "channels.json"),
        event_sidecars=tree.sidecars(file, "events.json"),
        electrode_sidecars=electrodes.described_by,
        space=electrodes.space,
        notes=(*copies.notes, *electrodes.notes),
        bad_contacts=tuple(tree.answers.ask(bad_channels, copies.channels)) if copies.channels else (),
    )
