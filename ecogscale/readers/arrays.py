"""Recordings from arrays and from MNE's Raw objects."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeGuard

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.anatomy.pairs import with_contacts
from ecogscale.anatomy.spaces import standard_space, to_mni152
from ecogscale.errors import InputError, check_choice, check_positive, listing, warn
from ecogscale.readers.timing.gaps import Blanked
from ecogscale.readers.timing.joins import marked_joins
from ecogscale.readers.timing.marks import without_bad_spans
from ecogscale.schema import COMMON_SPACE, INTRACRANIAL_TYPES, REFERENCES, XYZ, Attrs, as_positions
from ecogscale.store.session import Session, channel_table, to_dataset
from ecogscale.store.signal import ArraySignal, Signal
from ecogscale.tables import with_fields

if TYPE_CHECKING:
    from mne.io import BaseRaw

MNE_TYPES = {"ecog": "ECOG", "seeg": "SEEG", "dbs": "DBS", "eeg": "EEG", "ecg": "ECG", "eog": "EOG"}
MNE_TYPES |= {"emg": "EMG", "stim": "TRIG"}


def make_recording(
    signal: ArrayLike | da.Array | BaseRaw,
    *,
    sfreq: float | None = None,
    channels: Sequence[str] | None = None,
    xyz: ArrayLike | None = None,
    regions: Sequence[str | None] | None = None,
    good: ArrayLike | None = None,
    types: Sequence[str] | None = None,
    reference: str = "referential",
    space: str | None = None,
    line_freq: float | None = None,
    keep_bad_spans: bool = False,
) -> xr.Dataset:
    """Make a recording, ready for `Cohort.add` or for reconstruction.

    Parameters
    ----------
    signal : array_like, dask.array.Array or mne.io.Raw
        A NumPy or Dask array (channel, time) in volts with NaN in gaps, or an ``mne.io.Raw``. A Raw supplies the
        rate, names, types, bad channels, positions and line frequency that are not given.
    sfreq : float, optional
        The sampling rate in hertz.
    channels, xyz, regions, good, types : list of str or array_like, optional
        For each channel: its name, its position in millimetres (NaN if unknown), its region, whether analyses may use
        it, and its BIDS type. Only intracranial types (ECOG, SEEG, DBS) can be good.
    reference : str
        ``"referential"``, ``"average"`` or ``"bipolar"``. Name bipolar channels by their contacts, as ``A1-A2`` or
        ``A1-2``, so that analyses can tell which of them share one.
    space : str, optional
        The space of the positions, MNI152 by default. Talairach and MNI305 are converted; any other name is kept as a
        native space.
    line_freq : float, optional
        The mains frequency in hertz, if known.
    keep_bad_spans : bool
        Keep the signal that a Raw's annotations mark as ``BAD_…`` or as artefact. By default it becomes a gap. A join
        between concatenated recordings is always a gap of one sample.

    Returns
    -------
    xarray.Dataset
        ``signal`` in volts over (channel, time), with the channels' names, positions, regions and quality on channel.

    Examples
    --------
    >>> signal = np.random.default_rng(0).normal(0, 5e-5, (2, 2500))
    >>> es.make_recording(signal, sfreq=250, channels=["A1", "A2"], xyz=[[-30, -20, -14], [-35, -20, -14]]).sizes
    Frozen({'channel': 2, 'time': 2500})
    """
    check_choice("reference", reference, REFERENCES)
    columns: Attrs = {"name": channels, "region": regions, "good": good, "type": types}
    columns = {name: values for name, values in columns.items() if values is not None}
    source: Signal
    if _is_raw(signal):
        source, sfreq = RawSignal(signal), signal.info["sfreq"] if sfreq is None else sfreq
        columns, line_freq = _raw_columns(signal) | columns, line_freq or signal.info["line_freq"]
        if xyz is None:
            xyz, frame = raw_positions(signal)
            if xyz is not None and space is None and not standard_space(space := frame):
                warn(
                    f"The Raw's positions are in MNE's {frame!r} frame. If they are MNI152, pass space='MNI152'."
                )
    else:
        source = ArraySignal(signal if isinstance(signal, da.Array) else np.asarray(signal))
        if source.values.ndim != 2 or not source.values.size or source.values.dtype.kind not in "fiu":
            raise InputError(
                f"signal must be real numbers of shape (channel, time); got {source.values.dtype} of shape "
                f"{source.shape}."
            )
    check_positive("sfreq", sfreq)
    assert sfreq is not None
    n, space = source.shape[0], space or COMMON_SPACE
    if xyz is not None:
        points = (
            to_mni152(xyz, space) if standard_space(space) else as_positions(xyz, "xyz", allow_missing=True)
        )
        if len(points) > 1 and 0 < np.nanmax(np.abs(np.nan_to_num(points))) < 0.2:
            warn("Every position is within 0.2 mm of the origin. xyz must be in millimetres, not metres.")
        columns |= dict(zip(XYZ, points.T, strict=True))
    for name, values in columns.items():
        if np.shape(values) != (n,):
            given = {"name": "channels", "region": "regions", "type": "types", "x": "xyz"}.get(name, name)
            raise InputError(
                f"signal has {n} channels (its shape, {source.shape}, must be channel by time), but {given} "
                f"has {np.size(values)}."
            )
    table = channel_table(
        {"name": [f"E{i + 1}" for i in range(n)]} | {k: list(v) for k, v in columns.items()}
    )
    table["type"] = table["type"].str.upper()
    table.loc[~table["good"], "reason"] = "marked bad"
    table.loc[~table["type"].isin(INTRACRANIAL_TYPES), ["good", "reason"]] = False, "not intracranial"
    table = with_contacts(table, reference)
    if reference == "bipolar" and (unknown := table["good"] & (table["anode"] == "")).any():
        warn(
            f"The names of {unknown.sum()} bipolar channels do not tell their contacts, so those that share one "
            f"will be paired like any others: {listing(table['name'][unknown])}. Name them as A1-A2."
        )
    if _is_raw(signal):
        source = _with_marked_gaps(signal, table, keep_bad_spans)
    elif keep_bad_spans:
        warn("keep_bad_spans has no effect: an array has no annotations.")
    session = Session("", "", "", float(sfreq), source, table, reference=reference, line_freq=line_freq)
    return to_dataset(replace(session, space=COMMON_SPACE if standard_space(space) else space))


def _with_marked_gaps(raw: BaseRaw, channels: pd.DataFrame, keep_bad_spans: bool) -> Signal:
    events, sfreq = events_from_mne(raw), raw.info["sfreq"]
    joins = marked_joins([events], sfreq)
    joins = joins[joins > 0]
    parted = Blanked(RawSignal(raw), [(slice(None), np.column_stack([joins, joins + 1]))])
    notes: list[str] = []
    labelled = channels.assign(label=raw.ch_names)
    signal = without_bad_spans(parted, sfreq, labelled, [events], keep=keep_bad_spans, notes=notes)
    for note in () if keep_bad_spans else notes:
        warn(f"In the Raw, {note.replace('--keep-bad-spans', 'keep_bad_spans=True')}.")
    return signal


def _is_raw(signal: object) -> TypeGuard[BaseRaw]:
    """Without importing MNE, which whoever holds a Raw has done."""
    return "mne" in sys.modules and isinstance(signal, sys.modules["mne"].io.BaseRaw)


def events_from_mne(raw: BaseRaw) -> pd.DataFrame:
    """Turn the annotations of an MNE recording into an event table.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording.

    Returns
    -------
    pandas.DataFrame
        A row for each annotation, with ``onset`` in seconds from the first sample that remains. If any annotation is
        of some channels only, the column ``channel`` lists them, with commas between.
    """
    marks = raw.annotations
    onset = marks.onset - raw.first_time
    table = pd.DataFrame({"onset": onset, "duration": marks.duration, "trial_type": list(marks.description)})
    extras = pd.DataFrame(list(map(dict, getattr(marks, "extras", ()))), table.index if len(table) else None)
    table = with_fields(table, extras)
    channels = [",".join(names) for names in marks.ch_names]
    return table.assign(channel=channels) if any(channels) else table


@dataclass(frozen=True, eq=False)
class RawSignal:
    raw: BaseRaw

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.raw.ch_names), int(self.raw.n_times)

    def read(self, start: int, stop: int) -> np.ndarray:
        block = self.raw.get_data(start=start, stop=stop, verbose="error").astype(np.float32)
        events, sfreq = events_from_mne(self.raw), self.raw.info["sfreq"]
        for skip in events[events["trial_type"].astype("str").str.upper() == "BAD_ACQ_SKIP"].itertuples():
            begin, end = (round(time * sfreq) - start for time in (skip.onset, skip.onset + skip.duration))
            block[:, max(begin, 0) : max(end, 0)] = np.nan
        return block


def _raw_columns(raw: BaseRaw) -> Attrs:
    types = [MNE_TYPES.get(kind, "MISC") for kind in raw.get_channel_types()]
    if not set(types) & set(INTRACRANIAL_TYPES):
        warn("The Raw has no ecog, seeg or dbs channels, so its eeg channels are taken as intracranial.")
        types = ["IEEG" if kind == "EEG" else kind for kind in types]
    return {
        "name": raw.ch_names,
        "type": types,
        "good": [name not in raw.info["bads"] for name in raw.ch_names],
    }


def raw_positions(raw: BaseRaw) -> tuple[np.ndarray | None, str]:
    """The channels' positions in millimetres, if there are any, and their space."""
    xyz = np.array([channel["loc"][:3] for channel in raw.info["chs"]]) * 1000
    xyz[~xyz.any(axis=1)] = np.nan
    montage = None if np.isnan(xyz).all() else raw.get_montage()
    frame = montage.get_positions()["coord_frame"] if montage else "head"
    return None if np.isnan(xyz).all() else xyz, "MNI305" if frame == "mni_tal" else frame
