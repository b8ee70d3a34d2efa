"""Electrode tables: contacts' positions in millimetres, in MNI152 where that can be reached."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ecogscale.anatomy.marks import is_marked_bad
from ecogscale.anatomy.names import NameIndex
from ecogscale.anatomy.spaces import apply_affine, standard_space, to_mni152
from ecogscale.errors import InputError, listing
from ecogscale.files.cells import NoHeaderError, Table, parse_heading, read_table
from ecogscale.readers.tables.localisers import read_localiser, read_without_header
from ecogscale.readers.tables.position_checks import position_notes
from ecogscale.readers.tables.position_columns import (
    VOXELS,
    choose_frame,
    find_frames,
    is_length_unit,
)
from ecogscale.schema import COMMON_SPACE, XYZ, Attrs

MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 0.001}

_TEXT = ("region", "group", "hemisphere", "type", "status")
_SPELLINGS = {
    "name": (
        "label",
        "contact",
        "channel",
        "electrode",
        "contact_name",
        "channel_name",
        "electrode_name",
        "contact_label",
        "channel_label",
        "electrode_label",
        "ch_name",
        "names",
        "labels",
    ),
    **dict.fromkeys((*_TEXT, "size"), ()),
    "hemisphere": ("hemi", "hem"),
}
_SHAFT_COLUMNS = ("electrode", "shaft", "lead", "group")
_UNIT_WORDS = {
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
    "micrometer": "um",
    "micron": "um",
    "µm": "um",
}
_CONTACT = r".*[^\W\d].*\d"
_MOST_ON_A_LEAD, _FINEST_PITCH = 16, 0.7  # contacts and mm, of a segmented lead for deep stimulation
NO_POSITIONS = "the positions were left out"
_LARGEST = 1e30
_HEAD = np.array([[-110.0, -145.0, -110.0], [110.0, 120.0, 130.0]])  # generous bounds in MNI152


@dataclass
class Electrodes:
    table: pd.DataFrame  # name, x, y, z and the file's other columns
    space: str
    notes: list[str]
    declared_space: str  # before any conversion


def read_electrodes(
    path: Path,
    *,
    space: str = COMMON_SPACE,
    units: str = "",
    trust_units: bool = False,
    optional: bool = False,
    sidecar: Attrs | None = None,
    affine: np.ndarray | None = None,
    encoding: str | None = None,
    assumed: bool = True,
    wanted: str | None = None,
    raw_table: Path | None = None,
) -> Electrodes:
    """Read a table whose positions are in `space` and `units`, unless its headings say otherwise.

    `space` is `assumed` unless a sidecar declares it. Of several sets of coordinates, the one in the `wanted`
    space is used, or else the one that reaches MNI152 best. Implausible units are corrected unless
    `trust_units`. `affine` takes a native space to MNI152. The further columns of `raw_table` are joined by name.
    Positions that are `optional` are left out, with a note, if they cannot be millimetres in a head.
    """
    source = _with_contact_names(_source(path, encoding))
    source.declare(sidecar or {})
    if assumed and not wanted and (named := re.search(r"(?:^|_)space-([^_.]+)", path.name)):
        space, assumed = named[1], False
    notes = source.notes
    frame, space = choose_frame(
        source, space=space, assumed=assumed, wanted=wanted, has_affine=affine is not None
    )
    if frame.is_lps:
        notes.append("positions were turned from LPS to RAS")
    others = source.others(skip=["name", *frame.columns], as_text=_TEXT)
    others = {
        f"native_{column.lower()}" if column.lower() in XYZ else column: values
        for column, values in others.items()
    }
    names = _names(source)
    try:
        xyz = frame.read(source)
    except InputError as error:
        if not optional:
            raise
        notes.append(f"{NO_POSITIONS}: {error}")
        xyz = np.full((len(names), len(XYZ)), np.nan)
    table = pd.DataFrame({"name": names, **dict(zip(XYZ, xyz.T, strict=True)), **others})
    if raw_table:
        table = _joined(table, read_table(raw_table, ["name"], _SPELLINGS, encoding=encoding))
    if space == VOXELS:
        units, trust_units = "mm", True
    elif not trust_units:
        # A sidecar's unit is that of x, y and z alone.
        headed = source.header_units.get(frame.columns[0], "")
        units = headed if is_length_unit(headed) else "" if frame.space and "x" in source else units
    placing: Attrs = {"units": units, "trust_units": trust_units, "affine": affine, "optional": optional}
    return placed(path, table, notes, space=space, **placing)


def _with_contact_names(source: Table) -> Table:
    """A column called label may hold anatomy, while a later one names the contacts."""

    def names_contacts(table: Table) -> bool:
        names = _names(table)
        return names.str.fullmatch(_CONTACT).mean() >= 0.5 and names.nunique() > len(names) / 2

    if not len(source.cells) or names_contacts(source) or "label" in source:
        return source
    others = (column for column in source.cells if parse_heading(column)[0] in _SPELLINGS["name"])
    for column in others:
        if names_contacts(
            table := replace(source, cells=source.cells.rename(columns={"name": "label", column: "name"}))
        ):
            table.notes.append(
                f"the contacts are named by the column {column}, as the usual one does not number them"
            )
            return table
    return source


def _source(path: Path, encoding: str | None) -> Table:
    def fits(names: list[str]) -> bool:
        axes = [name.lower() for name in names if name.lower() in XYZ]
        if len(set(axes)) == 3 < len(axes):
            raise InputError(
                f"{path} has the column {max(axes, key=axes.count)} twice. Rename or remove one."
            )
        return "name" in names and bool(find_frames(names))

    if own := read_localiser(path, encoding):
        return own
    try:
        return read_table(path, ["name", *XYZ], _SPELLINGS, encoding=encoding, fits=fits)
    except NoHeaderError:
        if bare := read_without_header(path, encoding):
            return bare
        raise


def _names(source: Table) -> pd.Series:
    """RAVE's unlabelled contacts go by their number, and those numbered along each shaft by both."""
    names = source.cells["name"]
    columns = {column.lower(): source.cells[column] for column in source.cells}
    if "electrode" in columns and columns["electrode"].str.isdigit().all():
        return names.mask(names.str.lower().isin(("", "na", "n/a", "nolabel")), columns["electrode"])
    shafts = next((columns[column] for column in _SHAFT_COLUMNS if column in columns), None)
    if shafts is not None and names.str.isdigit().all() and not names.is_unique:
        return shafts + names
    return names


