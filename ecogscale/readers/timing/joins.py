"""Where a file puts stretches of recording end to end, as its sidecar or its events tell."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError
from ecogscale.tables import find_column

_LABEL_COLUMNS = ("trial_type", "value", "type", "event_type", "description", "label")
# MNE's, BrainVision's and EEGLAB's words
_JOIN = r"(?i)(?:comment/)?(?:(?:bad|edge)[ _]boundary|edge|boundary)|new segment(?:/.*)?"
_SHORTEST_EPOCH = 4  # samples


def labels_of(events: pd.DataFrame) -> pd.Series:
    """What each event is called: its trial type, or else its first other description."""
    labels = pd.Series(index=events.index, dtype="str")
    for name in _LABEL_COLUMNS:
        if labels.hasnans and (column := find_column(events, name)):
            labels = labels.fillna(events[column].astype("str"))
    return labels.fillna("").str[:200]


def is_join(labels: pd.Series) -> pd.Series:
    """Beside ``no_boundary`` or ``soft boundary``, a plain ``boundary`` is a condition of the task."""
    kinds = labels.unique().tolist()
    joining = {kind for kind in kinds if re.fullmatch(_JOIN, kind)}
    if any("boundary" in kind.lower() for kind in kinds if kind not in joining):
        joining = {kind for kind in joining if kind.lower() != "boundary"}
    return labels.isin(joining)


def marked_joins(tables: Sequence[pd.DataFrame], sfreq: float) -> np.ndarray:
    """The first sample after each join. EEGLAB's lie half a sample early, and others may be rounded."""
    onsets = [table["onset"][is_join(labels_of(table))].to_numpy(float) for table in tables if len(table)]
    samples = np.concatenate([[], *onsets]) * sfreq
    return np.ceil(samples[np.abs(samples) < 1e15] - 0.25).astype(np.int64)


def epoch_joins(path: Path, seconds: float, sfreq: float, n_samples: int, notes: list[str]) -> np.ndarray:
    """The first sample of each epoch. A stated length may or may not count an epoch's last sample."""
    exact = min(seconds * sfreq, n_samples)
    if exact < _SHORTEST_EPOCH:
        raise InputError(
            f"{path} cannot have epochs of {seconds:g} s at {sfreq:g} Hz. Give their length with --epoch-length."
        )
    for size in (round(exact), round(exact) + 1, round(exact) - 1):
        if n_samples % size == 0:
            return np.arange(size, n_samples, size)
    notes.append(
        f"its {n_samples / sfreq:g} s are no whole number of epochs of {seconds:g} s; they were counted from "
        "the start (--epoch-length states another length)"
    )
    return np.rint(np.arange(1, n_samples / exact) * exact).astype(np.int64)


def tiled_joins(tables: Sequence[pd.DataFrame], sfreq: float, n_samples: int) -> np.ndarray:
    """The starts of events that cover the whole recording end to end, and so are its segments."""
    for table in (table for table in tables if "duration" in table):
        for _, rows in [("", table), *table.groupby(labels_of(table))]:
            starts, lengths = rows.sort_values("onset")[["onset", "duration"]].to_numpy(float).T * sfreq
            edges = np.r_[0, starts + lengths] - np.r_[starts, n_samples]
            if len(rows) > 1 and (np.abs(edges) <= 1.5 + 1e-3 * sfreq).all():
                return np.rint(starts[1:]).astype(np.int64)
    return np.empty(0, np.int64)
