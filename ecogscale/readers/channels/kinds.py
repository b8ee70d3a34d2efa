"""Which of a recording's channels are brain, from all the evidence and alike for every format."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecogscale.errors import listing
from ecogscale.preprocess.trains import has_trains
from ecogscale.readers.channels.labels import types_from_labels
from ecogscale.readers.channels.montage import Lead
from ecogscale.readers.channels.units import PLAUSIBLE, volts_per
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.schema import INTRACRANIAL_TYPES
from ecogscale.store.session import Session

_OTHER_QUANTITY = re.compile(
    r".{0,2}[°º].?|deg.*|celsius|[cfk]|%|percent|bpm|.*/(min|s)|mmhg|cmh2o|k?pa|m?bar|k?ohms?|k?hz|[uµμm]?s|m?g|m?l|bool.*"
)
_UNDECLARED = "IEEG"
_ANALOGUE_RANGE = (
    0.5  # volts. A headstage spans millivolts, or a few tenths of a volt if it is coupled to DC.
)
_WIDER, _LARGER = 10, 50  # times the range, and the size, of the lower quartile of the other channels


class Evidence(NamedTuple):
    file: SignalFile
    leads: list[Lead]
    listed: pd.DataFrame  # the rows of channels.tsv
    is_located: np.ndarray  # It has a row in the electrode table,
    is_placed: np.ndarray  # with a position.
    has_tables: bool


def channel_types(
    evidence: Evidence, triggers: Sequence[int], stated_units: str | None, notes: list[str]
) -> list[str]:
    """Each channel's BIDS type. A position or a declared type outweighs all but plain signs to the contrary."""
    types, file = np.array(_by_name(evidence, notes), object), evidence.file
    types[list(triggers)] = "TRIG"
    for sign, why in (
        (_has_other_unit, "whose unit is no voltage"),
        (_has_wide_range, "whose range is that of an analogue input"),
    ):
        inside = np.isin(types, INTRACRANIAL_TYPES)
        odd = inside & ~evidence.is_placed & sign(evidence, inside, stated_units)
        if odd.any() and (odd != inside).any():
            named = (f"{file.labels[i]} ({file.units[i] or 'no unit'})" for i in np.flatnonzero(odd))
            notes.append(f"channels {why} are kept out of analyses: {listing(named)}")
            types[odd] = "MISC"
    return types.tolist()


def label_types(leads: list[Lead]) -> list[str]:
    names = list(dict.fromkeys(name for lead in leads for name in lead.contacts))
    kinds = dict(zip(names, types_from_labels(names), strict=True))
    return [kinds[lead.contact] for lead in leads]


def _by_name(evidence: Evidence, notes: list[str]) -> list[str]:
    """By channels.tsv, the header, the electrode table and the labels."""
    listed, in_file = evidence.listed["type"].tolist(), evidence.file.types
    # Converters call every channel EEG unless someone has said better.
    if "EEG" in listed and not set(listed) & set(INTRACRANIAL_TYPES) and evidence.is_placed.any():
        listed = ["" if kind == "EEG" else kind for kind in listed]
        notes.append(
            "channels.tsv has no intracranial type, so its EEG channels in the electrode table count as such"
        )
    types, tells_scalp, unlisted = [], "EEG" in listed, "MISC" if evidence.has_tables else _UNDECLARED
    for i, by_label in enumerate(label_types(evidence.leads)):
        declared = listed[i] or (in_file[i] if in_file else "")
        if tells_scalp and by_label == "EEG" and listed[i]:
            by_label = ""
        # Exports often type every channel alike. A heart or trigger channel with no position is still that.
        if (
            declared in ("", *INTRACRANIAL_TYPES)
            and not evidence.is_placed[i]
            and by_label not in ("", "MISC")
        ):
            declared = by_label
        types.append(declared or (_UNDECLARED if evidence.is_located[i] else by_label or unlisted))
    return types


def _has_other_unit(evidence: Evidence, inside: np.ndarray, stated: str | None) -> np.ndarray:
    units = [unit.strip().lower() for unit in evidence.file.units]
    known = np.array(
        [bool(volts_per(a) or volts_per(b)) for a, b in zip(units, evidence.listed["units"], strict=True)]
    )
    other = np.array([bool(_OTHER_QUANTITY.fullmatch(unit)) for unit in units])
    if stated is None and (inside & known).any():
        # One that is blank, or may be garbled volts, counts only against a few channels among many in volts.
        other |= np.array([unit not in ("", "n/a") and not unit.endswith("v") for unit in units])
        other |= (inside & ~known & ~other).sum() < (inside & known).sum()
    return other & ~known


def _has_wide_range(evidence: Evidence, inside: np.ndarray, stated: str | None) -> np.ndarray:
    file = evidence.file
    if file.ranges is None or stated is not None:
        return np.zeros(len(inside), bool)
    volts = file.ranges * np.array([volts_per(unit) for unit in file.units], float)
    return _stands_out(volts, inside, _ANALOGUE_RANGE, _WIDER)


def _stands_out(sizes: np.ndarray, among: np.ndarray, least: float, times: float) -> np.ndarray:
    known = sizes[among & (sizes > 0)]
    usual = np.quantile(known, 0.25, method="lower") if len(known) else np.inf
    return (sizes >= least) & (sizes >= times * usual) & (usual < least)


def without_oversized(session: Session) -> Session:
    """Once the signal has been measured: set aside what nothing vouches for, and no brain could give.

    Stimulation makes its own contacts as large.
    """
    channels = session.channels
    is_large = _stands_out(channels["std"].to_numpy(float), session.good, PLAUSIBLE[1], _LARGER)
    odd = is_large & channels["x"].isna().to_numpy()
    if not odd.any() or has_trains(session):
        return session
    return session.marking(odd, "too large for brain signal")
