"""Ingesting one large EDF file of simulated signal."""

import shutil

from benchmarks.harness import Baseline, command, megabytes, python, row
from benchmarks.inputs import large_edf

TURNS = 3

WITH_MNE = """
import sys, mne, xarray
raw = mne.io.read_raw_edf(sys.argv[1], preload=True, verbose="error")
signal = xarray.DataArray(raw.get_data().astype("float32"), dims=("channel", "time"), name="signal")
signal.chunk(time=1 << 16).to_zarr(sys.argv[2])
"""
COPY = """
import sys
with open(sys.argv[1], "rb") as source, open(sys.argv[2], "wb") as target:
    while part := source.read(1 << 22):
        target.writelines([part, part])
"""


def edf(folder):
    path, store, copy = large_edf(folder), folder / "ours.zarr", folder / "copy"

    def ingest(*flags):
        measured = command("ingest", path, store, "--patient", "01", *flags)
        shutil.rmtree(store)
        return measured

    def bare():
        measured = python("-c", COPY, path, copy)
        copy.unlink()
        return measured

    turns = [(ingest(), ingest("--workers", 2), bare()) for _ in range(TURNS)]
    threads, workers, copying = (min(seconds for seconds, _ in own) for own in zip(*turns, strict=True))
    peer = Baseline("loading with MNE, and to_zarr", python("-c", WITH_MNE, path, store)[0], at_most=1)
    floor = Baseline("reading the file and writing its size as float32", copying, 3)
    yield row("ingesting a 2 GB EDF, the whole command", threads, peer=peer, floor=floor)
    yield row("the same with `--workers 2`", workers, peer=peer, floor=floor)
    yield megabytes("its peak memory in a worker", max(turn[1][1] for turn in turns), "the limit", 1000)


BENCHMARKS = (edf,)
