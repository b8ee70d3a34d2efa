"""Drives, backslashes and legacy code pages, simulated."""

import ast
import io
import ntpath
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import ecogscale as es
from ecogscale.cli import load_app, main
from ecogscale.pipeline.journal import Log
from ecogscale.readers import origins
from ecogscale.store import completeness, location
from tests.builders import noise, write_bids


@pytest.fixture
def legacy():
    return io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)


def test_all_help_is_printed_under_a_legacy_code_page(legacy, monkeypatch):
    monkeypatch.setattr(sys, "stdout", legacy)
    for command in load_app("").registered_commands:
        with pytest.raises(SystemExit) as stopped:
            main([command.name, "--help"])
        assert stopped.value.code == 0
    assert rb"\u03bb" in legacy.buffer.getvalue()


def test_a_runs_log_is_too_and_its_file_is_utf8(legacy, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stderr", legacy)
    Log(location.Location.of(tmp_path / "log"))("p ≤ 0.05 µV")
    assert legacy.buffer.getvalue().decode("cp1252").strip() == r"p \u2264 0.05 µV"
    assert (tmp_path / "log").read_text("utf-8").endswith("p ≤ 0.05 µV\n")


def test_a_source_on_another_drive(tmp_path, monkeypatch):
    def relpath(path, start):
        return ntpath.relpath(f"D:{path}", f"C:{start}")

    monkeypatch.setattr(origins, "os", SimpleNamespace(path=SimpleNamespace(relpath=relpath, sep="\\")))
    write_bids(tmp_path / "bids", "1", noise(4, 1000, 1))
    es.ingest(tmp_path / "bids", tmp_path / "cohort.zarr")
    assert es.Cohort.open(tmp_path / "cohort.zarr").recording("1")["signal"].shape == (4, 1000)


def test_relative_names_have_forward_slashes(tmp_path, monkeypatch):
    root = location.Location.of(tmp_path)
    (root / "a/b/c").write(b"")
    monkeypatch.setattr(location, "os", SimpleNamespace(path=ntpath, walk=os.walk))
    assert root.files() == ["a/b/c"]


def test_a_cohort_on_a_drive_is_not_sought_in_the_runs_folder():
    assert "/run/" not in completeness._raw_cohort(location.Location("/run"), {"cohort": r"D:\cohort"}).url


def test_no_text_file_is_left_to_the_code_page():
    arguments = {"read_text": 1, "write_text": 2}
    assert not [
        f"{path.name}:{call.lineno}"
        for path in Path(es.__file__).parent.rglob("*.py")
        for call in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(call, ast.Call)
        and len(call.args) < arguments.get(getattr(call.func, "attr", ""), 0)
        and "encoding" not in [keyword.arg for keyword in call.keywords]
    ]
