"""Persyst: a text layout (.lay) and interleaved integers (.dat).

Read here and not through MNE, which ignores the channel map's numbers, the header's length and the sample
times, and needs the patient's details. Those are never parsed.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError
from ecogscale.files.text import check_file
from ecogscale.readers.formats.binary_samples import BinarySignal, samples_to_read
from ecogscale.readers.formats.headers import companion, section_lines, sections, settings, whole_number
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.store.signal import Signal

_DTYPES = {"0": "<i2", "7": "<i4"}
_KNOWN = ("fileinfo", "patient", "channelmap", "sampletimes", "comments")
_JITTER = 0.05  # seconds by which a sample time may be off without a pause
_DAY = 86400.0


@dataclass(frozen=True, eq=False)
class _Runs:
    """Stretches of unbroken recording."""

    firsts: np.ndarray  # samples in the file
    delays: np.ndarray  # seconds of pause before each, in all
    breaks: list[int]  # samples at which the clock went back, so that the pause is unknown


def persyst_files(path: Path) -> list[Path]:
    return [path, companion(path, sections(path).get("fileinfo", {}).get("file"), ".dat")]


def read_persyst(path: Path) -> SignalFile:
    lines, data = section_lines(path), persyst_files(path)[1]
    fields = settings(lines.get("fileinfo", []))
    notes: list[str] = []
    if fields.get("filetype", "Interleaved").lower() != "interleaved":
        raise InputError(
            f"{path} only points to a recording of the type {fields['filetype']!r}. "
            "Ingest that file, or export it from Persyst as .lay and .dat."
        )
    try:
        n, dtype = int(fields["waveformcount"]), _DTYPES[fields["datatype"]]
        check_channel_count(path, n)
        sfreq, gain = (float(fields[key].replace(",", ".")) for key in ("samplingrate", "calibration"))
        if not (0 < sfreq < np.inf and 0 < abs(gain) < np.inf):
            raise ValueError("SamplingRate or Calibration")
        offset = whole_number(fields, "HeaderLength")
        labels = _labels(lines.get("channelmap", []), n, notes)
        stamps = [(float(key), float(time)) for key, time in settings(lines.get("sampletimes", [])).items()]
        if not np.isfinite(stamps).all():
            raise ValueError("[SampleTimes]")
    except InputError:
        raise
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is not a whole Persyst layout (at {error}). Export it again.") from error

    check_file(data)
    present, spare = divmod(data.stat().st_size - offset, n * int(dtype[2]))
    length = samples_to_read(data, present, 0, notes, ragged=spare > 0)
    signal: Signal = BinarySignal(data, dtype, (n, length), np.full(n, gain), offset=offset)
    runs = _runs(stamps, length, sfreq)
    events = _comments(lines.get("comments", []), notes)  # Their times count stored samples, and no pauses.
    file = SignalFile(labels, ["uV"] * n, sfreq, signal, annotations=events, notes=notes)
    file.leave_out(
        "sections of the layout", [f"[{name}]" for name in lines if lines[name] and name not in _KNOWN]
    )
    places = file.spread(path, runs.firsts.tolist(), runs.firsts / sfreq + runs.delays)
    if len(runs.firsts) > 1:
        lost = (places[-1] - runs.firsts[-1]) / sfreq
        notes.append(f"{len(runs.firsts) - 1} pauses in the sample times became gaps of {lost:g} s in all")
    samples = events["onset"].to_numpy() * sfreq + 1e-6
    events["onset"] += np.rint(file.placed(samples) - samples) / sfreq
    file.breaks = file.placed(np.array(runs.breaks, int)).tolist()
    return file


def _labels(lines: list[str], n: int, notes: list[str]) -> list[str]:
    """Each line gives a name and its place among the waveforms. Names may repeat."""
    names: dict[int, str] = {}
    for name, _, place in (line.rpartition("=") for line in lines):
        if int(place) in names or not 1 <= int(place) <= n:
            raise ValueError(f"[ChannelMap], where {place} is repeated or is not one of the {n} waveforms")
        names[int(place)] = re.sub("-REF.*", "", name.strip().upper())
    if len(names) < n:
        notes.append(f"the channel map names only {len(names)} of the {n} waveforms")
    return [names.get(place, f"unnamed{place}") for place in range(1, n + 1)]


def _runs(stamps: list[tuple[float, float]], length: int, sfreq: float) -> _Runs:
    """`stamps` pair samples with seconds since midnight. A clip keeps the stamps that lie past its end."""
    samples, seconds = np.array(sorted(s for s in stamps if 0 <= s[0] < length)).reshape(-1, 2).T
    pauses = np.diff(seconds - samples / sfreq)
    pauses[pauses < -_DAY / 2] += _DAY
    later, jitter = samples[1:].astype(int), max(_JITTER, 1 / sfreq)
    paused = pauses > jitter
    delays = np.cumsum(np.rint(pauses[paused] * sfreq)) / sfreq
    return _Runs(np.r_[0, later[paused]], np.r_[0.0, delays], later[pauses < -jitter].tolist())


def _comments(lines: list[str], notes: list[str]) -> pd.DataFrame:
    cells = [line.split(",", 4) for line in lines]
    table = pd.DataFrame(
        [(row[0], row[1], row[4]) for row in cells if len(row) == 5],
        columns=["onset", "duration", "trial_type"],
    )
    for column in ("onset", "duration"):
        table[column] = pd.to_numeric(table[column], errors="coerce").astype(float)
    table = table[np.isfinite(table["onset"])].sort_values("onset", kind="stable", ignore_index=True)
    if len(table) < len(lines):
        notes.append(f"{len(lines) - len(table)} lines of the comments have no time, and were left out")
    return table
