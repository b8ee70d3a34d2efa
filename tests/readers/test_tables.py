import csv
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecogscale.readers.tables.electrodes import read_electrodes
from ecogscale.readers.tables.events import read_events
from ecogscale.readers.timing.clocks import Timing

ROWS = [
    ["007", -41.5, 20.25, 3.0, "Gyrus µ", "yes"],
    ["NA", -46.5, 20.25, 3.5, "a; b, c", "FALSE"],
    ["A'1", None, None, None, "", "no"],
]
HEADER = ["name", "x", "y", "z", "region", "soz"]


def check(path):
    table = read_electrodes(path).table
    assert table["name"].tolist() == ["007", "NA", "A'1"]
    np.testing.assert_array_equal(table[["x", "y", "z"]], np.array([row[1:4] for row in ROWS], float))
    assert table["region"].fillna("").tolist() == [row[4] for row in ROWS]
    assert table.iloc[:, 5].tolist() == [True, False, False]


@given(
    delimiter=st.sampled_from("\t;,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    missing=st.sampled_from(["", "n/a", "NaN", "-999", "#N/A"]),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_a_table_reads_the_same_however_it_was_saved(
    tmp_path_factory, delimiter, encoding, newline, case, missing, flags
):
    title, blank_rows, spaces, decimal_comma = flags

    def cell(value):
        text = missing if value is None else str(value)
        return (text.replace(".", ",") if decimal_comma and isinstance(value, float) else text) + " " * spaces

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=newline)
    writer.writerows([["Patient 12, contacts"], []] * title + [list(map(case, HEADER))])
    for row in ROWS:
        writer.writerows([list(map(cell, row))] + [[""] * 6] * blank_rows)
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    check(path)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet()
    for row in (["Contacts"], [], ["Label", "MNI X (mm)", "mni_y", "Z", "Region", "SOZ"], *ROWS):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    check(tmp_path / "t.xlsx")


@given(st.binary(max_size=60), st.text('ab1.,;\t\n"-e', max_size=60))
def test_any_bytes_are_read_or_explained(tmp_path_factory, junk, text):
    path = tmp_path_factory.mktemp("junk") / "t.tsv"
    for content in (junk, b"name,x,y,z\n" + text.encode(), b"name\tx\ty\tz\n" + text.encode() + junk):
        path.write_bytes(content)
        try:
            outcome = list(read_electrodes(path).table.columns[:4]) == HEADER[:4]
        except ValueError as error:
            outcome = str(path) in str(error)
        assert outcome


def table(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return tmp_path / "t.csv"


@pytest.mark.parametrize(
    ("scale", "declared", "corrected"),
    [(1e-3, "m", False), (0.1, "cm", False), (1, "m", True), (1e-3, "mm", True), (0.1, "mm", True)],
)
def test_coordinate_units(tmp_path, scale, declared, corrected):
    rows = "".join(f"A{i},{(40 + 5 * i) * scale},{-20 * scale},{10 * scale}\n" for i in range(4))
    read = read_electrodes(table(tmp_path, "name,x,y,z\n" + rows), units=declared)
    np.testing.assert_allclose(read.table["x"], [40, 45, 50, 55])
    assert any("--coordinate-units" in note for note in read.notes) == corrected


def test_doubtful_positions_are_reported_and_an_affine_applies(tmp_path):
    path = table(
        tmp_path,
        "name,x,y,z\nA1,40,0,0\nA2,40,0,0\nA3,45,0,0\nB1,0,0,0\nB2,0,0,0\nC1,999,999,999\nD1,40,190,0\n",
    )
    read = read_electrodes(path)
    assert read.table["x"].notna().tolist() == [True] * 3 + [False] * 4
    assert [note.rpartition(": ")[2] for note in read.notes] == ["D1", "A1, A2"]
    assert read_electrodes(path, space="ACPC").space == "ACPC"
    moved = read_electrodes(path, space="ACPC", affine=np.eye(4) - 10 * np.eye(4, k=3))
    assert (moved.space, moved.table["x"][0]) == ("MNI152", 30)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x,y\nA,1,2\n", "needs a header row"),
        ("name,x,y,z\nA,1,2,left\n", "line 2: z is 'left'"),
        ("name,x,y,z\nA,1,5,2,5,3,5\n", "line 2: there are more cells"),
        ("name,x,y,z\nA,40,2,3\nA,45,2,3\n", "line 3: contact A is listed twice"),
        ("name,x,y,z,X\nA,1,2,3,4\n", "column x twice"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_electrodes(table(tmp_path, text))


def test_limits(tmp_path, monkeypatch):
    path = table(tmp_path, "onset\n" + "1\n" * 50)
    monkeypatch.setattr("ecogscale.files.cells.MOST_ROWS", 10)
    with pytest.raises(ValueError, match="more than 10 rows"):
        read_events(path, Timing(100))
    with path.open("wb") as file:
        file.truncate(200_000_000)
    with pytest.raises(ValueError, match="the limit for such a file"):
        read_events(path, Timing(100))


def test_sample_wins_over_a_shifted_onset(tmp_path):
    events, notes = read_events(
        table(tmp_path, "Onset;Sample;trial_type\n0,5;1050;007\n1,5;n/a;NA\n2,5;1250;x\n"), Timing(100)
    )
    assert (events["onset"].tolist(), events["trial_type"].tolist()) == (
        [10.5, 11.5, 12.5],
        ["007", "NA", "x"],
    )
    assert "disagree by up to 10 s" in notes[0]
    assert read_events(table(tmp_path, "onset,sample\n0.5,500\n2,2000\n"), Timing(100, declared_rate=1000))[
        0
    ]["onset"].tolist() == [0.5, 2]
