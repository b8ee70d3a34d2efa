"""Tables as people save them. Every cell is read as text, and typed only where that loses nothing."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, import_extra, listing
from ecogscale.files.text import MOST_TABLE_BYTES, check_file, decode
from ecogscale.schema import Attrs
from ecogscale.tables import FALSE_WORDS, TRUE_WORDS, find_column

MOST_ROWS, MOST_COLUMNS, _MOST_CELLS = 1_000_000, 1_000, 20_000_000
_HEADER_WITHIN, _MOST_TOTALS = 50, 5  # rows

_MISSING = {"", "n/a", "#n/a"}  # "NA" may be a label, so it is missing only among numbers
_NOT_A_NUMBER = _MISSING | {"na", "nan", "null", "none", "-", "–", "?", "."}
MISSING_CODES = (-999.0, -9999.0)
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_PLAIN_NUMBER = re.compile(r"-?\d{1,20}(\.\d+)?", re.ASCII)
_TABBED_CELL = re.compile(r'( *"(?:[^"]|""){0,10000}+" *(?=[\t\n]|\Z)|[^\t\n]*)([\t\n]|\Z)')
_START_OF_ROW = re.compile(r"\n[^\s,;|]{0,50}\d([\t,;|])")  # a time or a contact, and a delimiter
_LAST_LINE = "\ufeff"  # which no text holds once it has been read
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type ASCII
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TOTAL = re.compile(
    r"((grand |sub-?)?totals?|totale|totaal|sum|summe|gesamt|mean|average|итого|всего|合计|总计|合計|総計|總計|합계)"
    r"\s*(:.*|\(.*\))?",
    re.IGNORECASE,
)


class NoHeaderError(InputError):
    """No row of a table names the columns that are needed."""


@dataclass
class Table:
    """Cells as stripped text, indexed by their line in the file."""

    path: Path
    cells: pd.DataFrame
    header_units: dict[str, str]  # from headings such as "x (mm)"
    notes: list[str]

    def declare(self, sidecar: Attrs) -> None:
        """Take in what a BIDS sidecar says of the columns: their units, and what the codes of a status mean."""
        for heading, said in sidecar.items():
            column = find_column(self.cells, heading) or find_column(self.cells, parse_heading(heading)[0])
            if column is None or not isinstance(said, dict):
                continue
            if isinstance(unit := said.get("Units"), str) and unit.lower() not in _MISSING:
                self.header_units.setdefault(column, unit)
            if column == "status" and isinstance(levels := said.get("Levels"), dict):
                texts = {
                    code: own.get("Description") if isinstance(own, dict) else own
                    for code, own in levels.items()
                }
                words = {code: re.match(r"(?i)(good|bad)\b", str(text)) for code, text in texts.items()}
                self.cells[column] = self.cells[column].replace(
                    {code: w[1].lower() for code, w in words.items() if w}
                )

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def text(self, column: str) -> pd.Series:
        values = self.cells[column]
        return values.mask(values.str.lower().isin(_MISSING))

    def numbers(self, column: str) -> pd.Series:
        """A column that must be numeric, with missing values and their codes as NaN."""
        cells = self.cells[column].tolist()
        if all(map(_PLAIN_NUMBER.fullmatch, cells)):  # the usual case, and much quicker
            plain = np.array(cells, float)
            plain[np.isin(plain, MISSING_CODES)] = np.nan
            return pd.Series(plain, self.cells.index, name=column)
        values = self._present(column)
        wrong = values[~values.str.fullmatch(_NUMBER)]
        if len(wrong):
            raise InputError(
                f"{self.path}, line {wrong.index[0]}: {column} is {wrong.iloc[0]!r}, which is not a number. "
                "Write a plain number, or n/a."
            )
        commas = values[values.str.contains(",", regex=False)]
        whole = ~values.str.contains(r"[.,]")
        if len(commas) and commas.str.fullmatch(_THOUSANDS).all() and (whole.any() or column == "sample"):
            raise InputError(
                f"{self.path}, line {commas.index[0]}: the comma in {column} = {commas.iloc[0]!r} could mark "
                "decimals or thousands. Write decimals with a point, and no thousands separator."
            )
        if len(commas) and values.str.contains(".", regex=False).any():
            raise InputError(
                f"{self.path}, line {commas.index[0]}: {column} has both points and commas, as in "
                f"{commas.iloc[0]!r}. Write decimals with a point, and no thousands separator."
            )
        numbers = values.str.replace(",", ".", regex=False).astype(float).reindex(self.cells.index)
        return numbers.mask(numbers.isin(MISSING_CODES) | np.isinf(numbers))

    def _present(self, column: str) -> pd.Series:
        values = self.cells[column]
        return values[~values.str.lower().isin(_NOT_A_NUMBER)].str.replace("−", "-", regex=False)

    def typed(self, column: str) -> pd.Series:
        """A column as flags or numbers if all its cells are such, and as text otherwise."""
        values = self._present(column)
        words = set(values.str.lower())
        # One letter alone, such as F for female or T for temporal, is no evidence of a flag.
        if words <= TRUE_WORDS | FALSE_WORDS and (
            (words & TRUE_WORDS and words & FALSE_WORDS) or any(len(w) > 1 for w in words)
        ):
            flags = values.str.lower().isin(TRUE_WORDS)
            return (
                flags if len(flags) == len(self.cells) else flags.astype("boolean").reindex(self.cells.index)
            )
        labels = values.str.match(r"0\d|\d{16}").any()
        if words and not labels and values.str.fullmatch(_NUMBER).all():
            try:
                numbers = self.numbers(column)
            except InputError:
                return self.text(column)
            whole = not numbers.hasnans and not values.str.contains(r"[.,eE]").any()
            return numbers.astype("int64") if whole else numbers
        return self.text(column)

    def others(self, *, skip: Sequence[str], as_text: Sequence[str] = ()) -> dict[str, pd.Series]:
        """The columns that are kept as the user has them."""
        columns = [column for column in self.cells if column not in skip]
        return {column: self.text(column) if column in as_text else self.typed(column) for column in columns}


def read_table(
    path: Path,
    required: Sequence[str],
    spellings: Mapping[str, Sequence[str]],
    *,
    encoding: str | None = None,
    fits: Callable[[list[str]], bool] | None = None,
) -> Table:
    """Read TSV, CSV or xlsx. The header is the first row with the `required` columns ("a|b" for either).

    `spellings` gives the known columns and their other names; these are matched in any letter case.
    `fits` tells the header from its names, where `required` can only describe it.
    """
    check_file(path, MOST_TABLE_BYTES)
    notes: list[str] = []
    seen: list[str] = []
    for rows in _readings(path, encoding, notes):
        for _, row in islice(rows, _HEADER_WITHIN):
            names, units = _column_names(row, spellings)
            if fits(names) if fits else all(set(need.split("|")) & set(names) for need in required):
                cells = _without_totals(_cells(path, names, rows), notes)
                return Table(path, cells, units, notes)
            seen = max(seen, [cell for cell in row if cell], key=len)
    raise NoHeaderError(
        f"{path} needs a header row with the columns {listing(need.replace('|', ' or ') for need in required)}; "
        f"the nearest row has {listing(repr(cell[:30]) for cell in seen)}. Add or rename those columns."
    )


Rows = Iterator[tuple[int, list[str]]]


def _readings(path: Path, encoding: str | None, notes: list[str]) -> Iterator[Rows]:
    """The file's rows under each sheet or delimiter that it might have."""
    with path.open("rb") as file:
        is_workbook = zipfile.is_zipfile(file)
    if is_workbook:
        yield from _sheets(path)
        return
    text = read_text(path, encoding, notes)
    for delimiter in "\t;,| ":
        yield _delimited(path, text, delimiter)


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old Excel workbook. Save it as xlsx, TSV or CSV.")
    text, guessed = decode(data, encoding)
    if guessed:
        word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text[:100_000])
        example = f", which gives {word[0]!r}" if word else ""
        notes.append(
            f"{path.name} is not valid UTF-8, so its code page was guessed to be {guessed}{example} "
            "(--encoding names it)"
        )
    return text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")


