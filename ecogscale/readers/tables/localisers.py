"""The files of localisation tools that are no tables with a header, as such tables."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, import_extra, listing
from ecogscale.files.cells import Table, read_text
from ecogscale.files.text import MOST_HEADER_BYTES, MOST_TABLE_BYTES, check_file, decode, read_json
from ecogscale.readers.remote.scratch import local_file
from ecogscale.schema import XYZ, Attrs

_SLICER_AXES = {"ras": "ras", "0": "ras", "lps": "lps", "1": "lps"}
_FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_IELVIS_SPACES = {
    ".fsaverage": "fsaverage",
    **dict.fromkeys((".lepto", ".pial", ".postimplant", ".ct"), "tkr"),
    **dict.fromkeys((".leptovox", ".pialvox"), "voxel"),
}
_IELVIS_TYPES = {"D": "depth", "G": "grid", "S": "strip"}
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_XYZ = rf"({_NUMBER})[\s,;]+({_NUMBER})[\s,;]+({_NUMBER})"
_NAME = r"([^\s,;]+)"
_WITHOUT_HEADER = (
    (rf"{_NAME}\s+{_XYZ}\s+u?[DGS]\s+\d+\s+\d+", ("name", "voxel_x", "voxel_y", "voxel_z")),  # VoxTool
    (rf"(?:\d+\s+)?(?![\d.+-]+[\s,;]){_NAME}[\s,;]+{_XYZ}", ("name", *XYZ)),
    (rf"(?:\d+\s+)?{_XYZ}[\s,;]+(?![\d.+-]+$){_NAME}", (*XYZ, "name")),
)
_LONGEST_LINE = 300


def read_localiser(path: Path, encoding: str | None) -> Table | None:
    """The contacts in a tool's own file, under headings that tell their space; None for any other file."""
    check_file(path, MOST_TABLE_BYTES)
    suffix = path.suffix.lower()
    if suffix == ".mgrid":
        raise InputError(
            f"{path} is BioImage Suite's, whose positions and numbering depend on an image. Give the "
            ".FSAVERAGE or .LEPTO file that iELVis makes of it, or the elec of FieldTrip's bis2fieldtrip."
        )
    if suffix == ".electrodenames":
        raise InputError(f"{path} holds iELVis's names alone. Give the .FSAVERAGE or .LEPTO file beside it.")
    if suffix in _IELVIS_SPACES:
        return _ielvis(path, encoding)
    if suffix in (".json", ".mat"):
        try:
            return _from_json(path) if suffix == ".json" else _from_matlab(path)
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} does not list contacts as expected ({error!r}). Export a table of name, x, y and z."
            ) from error
    with path.open("rb") as file:
        head = decode(file.read(400))[0]
    return (
        _fcsv(path, encoding)
        if re.search(r"#\s*(Markups fiducial|Fiducial List|CoordinateSystem)", head) or suffix == ".fcsv"
        else None
    )


def names_file(path: Path) -> Path | None:
    """The file that names the contacts of one of iELVis's lists of positions."""
    return path.with_suffix(".electrodeNames") if path.suffix.lower() in _IELVIS_SPACES else None


def read_without_header(path: Path, encoding: str | None) -> Table | None:
    """A list whose every line is a name and three numbers, as Brainstorm and VoxTool write."""
    if path.stat().st_size > MOST_HEADER_BYTES:
        return None
    notes = [f"{path.name} has no header row; each line was read as a name with x, y and z"]
    lines = {n: line for n, line in _lines(path, encoding, notes).items() if not line.startswith("#")}
    if not lines or max(map(len, lines.values())) > _LONGEST_LINE:
        return None
    for pattern, headings in _WITHOUT_HEADER:
        rows = {n: match.groups() for n, line in lines.items() if (match := re.fullmatch(pattern, line))}
        if len(rows) == len(lines):
            return _table(path, headings, rows.items(), notes)
    return None


def _lines(path: Path, encoding: str | None, notes: list[str]) -> dict[int, str]:
    check_file(path, MOST_HEADER_BYTES)
    lines = read_text(path, encoding, notes).splitlines()
    return {number: line.strip() for number, line in enumerate(lines, 1) if line.strip(" \t,;")}


def _table(
    path: Path, headings: Sequence[str], rows: Iterable[tuple[int, Sequence[object]]], notes: list[str]
) -> Table:
    cells = {line: [str(cell).strip() for cell in row] for line, row in rows}
    return Table(
        path, pd.DataFrame(list(cells.values()), list(cells), list(headings), dtype="str"), {}, notes
    )


def _headings(space: str) -> list[str]:
    return ["name", *(f"{space}_{axis}" if space else axis for axis in XYZ)]


def _slicer_axes(path: Path, system: object) -> str:
    if (axes := _SLICER_AXES.get(str(system).lower())) is None:
        raise InputError(f"{path} is in the coordinate system {system!r}. Save it from Slicer as LPS or RAS.")
    return axes


def _fcsv(path: Path, encoding: str | None) -> Table:
    notes: list[str] = []
    lines = _lines(path, encoding, notes)
    comments = [
        line.replace('"', "").strip("#,; \t") for line in lines.values() if line.lstrip('"').startswith("#")
    ]
    said = {key.strip().lower(): value.strip() for key, _, value in (c.partition("=") for c in comments)}
    axes = _slicer_axes(path, said.get("coordinatesystem", "RAS"))  # Early versions knew only RAS.
    layout = said.get("columns", _FCSV_COLUMNS)
    delimiter = max(",;\t", key=layout.count)
    columns = [column.strip().lower() for column in layout.split(delimiter)]
    rows = {}
    for number, line in lines.items():
        if line.lstrip('"').startswith("#"):
            continue
        try:
            cells = next(csv.reader([line], delimiter=delimiter))
            row = [cells[columns.index(column)] for column in ("label", *XYZ)]
        except (csv.Error, IndexError, ValueError) as error:
            raise InputError(
                f"{path}, line {number}: a point needs a label, x, y and z. Save it again from Slicer."
            ) from error
        is_unplaced = cells[len(columns) : len(columns) + 1] in (["0"], ["3"])  # Its status ends the line.
        rows[number] = [row[0], "", "", ""] if is_unplaced else row
    return _table(path, ["name", *axes], rows.items(), notes)


