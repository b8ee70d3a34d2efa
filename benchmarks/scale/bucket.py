"""Studies whose raw files and output lie on a real S3 server, run by two workers that share no disk."""

import re
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.harness import command, figure, heading, line, python, ratio
from benchmarks.inputs import bids_files
from benchmarks.scale import forecast, servers

STUDY = """
output = "s3://lab/{name}/out"
[ingest]
source = "s3://lab/{name}/bids"
copy = {copy}
[preprocess]
[supereeg]
"""
DELAY = 0.03  # seconds that each request is held back, as on the way to a distant bucket
FEW, MANY = 3, 15
WITHOUT_ROTATION = """
import sys
from ecogscale.cli import main
from ecogscale.pipeline import rotation
rotation.ROUTINE_BYTES = 0
main(["run", sys.argv[1]])
"""
CHANNELS, SFREQ = 128, 512


def _upload(system, name, files):
    for path, pieces in files.items():
        with system.open(f"lab/{name}/bids/{path}", "wb", block_size=1 << 26) as file:
            for piece in pieces:
                file.write(piece)


def _run(folder, name, relay, *, copy):
    (folder / "study.toml").write_text(STUDY.format(name=name, copy=str(copy).lower()))
    return command("run", folder / "study.toml", "--scheduler", servers.SCHEDULER, **relay.environment)


def _counted(run, client, workers):
    run()
    (own, waited), (theirs, _) = client.take(), workers.take()
    return pd.Series({"client": len(own), "workers": len(theirs), "waited": waited})


def requests(folder):
    client, theirs = servers.Relay(), servers.Relay()
    client.delay, counts = DELAY, {}
    with servers.server(folder) as system, servers.workers(folder, theirs):
        for size in (FEW, MANY):
            for patient in range(1, size + 1):
                _upload(system, size, bids_files(str(patient), 32, SFREQ, 1))
            run = partial(_run, folder, size, client, copy=True)
            bare = partial(python, "-c", WITHOUT_ROTATION, folder / "study.toml", **client.environment)
            for what, job in {
                "a first run": run,
                "a night with nothing to do, beside the checksums in rotation": bare,
                "the same with them, when they cover every file": run,
            }.items():
                counts[what, size] = _counted(job, client, theirs)
    yield heading(
        "S3 requests for each further patient", "by the client", "by workers", "in all", "the client waits"
    )
    for what in dict.fromkeys(what for what, _ in counts):
        each = (counts[what, MANY] - counts[what, FEW]) / (MANY - FEW)
        total = each["client"] + each["workers"]
        yield line(
            what,
            *(f"{count:.1f}" for count in (each["client"], each["workers"], total)),
            figure(each["waited"]),
        )
        forecast.add_requests(what, each["waited"], each["workers"] * DELAY)


def _peak(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) * 1024 / 1e6


def a_day(folder):
    relay, peaks = servers.Relay(), []
    yield heading(
        f"{CHANNELS} channels at {SFREQ} Hz, from S3 to SuperEEG", "the run", "requests", "client", "a worker"
    )
    with servers.server(folder) as system:
        for hours in (2, 24):
            for patient, minutes in (("1", 60 * hours), ("2", 5), ("3", 5)):
                _upload(system, hours, bids_files(patient, CHANNELS, SFREQ, minutes))
            with servers.workers(folder, relay) as started:
                seconds, client = _run(folder, hours, relay, copy=False)
                peaks.append(max(map(_peak, started)))
            count = f"{len(relay.take()[0]):,}"
            yield line(
                f"{hours} hours", figure(seconds), count, figure(client, "MB"), figure(peaks[-1], "MB")
            )
    yield f"\nTwelve times the signal takes {ratio(peaks[1] / peaks[0], at_most=1.25)} a worker's memory."