def _delimited(path: Path, text: str, delimiter: str) -> Rows:
    lines = io.StringIO(text, newline=None)
    for line, row in _tabbed(lines.read()) if delimiter == "\t" else _separated(path, lines, delimiter):
        yield line, [_clean(cell) for cell in row]


def _tabbed(text: str) -> Rows:
    """A quotation counts only if it fills its cell, so that a stray mark does not swallow the rows below it."""
    if '"' not in text:
        yield from enumerate((line.split("\t", MOST_COLUMNS) for line in text.split("\n")), 1)
        return
    line, row = 1, []
    for cell, end in (match.groups() for match in _TABBED_CELL.finditer(text)):
        row.append(_unquote(cell))
        line += cell.count("\n")
        if end != "\t":
            yield line, row
            line, row = line + 1, []


def _separated(path: Path, lines: Iterable[str], delimiter: str) -> Rows:
    reader = csv.reader(chain(lines, ["\n", _LAST_LINE]), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if row[-1:] and row[-1].endswith(_LAST_LINE):  # Unless it is alone, a quotation has swallowed it.
                row = [] if row == [_LAST_LINE] else [*row[:-1], '"' + row[-1].partition("\n")[0]]
            yield reader.line_num, row
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}. Look for an unclosed quotation."
        ) from error


