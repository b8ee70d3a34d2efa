"""Text headers in the manner of INI files, and the files that they name."""

import re
from pathlib import Path

from ecogscale.files.text import MOST_HEADER_BYTES, check_file, decode


def section_lines(path: Path, most: int = MOST_HEADER_BYTES) -> dict[str, list[str]]:
    """The lines of each section, whose name is put in lower case."""
    check_file(path, most)
    found: dict[str, list[str]] = {}
    current: list[str] = []
    for line in map(str.strip, re.split(r"\r\n|\r|\n", decode(path.read_bytes())[0])):
        if line.startswith("[") and line.endswith("]"):
            current = found.setdefault(line[1:-1].strip().lower(), [])
        elif line and not line.startswith(";"):
            current.append(line)
    return found


def settings(lines: list[str]) -> dict[str, str]:
    """Values by their keys in lower case."""
    parts = (line.partition("=") for line in lines)
    return {key.strip().lower(): value.strip() for key, equals, value in parts if equals}


def sections(path: Path, most: int = MOST_HEADER_BYTES) -> dict[str, dict[str, str]]:
    return {name: settings(lines) for name, lines in section_lines(path, most).items()}


def whole_number(section: dict[str, str], key: str) -> int:
    """A count or a size, which is 0 unless it is given."""
    text = section.get(key.lower()) or "0"
    if not re.fullmatch(r"\+?[0-9]{1,15}(\.0*)?", text):
        raise ValueError(f"{key}={text[:20]}")
    return int(float(text))


def companion(header: Path, named: str | None, suffix: str) -> Path:
    """A file that a header names, in any case. Renaming a data set often leaves the old names in the headers."""
    beside = header.with_suffix(suffix).name
    given = re.split(r"[\\/]", (named or beside).replace("$b", header.stem))[-1]
    if given == beside and header.with_name(beside).is_file():
        return header.with_name(beside)
    present = sorted(file.name for file in header.parent.iterdir() if not file.is_dir())
    for name in (given, beside):
        if alike := [other for other in present if other.lower() == name.lower()]:
            return header.with_name(name if name in alike else alike[0])
    is_name = given.strip(".") and given.isprintable() and len(given.encode()) < 256
    return header.parent / (given if is_name else beside)
