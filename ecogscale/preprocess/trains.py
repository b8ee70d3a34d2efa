"""Stimulation trains in an event table, however a data set spells them, and blanking them before filters."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecogscale.anatomy.marks import BAD_WORDS, GOOD_WORDS
from ecogscale.anatomy.names import NameIndex
from ecogscale.errors import InputError, listing
from ecogscale.files.cells import parse_heading
from ecogscale.kernels.gaps import merged, overlaps
from ecogscale.preprocess.references import channel_contacts
from ecogscale.store.session import Session
from ecogscale.store.signal import Signal
from ecogscale.tables import as_labels, unit_of

_PREFIXES = ("electrical_stimulation_", "stimulation_", "stim_", "")
_COLUMNS = {
    "anode": ("anode_label", "anode"),
    "cathode": ("cathode_label", "cathode"),
    "site": ("site", "pair"),
    "amplitude": ("current", "amplitude", "intensity"),
    "pulse_freq": ("pulse_freq", "pulse_frequency", "frequency", "freq"),
    "duration": ("train_duration", "duration"),
}
_PREFIXED_SITES = ("contacts", "electrodes", "channels", "contact_pair", "electrode_pair")
_UNITS = {
    "amplitude": {"a": 1e3, "ma": 1.0, "ua": 1e-3, "µa": 1e-3, "μa": 1e-3},
    "pulse_freq": {"hz": 1.0, "khz": 1e3},
    "duration": {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6},
}
_QUANTITY = re.compile(r"\s*([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*([^\W\d]*)\s*", re.IGNORECASE)
_MOST_MILLIAMPERES = 30.0
BLANK_MARGIN = 0.02  # seconds
AFTER_TRAIN = 1.0  # seconds in which the brain and the amplifier have yet to recover
SATURATED = "saturated"  # in the record of a step that blanked trains: what `saturated_spans` found
_SWITCHING = 10.0  # seconds around its trains in which a contact may be connected to the stimulator
_SAME_TIME = 1e-3  # seconds
_STIMULATING = r"(?i)stim(?!ul(?:us|i)|.?(?:off|end|stop))"
_ENDING = r"(?i)(?:stim|train|pulse).*(?:off|end|stop)"


def _column(events: pd.DataFrame, what: str) -> str | None:
    plain = {parse_heading(str(column))[0]: column for column in reversed(events.columns)}
    return next((plain[name] for name in _spellings(what) if name in plain), None)


def _spellings(what: str) -> list[str]:
    further = (
        [prefix + name for prefix in _PREFIXES[:-1] for name in _PREFIXED_SITES] if what == "site" else []
    )
    return [prefix + name for prefix in _PREFIXES for name in _COLUMNS[what]] + further


def is_stimulation_column(heading: str) -> bool:
    """Whether it may hold a current, a frequency or a duration of stimulation."""
    return any(parse_heading(heading)[0] in _spellings(what) for what in _UNITS)


def _quantities(values: pd.Series, what: str) -> tuple[pd.Series, pd.Series]:
    """Numbers in our unit where a cell names its own, and the bare numbers."""
    text = values.astype("str").dropna()
    parts = text.str.extract(f"^{_QUANTITY.pattern}$", flags=re.IGNORECASE)
    scale = parts[1].str.lower().map(_UNITS[what] | {"": np.nan})
    wrong = parts[0].isna() | (scale.isna() & (parts[1] != ""))
    if wrong.any():
        raise InputError(
            f"The events' {values.name} holds {text[wrong].iloc[0]!r}. Write a number, alone or with one of "
            f"{', '.join(_UNITS[what])}."
        )
    numbers = parts[0].str.replace(",", ".").astype(float).abs()
    return (numbers * scale).reindex(values.index), numbers[scale.isna()].reindex(values.index)


def _bare_scale(bare: pd.Series, what: str, rows: pd.DataFrame) -> tuple[float, str]:
    """Their unit as declared, or else from their size: safe currents span less than the thousand between units."""
    if scale := _UNITS[what].get(unit_of(rows, str(bare.name)).lower()):
        return scale, ""
    top = bare.max()
    if what == "amplitude":
        return (
            (1e3, "A")
            if top <= _MOST_MILLIAMPERES / 1e3
            else (1.0, "mA")
            if top <= _MOST_MILLIAMPERES
            else (1e-3, "µA")
        )
    if what == "duration" and bare.name != "duration":
        agrees = "duration" in rows and np.allclose(
            bare, pd.to_numeric(rows["duration"], errors="coerce"), equal_nan=True
        )
        return (1e-3, "ms") if top >= 20 and not agrees else (1.0, "s")
    return 1.0, ""


def stimulation_trains(events: pd.DataFrame, trial_type: str | None = None) -> tuple[pd.DataFrame, list[str]]:
    """``onset``, ``duration`` (s), ``site``, ``amplitude`` (mA), ``pulse_freq`` (Hz) and ``good``; and notes."""
    anode, cathode, site = (_column(events, what) for what in ("anode", "cathode", "site"))
    kind = events["trial_type"].astype("str").fillna("")
    stimulating = kind.str.contains(_STIMULATING)
    sites = pd.Series(index=events.index, dtype="str")
    if anode and cathode:
        sites = as_labels(events[anode]) + "-" + as_labels(events[cathode])
    elif site and (site.lower() not in _COLUMNS["site"] or stimulating.any() or trial_type):
        sites = events[site].astype("str")
    # Other events that fall within a train often carry its parameters too.
    chosen = (
        kind == trial_type if trial_type else stimulating if (stimulating & sites.notna()).any() else True
    )
    rows = events[sites.notna() & chosen]
    table, notes = pd.DataFrame({"onset": rows["onset"], "site": sites[rows.index]}), []
    for what in _UNITS:
        table[what] = np.nan
        if (column := _column(rows, what)) and len(rows):
            stated, bare = _quantities(rows[column], what)
            scale, unit = _bare_scale(bare.rename(column), what, rows)
            table[what] = stated.fillna(bare * scale).round(9)
            if unit and bare.notna().any():
                notes.append(f"the events' {column} has no unit; by its size it was read as {unit}")
    if len(rows) and table["duration"].hasnans:
        raise InputError(
            "A stimulation event has no duration. Give each train's length, or 0 for a single pulse."
        )
    status = as_labels(rows.get("status", pd.Series(index=rows.index, dtype="str"))).fillna("good")
    good = status.str.strip().str.lower().isin(GOOD_WORDS)
    if unknown := sorted(set(status[~good & ~status.str.lower().isin(BAD_WORDS)])):
        notes.append(
            f"stimulation whose status is {listing(map(repr, unknown))} counts as bad; only good is used"
        )
    return table.assign(good=good).reset_index(drop=True), notes


def every_train(events: pd.DataFrame, trial_type: str | None = None) -> pd.DataFrame:
    """``onset`` and ``duration`` of all that may be a train, whichever type is analysed.

    Beside the trains themselves, these are events of their types that lack a site, and events of other types
    that have a site and a duration, unless they begin within a train or mark its end.
    """
    known = [stimulation_trains(events, kind)[0] for kind in dict.fromkeys([None, trial_type])]
    trains = pd.concat(known)[["onset", "duration"]]
    if not len(trains):
        return trains
    outside = (
        overlaps(train_spans(trains, _SAME_TIME, _SAME_TIME), *[events["onset"].to_numpy(float)] * 2) == 0
    )
    found = [trains]
    for kind, rows in events[outside].groupby("trial_type"):
        if re.search(_ENDING, str(kind)):
            continue
        try:
            own = stimulation_trains(events, str(kind))[0]
        except InputError:  # They have no duration, and so only tell which site is in use.
            continue
        if len(own) and re.search(_STIMULATING, str(kind)):
            found.append(rows[["onset"]].assign(duration=own["duration"].max()))
        else:
            found.append(own.loc[own["onset"].isin(rows["onset"]), ["onset", "duration"]])
    return pd.concat(found).drop_duplicates().sort_values("onset", ignore_index=True)


def train_spans(trains: pd.DataFrame, before: float = 0.0, after: float = 0.0) -> np.ndarray:
    return np.column_stack([trains["onset"] - before, trains["onset"] + trains["duration"] + after]).astype(
        float
    )


@dataclass(frozen=True, eq=False)
class _Blanked:
    source: Signal
    spans: np.ndarray  # samples
    rows: np.ndarray | slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        block = self.source.read(start, stop)
        for begin, end in self.spans[(self.spans[:, 1] > start) & (self.spans[:, 0] < stop)] - start:
            block[self.rows, max(begin, 0) : end] = np.nan
        return block


def away_from_stimulation(session: Session) -> Signal:
    """The signal without each train and the second after it, and without contacts while they are stimulated.

    Switching the stimulator to a contact and away from it leaves steps far larger than any pulse.
    """
    signal, own = blank_trains(session, AFTER_TRAIN).signal, channel_contacts(session.channels)
    contacts = list(dict.fromkeys(name for names in own for name in names))
    index = NameIndex(contacts)
    for site, trains in stimulation_trains(session.events())[0].groupby("site"):
        stimulated = {contacts[i] for i in index.find_pair(str(site)) or ()}
        rows = np.flatnonzero([bool(stimulated & set(names)) for names in own])
        seconds = merged(train_spans(trains, _SWITCHING, _SWITCHING))
        signal = _Blanked(signal, np.rint(seconds * session.sfreq).astype(np.int64), rows)
    return signal


def has_trains(session: Session) -> bool:
    try:
        return len(stimulation_trains(session.events())[0]) > 0
    except InputError:  # They are there, and preprocessing says what is wrong with them.
        return True


def blank_trains(session: Session, after: float = BLANK_MARGIN) -> Session:
    """Make each train a gap, which no filter crosses, until `after` seconds past its end."""
    trains = every_train(session.events())
    if not len(trains):
        return session
    seconds = train_spans(trains, BLANK_MARGIN, after)
    gaps = merged(np.vstack([np.reshape(session.gaps, (-1, 2)), seconds]))
    signal = _Blanked(session.signal, np.rint(seconds * session.sfreq).astype(np.int64), slice(None))
    blanked = replace(session, signal=signal, gaps=tuple(map(tuple, gaps.tolist())))
    return blanked.noting(
        "stimulation trains were made gaps, so that no filter smears them (--no-blank-stimulation)"
    )
