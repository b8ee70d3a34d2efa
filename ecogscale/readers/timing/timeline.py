"""A recording's events and joins, from its file, its tables and its sidecar together."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.readers.tables.events import read_events
from ecogscale.readers.timing.clocks import Clock, Timing
from ecogscale.readers.timing.gaps import Spread
from ecogscale.readers.timing.joins import epoch_joins, marked_joins, tiled_joins
from ecogscale.readers.timing.triggers import trigger_events
from ecogscale.schema import Attrs

_SAME_TIME = 0.01  # seconds


def _not_in(own: pd.DataFrame, table: pd.DataFrame) -> int:
    """How many of the file's annotations have no event at their time."""
    times, onsets = np.sort(table["onset"].dropna().to_numpy(float)), own["onset"].to_numpy(float)
    return int(
        (np.searchsorted(times, onsets - _SAME_TIME) == np.searchsorted(times, onsets + _SAME_TIME)).sum()
    )


@dataclass(frozen=True)
class Timeline:
    """Collects what is said of one recording's time, and notes what it decides."""

    path: Path
    file: SignalFile
    timing: Timing
    notes: list[str]

    def tables(
        self, events: Path | None, sidecar: Attrs, clock: Clock | None, encoding: str | None
    ) -> list[pd.DataFrame]:
        """The file's annotations, then the event table. The last gives the events, but all may mark spans."""
        tables = []
        if (own := self.file.annotations) is not None:
            times, ratio = (
                own.columns.intersection(["onset", "duration"]),
                self.file.sfreq / self.timing.sfreq,
            )
            tables.append(own if ratio == 1 else own.assign(**{name: own[name] * ratio for name in times}))
        if events:
            paused = self.file.signal if isinstance(self.file.signal, Spread) else None
            table, notes = read_events(
                events,
                self.timing,
                clock=clock,
                paused=paused,
                stamps=self.file.stamps,
                sidecar=sidecar,
                encoding=encoding,
            )
            if tables and (lost := _not_in(tables[0], table)):
                notes.append(
                    f"the event table stands in for the file's own annotations, of which it lacks {lost}"
                )
            tables.append(table)
            self.notes.extend(notes)
        elif clock:
            self.notes.append("--clock has no effect: there is no event table")
        return tables

    def events(self, tables: list[pd.DataFrame], triggers: list[int]) -> pd.DataFrame | None:
        """The last table's events, with those of the trigger channels in these rows."""
        sfreq = self.timing.sfreq
        parts = tables[-1:] + [trigger_events(self.path, self.file, r, sfreq, self.notes) for r in triggers]
        if not parts:
            return None
        events = parts[0]
        if triggers:
            events = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
            if "value" in events and events["value"].dtype == object:
                events["value"] = events["value"].astype("str")
        if outside := (~events["onset"].between(0, self.timing.length)).sum():
            self.notes.append(f"{outside} of {len(events)} events lie outside the recording")
        return events

    def joins(
        self, tables: list[pd.DataFrame], kind: str, declared: float | None, stated: float | None
    ) -> np.ndarray:
        """The first sample after each join, given BIDS's RecordingType and EpochLength and the user's length."""
        n, sfreq = self.file.signal.shape[1], self.timing.sfreq
        found = np.union1d(np.array(self.file.breaks, np.int64), marked_joins(tables, sfreq))
        found = found[(found > 0) & (found < n)]
        timed = isinstance(self.file.signal, Spread)
        length = stated if stated is not None else declared if kind == "epoched" and not timed else None
        if length:
            epochs = epoch_joins(self.path, length, sfreq, n, self.notes)
            found = np.union1d(found, epochs[epochs < n])
        elif stated is None and kind in ("epoched", "discontinuous") and not timed and not len(found):
            found = tiled_joins(tables, sfreq, n)
            if not len(found) and declared:
                found = epoch_joins(self.path, declared, sfreq, n, self.notes)
            elif not len(found):
                self._without_joins(kind)
        if len(found):
            self.notes.append(
                f"recording resumed {len(found)} times after a pause of unknown length; each is a gap of one sample"
            )
        return found

    def _without_joins(self, kind: str) -> None:
        if kind == "epoched":
            raise InputError(
                f"{self.path} is epoched, says its sidecar, but neither an EpochLength nor a marker tells where "
                "the epochs join. Give --epoch-length in seconds, or 0 if the signal is continuous."
            )
        self.notes.append(
            "its sidecar calls it discontinuous, but no join is marked, so filters and trials may cross one; "
            "add an event of the type 'boundary' at each"
        )
