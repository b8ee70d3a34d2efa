"""Long recordings and many files: what planning, storing and a small change cost."""

import shutil
from pathlib import Path

import numpy as np

import ecogscale as es
from benchmarks.harness import Baseline, command, line, megabytes, python, ratio, row
from benchmarks.inputs import bids_files, edf_pieces, large_edf

STUDY = """
output = "out"
[ingest]
source = "bids"
copy = {copy}
[preprocess]
[supereeg]
"""
# Ends when the first block is about to be read, so that all planning is counted, Dask's too.
UNTIL_THE_FIRST_BLOCK = """
import os, sys
from ecogscale.cli import main
from ecogscale.store import signal
signal._reduce = lambda *_: os._exit(0)
main(sys.argv[1:])
"""
WEEK_CHANNELS, WEEK_SFREQ, MANY_FILES = 256, 2048, 50


def _write(folder, files):
    for name, pieces in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            file.writelines(pieces)


def _bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def planning(folder):
    """The file is sparse, and takes no room."""
    header, minute = edf_pieces(WEEK_CHANNELS, WEEK_SFREQ, 1)

    def planned(hours):
        path, store = folder / f"{hours}.edf", folder / f"{hours}.zarr"
        with path.open("wb") as file:
            file.write(header[:236] + f"{3600 * hours:<8}".encode() + header[244:] + minute)
            file.truncate(len(header) + 60 * hours * len(minute))
        return python("-c", UNTIL_THE_FIRST_BLOCK, "ingest", path, store, "--patient", "01", "--no-copy")

    (day, _), (week, peak) = planned(24), planned(7 * 24)
    job = f"planning to ingest a week of {WEEK_CHANNELS} channels at {WEEK_SFREQ:,} Hz, the whole command"
    yield row(job, week, peer=Baseline("the limit", 20, 1), floor=Baseline("a day", day, 7))
    yield megabytes("its peak memory", peak, "the limit", 1000)


def in_place(folder):
    path = large_edf(folder)

    def preprocessed(name, *flags):
        for store in ("raw.zarr", name):
            shutil.rmtree(folder / store, ignore_errors=True)
        ingesting, _ = command("ingest", path, folder / "raw.zarr", "--patient", "01", *flags)
        return ingesting + command("preprocess", folder / "raw.zarr", folder / name)[0]

    turns = [(preprocessed("linked", "--no-copy"), preprocessed("copied")) for _ in range(3)]
    linked, copied = np.min(turns, axis=0).tolist()
    first, second = (es.Cohort.open(folder / name).recording("01")["signal"] for name in ("linked", "copied"))
    if not first.equals(second):
        raise RuntimeError("The samples differ.")
    job = "from a 2 GB EDF to a preprocessed cohort with `--no-copy`, both commands"
    yield row(job, linked, peer=Baseline("with a copy", copied, faster=1.7))


def _study(folder, *, copy):
    (folder / "study.toml").write_text(STUDY.format(copy=str(copy).lower()))
    return command("run", folder / "study.toml")[0]


def room(folder):
    def members():
        return sum(1 for _ in Path(folder, "out").rglob("*"))

    for patient in "123":
        _write(folder / "bids", bids_files(patient, 64, 2048, 20))
    _study(folder, copy=False)
    share = ratio(_bytes(folder / "out") / _bytes(folder / "bids"), at_most=0.3)
    size = f"{_bytes(folder / 'out') / 1e6:.0f} MB"
    yield line(
        "a study's folder with `copy = false`, through SuperEEG",
        size,
        f"{share} its 16-bit source at 2 kHz",
        "",
    )

    for name in ("bids", "out"):
        shutil.rmtree(folder / name)
    counts = []
    for patients in ("123", "4567"):
        for patient in patients:
            _write(folder / "bids", bids_files(patient, 32, 512, 1))
        _study(folder, copy=True)
        counts.append(members())
    each = (counts[1] - counts[0]) / 4
    yield row(
        "files and folders for a patient with one recording", each, peer=Baseline("the limit", 80, 1), unit=""
    )


def small_changes(folder):
    for patient, run in [*(("1", run) for run in range(1, MANY_FILES + 1)), ("2", 1), ("3", 1)]:
        _write(folder / "bids", bids_files(patient, 64, 1024, 3, run))
    first = Baseline("the first run", _study(folder, copy=True))
    yield row(
        f"a night with nothing to do, where a patient has {MANY_FILES} files",
        _study(folder, copy=True),
        peer=first,
    )
    with next(folder.glob("bids/sub-1/ieeg/*run-1_events.tsv")).open("a") as table:
        table.write("2\t0\ttone\n")
    yield row("the same with one event added to a table", _study(folder, copy=True), peer=first)
    _write(folder / "bids", bids_files("1", 64, 1024, 3, MANY_FILES + 1))
    yield row("the same with one more file", _study(folder, copy=True), peer=first)


BENCHMARKS = (planning, in_place, room, small_changes)
