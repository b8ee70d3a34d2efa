"""Simulated inputs that several benchmarks share, made through the public interface alone."""

import edfio
import numpy as np
import pandas as pd

import ecogscale as es
from benchmarks.harness import dataset1

CHANNELS, TRIALS, REGIONS = 100, 300, 20  # of a patient in Solomon's chapter 3
EDF_CHANNELS, EDF_SFREQ, EDF_MINUTES = 128, 2048, 64


def edf_pieces(channels, sfreq, minutes, volts=None):
    """A file's header, and then one minute of signal for each of its minutes."""
    volts = np.random.default_rng(0).normal(0, 50e-6, (channels, 60 * sfreq)) if volts is None else volts
    minute = [
        edfio.EdfSignal(
            1e6 * row, sfreq, label=f"A{i + 1}", physical_dimension="uV", physical_range=(-3000, 3000)
        )
        for i, row in enumerate(volts)
    ]
    data, header = edfio.Edf(minute).to_bytes(), 256 * (channels + 1)
    return [data[:236] + f"{60 * minutes:<8}".encode() + data[244:header], *[data[header:]] * minutes]


def large_edf(folder):
    with (folder / "large.edf").open("wb") as file:
        file.writelines(edf_pieces(EDF_CHANNELS, EDF_SFREQ, EDF_MINUTES))
    return folder / "large.edf"


def bids_files(patient, channels, sfreq, minutes, run=1):
    """A recording of a smooth field: each file's path in a BIDS data set, and its pieces."""
    table = es.simulate.implant(int(patient), grids=2, shafts=20)[:channels]
    table = table[["x", "y", "z"]].assign(name=[f"A{i + 1}" for i in range(channels)])
    xyz = table[["x", "y", "z"]].to_numpy()
    mixing = np.linalg.cholesky(es.simulate.Field().correlation(xyz, xyz) + 0.1 * np.eye(channels))
    volts = (
        50e-6 * mixing @ np.random.default_rng([int(patient), run]).standard_normal((channels, 60 * sfreq))
    )
    stem = f"sub-{patient}/ieeg/sub-{patient}"
    recording, placed = f"{stem}_task-rest_run-{run}", f"{stem}_space-MNI152NLin2009cAsym"
    return {
        f"{recording}_ieeg.edf": edf_pieces(channels, sfreq, minutes, volts),
        f"{recording}_ieeg.json": [b'{"PowerLineFrequency": 60}'],
        f"{recording}_events.tsv": [b"onset\tduration\ttrial_type\n1\t0\ttone\n"],
        f"{placed}_electrodes.tsv": [table.to_csv(sep="\t", index=False).encode()],
    }


def memory_patient(folder):
    table = es.simulate.implant(0, grids=2, shafts=5).assign(
        region=[f"R{i * REGIONS // CHANNELS}" for i in range(CHANNELS)]
    )
    events = pd.DataFrame(
        {"onset": 4 + 4.0 * np.arange(TRIALS), "trial_type": "WORD", "recalled": np.arange(TRIALS) % 2}
    )
    return es.simulate.memory_cohort({"01": table}, events={"01": events}).save(folder / "cohort.zarr")


def task_patient(folder):
    """Of 150 channels at 1 kHz."""
    table = implant(0, 150).assign(region=[f"R{i * REGIONS // 150}" for i in range(150)])
    events = pd.DataFrame({"onset": 4 + 3.0 * np.arange(TRIALS), "trial_type": "WORD", "recalled": 0})
    cohort = es.simulate.memory_cohort({"01": table}, events={"01": events}, sfreq=1000)
    return cohort.save(folder / "cohort.zarr")


def implant(seed, channels):
    """Up to 270 contacts, of grids and shafts."""
    return es.simulate.implant(seed, grids=1 + channels // 80, strips=0, shafts=22)[:channels]


def correlations():
    field, patients = es.simulate.Field(), {}
    for patient, table in dataset1().groupby("patient"):
        xyz = table[["x", "y", "z"]].to_numpy()
        patients[patient] = xyz, np.stack([field.correlation(xyz, xyz)] * table["n_sessions"].iloc[0])
    return patients
