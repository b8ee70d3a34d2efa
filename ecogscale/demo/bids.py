"""The tutorial's study: a simulated memory task with two faulty channels, as BIDS files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale import simulate
from ecogscale.errors import ExistsError
from ecogscale.schema import XYZ
from ecogscale.stats.seeds import generator
from ecogscale.store.cohort import sessions_of
from ecogscale.store.session import Session
from ecogscale.store.tables import as_text

_PATIENTS, _CONTACTS, _PITCH = 8, 4, 5.0  # millimetres between contacts
_SFREQ, _MAINS, _MICRO = 500, 60, 1e6
_SHAFTS = {
    "LH": ("hippocampus", (-22, -22, -16)),
    "LI": ("insula", (-34, 4, 2)),
    "LF": ("frontal", (-24, 40, 22)),
}
_NOISY, _FAINT = ("03", "LI2"), ("06", "LF4")
_NOISE, _FAINTNESS = 20, 200  # times the channel's size
_HEADER = """Brain Vision Data Exchange Header File Version 1.0

[Common Infos]
Codepage=UTF-8
DataFile={name}.eeg
MarkerFile={name}.vmrk
DataFormat=BINARY
DataOrientation=MULTIPLEXED
NumberOfChannels={count}
SamplingInterval={interval:g}

[Binary Infos]
BinaryFormat=IEEE_FLOAT_32

[Channel Infos]
{channels}
"""
_MARKERS = """Brain Vision Data Exchange Marker File, Version 1.0

[Common Infos]
DataFile={name}.eeg

[Marker Infos]
"""


def write_bids(root: Path) -> str:
    """Gives a sentence on what was written. Nothing is ever replaced."""
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise ExistsError(f"{root} is not an empty folder. Give --bids a new one.")
    implants = {f"{i:02}": _implant(i) for i in range(1, _PATIENTS + 1)}
    # Each contact has gamma of its own, since a bipolar reference would cancel a rhythm that they shared.
    gamma = [
        simulate.Coupling([f"LH{i + 1}"], (70, 150), interval=(0.3, 0.9), amplitude=0.3, gain=1.4)
        for i in range(_CONTACTS)
    ]
    apart = {patient: own.assign(region=own["name"]) for patient, own in implants.items()}
    cohort = simulate.memory_cohort(apart, couplings=gamma, lists=5, mains=0.2, sfreq=_SFREQ)
    for session in sessions_of(cohort):
        _write_recording(root / f"sub-{session.patient}" / "ieeg", session, implants[session.patient])
    ages = generator(0, "ages").integers(18, 65, _PATIENTS)
    _write(
        root / "participants.tsv",
        pd.DataFrame({"participant_id": [f"sub-{p}" for p in implants], "age": ages}),
    )
    _write(
        root / "dataset_description.json",
        {"Name": "A memory task, simulated by ecogscale", "BIDSVersion": "1.9.0"},
    )
    return f"wrote {_PATIENTS} simulated patients to {root}"


def _implant(number: int) -> pd.DataFrame:
    rng, rows = generator(number, "shafts"), []
    for shaft, (region, tip) in _SHAFTS.items():
        start = tip + rng.uniform(-4, 4, 3).round(1)
        rows += [
            (f"{shaft}{i + 1}", *(start - (_PITCH * i, 0, 0)).round(1), region) for i in range(_CONTACTS)
        ]
    return pd.DataFrame(rows, columns=["name", *XYZ, "region"])


def _write_recording(folder: Path, session: Session, contacts: pd.DataFrame) -> None:
    names, values = session.channels["name"].tolist(), session.signal.read(0, session.signal.shape[1])
    for name, row in zip(names, values, strict=True):
        if (session.patient, name) == _NOISY:
            row += generator(0, "noise").normal(0, _NOISE * row.std(), len(row))
        elif (session.patient, name) == _FAINT:
            row /= _FAINTNESS
    stem, placed = f"sub-{session.patient}_task-memory", f"sub-{session.patient}_space-MNI152NLin6ASym"
    folder.mkdir(parents=True)
    np.ascontiguousarray(_MICRO * values.T, "<f4").tofile(folder / f"{stem}_ieeg.eeg")
    channels = "\n".join(f"Ch{i + 1}={name},,1,µV" for i, name in enumerate(names))
    header = {"name": f"{stem}_ieeg", "count": len(names), "interval": _MICRO / _SFREQ, "channels": channels}
    sidecar = {"TaskName": "memory", "SamplingFrequency": _SFREQ, "PowerLineFrequency": _MAINS}
    files: dict[str, str | dict | pd.DataFrame] = {
        f"{stem}_ieeg.vhdr": _HEADER.format(**header),
        f"{stem}_ieeg.vmrk": _MARKERS.format(**header),
        f"{stem}_ieeg.json": sidecar | {"iEEGReference": "scalp", "SoftwareFilters": "n/a"},
        f"{stem}_channels.tsv": pd.DataFrame({"name": names, "type": "SEEG", "units": "µV"}).assign(
            low_cutoff=None, high_cutoff=None
        ),
        f"{stem}_events.tsv": session.events(),
        f"{placed}_electrodes.tsv": contacts.reindex(columns=["name", *XYZ, "size", "region"]),
        f"{placed}_coordsystem.json": {
            "iEEGCoordinateSystem": "MNI152NLin6ASym",
            "iEEGCoordinateUnits": "mm",
        },
    }
    for name, content in files.items():
        _write(folder / name, content)


def _write(path: Path, content: str | dict | pd.DataFrame) -> None:
    if isinstance(content, dict):
        content = json.dumps(content, indent=2)
    path.write_text(content if isinstance(content, str) else as_text(content), "utf-8")
