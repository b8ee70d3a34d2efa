"""Which of a BIDS data set's electrode tables places a recording's contacts."""

from dataclasses import dataclass
from pathlib import Path

from ecogscale.anatomy.spaces import same_space, space_rank, standard_space
from ecogscale.errors import InputError, listing
from ecogscale.files.text import read_json
from ecogscale.readers.bids.names import BidsFile, Folders

_OF_ONE_RECORDING = ("acq", "task", "run")
_OF_A_TABLE = ("space", "proc", "rec", "desc", "hemi")
_DERIVED_DEPTH = 3  # sub-*/ses-*/ieeg


@dataclass(frozen=True)
class Choice:
    table: Path | None = None
    sidecars: tuple[Path, ...] = ()  # coordsystem.json, the most general first
    space: str | None = None
    raw_table: Path | None = None  # beside a derived one, which seldom repeats marks such as seizure onset
    notes: tuple[str, ...] = ()
    described_by: tuple[Path, ...] = ()  # electrodes.json


def choose_electrodes(tree: Folders, recording: BidsFile, space: str | None) -> Choice:
    """The table in `space`, or else the nearest to MNI152.

    One under ``derivatives`` is taken only where none of the recording's own will do.
    """
    own, notes = _own_tables(tree, recording)
    spaces = {table: _space(tree, recording, table) for table in own}
    best = min(own, key=lambda table: space_rank(spaces[table]), default=None)
    fitting = _fitting(spaces, space)
    if not fitting and tree.with_derivatives:
        derived = {table: _space(tree, recording, table) for table in _derived(tree, recording)}
        if found := _fitting(derived, space):
            paths = [table.path.relative_to(tree.root) for table in found]
            note = f"positions come from {paths[0]} (--space chooses another table)"
            note += f"; passed over: {listing(paths[1:])}" if paths[1:] else ""
            sidecars = _sidecars(tree, recording, found[0])
            raw = best.path if best else None
            return Choice(
                found[0].path, sidecars, derived[found[0]], raw, (note,), _described(tree, found[0])
            )
    if space is not None and not fitting and any("space" in table.entities for table in own):
        raise InputError(
            f"{recording.path} has electrodes in {listing(spaces.values())}, not in {space}. Change --space."
        )
    chosen = fitting[0] if fitting else best
    if chosen is None:
        return Choice(notes=tuple(notes.values()))
    sidecars, remark = _sidecars(tree, recording, chosen), notes.get(chosen.entities.get("space"))
    space = chosen.entities.get("space", space)
    return Choice(chosen.path, sidecars, space, None, (remark,) if remark else (), _described(tree, chosen))


def _own_tables(tree: Folders, recording: BidsFile) -> tuple[list[BidsFile], dict[str | None, str]]:
    """One table for each space, and by space, a note of any choice.

    A table applies if the recording has all its entities, but for those that only describe a table. One of another
    task or run is borrowed only if the patient has no other, as contacts may have been moved between runs.
    """
    every = tree.inherited(recording, "electrodes.tsv", [*_OF_A_TABLE, *_OF_ONE_RECORDING])
    for ignored in (("space",), _OF_A_TABLE, (*_OF_A_TABLE, "acq")):
        if found := [table for table in every if table.applies_to(recording, ignored)]:
            break
    tables, notes = [], {}
    for space in dict.fromkeys(table.entities.get("space") for table in found or every):
        *others, last = (table for table in found or every if table.entities.get("space") == space)
        rivals = [_title(table) for table in others if not table.applies_to(last)]
        if rivals and not found:
            notes[space] = (
                f"it has no positions: the tables {listing([*rivals, _title(last)])} are of other runs or tasks"
            )
            continue
        tables.append(last)
        if rivals:
            notes[space] = f"positions come from the table {_title(last)}; passed over: {listing(rivals)}"
        elif not found:
            notes[space] = (
                f"positions come from the table {_title(last)}, which is named for another run or task"
            )
    return tables, notes


def _title(table: BidsFile) -> str:
    """Without the patient's label."""
    return "_".join(
        f"{key}-{value}" for key, value in table.entities.items() if key not in ("sub", "ses", "space")
    )


def _described(tree: Folders, table: BidsFile) -> tuple[Path, ...]:
    return tuple(file.path for file in tree.inherited(table, "electrodes.json"))


def _fitting(spaces: dict[BidsFile, str], wanted: str | None) -> list[BidsFile]:
    """The tables that are in the wanted space, or that reach MNI152 if none is wanted; the best first."""
    ranked = sorted(spaces, key=lambda table: space_rank(spaces[table]))
    if wanted is None:
        return [table for table in ranked if standard_space(spaces[table])]
    exact = [t for t in ranked if wanted.lower() in (t.entities.get("space", "").lower(), spaces[t].lower())]
    return exact or [table for table in ranked if same_space(spaces[table], wanted)]


def _space(tree: Folders, recording: BidsFile, table: BidsFile) -> str:
    named = table.entities.get("space", "Other")
    if standard_space(named):
        return named
    try:
        said = [tree.answers.ask(_system, path) for path in _sidecars(tree, recording, table)]
    except InputError:  # It is reported when the table is read, should this one be chosen.
        return named
    return next((system for system in reversed(said) if system not in ("Other", "n/a")), named)


def _system(sidecar: Path) -> str:
    system = read_json(sidecar).get("iEEGCoordinateSystem")
    return "n/a" if system is None else str(system)


def _sidecars(tree: Folders, recording: BidsFile, table: BidsFile) -> tuple[Path, ...]:
    """A coordsystem.json that names no space describes another table, unless it is the only one."""
    is_own = table.path.parent in recording.path.parents
    place = BidsFile((recording if is_own else table).path, recording.entities | table.entities, "")
    systems = tree.inherited(place, "coordsystem.json")
    alike = [file for file in systems if file.entities.get("space") == table.entities.get("space")]
    if is_own:
        return tuple(file.path for file in alike or systems)
    return tuple(file.path for file in alike if file.path.parent != tree.root)


def _derived(tree: Folders, recording: BidsFile) -> list[BidsFile]:
    """The patient's tables in every pipeline's folder, those of this very recording first."""

    def inside(folders: list[Path]) -> list[BidsFile]:
        files = []
        for folder in (folder for folder in folders if folder.is_dir()):
            try:
                files += tree.files(folder)
            except OSError:  # Derivatives that cannot be read do not stop the raw data.
                continue
        return files

    subject = f"sub-{recording.entities.get('sub')}"
    files = inside([tree.root / "derivatives"])
    files += inside([file.path for file in files if not file.path.name.startswith("sub-")])
    level = [file for file in files if file.path.name == subject]
    for _ in range(_DERIVED_DEPTH):
        level = inside([file.path for file in level])
        files += level
    tables = [file for file in files if file.ending == "electrodes.tsv" and "sub" in file.entities]

    def matching(keys: tuple[str, ...]) -> list[BidsFile]:
        return [t for t in tables if t.applies_to(recording, [key for key in t.entities if key not in keys])]

    return matching(("sub", "ses", *_OF_ONE_RECORDING)) or matching(("sub", "ses"))
