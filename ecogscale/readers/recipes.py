"""A signal in its source files as plain JSON, from which it can be read again.

The kinds and their fields are part of a stored format: add to them, and rename nothing.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from ecogscale.errors import DamagedError, InputError
from ecogscale.files.paths import check_url, is_url
from ecogscale.readers.formats.binary_samples import BinarySignal, Joined
from ecogscale.readers.formats.edf import EdfLayout, EdfSignal
from ecogscale.readers.formats.hdf5_files import Hdf5Signal
from ecogscale.readers.formats.plain_arrays import Stated
from ecogscale.readers.remote.paths import RemotePath, as_path, is_anonymous
from ecogscale.readers.reopening import Opening, Reopened
from ecogscale.readers.timing.gaps import Blanked, Calibrated, Spread
from ecogscale.schema import Attrs
from ecogscale.store.signal import Signal

_Value = TypeVar("_Value")
_NOT_FINITE = ("nan", "inf", "-inf")  # JSON has no such numbers, so they are written as text.


def recipe_of(signal: Signal) -> Attrs:
    """Describe the signal of a session that `open_entry` gave."""
    match signal:
        case EdfSignal(layout=layout):
            return {
                "kind": "edf",
                "file": _plain_file(layout.path),
                "header_bytes": int(layout.header_bytes),
                "sample_bytes": int(layout.sample_bytes),
                "counts": layout.counts.tolist(),
                "records": int(layout.n_records),
                "channels": signal.channels.tolist(),
                "gain": _plain_reals(signal.gain),
                "zero": _plain_reals(signal.zero),
                "per_record": int(signal.per_record),
            }
        case BinarySignal():
            return {
                "kind": "binary",
                "file": _plain_file(signal.path),
                "dtype": np.dtype(signal.dtype).str,
                "shape": list(map(int, signal.shape)),
                "gain": _plain_reals(signal.gain),
                "interleaved": bool(signal.interleaved),
                "offset": int(signal.offset),
                "padding": int(signal.padding),
                "zero": int(signal.zero),
            }
        case Hdf5Signal():
            return {
                "kind": "hdf5",
                "file": _plain_file(signal.path),
                "dataset": signal.name,
                "shape": list(map(int, signal.shape)),
                "gain": _plain_reals(signal.gain),
                "offset": _plain_real(signal.offset),
            }
        case Reopened(opening=Opening(path, stated, intracranial)):
            return {
                "kind": "reopened",
                "file": _plain_file(path),
                "shape": list(map(int, signal.shape)),
                "sfreq": None if stated.sfreq is None else float(stated.sfreq),
                "series": stated.series,
                "names": list(map(str, stated.names)),
                "intracranial": list(intracranial),
            }
        case Joined():
            return {"kind": "joined", "parts": [recipe_of(part) for part in signal.parts]}
        case Spread():
            return {
                "kind": "spread",
                "source": recipe_of(signal.source),
                "firsts": signal.firsts.tolist(),
                "places": signal.places.tolist(),
            }
        case Calibrated():
            return {
                "kind": "calibrated",
                "source": recipe_of(signal.source),
                "scales": _plain_reals(signal.scales),
                "watched": np.flatnonzero(signal.watched).tolist(),
                "sfreq": float(signal.sfreq),
                "breaks": signal.breaks.astype(np.int64).tolist(),
            }
        case Blanked():
            parts = [
                {"rows": None if rows == slice(None) else _plain_rows(rows, signal), "spans": spans.tolist()}
                for rows, spans in signal.parts
            ]
            return {"kind": "blanked", "source": recipe_of(signal.source), "parts": parts}
    raise InputError(f"A {type(signal).__name__} is not read from a source file, so it can only be copied.")


def without_files(recipe: Attrs) -> Attrs:
    """What stays the same when the source moves."""
    inner: Attrs = {"source": without_files(recipe["source"])} if "source" in recipe else {}
    if recipe["kind"] == "joined":
        inner = {"parts": [without_files(part) for part in recipe["parts"]]}
    return {key: value for key, value in recipe.items() if key != "file"} | inner


def signal_from(recipe: Attrs) -> Signal:
    """The signal that `recipe_of` described. No file is opened until it is read."""
    try:
        return _signal(recipe)
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise DamagedError(
            f"The description of a recording's source is damaged: {cause}. Ingest the recording again."
        ) from error


def _plain_file(path: Path) -> Attrs:
    return {"path": str(path.absolute()), "anonymous": is_anonymous(path)}


def _plain_real(value: float) -> float | str:
    return float(value) if math.isfinite(value) else str(float(value))


def _plain_reals(values: np.ndarray) -> Attrs:
    """With their precision, which decides how a product is rounded."""
    return {"dtype": values.dtype.name, "values": [_plain_real(value) for value in values.tolist()]}


def _plain_rows(rows: list[int] | slice, signal: Signal) -> list[int]:
    return list(np.arange(signal.shape[0])[rows].tolist())


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"its {what} cannot be right")


def _field(recipe: Attrs, name: str, kind: type[_Value]) -> _Value:
    value = recipe[name]
    _require(type(value) is kind, name)
    return kind(value)  # type: ignore[call-arg]


def _count(recipe: Attrs, name: str, least: int = 0) -> int:
    _require(_field(recipe, name, int) >= least, name)
    return int(recipe[name])


def _counts(values: object, name: str, below: float = math.inf) -> np.ndarray:
    _require(isinstance(values, list) and all(type(n) is int and 0 <= n < below for n in values), name)
    return np.array(values, np.int64)


def _real(value: float | str, name: str) -> float:
    _require(type(value) in (int, float) or value in _NOT_FINITE, name)
    return float(value)


def _rate(recipe: Attrs) -> float:
    _require(0 < _real(recipe["sfreq"], "sfreq") < math.inf, "sfreq")
    return float(recipe["sfreq"])


def _reals(recipe: Attrs, name: str, *lengths: int) -> np.ndarray:
    dtype, values = recipe[name]["dtype"], _field(recipe[name], "values", list)
    _require(dtype in ("float32", "float64") and len(values) in lengths, name)
    return np.array([_real(value, name) for value in values], dtype)


def _texts(recipe: Attrs, name: str) -> tuple[str, ...]:
    _require(all(isinstance(text, str) for text in _field(recipe, name, list)), name)
    return tuple(recipe[name])


def _shape(recipe: Attrs) -> tuple[int, int]:
    shape = _counts(recipe["shape"], "shape")
    _require(len(shape) == 2 and shape[0], "shape")
    return int(shape[0]), int(shape[1])


def _file(recipe: Attrs) -> Path:
    path, anonymous = _field(recipe["file"], "path", str), _field(recipe["file"], "anonymous", bool)
    _require(path and "\0" not in path, "path")
    check_url(path)
    return as_path(RemotePath(path, anonymous)) if is_url(path) else Path(path)


def _edf(recipe: Attrs) -> Signal:
    counts, width = _counts(recipe["counts"], "counts"), _count(recipe, "sample_bytes")
    channels = _counts(recipe["channels"], "channels", len(counts))
    _require(width in (2, 3), "sample_bytes")
    _require(len(channels) and counts[channels].all(), "channels")
    layout = EdfLayout(
        _file(recipe), _count(recipe, "header_bytes"), width, counts, _count(recipe, "records", 1)
    )
    gain, zero = (_reals(recipe, name, len(channels)) for name in ("gain", "zero"))
    return EdfSignal(layout, channels, gain, zero, _count(recipe, "per_record", 1))


def _binary(recipe: Attrs) -> Signal:
    dtype, shape = _field(recipe, "dtype", str), _shape(recipe)
    _require(dtype[1:].isalnum() and np.dtype(dtype).kind in "iuf", "dtype")
    return BinarySignal(
        _file(recipe),
        dtype,
        shape,
        _reals(recipe, "gain", shape[0]),
        _field(recipe, "interleaved", bool),
        _count(recipe, "offset"),
        _count(recipe, "padding"),
        _field(recipe, "zero", int),
    )


def _hdf5(recipe: Attrs) -> Signal:
    shape, offset = _shape(recipe), _real(recipe["offset"], "offset")
    gain = _reals(recipe, "gain", 1, shape[0])
    return Hdf5Signal(_file(recipe), _field(recipe, "dataset", str), shape, gain, offset)


def _reopened(recipe: Attrs) -> Signal:
    stated = Stated(
        None if recipe["sfreq"] is None else _rate(recipe),
        None if recipe["series"] is None else _field(recipe, "series", str),
        _texts(recipe, "names"),
    )
    return Reopened(Opening(_file(recipe), stated, _texts(recipe, "intracranial")), _shape(recipe))


def _joined(recipe: Attrs) -> Signal:
    parts = [_signal(part) for part in _field(recipe, "parts", list)]
    _require(len({part.shape[0] for part in parts}) == 1, "parts")
    return Joined(parts)


def _spread(recipe: Attrs) -> Signal:
    source = _signal(recipe["source"])
    firsts, places = (
        _counts(recipe["firsts"], "firsts", source.shape[1] + 1),
        _counts(recipe["places"], "places"),
    )
    _require(len(firsts) == len(places) + 1 > 1 and (np.diff(firsts) >= 0).all(), "firsts")
    return Spread(source, firsts, places)


def _calibrated(recipe: Attrs) -> Signal:
    source = _signal(recipe["source"])
    n = source.shape[0]
    watched = np.isin(np.arange(n), _counts(recipe["watched"], "watched", n))
    breaks = _counts(recipe["breaks"], "breaks")
    return Calibrated(source, _reals(recipe, "scales", n), watched, _rate(recipe), breaks)


def _blanked(recipe: Attrs) -> Signal:
    source, parts = _signal(recipe["source"]), list[tuple[list[int] | slice, np.ndarray]]()
    for part in _field(recipe, "parts", list):
        rows = (
            slice(None) if part["rows"] is None else _counts(part["rows"], "rows", source.shape[0]).tolist()
        )
        spans = [_counts(span, "spans") for span in _field(part, "spans", list)]
        _require(all(len(span) == 2 for span in spans), "spans")
        parts.append((rows, np.array(spans, np.int64).reshape(-1, 2)))
    return Blanked(source, parts)


_KINDS: dict[str, Callable[[Attrs], Signal]] = {
    "edf": _edf,
    "binary": _binary,
    "hdf5": _hdf5,
    "reopened": _reopened,
    "joined": _joined,
    "spread": _spread,
    "calibrated": _calibrated,
    "blanked": _blanked,
}


def _signal(recipe: Attrs) -> Signal:
    if (kind := _field(recipe, "kind", str)) not in _KINDS:
        raise ValueError(f"its kind {kind!r} is unknown to this version of ecogscale")
    return _KINDS[kind](recipe)