def _joined(table: pd.DataFrame, raw: Table) -> pd.DataFrame:
    """With the raw table's further columns, and the contacts that it alone lists."""
    further = pd.DataFrame({"name": raw.cells["name"], **raw.others(skip=["name", *XYZ], as_text=_TEXT)})
    further = further[further["name"] != ""].drop_duplicates("name").set_index("name")
    known = further.index.tolist()
    index = NameIndex(known)
    keys = [name if (row := index.find(name)) is None else known[row] for name in table["name"]]
    if absent := [name for name in known if name not in set(keys)]:
        table = pd.concat([table, pd.DataFrame({"name": absent})])
    further = further.reindex([*keys, *absent]).set_axis(table.index)
    return table.assign(**{column: further[column].array for column in further}).reset_index(drop=True)


def placed(
    path: Path,
    table: pd.DataFrame,
    notes: list[str],
    *,
    space: str,
    units: str,
    trust_units: bool,
    affine: np.ndarray | None,
    optional: bool,
) -> Electrodes:
    """Contacts from a table or from a recording's own header, checked and converted."""
    declared_space = space
    names, xyz = table["name"], table[XYZ].to_numpy(dtype=float, copy=True)
    unnamed = (names == "").to_numpy()
    if (unnamed & np.isfinite(xyz).any(axis=1)).any():
        raise InputError(f"{path}, line {names.index[unnamed][0]}: a contact has no name. Give it one.")
    zero = (xyz == 0).all(axis=1)
    coded = np.isin(np.abs(xyz), (999.0, 9999.0)).any(axis=1) | (zero & (zero.sum() > 1))
    xyz[coded | np.isnan(xyz).any(axis=1)] = np.nan

    try:
        if space == VOXELS and affine is None:
            raise InputError(
                f"{path} holds an image's voxels, not millimetres. Give the matrix from those voxels to MNI152 "
                "with --affine, or a table in millimetres."
            )
        if (huge := (np.abs(xyz) > _LARGEST).any(axis=1)).any():
            raise InputError(
                f"{path}: the position of {names[huge].iloc[0]} is beyond any head. Mend it, or write n/a."
            )
        if not trust_units:
            units = _plausible_units(xyz, "pixels" if space.lower() == "pixels" else units, path, notes)
        xyz *= MILLIMETRES[units]
    except InputError as error:
        if not optional:
            raise
        notes.append(f"{NO_POSITIONS}: {error}")
        xyz[:] = np.nan
    if np.isnan(xyz).all():
        space = COMMON_SPACE
    elif standard_space(space):
        xyz, space = to_mni152(xyz, space), COMMON_SPACE
    elif affine is not None:
        xyz, space = apply_affine(affine, xyz), COMMON_SPACE
    if space == COMMON_SPACE:
        outside = ((xyz < _HEAD[0]) | (xyz > _HEAD[1])).any(axis=1)
        if outside.any():
            notes.append(f"positions far outside the head are taken as missing: {listing(names[outside])}")
            xyz[outside] = np.nan

    table = table.assign(**dict(zip(XYZ, xyz.T, strict=True)))[~unnamed]
    if table["name"].duplicated().any():  # Of a contact's repeated rows, one that calls it bad is kept.
        bad = pd.Series(is_marked_bad(table), table.index)
        table = table[bad | ~bad.groupby([table[c] for c in ("name", *XYZ)], dropna=False).transform("any")]
    table = table.drop_duplicates(["name", *XYZ]).rename(columns={"type": "electrode_type"})
    twice = table["name"][table["name"].duplicated()]
    if len(twice):
        raise InputError(
            f"{path}, line {twice.index[0]}: contact {twice.iloc[0]} is listed twice, with different "
            "positions. Remove or rename one."
        )
    notes += position_notes(table, space, declared_space)
    equal = table["name"][table.duplicated(XYZ, keep=False) & table["x"].notna()]
    if len(equal):
        notes.append(f"contacts share a position: {listing(equal)}")
    return Electrodes(table.reset_index(drop=True), space, notes, declared_space)