def _unquote(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\xa0", " ")
        if (narrow := cell.translate(_FULL_WIDTH)).isascii():
            cell = narrow
    return cell.strip()


def _sheets(path: Path) -> Iterator[Rows]:
    openpyxl = import_extra("openpyxl", "excel", f"Reading {path}")
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > 2 * MOST_TABLE_BYTES:
            raise ValueError(f"it unpacks to {unpacked:,} bytes, past the limit of {2 * MOST_TABLE_BYTES:,}")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except Exception as error:
        raise InputError(f"{path} cannot be read as a workbook ({error}). Save it as TSV or CSV.") from error
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        rows = enumerate(sheet.iter_rows(values_only=True), 1)
        yield ((n, ["" if cell is None else _clean(str(cell)) for cell in row]) for n, row in rows)


def parse_heading(heading: str) -> tuple[str, str | None]:
    """``MNI X (mm)`` gives ``mni_x`` and ``mm``."""
    text = heading[:200].lower().removeprefix("#").strip()
    unit = re.search(r"[(\[](\w+)[)\]]$", text)
    return re.sub(r"[\s._-]+", "_", text[: unit.start()].strip() if unit else text), unit[1] if unit else None


def _column_names(row: list[str], spellings: Mapping[str, Sequence[str]]) -> tuple[list[str], dict[str, str]]:
    names, parsed = list(row), [parse_heading(cell) for cell in row[: MOST_COLUMNS + 1]]
    plain = [text for text, _ in parsed]
    for name, others in spellings.items():
        spelling = next((s for s in (name, *others) if s in plain), None)
        for i in (i for i, cell in enumerate(plain) if cell == spelling):
            names[i] = name
    return names, {name: unit for name, (_, unit) in zip(names, parsed, strict=False) if unit}


def _without_totals(cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Without the last rows, if they only sum up the others: a word such as Total, and then numbers."""
    end = len(cells)
    while end > max(1, len(cells) - _MOST_TOTALS):
        first, *rest = [cell for cell in cells.iloc[end - 1].tolist() if cell] or [""]
        if not _TOTAL.fullmatch(first) or (cells.iloc[: end - 1] == first).any(axis=None):
            break
        if not all(
            _NUMBER.fullmatch(c) or c.lower() in _NOT_A_NUMBER or c.startswith(("#", "=")) for c in rest
        ):
            break
        end -= 1
        notes.append(
            f"the table's row {first!r}, on line {cells.index[end]}, sums up the others and was left out"
        )
    return cells.iloc[:end]


def _is_unclosed(cell: str, width: int) -> bool:
    """A cell may have several lines. But if they look like rows, two stray marks have joined those."""
    if "\n" in cell:
        start = _START_OF_ROW.search(cell)
        return start is not None and cell.count(start[1]) >= (width - 1) * cell.count("\n")
    return cell.startswith('"') and cell.count('"') == 1


def _cells(path: Path, names: list[str], rows: Rows) -> pd.DataFrame:
    named = [name for name in names if name]
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{path} has more than {MOST_COLUMNS} columns. Remove those that are not needed.")
    if len(set(named)) < len(named):
        twice = {name for name in named if named.count(name) > 1}
        raise InputError(f"{path} has the column {listing(twice)} twice. Rename or remove one.")
    body, width, most = {}, len(names), min(MOST_ROWS, _MOST_CELLS // len(names))
    last = max(i for i, name in enumerate(names) if name) + 1
    for line, row in rows:
        if any(row[last:]):
            raise InputError(
                f"{path}, line {line}: there are more cells than headings. Look for a stray delimiter, or a "
                "decimal comma in a comma-separated file."
            )
        if any(_is_unclosed(cell, width) for cell in row):
            raise InputError(f"{path}, line {line}: a cell spans several lines. Close its quotation marks.")
        is_comment = row and row[0].startswith(("# ", "```")) and not (len(row) == width > 1 and all(row))
        if any(row) and not is_comment:
            body[line] = (row + [""] * width)[:width]
        if len(body) > most:
            raise InputError(f"{path} has more than {most:,} rows, the limit at its width. Split it.")
    return pd.DataFrame(list(body.values()), index=list(body), columns=names, dtype="str")[named]