def _from_json(path: Path) -> Table:
    content = read_json(path)
    if "leads" in content:  # VoxTool
        contacts = [contact for lead in content["leads"].values() for contact in lead["contacts"]]
        voxels = [[c["name"], *_three(c["coordinate_spaces"]["ct_voxel"]["raw"])] for c in contacts]
        return _table(path, _headings("voxel"), enumerate(voxels, 1), [])
    if "markups" not in content:
        raise InputError(
            f"{path} holds neither Slicer's markups nor VoxTool's leads. Give the electrode table."
        )
    markups = [m for m in content["markups"] if m.get("type", "Fiducial") == "Fiducial"] or content["markups"]
    systems = {_slicer_axes(path, markup.get("coordinateSystem", "LPS")) for markup in markups}
    if len(systems) != 1:
        raise InputError(f"{path} must hold points in one coordinate system. Save it again from Slicer.")
    rows = [
        [
            point["label"],
            *_three(point.get("position") if point.get("positionStatus", "defined") == "defined" else None),
        ]
        for markup in markups
        for point in markup["controlPoints"]
    ]
    return _table(path, ["name", *systems.pop()], enumerate(rows, 1), [])


def _three(position: Sequence[object] | None) -> list[object]:
    x, y, z = position or ("", "", "")
    return [x, y, z]


def _ielvis(path: Path, encoding: str | None) -> Table:
    notes: list[str] = []
    beside = path.with_suffix(".electrodeNames")
    # Both files begin with a date and a line of headings.
    names = [line.split() for line in _lines(beside, encoding, notes).values()][2:]
    lines = [(number, line.split()) for number, line in _lines(path, encoding, notes).items()][2:]
    if len(names) != len(lines) or any(len(row) != 3 for row in (*names, *(row for _, row in lines))):
        raise InputError(
            f"{path} has {len(lines)} positions and {beside.name} {len(names)} names. They must be as many, "
            "with three values on each line. Make both again with iELVis."
        )
    rows = [
        (number, [name, *xyz, _IELVIS_TYPES.get(kind, kind), side])
        for (name, kind, side), (number, xyz) in zip(names, lines, strict=True)
    ]
    return _table(path, [*_headings(_IELVIS_SPACES[path.suffix.lower()]), "type", "hemisphere"], rows, notes)


def _variables(path: Path) -> Attrs:
    from scipy.io import loadmat

    with path.open("rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    reader = import_extra("pymatreader", "formats", f"Reading {path}") if is_hdf5 else None
    with local_file(path) as local:
        try:
            return reader.read_mat(local) if reader else loadmat(local, simplify_cells=True)
        except Exception as error:
            raise InputError(f"{path} cannot be read as a MATLAB file ({error}). Save it again.") from error


def _from_matlab(path: Path) -> Table:
    variables = _variables(path)
    structures = {
        k: v for k, v in variables.items() if isinstance(v, dict) and {"label", "elecpos"} <= set(v)
    }
    unit, sets = "", {}
    if "ElecMapRaw" in variables:  # LeGUI. Its projection moves only the contacts of grids and strips.
        for space, stem in (("mni", "ElecXYZMNI"), ("native", "ElecXYZ")):
            found = (variables[k] for k in (f"{stem}ProjRaw", f"{stem}Raw") if np.size(variables.get(k, ())))
            if (xyz := next(found, None)) is not None:
                sets[space] = xyz
        count, cells = np.size(next(iter(sets.values()), ())) // 3, variables["ElecMapRaw"]
        is_by_rows = len(cells) == count and not all(isinstance(cell, str) for cell in cells[0])
        names = [row[0] for row in cells] if is_by_rows else list(cells[0])
    elif len(structures) == 1:  # FieldTrip
        [(variable, elec)] = structures.items()
        system = str(elec.get("coordsys", ""))
        space = "mni" if "mni" in variable.lower() and system != "fsaverage" else system
        names, unit = np.atleast_1d(elec["label"]).tolist(), str(elec.get("unit", ""))
        sets[space if space.isalnum() and space != "unknown" else "native"] = elec["elecpos"]
    elif "Channel" in variables:  # Brainstorm, in metres
        channels = [
            channel for channel in np.atleast_1d(variables["Channel"]) if np.size(channel["Loc"]) == 3
        ]
        names, unit = [channel["Name"] for channel in channels], "m"
        sets["scs"] = [channel["Loc"] for channel in channels]
    else:
        raise InputError(
            f"{path} must hold one FieldTrip elec, LeGUI's electrodes or Brainstorm's channels; it has "
            f"{listing(name for name in variables if not name.startswith('__'))}. Save one alone, or a table."
        )
    positions = np.hstack([np.asarray(xyz, float).reshape(len(names), 3) for xyz in sets.values()])
    headings = [heading for space in sets for heading in _headings(space)[1:]]
    rows = (
        [name if isinstance(name, str) else "", *xyz]
        for name, xyz in zip(names, positions.tolist(), strict=True)
    )
    table = _table(path, ["name", *headings], enumerate(rows, 1), [])
    table.header_units = dict.fromkeys(headings, unit) if unit else {}
    return table
