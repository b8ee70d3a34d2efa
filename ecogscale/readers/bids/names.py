"""BIDS's file names, and its rule of inheritance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ecogscale.readers.bids.answers import Answers
from ecogscale.store.location import Location


@dataclass(frozen=True, eq=False)
class BidsFile:
    path: Path
    entities: dict[str, str]
    ending: str  # such as "channels.tsv"

    @classmethod
    def of(cls, path: Path) -> "BidsFile":
        *pairs, ending = path.name.split("_")
        return cls(path, dict(pair.split("-", 1) for pair in pairs if "-" in pair), ending.lower())

    def applies_to(self, other: "BidsFile", ignoring: Sequence[str] = ()) -> bool:
        return all(other.entities.get(k) == v for k, v in self.entities.items() if k not in ignoring)


class Folders:
    """The files under a root. Each folder is listed once."""

    def __init__(self, root: Path, *, with_derivatives: bool = False, cohort: Location | None = None) -> None:
        self.root, self.with_derivatives = root, with_derivatives
        self.files = cache(self._files)
        self.answers = Answers(cohort)

    def _files(self, folder: Path) -> list[BidsFile]:
        return [BidsFile.of(path) for path in sorted(folder.iterdir()) if not path.name.startswith(".")]

    def inherited(self, recording: BidsFile, ending: str, ignoring: Sequence[str] = ()) -> list[BidsFile]:
        """The files that apply to a recording, from the most general to the most specific."""
        folders = [f for f in reversed(recording.path.parents) if f == self.root or self.root in f.parents]
        return [
            file
            for folder in folders
            for file in sorted(self.files(folder), key=lambda file: len(file.entities))
            if file.ending == ending and file.applies_to(recording, ignoring)
        ]