def _plausible_units(xyz: np.ndarray, declared: str, path: Path, notes: list[str]) -> str:
    """Contacts lie centimetres from the origin and millimetres from one another, which tells the unit."""
    points = np.unique(xyz[np.isfinite(xyz).all(axis=1)], axis=0)
    is_declared, declared = bool(declared), declared.strip().lower() or "mm"
    declared = _UNIT_WORDS.get(declared.replace("metre", "meter").removesuffix("s"), declared)
    if not points.any():
        return declared if declared in MILLIMETRES else "mm"
    if declared == "pixels":
        raise InputError(f"{path} holds pixels of a picture, not positions. Choose another table (--space).")
    radius = float(np.median(np.linalg.norm(points, axis=1)))
    pitch = float(np.median(KDTree(points).query(points, 2)[0][:, 1])) if len(points) > 1 else 0.0
    if (scale := MILLIMETRES.get(declared)) and radius * scale < 400:
        if radius * scale >= 15 or pitch * scale >= 1.2:
            return declared
        if is_declared and len(points) <= _MOST_ON_A_LEAD and pitch * scale >= _FINEST_PITCH:
            notes.append(
                f"as declared, in {declared}, the contacts lie {pitch * scale:.2g} mm apart and near the "
                "origin, as on a segmented lead (--coordinate-units states another unit)"
            )
            return declared
    stated = f"are declared in {declared!r}, but " if is_declared else ""
    for unit, scale in MILLIMETRES.items():
        if 15 <= radius * scale < 150:
            notes.append(
                f"positions {stated}fit a head only as {unit}, and were read so "
                "(--coordinate-units settles it)"
            )
            return unit
    raise InputError(
        f"{path}: contacts lie about {radius:.3g} {declared} from the origin, which fits a head in none of m, "
        "cm and mm. Mend the table, or state the unit with --coordinate-units."
    )
