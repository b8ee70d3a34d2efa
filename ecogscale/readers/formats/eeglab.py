"""EEGLAB, continuous or in epochs: a MATLAB file (.set), with its samples inside or beside it (.fdt).

SciPy or pymatreader opens the file. MNE's reader loads epochs whole, and keeps one event of each.
"""

import uuid
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.anatomy.marks import is_marked_bad
from ecogscale.errors import EcogscaleError, InputError, import_extra
from ecogscale.files.text import check_file
from ecogscale.readers.formats.binary_samples import BinarySignal, samples_to_read
from ecogscale.readers.formats.headers import companion
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.schema import INTRACRANIAL_TYPES, Attrs
from ecogscale.store.signal import Signal
from ecogscale.tables import with_fields

_UNREAD = ("icaweights",)
_FIELDS = [
    "EEG",
    "nbchan",
    "pnts",
    "trials",
    "srate",
    "xmin",
    "chanlocs",
    "event",
    "reject",
    *_UNREAD,
    "data",
]
_OF_CHANNELS = (
    "labels",
    "type",
    "X",
    "Y",
    "Z",
    "theta",
    "radius",
    "sph_theta",
    "sph_phi",
    "sph_radius",
    "urchan",
)
_REJECTIONS = ("rejmanual", "rejthresh", "rejconst", "rejjp", "rejkurt", "rejfreq", "rejglobal")
_OF_EVENTS = ("type", "latency", "duration", "urevent")
_AUXILIARY = {"ECG": "ECG", "EKG": "ECG", "EOG": "EOG", "EMG": "EMG", "STIM": "TRIG", "TRIG": "TRIG"}
_BOUNDARIES = ("boundary", "-99", "-99.0")  # Data sets with numbers for types use -99.


def _load(path: Path, *, samples: bool = True) -> Attrs:
    """The data set's fields. Without `samples`, embedded ones are passed over where the file allows it."""
    from scipy.io import loadmat, matlab, whosmat

    try:
        if matlab.matfile_version(str(path), appendmat=False)[0] == 2:
            purpose = f"Reading {path}, a MATLAB 7.3 file,"
            with import_extra("h5py", "formats", purpose).File(path) as file:
                named = "data" in file and file["data"].dtype == np.uint16
                wanted = [name for name in _FIELDS if name in file and (name != "data" or samples or named)]
            found = import_extra("pymatreader", "formats", purpose).read_mat(path, variable_names=wanted)
        else:
            named = samples or any(
                (v[0], v[2]) == ("data", "char") for v in whosmat(str(path), appendmat=False)
            )
            wanted = _FIELDS if named else _FIELDS[:-1]
            found = loadmat(str(path), appendmat=False, variable_names=wanted, simplify_cells=True)
        while "EEG" in found:
            found = found["EEG"]
        return dict(found)
    except EcogscaleError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as EEGLAB ({error}). Check it, or export it again."
        ) from error


@lru_cache(maxsize=2)
def _opened(path: Path, _opening: str) -> Attrs:
    """Each opening has a name of its own, so that a file that has changed is never served from the cache."""
    return _load(path)


@dataclass(frozen=True)
class _Embedded:
    """Loads the file again on each worker, so that the samples need not travel."""

    path: Path
    opening: str
    shape: tuple[int, int]

    def read(self, start: int, stop: int) -> np.ndarray:
        values = np.asarray(_opened(self.path, self.opening)["data"])
        if values.size != self.shape[0] * self.shape[1]:
            raise InputError(f"{self.path} changed while it was read. Ingest it again.")
        return values.reshape(self.shape, order="F")[:, start:stop].astype(np.float32, order="C")


def eeglab_files(path: Path) -> list[Path]:
    data = _load(path, samples=False).get("data")
    return [path, companion(path, data, ".fdt")] if isinstance(data, str) else [path]


def read_eeglab(path: Path) -> SignalFile:
    opening = uuid.uuid4().hex
    fields = _opened(path, opening)
    notes: list[str] = []
    try:
        n, points, epochs = int(fields.get("nbchan", 1)), int(fields["pnts"]), int(fields.get("trials", 1))
        sfreq, described = float(fields["srate"]), _records(fields.get("chanlocs"), "labels")
        check_channel_count(path, n)
        if min(points, epochs) < 1 or not 0 < sfreq < np.inf:
            raise ValueError("pnts, trials and srate must be positive")
        if len(described) not in (0, n):
            raise ValueError(f"{len(described)} chanlocs for {n} channels")
        signal = _signal(path, opening, fields["data"], (n, points, epochs), notes)
        starts = np.arange(0, signal.shape[1], points)
        events = _events(_records(fields.get("event"), "latency"), sfreq, notes)
        if epochs > 1 and events.empty:
            onsets = starts / sfreq - float(fields.get("xmin", 0))
            events = pd.DataFrame({"onset": onsets, "duration": 0.0, "trial_type": "epoch"})
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not a whole EEGLAB data set (at {error}). Export it again.") from error

    if epochs > 1:
        notes.append(f"the file holds {epochs} epochs of {points / sfreq:g} s, which were put end to end")
    boundaries = events["trial_type"].astype("str").str.contains("(?i)boundary")
    breaks = [*starts[1:].tolist(), *np.ceil(events["onset"][boundaries] * sfreq - 1e-6).astype(int).tolist()]
    described = described or [{}] * n
    labels = [_text(channel.get("labels")) or f"EEG {i:03}" for i, channel in enumerate(described)]
    file = SignalFile(
        labels,
        ["uV"] * n,
        sfreq,
        signal,
        types=_types([_text(channel.get("type")).upper() for channel in described]),
        annotations=events,
        bad=np.flatnonzero(is_marked_bad(pd.DataFrame(described).map(_text))).tolist(),
        breaks=[sample for sample in breaks if 0 < sample < signal.shape[1]],
        notes=notes,
    )
    own = _fields(described, _OF_CHANNELS)
    file.columns = own if own.shape[1] else None
    if any(_text(channel.get("X")) not in ("", "nan") for channel in described):
        notes.append(
            "left out the positions in chanlocs, whose space EEGLAB does not record (--electrodes gives a table)"
        )
    file.leave_out("marks that reject epochs, which are therefore used", _rejections(fields.get("reject")))
    file.leave_out("fields of the data set", [name for name in _UNREAD if np.size(fields.get(name, ()))])
    return file


