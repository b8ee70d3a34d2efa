"""Events that mark a span of signal as bad, and making gaps of those spans."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ecogscale.anatomy.names import NameIndex
from ecogscale.errors import InputError, listing
from ecogscale.kernels.gaps import merged, overlaps
from ecogscale.preprocess.trains import every_train, train_spans
from ecogscale.readers.timing.gaps import Blanked
from ecogscale.readers.timing.joins import is_join, labels_of
from ecogscale.store.signal import Signal
from ecogscale.tables import as_labels, find_column

# BrainVision puts a marker's type and a slash before its text, and NWB's tags are joined by commas.
_BAD = re.compile(
    r"(?:^|[/,])\s*(?:(?i:bad)(?![A-Za-z])|[Bb]ad[A-Z]|(?i:bad(?:seg|span|data|int|blink|epoch|trial|time)))"
    r"|(?i:art[ei]fa[ck]t|^invalid_times$|^art_o(?:n|ff)$)"
)
_DENIED = re.compile(r"(?i)(?<![a-z])(?:no|non|not|without)[\W_]*art[ei]fa|fa[ck]ts?[\W_]*(?:free|removed)")
_BEGINS = re.compile(r"(?i)(?:(?<![a-z])|(?<=fact))(?:start|begin|onset|on)(?![a-z])")
_ENDS = re.compile(r"(?i)(?:(?<![a-z])|(?<=fact))(?:stop|end|offset|off)(?![a-z])")
_NOT_RECORDED = "BAD_ACQ_SKIP"
_CHANNEL_COLUMNS = (
    "channel",
    "channels",
    "ch_names",
    "ch_name",
    "electrode",
    "electrodes",
    "electrodes_involved_onset",
    "electrodes_involved_offset",
)
_NO_SPANS = pd.DataFrame(columns=["start", "stop", "label", "channels"])
_EVERY_CHANNEL = {"", "all", "n/a", "0"}
_BEFORE_TRAIN, _AFTER_TRAIN = 0.25, 0.5  # seconds by which a train's own artefact may be marked longer


def bad_spans(events: pd.DataFrame) -> pd.DataFrame:
    """``start``, ``stop`` (seconds), ``label`` and ``channels`` (text) of each span that is marked bad."""
    labels = labels_of(events)
    if "tags" in events:
        labels = (labels + "," + events["tags"].astype("str").fillna("")).str.strip(",")
        labels = labels.mask(labels.str.startswith("invalid_times,"), "invalid_times")
    known = {label.lower() for label in labels.unique()}
    bad = [label for label in labels.unique() if _is_bad(label, known)]
    if not bad:
        return _NO_SPANS
    chosen = labels.isin(bad) & ~is_join(labels)
    rows = events[chosen]
    # MNE writes an EDF annotation of one channel as text@@channel.
    parts = [label.partition("@@") for label in labels[chosen]]
    named = [as_labels(rows[found]).fillna("") for c in _CHANNEL_COLUMNS if (found := find_column(rows, c))]
    length = pd.to_numeric(rows["duration"], errors="coerce") if "duration" in rows else rows["onset"] * 0
    if "offset" in rows:
        length = length.fillna(pd.to_numeric(rows["offset"], errors="coerce") - rows["onset"])
    table = pd.DataFrame(
        {
            "start": rows["onset"].to_numpy(float),
            "stop": (rows["onset"] + length.fillna(0).clip(lower=0)).to_numpy(float),
            "label": pd.Series([part[0] for part in parts], dtype="str"),
            "channels": [",".join(cells) for cells in zip([part[2] for part in parts], *named, strict=True)],
        }
    )
    return _paired(table[np.isfinite(table["start"])].sort_values("start", kind="stable", ignore_index=True))


def _is_bad(label: str, known: set[str]) -> bool:
    """Beside ``good_outcome``, ``bad_outcome`` is a condition of the task."""
    is_condition = "bad" in label.lower() and label.lower().replace("bad", "good") in known
    return bool(_BAD.search(label)) and not _DENIED.search(label) and not is_condition


def _paired(marks: pd.DataFrame) -> pd.DataFrame:
    """Make one span of a mark such as "artefact start" and the "artefact end" that follows it."""
    stops, begun, ends = marks["stop"].to_numpy(copy=True), {}, []
    for row, (start, stop, label, channels) in enumerate(marks.itertuples(index=False)):
        if stop - start > 0.01:
            continue
        key = re.sub(r"[\W_]", "", _ENDS.sub("", _BEGINS.sub("", label))).lower(), channels
        if not _ENDS.search(label):
            begun[key] = row
        elif key in begun:
            stops[begun.pop(key)] = start
            ends.append(row)
    return marks.assign(stop=stops).drop(index=ends)


def without_bad_spans(
    signal: Signal,
    sfreq: float,
    channels: pd.DataFrame,
    tables: Sequence[pd.DataFrame],
    *,
    keep: bool,
    notes: list[str],
) -> Signal:
    """The signal with a gap at each span that any of the event `tables` marks as bad."""
    found = [spans for table in tables if len(table) and len(spans := bad_spans(table))]
    if not found:
        notes += ["--keep-bad-spans has no effect: no span is marked bad"] if keep else []
        return signal
    marks = pd.concat(found, ignore_index=True).drop_duplicates()
    marks = marks[(marks["stop"] >= 0) & (marks["start"] < signal.shape[1] / sfreq)]
    optional = (marks["label"].str.upper() != _NOT_RECORDED).to_numpy()
    kept = optional if keep else optional & _of_trains(marks, tables)
    if kept.any():
        why = "as asked" if keep else "since they are stimulation trains, which preprocessing blanks"
        notes.append(f"the signal of {kept.sum()} spans marked bad was kept, {why}")
    marks, optional = marks[~kept], optional[~kept]
    samples = np.clip(marks[["start", "stop"]].to_numpy(), 0, signal.shape[1] / sfreq) * sfreq
    spans = np.rint(samples).astype(np.int64)
    spans[:, 1] = np.maximum(spans[:, 1], spans[:, 0] + 1)
    if optional.any():
        notes.append(
            f"{optional.sum()} spans marked bad ({listing(marks['label'][optional].unique())}) were made gaps, "
            f"{np.diff(merged(spans[optional])).sum() / sfreq:.4g} s in all (--keep-bad-spans keeps their signal)"
        )
    if points := (optional & (marks["stop"] == marks["start"])).sum():
        notes.append(f"{points} of those marks have no duration; each is a gap of one sample")
    finder, parts = _Channels(channels), []
    for text, own in marks.groupby("channels").indices.items():
        parts.append((finder.rows(str(text)), merged(spans[own])))
    if finder.unknown:
        notes.append(
            f"bad spans name channels that the recording lacks: {listing(sorted(finder.unknown))}; a span "
            "that names no other was applied to every channel"
        )
    return Blanked(signal, parts) if parts else signal


def _of_trains(marks: pd.DataFrame, tables: Sequence[pd.DataFrame]) -> np.ndarray:
    """The marks that only say where a train is. Its analysis needs the signal up to the train's edges."""
    own = np.zeros(len(marks), bool)
    starts, stops = marks["start"].to_numpy(), marks["stop"].to_numpy()
    for table in tables:
        try:
            trains = every_train(table) if "trial_type" in table else table[:0]
        except InputError:  # Preprocessing says what is wrong with them.
            continue
        if not len(trains):
            continue
        spans = train_spans(trains.sort_values("onset"), 1e-3, 1e-3)
        first, last = spans[np.minimum(np.searchsorted(spans[:, 0], starts - 0.05), len(spans) - 1)].T
        own |= (
            (np.abs(starts - first) <= _BEFORE_TRAIN)
            & (stops >= last - 0.05)
            & (stops <= last + _AFTER_TRAIN)
        )
        own |= marks["label"].str.contains("(?i)stim").to_numpy() & (overlaps(spans, starts, stops) > 0)
    return own


