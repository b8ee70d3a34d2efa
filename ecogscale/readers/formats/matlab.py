"""Recordings in MATLAB's files: plain arrays, and FieldTrip's raw data."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing, suggestion
from ecogscale.readers.formats.matlab_files import OnDisk, Place, load, value_at, walk
from ecogscale.readers.formats.plain_arrays import Layout, Stated, Unpacked, described
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.readers.timing.gaps import Spread
from ecogscale.schema import XYZ
from ecogscale.store.signal import Signal
from ecogscale.tasks import slices_of

# Names are matched without their case and underscores.
_RATES = r"fs|sfreq|srate|fsample|sampl(e|ing)(rate|freq(uency)?)(hz)?"
_UNITS = r"units?"
_LABELS = r"((ch|chan|channel|elec|electrode)?(label|name)s?)|channels"
_TIMES = r"t|times?|timestamps?|timeaxis"
_FEWEST_SAMPLES = 100  # in an array that may be the signal
_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_SPACES = {"mni": "MNI152", "spm": "MNI152", "tal": "Talairach", "acpc": "ACPC", "fsaverage": "MNI305"}

_Array = np.ndarray | OnDisk


def read_matlab(path: Path, stated: Stated) -> SignalFile:
    variables = load(path)
    place, found = _choose(path, variables, stated.series)
    if isinstance(found, dict):
        return _fieldtrip(path, place, found, stated)
    layout = Layout.of(path, found.shape, found.dtype)
    rates = {
        float(v.item()) for v in _named(variables, _RATES) if isinstance(v, np.ndarray) and _is_number(v)
    }
    if len(rates) > 1 and not stated.sfreq:
        raise InputError(f"{path} gives the rates {listing(sorted(rates))}. State the signal's with --sfreq.")
    units = {value for value in _named(variables, _UNITS) if isinstance(value, str)}
    names = (_texts(value, layout.shape[0]) for value in _named(variables, _LABELS))
    file = described(
        path,
        _signal(path, [(place, found, layout)]),
        stated,
        sfreq=rates.pop() if len(rates) == 1 else None,
        unit=units.pop() if len(units) == 1 else "",
        labels=next(filter(None, names), None),
    )
    used = f"{_RATES}|{_UNITS}|{_LABELS}"
    file.leave_out(
        "variables", [name for name in variables if name != place[0] and not _has_name((name,), used)]
    )
    return file


def _has_name(place: Place, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, str(place[-1]).replace("_", "").lower()))


def _named(variables: dict[str, object], pattern: str) -> list[object]:
    return [value for place, value in walk(variables) if _has_name(place, pattern)]


def _is_number(value: np.ndarray) -> bool:
    return value.size == 1 and value.dtype.kind in "iuf"


def _texts(value: object, count: int) -> list[str] | None:
    is_fit = isinstance(value, list) and len(value) == count and all(isinstance(part, str) for part in value)
    return list(value) if isinstance(value, list) and is_fit else None


def _choose(
    path: Path, variables: dict[str, object], series: str | None
) -> tuple[Place, _Array | dict[str, object]]:
    structures: dict[str, tuple[Place, _Array | dict[str, object]]] = {}
    arrays = structures.copy()
    for place, value in walk(variables):
        if isinstance(value, dict) and {"trial", "label"} <= set(value):
            structures[".".join(map(str, place))] = place, value
        elif isinstance(value, _Array) and max(value.shape, default=0) >= _FEWEST_SAMPLES:
            arrays[".".join(map(str, place))] = place, value
    if {"trial", "label"} <= set(variables):  # saved with -struct
        structures["the file's own fields"] = (), variables
    known = structures | arrays
    if series is not None and series not in known:
        raise InputError(
            f"{path} has no signal named {series!r}; it has {listing(known)}.{suggestion(series, known)}"
        )
    likely = structures or {name: own for name, own in arrays.items() if not _has_name(own[0], _TIMES)}
    if series is None and len(likely) != 1:
        advice = "Choose one with --series" if likely else "Save an array of channels by samples"
        raise InputError(
            f"{path} holds {len(likely)} variables that could be the signal ({listing(likely)}). {advice}."
        )
    return known[series] if series else next(iter(likely.values()))


_Part = tuple[Place, _Array, Layout]


@dataclass(frozen=True, eq=False)
class _EndToEnd:
    """Arrays of version 7.3, one after another in time."""

    parts: Sequence[_Part]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0][2].shape[0], sum(layout.shape[1] for _, _, layout in self.parts)

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((self.shape[0], stop - start), np.float32)
        for (_, array, layout), span in zip(self.parts, _spans(self.parts), strict=True):
            low, high = max(start, span.start), min(stop, span.stop)
            if low < high:
                where = [slice(None)] * len(array.shape)
                axis = 0 if layout.time_first or array.shape[-1] == 1 else -1
                where[axis] = slice(low - span.start, high - span.start)
                out[:, low - start : high - start] = np.moveaxis(array[*where], axis, -1).reshape(
                    len(out), -1
                )
        return out


def _spans(parts: Sequence[_Part]) -> list[slice]:
    return slices_of([layout.shape[1] for _, _, layout in parts])


def _signal(path: Path, parts: Sequence[_Part]) -> Signal:
    joined = _EndToEnd(parts)
    if any(isinstance(array, OnDisk) and len(array.shape) == 2 for _, array, _ in parts):
        return joined
    places = [(place, layout, span) for (place, _, layout), span in zip(parts, _spans(parts), strict=True)]
    return Unpacked(joined.shape, partial(_loaded, path, places))


def _loaded(
    path: Path, places: list[tuple[Place, Layout, slice]]
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    variables = load(path)
    for place, layout, span in places:
        values = _whole(value_at(variables, place))
        yield slice(None), span, values if values.shape == layout.shape else layout.arranged(values)


def _whole(value: object) -> np.ndarray:
    return value[(slice(None),) * len(value.shape)] if isinstance(value, OnDisk) else np.asarray(value)


def _fieldtrip(path: Path, place: Place, data: dict[str, object], stated: Stated) -> SignalFile:
    labels, trials, times = data["label"], data["trial"], data.get("time")
    labels = _texts(labels, len(labels)) if isinstance(labels, list) else None
    if not (
        labels
        and isinstance(trials, list)
        and trials
        and isinstance(times, list)
        and len(times) == len(trials)
    ):
        raise InputError(f"{path} is not FieldTrip's raw data, with cells label, trial and time. Save that.")
    check_channel_count(path, len(labels))
    parts, axes = [], [_whole(own).ravel() for own in times]
    for i, (trial, axis) in enumerate(zip(trials, axes, strict=True)):
        shape = len(labels), len(axis)
        if not (
            isinstance(trial, _Array)
            and trial.shape == shape
            and {trial.dtype.kind, axis.dtype.kind} <= {*"iuf"}
        ):
            raise InputError(f"{path}: trial {i + 1} is not {shape[0]} channels by its times. Save it again.")
        parts.append(((*place, "trial", i), trial, Layout(shape, time_first=False)))
    # FieldTrip itself goes by the time axis, since fsample can be stale.
    steps = np.concatenate([np.diff(axis) for axis in axes])
    if not (len(steps) and steps.mean() > 0 and np.ptp(steps) < steps.mean() / 2):
        raise InputError(
            f"{path}: its times are not evenly spaced. Resample it, or cut it into trials at its pauses."
        )
    file = described(path, _signal(path, parts), stated, sfreq=round(1 / steps.mean(), 6), labels=labels)
    header = data.get("hdr")
    if isinstance(header, dict) and isinstance(units := header.get("chanunit"), list):
        known = dict(zip(_texts(header.get("label"), len(units)) or (), map(str, units), strict=False))
        file.units = [known.get(label, "") for label in labels]
    if isinstance(electrodes := data.get("elec"), dict):
        file.contacts, file.space = _contacts(electrodes, file.notes)
    return _with_trials(file, data, _spans(parts), np.array([axis[0] for axis in axes]))


def _contacts(electrodes: dict[str, object], notes: list[str]) -> tuple[pd.DataFrame | None, str | None]:
    xyz = _whole(electrodes.get("chanpos", electrodes.get("elecpos")))
    names = _texts(electrodes.get("label"), len(xyz)) if xyz.shape[1:] == (3,) else None
    if not (names and (scale := _MILLIMETRES.get(str(electrodes.get("unit"))))):
        notes.append("the file's electrodes lack their labels, positions or unit, and were not used")
        return None, None
    system = str(electrodes.get("coordsys") or "Other")
    return pd.DataFrame(scale * xyz, columns=XYZ).assign(name=names)[["name", *XYZ]], _SPACES.get(
        system, system
    )


def _with_trials(
    file: SignalFile, data: dict[str, object], spans: list[slice], starts: np.ndarray
) -> SignalFile:
    """Part the trials by a missing sample, unless they were consecutive, and make each one's time zero an event."""
    if len(spans) == 1:
        return file
    firsts, cut = np.array([span.start for span in spans]), _whole(data.get("sampleinfo"))
    is_apart = (
        cut[1:, 0] != cut[:-1, 1] + 1 if cut.shape == (len(spans), 2) else np.ones(len(spans) - 1, bool)
    )
    places = firsts + np.r_[0, np.cumsum(is_apart)]
    events = pd.DataFrame({"onset": places / file.sfreq - starts, "trial_type": "trial"})
    if (codes := _whole(data.get("trialinfo"))).ndim == 2 and len(codes) == len(spans):
        events = events.assign(**{f"trialinfo_{k + 1}": column for k, column in enumerate(codes.T)})
    note = f"its {len(spans)} trials lie end to end, with a gap at each of the {is_apart.sum()} joins that skip time"
    signal = Spread(file.signal, np.r_[firsts, spans[-1].stop], places)
    return replace(file, signal=signal, annotations=events, notes=[*file.notes, note])
