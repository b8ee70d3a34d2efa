"""Which of a BIDS data set's electrode tables places a recording's contacts."""

from dataclasses import dataclass
from pathlib import Path

from ecogscale.anatomy.spaces import same_space, space_rank, standard_space
from ecogscale.errors import InputError, listing
from ecogscale.files.text import read_json
from ecogscale.readers.bids.names import BidsFile, Folders

_OF_ONE_RECORDING = ("acq", "task", "run")
_DERIVED_DEPTH = 3  # sub-*/ses-*/ieeg


@dataclass(frozen=True)
class Choice:
    table: Path | None = None
    sidecars: tuple[Path, ...] = ()  # coordsystem.json, the most general first
    space: str | None = None
    raw_table: Path | None = None  # beside a derived one, which seldom repeats marks such as seizure onset
    notes: tuple[str, ...] = ()


def choose_electrodes(tree: Folders, recording: BidsFile, space: str | None) -> Choice:
    """The table in `space`, or else the nearest to MNI152.

    One under ``derivatives`` is taken only where none of the recording's own will do.
    """
    own = tree.inherited(recording, "electrodes.tsv", ["space"])
    own = own or tree.inherited(recording, "electrodes.tsv", ["space", *_OF_ONE_RECORDING])
    own = list({table.entities.get("space"): table for table in own}.values())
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
            return Choice(found[0].path, sidecars, derived[found[0]], best.path if best else None, (note,))
    if space is not None and not fitting and any("space" in table.entities for table in own):
        raise InputError(
            f"{recording.path} has electrodes in {listing(spaces.values())}, not in {space}. Change --space."
        )
    chosen = fitting[0] if fitting else best
    if chosen is None:
        return Choice()
    return Choice(chosen.path, _sidecars(tree, recording, chosen), chosen.entities.get("space", space))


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
