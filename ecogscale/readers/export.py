"""A recording as MNE's Raw."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.anatomy.spaces import MNI305_TO_MNI152, apply_affine
from ecogscale.errors import InputError
from ecogscale.kernels.gaps import runs
from ecogscale.readers.arrays import MNE_TYPES
from ecogscale.schema import COMMON_SPACE, XYZ
from ecogscale.store.session import checked_events, from_dataset

if TYPE_CHECKING:
    from mne import EpochsArray
    from mne.io import RawArray


def to_mne(
    recording: xr.Dataset | xr.DataArray, events: pd.DataFrame | None = None
) -> "RawArray | EpochsArray":
    """Hand a recording, or trials, to MNE, in memory.

    Gaps become zeros annotated ``BAD_ACQ_SKIP``. MNI152 positions become a montage in MNI305, which is fsaverage's
    space; MNE labels every montage's frame as head.

    Parameters
    ----------
    recording : xarray.Dataset or xarray.DataArray
        From `Cohort.recording`; select a span of time first if it is long. Or trials from `features.epochs`.
    events : pandas.DataFrame, optional
        From `Cohort.events`. They become a recording's annotations.

    Returns
    -------
    mne.io.RawArray or mne.EpochsArray
        In volts. Trials keep their events' columns as ``metadata``, and their channels all have the type sEEG.
    """
    import mne

    if isinstance(recording, xr.DataArray):
        return _epochs(recording)
    session = from_dataset(recording)
    names = session.channels["name"]
    kinds = {ours: theirs for theirs, ours in MNE_TYPES.items()} | {"IEEG": "seeg"}
    info = mne.create_info(
        names.tolist(), session.sfreq, [kinds.get(kind, "misc") for kind in session.channels["type"]]
    )
    info["bads"], info["line_freq"] = names[session.intracranial & ~session.good].tolist(), session.line_freq
    values = session.signal.read(0, session.signal.shape[1]).astype(float)
    gaps = runs(np.isnan(values[session.good]).any(axis=0)) / session.sfreq
    raw = mne.io.RawArray(np.nan_to_num(values, copy=False), info, verbose="error")
    _place(raw, names[session.intracranial].tolist(), session.xyz[session.intracranial], session.space)
    table = checked_events(events)()
    began = float(recording["time"][0]) if "time" in recording.coords else 0.0
    marks = mne.Annotations(gaps[:, 0], gaps[:, 1] - gaps[:, 0], "BAD_ACQ_SKIP")
    lengths = table["duration"].fillna(0).to_numpy() if "duration" in table else np.zeros(len(table))
    marks += mne.Annotations(
        table["onset"] - began, lengths, table["trial_type"].astype("str").fillna("event").tolist()
    )
    return raw.set_annotations(marks, emit_warning=False, verbose="error")


def _epochs(trials: xr.DataArray) -> "EpochsArray":
    import mne

    if set(trials.dims) != {"trial", "channel", "time"} or trials.sizes["time"] < 2:
        raise InputError(
            f"to_mne takes a recording, or trials over (trial, channel, time); got {trials.dims}."
        )
    times, names = trials["time"].values, trials["channel"].values.astype(str).tolist()
    metadata = pd.DataFrame(
        {name: own.values for name, own in trials.coords.items() if own.dims == ("trial",)}
    )
    kinds = (
        metadata["trial_type"] if "trial_type" in metadata else pd.Series(["trial"] * trials.sizes["trial"])
    )
    codes, kinds = pd.factorize(kinds.astype("str").fillna("event"), sort=True)
    epochs = mne.EpochsArray(
        trials.transpose("trial", "channel", "time").values.astype(float),
        mne.create_info(names, round((len(times) - 1) / (times[-1] - times[0]), 6), "seeg"),
        np.column_stack([len(times) * np.arange(len(codes)), np.zeros_like(codes), codes + 1]),
        times[0],
        {kind: code + 1 for code, kind in enumerate(kinds)},
        metadata=metadata if len(metadata.columns) else None,
        verbose="error",
    )
    if all(axis in trials.coords for axis in XYZ):
        _place(
            epochs,
            names,
            np.column_stack([trials[axis] for axis in XYZ]),
            trials.attrs.get("space", COMMON_SPACE),
        )
    return epochs


def _place(signals: "RawArray | EpochsArray", names: list[str], xyz: np.ndarray, space: str) -> None:
    import mne

    is_common = space == COMMON_SPACE
    xyz = apply_affine(np.linalg.inv(MNI305_TO_MNI152), xyz) if is_common else xyz
    if places := {name: own / 1000 for name, own in zip(names, xyz, strict=True) if np.isfinite(own).all()}:
        montage = mne.channels.make_dig_montage(places, coord_frame="mni_tal" if is_common else "head")
        signals.set_montage(montage, on_missing="ignore", verbose="error")