class _Channels:
    """Finds the channels that a mark names, by their labels, names or contacts."""

    def __init__(self, channels: pd.DataFrame) -> None:
        self.unknown: set[str] = set()
        self.by_name: defaultdict[str, set[int]] = defaultdict(set)
        for column in channels.columns.intersection(["name", "label", "anode", "cathode"]):
            for row, name in enumerate(channels[column].fillna("")):
                if name:
                    self.by_name[name].add(row)
        self.names = list(self.by_name)
        self.index = NameIndex(self.names)

    def rows(self, text: str) -> list[int] | slice:
        names = [name.strip(' []()"') for name in re.split("[,;|]", text)]
        names = [name[1:-1] if name.startswith("'") and name.endswith("'") else name for name in names]
        if "all" in map(str.lower, names):
            return slice(None)
        rows: set[int] = set()
        for name in (name for name in names if name.lower() not in _EVERY_CHANNEL):
            found = self._find(name) or {row for word in name.split() for row in self._find(word)}
            rows |= found
            self.unknown |= set() if found else {name}
        return sorted(rows) or slice(None)

    def _find(self, name: str) -> set[int]:
        if name in self.by_name:
            return self.by_name[name]
        single = self.index.find(name)
        found = (self.index.find_pair(name) or ()) if single is None else [single]
        return {row for i in found for row in self.by_name[self.names[i]]}