def _rejections(marks: object) -> list[str]:
    """The methods that marked some epoch."""
    methods = marks.items() if isinstance(marks, dict) else ()
    return [name for name, own in methods if name in _REJECTIONS and np.any(own)]


def _fields(records: list[Attrs], known: tuple[str, ...]) -> pd.DataFrame:
    """The other fields that hold something, as numbers where all are. A vector's values are joined by commas."""
    columns = {}
    for name in dict.fromkeys(name for record in records for name in record if name not in known):
        cells = [np.ravel(np.array(record.get(name, ()), object)).tolist() for record in records]
        values = pd.Series([own[0] if len(own) == 1 else ",".join(map(str, own)) or None for own in cells])
        if values.notna().any():
            columns[name] = values if values.dtype.kind in "biuf" else values.astype("str")
    return pd.DataFrame(columns, range(len(records)))


def _signal(path: Path, opening: str, data: object, shape: tuple[int, int, int], notes: list[str]) -> Signal:
    n, length = shape[0], shape[1] * shape[2]
    if not isinstance(data, str):
        values = np.asarray(data)
        if values.dtype.kind not in "fiu" or values.squeeze().shape != tuple(k for k in shape if k > 1):
            raise ValueError(f"data of shape {values.shape}, where nbchan, pnts and trials are {shape}")
        return _Embedded(path, opening, (n, length))
    file = companion(path, data, ".fdt")
    check_file(file)
    size = file.stat().st_size
    if size > 4 * n * length:  # It may have other channels, which would scramble every sample.
        raise InputError(
            f"{file} is larger than the {n} channels of {length} samples that {path.name} describes. "
            "Check that the two belong together, or save the data set again."
        )
    interleaved = file.suffix.lower() != ".dat"  # the transposed form of early versions
    if not interleaved and (size < 4 * n * length or shape[2] > 1):
        raise InputError(
            f"{file} is in EEGLAB's old form, and is cut short or in epochs. Save it again as .fdt."
        )
    length = samples_to_read(file, size // (4 * n), length, notes, ragged=False)
    return BinarySignal(file, "<f4", (n, length), np.ones(n, np.float32), interleaved)


def _records(struct: object, key: str) -> list[Attrs]:
    """A MATLAB array of structures, which comes as a list of them, as one alone, or as lists by field."""
    if not isinstance(struct, dict):
        return (
            [item for item in struct if isinstance(item, dict)]
            if isinstance(struct, list | np.ndarray)
            else []
        )
    column = struct.get(key)
    if not isinstance(column, list | np.ndarray) or not np.iterable(column):
        return [struct]
    lists = {name: cells for name, cells in struct.items() if isinstance(cells, list | np.ndarray)}
    whole = {name: cells for name, cells in lists.items() if len(cells) == len(column)}
    return [{name: cells[i] for name, cells in whole.items()} for i in range(len(column))]


def _text(value: object) -> str:
    cells = np.ravel(np.array(value, object))
    return "" if len(cells) != 1 or cells[0] is None else str(cells[0]).strip()


def _types(declared: list[str]) -> list[str]:
    """EEGLAB calls every channel EEG unless someone has said better."""
    if set(declared) & set(INTRACRANIAL_TYPES):
        return [
            _AUXILIARY.get(kind, kind if kind in (*INTRACRANIAL_TYPES, "EEG", "") else "MISC")
            for kind in declared
        ]
    return [_AUXILIARY.get(kind, "") for kind in declared]


def _events(records: list[Attrs], sfreq: float, notes: list[str]) -> pd.DataFrame:
    """Latencies count samples from 1, through all the epochs."""
    rows, timed = [], []
    for event in records:
        kind, latency = _text(event.get("type")), float(_text(event.get("latency")) or "nan")
        duration = np.nan_to_num(float(_text(event.get("duration")) or 0))
        if kind.lower() in _BOUNDARIES:  # Its duration is that of what was cut out, which the file lacks.
            kind, duration = "boundary", 0.0
        if np.isfinite(latency):
            rows.append(((latency - 1) / sfreq, duration / sfreq, kind))
            timed.append(event)
    if len(rows) < len(records):
        notes.append(f"{len(records) - len(rows)} events have no latency, and were left out")
    table = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"]).astype({"onset": float})
    table = with_fields(table, _fields(timed, _OF_EVENTS))
    return table.sort_values("onset", kind="stable", ignore_index=True)
