"""The sets of coordinates that an electrode table holds, and which of them is used."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecogscale.anatomy.spaces import same_space, space_rank, standard_space
from ecogscale.errors import InputError, listing
from ecogscale.files.cells import Table, parse_heading
from ecogscale.schema import COMMON_SPACE

VOXELS = "voxels"
LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])
_FILLER = r"coord(inate)?s?|pos(ition)?|loc(ation)?|contact|electrode|elec|space|mm|_"
_NO_POSITIONS = r"sphere.*|inf.*|d|o|n|normal|dir.*|size|offset|err.*|std|sd"
_IN_ONE_CELL = r"|mni.*|tal(airach)?|scs|world|fsaverage"  # as "[x, y, z]", which Brainstorm writes
_SPACES_BY_WORD = (
    (r"vox|ijk", VOXELS),
    (r"305|fsav|^avg", "MNI305"),
    (r"mni|icbm", COMMON_SPACE),
    (r"^tal", "Talairach"),
    (r"tkr", "tkrRAS"),
)


@dataclass(frozen=True)
class Frame:
    """Three columns of coordinates, or one that holds all three."""

    columns: tuple[str, ...]
    space: str | None  # None where the headings do not tell
    is_lps: bool = False

    def read(self, source: Table) -> np.ndarray:
        """The positions, with x to the right and y to the front."""
        columns = self.columns
        if len(columns) == 1:
            source, columns = _split(source, columns[0])
        xyz = np.column_stack([source.numbers(column) for column in columns])
        return xyz * LPS_TO_RAS if self.is_lps else xyz


def find_frames(headings: Sequence[str]) -> list[Frame]:
    plain = {heading: _with_space(heading) for heading in headings if heading}
    frames = []
    for letters in ("xyz", "ras", "lps"):
        by_stem: dict[str, dict[str, str]] = {}
        for heading, text in plain.items():
            for axis, stem in _axes(text, letters):
                by_stem.setdefault(stem, {}).setdefault(axis, heading)
        if 0 < len(by_stem.get("mni", ())) < 3:  # as in "MNI x, y, z"
            by_stem["mni"] = by_stem.pop("", {}) | by_stem["mni"]
        for stem, found in by_stem.items():
            if len(found) == 3 and not re.fullmatch(_NO_POSITIONS, stem):
                columns = tuple(found[axis] for axis in letters)
                is_rave = plain[columns[0]] == "coord_x" and {"Electrode", "name"} <= set(headings)
                space = "tkrRAS" if is_rave else _space(stem)
                frames.append(Frame(columns, space, letters == "lps" or "lps" in stem))
    for heading, text in plain.items():
        stem = re.sub(f"{_FILLER}|xyz", "", text)
        is_axis = any(heading in frame.columns for frame in frames)
        if not is_axis and re.fullmatch(_IN_ONE_CELL, stem) and (stem or re.search("xyz|coord", text)):
            frames.append(Frame((heading,), _space(stem)))
    return frames


def _with_space(heading: str) -> str:
    """A heading in plain form. Its brackets may hold a space, as in ``x (MNI)``, where others hold a unit."""
    text, bracketed = parse_heading(heading)
    return f"{text}_{bracketed}" if bracketed and not is_length_unit(bracketed) else text


def is_length_unit(word: str) -> bool:
    return bool(re.fullmatch(r"[mcuµ]?m|.*met(er|re)s?|pixels|px", word))


def _axes(text: str, letters: str) -> list[tuple[str, str]]:
    """Each way to read a heading as an axis, and the rest of it."""
    places = re.finditer(f"^[{letters}]|[{letters}]$|(?<=_)[{letters}](?=_)", text)
    return [(m[0], re.sub(_FILLER, "", text[: m.start()] + text[m.end() :])) for m in places]


def _space(stem: str) -> str | None:
    if stem in ("", "ras", "lps"):
        return None
    if standard_space(stem):
        return standard_space(stem)
    return next((space for word, space in _SPACES_BY_WORD if re.search(word, stem)), stem)


def _split(source: Table, column: str) -> tuple[Table, tuple[str, ...]]:
    cells = source.text(column).fillna("").str.strip("[]() ")
    parts = [
        re.split(r"\s*;\s*|,?\s+" if re.search(r"[;\s]", c) else ",", c) if c else [""] * 3 for c in cells
    ]
    for line, part in zip(cells.index, parts, strict=True):
        if len(part) != 3:
            raise InputError(
                f"{source.path}, line {line}: {column} is {cells[line][:40]!r}, not three numbers. Give x, y "
                "and z a column each."
            )
    columns = tuple(f"{column} {axis}" for axis in "xyz")
    return Table(source.path, pd.DataFrame(parts, cells.index, list(columns), dtype="str"), {}, []), columns


def _is_filled(source: Table, frame: Frame) -> bool:
    """Before a registration, tools leave its columns blank or all zero."""
    cells = (cell for column in frame.columns for cell in source.cells[column].tolist())
    shape = r"[1-9]" if len(frame.columns) == 3 else r"^(?=.*[1-9])[^A-DF-Za-df-z]*\d[,;\s]+\S+[,;\s]+\S"
    return any(re.search(shape, cell[:100]) and not re.match(r"-9999?(\.0*)?$", cell) for cell in cells)


def choose_frame(
    source: Table, *, space: str, assumed: bool, wanted: str | None, has_affine: bool
) -> tuple[Frame, str]:
    """The frame that the user wants, or else the one that reaches MNI152 best; and its space.

    `space` is that of columns whose headings name none. If it is only `assumed`, headings outrank it.
    The choice is added to the table's notes.
    """
    frames = find_frames(list(source.cells))
    if not (assumed or wanted) and standard_space(space) and any(frame.space is None for frame in frames):
        # Beside declared positions, "tal" names too many kinds of average brain to stand in for them.
        frames = [frame for frame in frames if frame.space != "Talairach"]

    def space_of(frame: Frame) -> str:
        return frame.space or space

    def merit(frame: Frame) -> tuple[bool, bool, float, bool]:
        rank: float = space_rank(space_of(frame))
        if frame.space is None and assumed and standard_space(space):
            rank = space_rank("Talairach") - 0.5
        defeats_affine = has_affine and standard_space(space_of(frame)) is not None
        return frame.space == VOXELS, defeats_affine, rank, frame.space is not None

    ranked = sorted([frame for frame in frames if _is_filled(source, frame)] or frames[:1], key=merit)
    fitting = [frame for frame in ranked if wanted is None or same_space(space_of(frame), wanted)]
    if fitting:
        chosen, space = fitting[0], space_of(fitting[0])
    else:  # The user's word outranks a heading, though not a sidecar.
        is_native = standard_space(space) is None
        chosen = min(
            ranked, key=lambda f: (f.space is not None, (standard_space(space_of(f)) is None) != is_native)
        )
        space = VOXELS if chosen.space == VOXELS else space
    if len(frames) > 1:
        source.notes.append(
            f"positions come from the columns {listing(chosen.columns)}, as {space}, and not from "
            f"{listing('/'.join(other.columns) for other in frames if other != chosen)} (--space chooses)"
        )
    return chosen, space
