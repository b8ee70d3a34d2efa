"""The names of an atlas's labels."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path

from ecogscale.errors import InputError
from ecogscale.files.cells import NoHeaderError, Table, read_table, read_text
from ecogscale.files.text import MOST_HEADER_BYTES, check_file
from ecogscale.store.location import PathLike

YEO_NETWORKS = dict(
    enumerate(
        (
            "visual",
            "somatomotor",
            "dorsal attention",
            "ventral attention",
            "limbic",
            "frontoparietal",
            "default",
        ),
        1,
    )
)
_SPELLINGS = {
    "index": ("label_id", "label_index", "id", "value", "number", "no", "roi_id", "roi", "intensity"),
    "name": (
        "label_name",
        "region_name",
        "roi_name",
        "structure_name",
        "region",
        "label",
        "labels",
        "structure",
        "description",
    ),
    "hemisphere": ("hemi", "side"),
    "left": ("lh_label", "lh_labels", "left_label"),
    "right": ("rh_label", "rh_labels", "right_label"),
}
_SIDES = {"l": "left", "lh": "left", "left": "left", "r": "right", "rh": "right", "right": "right"}
_ITK_SNAP = re.compile(r'\s*(\d+)(?:\s+[\d.]+){6}\s+"(.*)"\s*')
_NUMBERED = re.compile(r'\s*"?(\d+)"?(?: *([\t,;])| )\s*(.*)')
_COLOUR = re.compile(r"(\s+\d+){3,4}\s*$")


def label_names(source: Mapping[int, str] | PathLike | None) -> Mapping[int, str]:
    if source is None or isinstance(source, Mapping):
        return source or {}
    if source == "yeo7":
        return YEO_NETWORKS
    if source == "freesurfer":
        from mne import read_freesurfer_lut

        return {int(number): name for name, number in read_freesurfer_lut()[0].items()}
    check_file(path := Path(source), MOST_HEADER_BYTES)
    names = _of_headed_table(path) or _of_lines(read_text(path, None, []).splitlines())
    if not {name.lower() for name in names.values()} <= {"l", "r"}:  # Those are a column of sides.
        return names
    raise InputError(
        f"{source} has neither the columns index and name, nor lines that begin with a label's number and its name."
    )


def _of_headed_table(path: Path) -> dict[int, str]:
    def fits(names: list[str]) -> bool:
        is_comment = len(names) > 1 and names[1:3] == [
            "name",
            "Name:",
        ]  # FreeSurfer's, with blanks in its headings
        return "name" in names and ("index" in names or {"left", "right"} <= set(names)) and not is_comment

    try:
        table = read_table(path, ["index", "name"], _SPELLINGS, fits=fits)
    except NoHeaderError:
        return {}
    if "left" in table and "right" in table:
        return _named(table, "left", ["left"] * len(table.cells)) | _named(
            table, "right", ["right"] * len(table.cells)
        )
    sides = table.cells["hemisphere"].tolist() if "hemisphere" in table else [""] * len(table.cells)
    return _named(table, "index", sides)


def _named(table: Table, column: str, sides: list[str]) -> dict[int, str]:
    names = {}
    for number, name, given in zip(table.numbers(column), table.text("name").fillna(""), sides, strict=True):
        side = _SIDES.get(given.lower(), "")
        is_sided = re.match(rf"(?i)(ctx[-_])?({side}|{side[:1]}h?)[-_. ]", name)
        if name and float(number).is_integer():
            names[int(number)] = f"{side} {name}" if side and not is_sided else name
    return names


def _of_lines(lines: list[str]) -> dict[int, str]:
    """Without a header: as colour tables are, or with a delimiter, which alone ends a name."""
    names = {}
    for line in lines:
        if match := _ITK_SNAP.fullmatch(line):
            names[int(match[1])] = match[2]
        elif match := _NUMBERED.fullmatch(line):
            delimiter = match[2] or (" " if match[3].startswith('"') else "\t")
            name = next(csv.reader([match[3]], delimiter=delimiter), [""]) or [""]
            names[int(match[1])] = _COLOUR.sub("", name[0]).strip() or match[1]
    return names
