"""One recording with all that is known about it, and its public form as an xarray Dataset."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError, check_choice, check_positive, listing
from ecogscale.netcdf import extend_to_netcdf
from ecogscale.schema import CHANNEL_DEFAULTS, COMMON_SPACE, INTRACRANIAL_TYPES, REFERENCES, XYZ, Attrs
from ecogscale.store.location import Location
from ecogscale.store.signal import ArraySignal, Signal, as_dask
from ecogscale.store.writers import PYTHON
from ecogscale.tasks import lazy_array

extend_to_netcdf()


def no_events() -> pd.DataFrame:
    return pd.DataFrame({"onset": pd.Series(dtype=float), "trial_type": pd.Series(dtype="str")})


@dataclass(frozen=True, eq=False)
class Session:
    patient: str
    session: str
    task: str
    sfreq: float
    signal: Signal
    channels: pd.DataFrame  # a row for each row of the signal: name, then schema.CHANNEL_DEFAULTS and others
    events: Callable[[], pd.DataFrame] = no_events  # a loader: listing a cohort must not read them all
    reference: str = "referential"
    space: str = COMMON_SPACE
    line_freq: float | None = None
    units: str = "V"
    band: str = "voltage"
    gaps: tuple[tuple[float, float], ...] = ()  # seconds in which any good channel is missing
    notes: tuple[str, ...] = ()  # what was guessed, corrected or dropped
    steps: tuple[Attrs, ...] = ()  # the processing so far, with its parameters
    origin: Attrs = field(default_factory=dict)  # digests that identify the inputs
    traits: Attrs = field(default_factory=dict)  # its patient's, which are no part of its identity
    written_by: str = PYTHON  # the kind of step that stored it, or is about to
    stored_at: Location | None = None  # the stored recording that it is, or is computed from
    events_id: str = ""  # set once its events have been replaced without its signal
    edit: str = ""  # set once another program has rewritten its stored attributes
    events_edit: str = ""  # or its stored events

    @property
    def events_key(self) -> str:
        return self.events_id + self.events_edit

    @property
    def label(self) -> tuple[str, str]:
        return self.patient, self.session

    @property
    def title(self) -> str:
        return f"patient {self.patient}, session {self.session}"

    @property
    def good(self) -> np.ndarray:
        return self.channels["good"].to_numpy(dtype=bool)

    @property
    def intracranial(self) -> np.ndarray:
        return self.channels["type"].isin(INTRACRANIAL_TYPES).to_numpy()

    @property
    def xyz(self) -> np.ndarray:
        return self.channels[XYZ].to_numpy(dtype=float)

    def rows_of(self, names: Iterable[str]) -> np.ndarray:
        return pd.Index(self.channels["name"]).get_indexer(list(names))

    def noting(self, *notes: str) -> "Session":
        return replace(self, notes=(*self.notes, *notes))

    def marking(self, bad: np.ndarray, reason: str) -> "Session":
        """Mark channels as not good, and note which."""
        bad = np.asarray(bad) & self.good
        if not bad.any():
            return self
        channels = self.channels.copy()
        channels.loc[bad, ["good", "reason"]] = False, reason
        note = f"marked {bad.sum()} of {len(bad)} channels bad ({reason}): {listing(channels['name'][bad])}"
        return replace(self, channels=channels).noting(note)


def channel_table(columns: pd.DataFrame | Mapping[str, object]) -> pd.DataFrame:
    """A channel table with every standard column, in the standard order."""
    table = pd.DataFrame(columns).reset_index(drop=True)
    table["name"] = table["name"].astype("str")
    repeated = table["name"][table["name"].duplicated()].unique()
    if len(repeated):
        raise InputError(f"Channel names must be unique, but these repeat: {listing(repeated)}.")
    for name, default in CHANNEL_DEFAULTS.items():
        column = table[name].astype(object).fillna(default) if name in table else default
        table[name] = pd.Series(column, index=table.index).astype(type(default))
    return table[["name", *CHANNEL_DEFAULTS, *table.columns.drop(["name", *CHANNEL_DEFAULTS])]]


def checked_events(events: pd.DataFrame | None) -> Callable[[], pd.DataFrame]:
    """A loader of the events in order of onset."""
    if events is None:
        return no_events
    table = pd.DataFrame(events)
    if "onset" not in table or (len(table) and table["onset"].dtype.kind not in "iuf"):
        raise InputError(
            f"events needs a numeric column 'onset', in seconds; its columns are {listing(table.columns)}."
        )
    table = table.astype({"onset": float}).sort_values("onset", kind="stable", ignore_index=True)
    if "trial_type" not in table:
        table["trial_type"] = pd.Series(dtype="str")
    return partial(pd.DataFrame.copy, table)


def column_values(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf" and not column.hasnans:
        return column.to_numpy()
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.fillna("").to_numpy(dtype=object)


def _seconds(first: int, sfreq: float, span: slice) -> np.ndarray:
    return np.arange(first + span.start, first + span.stop) / sfreq


def lazy_time(chunks: tuple[int, ...], sfreq: float, first: int = 0) -> xr.Coordinates:
    """Seconds, lazily and without an index, which would hold eight bytes for every sample."""
    seconds = lazy_array("time", partial(_seconds, first, sfreq), [chunks], float)
    return xr.Coordinates({"time": ("time", seconds, {"units": "s"})}, indexes={})


def to_dataset(session: Session) -> xr.Dataset:
    signal = as_dask(session.signal)
    columns = session.channels.drop(columns=["name", "channel", "time", "signal"], errors="ignore")
    attrs = {name: getattr(session, name) for name in ("sfreq", "reference", "space", "line_freq", "band")}
    attrs |= {name: getattr(session, name) or None for name in ("patient", "session", "task")}
    dataset = xr.Dataset(
        {"signal": (("channel", "time"), signal, {"units": session.units})},
        {"channel": column_values(session.channels["name"])}
        | {str(name): ("channel", column_values(column)) for name, column in columns.items()},
        {name: value for name, value in attrs.items() if value is not None},
    )
    return dataset.assign_coords(lazy_time(signal.chunks[1], session.sfreq))


def from_dataset(recording: xr.Dataset) -> Session:
    if not isinstance(recording, xr.Dataset) or "signal" not in recording or "sfreq" not in recording.attrs:
        raise InputError(
            "A recording is a Dataset with signal(channel, time) and attrs['sfreq'], as make_recording and "
            f"Cohort.recording return; got {type(recording).__name__}."
        )
    signal, attrs = recording["signal"], recording.attrs
    if set(signal.dims) != {"channel", "time"} or not signal.size:
        raise InputError(f"A recording's signal must span channel and time; got {dict(signal.sizes)}.")
    check_positive("sfreq", attrs["sfreq"])
    check_choice("reference", attrs.get("reference", "referential"), REFERENCES)
    columns = {
        name: values.values for name, values in recording.coords.items() if values.dims == ("channel",)
    }
    columns.pop("channel", None)
    return Session(
        patient=str(attrs.get("patient", "")),
        session=str(attrs.get("session", "")),
        task=str(attrs.get("task", "")),
        sfreq=float(attrs["sfreq"]),
        signal=ArraySignal(signal.transpose("channel", "time").data),
        channels=channel_table(columns | {"name": recording["channel"].values}),
        units=signal.attrs.get("units", "V"),
        **{name: attrs[name] for name in ("reference", "space", "line_freq", "band") if name in attrs},
    )
