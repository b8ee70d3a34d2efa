"""What else may explain a finding, and what to do about it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.networks.nulls.cells import Band, Interval, in_band, in_interval
from ecogscale.networks.planning.confounds import WARNINGS

SEPARATOR = "; "
_EVOKED_Z = 2.5


class Caveat(NamedTuple):
    brief: str  # for the table, with its remedy
    sentence: str


EVOKED = Caveat(
    "evoked wave: use subtract_evoked",
    "The evoked wave differs between the two kinds of trial in these regions and this band, which changes synchrony "
    "and power without any coupling. Give subtract_evoked (--subtract-evoked), and keep what remains.",
)
FEW_PATIENTS = Caveat(
    "few patients: test across patients",
    "It rests on one or very few patients, and fades without them. Conclude about patients at large only from "
    "edges_across_patients, hubs_across_patients and power_across_patients.",
)
UNCHECKED = Caveat(
    "not checked: compute again",
    "An earlier release made the result or some kept summaries, so evoked waves and blocks of labels were not "
    "checked. Delete those, and run the analysis again.",
)
_OF_LABELS = (
    Caveat("labels in blocks: use shuffle_blocks", WARNINGS["blocks"]),
    Caveat("serial position: use shuffle_within", WARNINGS["position"]),
    Caveat("time in session: use shuffle_within", WARNINGS["time"]),
)
CAVEATS = (EVOKED, FEW_PATIENTS, *_OF_LABELS, UNCHECKED)


def of_study(result: xr.Dataset) -> list[Caveat]:
    """Those that every finding of a contrast has."""
    caveats = [caveat for caveat in _OF_LABELS if caveat.sentence in result.attrs.get("confounds", ())]
    return caveats if result.attrs.get("is_checked") else [*caveats, UNCHECKED]


def evoked_terms(result: xr.Dataset, band: Band, interval: Interval) -> np.ndarray | None:
    """Each region's difference in evoked power and its errors, as (region, term), unless that was subtracted."""
    if "evoked" not in result:
        return None
    cells = result.variables["evoked"].isel(freq=in_band(result, band), window=in_interval(result, interval))
    return cells.mean(["freq", "window"]).values


def evoked_differs(terms: np.ndarray) -> bool:
    """In these regions together."""
    total = terms.sum(axis=0)
    return bool(abs(total[0]) > _EVOKED_Z * np.linalg.norm(total[1:]))


def as_text(caveats: Iterable[Caveat]) -> str:
    return SEPARATOR.join(caveat.brief for caveat in caveats)


def counted(findings: pd.DataFrame) -> dict[Caveat, int]:
    """The findings that have each caveat. An earlier release's table has none."""
    texts = findings["caveat"].dropna() if "caveat" in findings else []
    counts = {caveat: sum(caveat.brief in text for text in texts) for caveat in CAVEATS}
    return {caveat: count for caveat, count in counts.items() if count}
