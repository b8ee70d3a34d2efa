"""Simulated inputs that several benchmarks share, made through the public interface alone."""

import edfio
import numpy as np
import pandas as pd

import ecogscale as es
from benchmarks.harness import dataset1

CHANNELS, TRIALS, REGIONS = 100, 300, 20  # of a patient in Solomon's chapter 3
EDF_CHANNELS, EDF_SFREQ, EDF_MINUTES = 128, 2048, 64


def large_edf(folder):
    rng, path = np.random.default_rng(0), folder / "large.edf"
    minute = [
        edfio.EdfSignal(
            rng.normal(0, 50, 60 * EDF_SFREQ),
            EDF_SFREQ,
            label=f"A{i + 1}",
            physical_dimension="uV",
            physical_range=(-3000, 3000),
        )
        for i in range(EDF_CHANNELS)
    ]
    data = edfio.Edf(minute).to_bytes()
    header = 256 * (EDF_CHANNELS + 1)
    with path.open("wb") as file:
        file.write(data[:236] + f"{60 * EDF_MINUTES:<8}".encode() + data[244:header])
        file.writelines([data[header:]] * EDF_MINUTES)
    return path


def memory_patient(folder):
    table = es.simulate.implant(0, grids=2, shafts=5).assign(
        region=[f"R{i * REGIONS // CHANNELS}" for i in range(CHANNELS)]
    )
    events = pd.DataFrame(
        {"onset": 4 + 4.0 * np.arange(TRIALS), "trial_type": "WORD", "recalled": np.arange(TRIALS) % 2}
    )
    return es.simulate.memory_cohort({"01": table}, events={"01": events}).save(folder / "cohort.zarr")


def correlations():
    field, patients = es.simulate.Field(), {}
    for patient, table in dataset1().groupby("patient"):
        xyz = table[["x", "y", "z"]].to_numpy()
        patients[patient] = xyz, np.stack([field.correlation(xyz, xyz)] * table["n_sessions"].iloc[0])
    return patients
