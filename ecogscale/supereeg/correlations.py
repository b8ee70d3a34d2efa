"""A patient reduced to what SuperEEG needs: electrode positions and each session's correlations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ecogscale.anatomy.pairs import electrodes_of, with_contacts
from ecogscale.errors import InputError
from ecogscale.kernels.smoothing import Pairs
from ecogscale.preprocess.windows import is_power
from ecogscale.schema import XYZ, as_positions
from ecogscale.stats.parametric import fisher_z

ELECTRODE_COLUMNS = ["channel", *XYZ]


@dataclass(frozen=True, eq=False)
class SessionSummary:
    session: str
    task: str
    seconds: float
    rows: np.ndarray  # of the patient's electrodes
    correlation: np.ndarray
    std: np.ndarray  # NaN where unknown


@dataclass(frozen=True, eq=False)
class Observed:
    """All that a reconstruction may know of a recording."""

    xyz: np.ndarray
    correlation: np.ndarray
    std: np.ndarray
    averaged: bool  # whether it is voltage under an average reference

    def only(self, rows: np.ndarray) -> "Observed":
        return Observed(self.xyz[rows], self.correlation[np.ix_(rows, rows)], self.std[rows], self.averaged)

    @property
    def everything(self) -> np.ndarray:
        """One case, in which every electrode is present."""
        return np.ones((1, len(self.xyz)), bool)

    @cached_property
    def covariance(self) -> np.ndarray:
        """In the channels' own units under an average reference, where those matter, and otherwise standardised."""
        std = np.nan_to_num(self.std, nan=1.0) if self.averaged else np.ones(len(self.xyz))
        return self.correlation * std * std[:, None]

    def centring(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each case, what every row and column of the covariance loses, the new deviations, and their change.

        Average-referenced channels are put under the average of those `present`, which no held-out channel is part of.
        """
        count, variance = present.sum(axis=1, keepdims=True), np.diag(self.covariance)
        mean = self.averaged * (count > 1) * present / count
        shift = mean @ self.covariance
        shift -= np.vecdot(shift, mean)[:, None] / 2
        std = np.sqrt(np.maximum(variance - 2 * shift, 1e-12 * variance))
        return shift, std, std / np.sqrt(variance)

    def rereferenced(self, weights: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Weights that pass over the sum of the average-referenced channels that are present.

        That sum is zero, unless some are held out: then it is their signal, negated.
        """
        if not self.averaged:
            return weights
        std = np.nan_to_num(self.std, nan=1.0)
        return weights - present * std * (weights / std).sum(axis=-1, keepdims=True) / present.sum(
            axis=-1, keepdims=True
        )


@dataclass(frozen=True, eq=False)
class Summary:
    electrodes: pd.DataFrame  # ELECTRODE_COLUMNS and perhaps each one's shaft, over all the sessions
    sessions: tuple[SessionSummary, ...]
    reference: str
    band: str = "voltage"

    @cached_property
    def xyz(self) -> np.ndarray:
        return np.ascontiguousarray(self.electrodes[XYZ].to_numpy(dtype=float))

    @property
    def shafts(self) -> np.ndarray:
        """Each electrode's shaft, strip or grid. Where the summary does not say, its name does."""
        if "shaft" in self.electrodes:
            return self.electrodes["shaft"].to_numpy(dtype=object)
        return electrodes_of(
            with_contacts(pd.DataFrame({"name": self.electrodes["channel"]}), self.reference)
        )

    def observed(self, session: SessionSummary) -> Observed:
        return Observed(
            self.xyz[session.rows], session.correlation, session.std, is_averaged(self.reference, self.band)
        )

    def of_tasks(self, tasks: set[str]) -> "Summary | None":
        sessions = [session for session in self.sessions if session.task in tasks]
        if not sessions:
            return None
        rows = np.unique(np.concatenate([session.rows for session in sessions]))
        sessions = [replace(session, rows=np.searchsorted(rows, session.rows)) for session in sessions]
        return replace(
            self, electrodes=self.electrodes.iloc[rows].reset_index(drop=True), sessions=tuple(sessions)
        )

    def pairs(self, session_weights: str) -> Pairs:
        """Equation 2, over the sessions in which both electrodes of a pair were good."""
        total, weight = np.zeros((2, len(self.electrodes), len(self.electrodes)))
        for session in self.sessions:
            share = session.seconds if session_weights == "duration" else 1.0
            total[np.ix_(session.rows, session.rows)] += share * fisher_z(session.correlation)
            weight[np.ix_(session.rows, session.rows)] += share
        np.fill_diagonal(weight, 0)
        seen = weight > 0
        return Pairs(self.xyz, np.divide(total, weight, out=np.zeros_like(total), where=seen), seen * 1.0)


def is_averaged(reference: str, band: str) -> bool:
    return reference == "average" and not is_power(band)


def summary_from_correlations(patient: str, given: tuple[ArrayLike, ArrayLike], reference: str) -> Summary:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"Patient {patient} must be given as (xyz, correlation).")
    xyz = as_positions(given[0], f"Patient {patient}'s xyz")
    n, stack = len(xyz), np.array(given[1], dtype=float, ndmin=3)
    if n < 2 or stack.shape[1:] != (n, n) or not len(stack):
        raise InputError(
            f"Patient {patient} has {n} positions and correlations of shape {np.shape(given[1])}. There must "
            "be two or more, with a matrix (n, n) or one for each session, (sessions, n, n)."
        )
    stack[:, np.arange(n), np.arange(n)] = 1.0
    if not (np.abs(stack) <= 1 + 1e-6).all() or not np.allclose(stack, stack.transpose(0, 2, 1), atol=1e-6):
        raise InputError(f"Patient {patient}'s correlations must be symmetric, finite and between −1 and 1.")
    table = pd.DataFrame(xyz, columns=XYZ).assign(channel=[f"E{i + 1}" for i in range(n)])
    unknown = np.full(n, np.nan)
    sessions = [
        SessionSummary(str(i + 1), "", 1.0, np.arange(n), (c + c.T) / 2, unknown) for i, c in enumerate(stack)
    ]
    return Summary(table[ELECTRODE_COLUMNS], tuple(sessions), reference)
