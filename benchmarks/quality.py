"""Quality control: which planted faults it finds in real recordings, its time, and the size of its report."""

from dataclasses import replace

import numpy as np
import pandas as pd

import ecogscale as es
from benchmarks.harness import Baseline, command, heading, line, megabytes, real_data, row, seconds
from benchmarks.inputs import implant
from ecogscale.store.cohort import sessions_of
from ecogscale.store.signal import ArraySignal

FEWEST_CHANNELS, PATIENTS = 6, 300


def _noise(rng, own, _neighbour, _time, size):
    return own + size * np.nanstd(own) * rng.standard_normal(len(own))


def _mains(rng, own, _neighbour, time, size):
    return own + size * np.nanstd(own) * np.sqrt(2) * np.sin(2 * np.pi * rng.choice([50, 60]) * time)


def _faint(_rng, own, _neighbour, _time, size):
    return own / size


def _clipped(_rng, own, _neighbour, _time, share):
    return np.clip(own, *np.nanquantile(own, [share / 2, 1 - share / 2]))


def _copied(rng, _own, neighbour, time, size):
    return _noise(rng, neighbour, None, time, size)


FAULTS = {
    "white noise, in the channel's own deviations": (_noise, (1, 3, 10)),
    "mains, likewise": (_mains, (1, 3, 10)),
    "smaller by a factor": (_faint, (20, 50, 200)),
    "a share of the samples clipped": (_clipped, (0.02, 0.1, 0.3)),
    "a copy of its neighbour, with noise": (_copied, (0.03, 0.01, 0)),
}


def _is_bad(session):
    return es.preprocess.channel_quality(es.Cohort([session]), session.patient).compute()["status"] == "bad"


def is_found(rng, session, plant, size):
    """In one channel that is sound, and so is the next."""
    values, rows = session.signal.read(0, session.signal.shape[1]), np.flatnonzero(session.good)
    row, neighbour = rows[rng.integers(len(rows) - 1) :][:2]
    time = np.arange(values.shape[1]) / session.sfreq
    values[row] = plant(rng, values[row], values[neighbour], time, size)
    marks = _is_bad(replace(session, signal=ArraySignal(values), line_freq=None))
    return bool(marks.sel(channel=session.channels["name"].iloc[row]))


def faults(folder):
    for name, repeats in (("atlas_wake", 2), ("four_patients", 25)):
        if not (source := real_data(name)):
            yield f"\n{name} is not in ECOGSCALE_TEST_DATA, so no faults were planted in it."
            continue
        es.ingest(source, folder / name)
        sessions, rng = sessions_of(es.Cohort.open(folder / name)), np.random.default_rng(0)
        marks = np.concatenate([_is_bad(session) for session in sessions])
        sessions = [session for session in sessions if session.good.sum() >= FEWEST_CHANNELS] * repeats
        yield heading(f"`{name}` (real), {len(sessions)} faults of each size", "found, %")
        for title, (plant, sizes) in FAULTS.items():
            found = [np.mean([is_found(rng, own, plant, size) for own in sessions]) for size in sizes]
            yield line(f"{title}: {', '.join(map(str, sizes))}", ", ".join(f"{100 * s:.0f}" for s in found))
        yield line(f"nothing planted, of {len(marks):,} channels", f"{100 * marks.mean():.1f}")


def speed(folder):
    implants = {f"{i:02}": implant(i, 128) for i in range(4)}
    es.simulate.Field().cohort(implants, duration=900, sfreq=1000).save(folder / "cohort.zarr")
    ours, cleaning = seconds(
        lambda: command("quality", folder / "cohort.zarr", folder / "quality", "--overwrite"),
        lambda: command("preprocess", folder / "cohort.zarr", folder / "clean.zarr", "--overwrite"),
        repeats=2,
    )
    job = "`ecogscale quality`: 4 patients, 128 channels, 15 min at 1 kHz"
    yield row(job, ours, peer=Baseline("`ecogscale preprocess`", cleaning, at_most=2))


def report(folder):
    """Each patient has a hundred channels, of which ten are faulty."""
    [session] = sessions_of(es.simulate.Field().cohort({"0": implant(0, 100)}, duration=10, sfreq=500))
    rng, sound, patients = np.random.default_rng(0), session.signal.read(0, session.signal.shape[1]), []
    for patient in range(PATIENTS):
        values, time = sound.copy(), np.arange(sound.shape[1]) / session.sfreq
        for own, (plant, sizes) in zip(
            rng.choice(99, 10, replace=False), [*FAULTS.values()] * 2, strict=True
        ):
            values[own] = plant(rng, sound[own], sound[own + 1], time, sizes[-1])
        patients.append(replace(session, patient=f"{patient:03}", signal=ArraySignal(values)))
    es.Cohort(patients).save(folder / "cohort.zarr")
    command("quality", folder / "cohort.zarr", folder / "quality")
    command("report", folder / "cohort.zarr", folder / "quality", "--out", folder / "report.html")
    count = (pd.read_csv(folder / "quality/channels.tsv", sep="\t")["status"] == "bad").sum()
    size = (folder / "report.html").stat().st_size / 1e6
    yield megabytes(f"its report of {PATIENTS} patients and {count:,} bad channels", size, "the limit", 50)


BENCHMARKS = speed, report, faults
