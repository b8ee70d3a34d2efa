"""BrainVision: a text header, a marker file, and samples in binary or as text.

The header is read here because its unit field must reach the unit checks as it is written.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing
from ecogscale.files.text import MOST_TABLE_BYTES, check_file
from ecogscale.readers.formats.binary_samples import BinarySignal, Joined, samples_to_read
from ecogscale.readers.formats.headers import companion, sections, whole_number
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.readers.formats.text_samples import TextSignal, index_cells
from ecogscale.store.signal import Signal

_DTYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4", "IEEE_FLOAT_64": "f8"}
_INTERLEAVED = {"MULTIPLEXED": True, "VECTORIZED": False}
_KNOWN_SECTIONS = ("common infos", "binary infos", "ascii infos", "channel infos", "marker infos", "comment")
_MOST_SEGMENTS = 100_000
_MOST_DIGITS = 15  # of a marker's position


@dataclass(frozen=True, eq=False)
class _Header:
    data: Path
    fields: dict[str, str]
    labels: list[str]
    gain: np.ndarray
    interleaved: bool
    promised: int  # samples, or 0
    per_segment: int  # samples, or 0


def data_file(header: Path) -> Path:
    return companion(header, sections(header).get("common infos", {}).get("datafile"), ".eeg")


def marker_file(header: Path) -> Path:
    return companion(header, sections(header).get("common infos", {}).get("markerfile"), ".vmrk")


def brainvision_files(path: Path) -> list[Path]:
    markers = marker_file(path)
    return [path, data_file(path), *([markers] if markers.exists() or markers.is_symlink() else [])]


def read_brainvision(path: Path) -> SignalFile:
    found = sections(path)
    # Exporters disagree on the section in which some fields belong.
    fields = found.get("ascii infos", {}) | found.get("binary infos", {}) | found.get("common infos", {})
    if fields.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise InputError(
            f"{path} describes spectra or complex values, not a recording. Export the time series."
        )
    notes: list[str] = []
    try:
        n, sfreq = int(fields["numberofchannels"]), 1e6 / float(fields["samplinginterval"].replace(",", "."))
        check_channel_count(path, n)
        if not 0 < sfreq < np.inf:
            raise ValueError("the sampling interval must be positive")
        if whole_number(fields, "Layers") > 1:
            raise InputError(f"{path} has several layers, as wavelets give. Export the time series.")
        if f"ch{n + 1}" in found["channel infos"]:
            raise ValueError(f"NumberOfChannels={n}, though more are listed")
        entries = [[*found["channel infos"][f"ch{i + 1}"].split(","), "", "", ""] for i in range(n)]
        unstated = "FIXTIME" if whole_number(fields, "SegmentHeaderSize") else "NOTSEGMENTED"
        segmented = (fields.get("segmentationtype") or unstated).upper() != "NOTSEGMENTED"
        header = _Header(
            data_file(path),
            fields,
            labels=[_unescaped(entry[0]) for entry in entries],
            gain=np.array([float(entry[2].strip() or 1) for entry in entries]),
            interleaved=_INTERLEAVED[fields.get("dataorientation", "MULTIPLEXED").upper()],
            promised=whole_number(fields, "DataPoints"),
            per_segment=whole_number(fields, "SegmentDataPoints") if segmented else 0,
        )
        check_file(header.data)
        signal = {"BINARY": _binary, "ASCII": _text}[fields.get("dataformat", "BINARY").upper()](
            header, notes
        )
    except InputError:
        raise
    except (KeyError, ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"{path} is not a whole BrainVision header (at {error}). Export it again."
        ) from error

    breaks = list(_segment_starts(header, signal.shape[1])[1:])
    markers, marker_path = None, marker_file(path)
    if marker_path.is_file():
        markers = _markers(marker_path, sfreq, header.labels, notes)
        joins = markers["onset"][markers["trial_type"].astype("str").str.startswith("New Segment")]
        breaks += [round(onset * sfreq) for onset in joins]
    elif fields.get("markerfile"):
        notes.append(
            f"the marker file {marker_path.name} is missing, so its events and any pauses in the recording are unknown"
        )
    file = SignalFile(
        labels=header.labels,
        references=[_unescaped(entry[1]) for entry in entries],
        units=[entry[3].strip() or "µV" for entry in entries],  # The format defines a blank as microvolts.
        sfreq=sfreq,
        signal=signal,
        annotations=markers,
        breaks=breaks,
        notes=notes,
    )
    file.leave_out("sections of the header", _unread(found))
    return file


def _unescaped(field: str) -> str:
    """The format writes a comma as the byte 1, which many programs spell out."""
    return field.replace(r"\1", ",").replace("\x01", ",").strip()


def _unread(found: dict[str, dict[str, str]]) -> list[str]:
    return [f"[{name}]" for name, fields in found.items() if fields and name not in _KNOWN_SECTIONS]


def _segment_starts(header: _Header, length: int) -> range:
    starts = range(0, length, header.per_segment or length)
    if len(starts) > _MOST_SEGMENTS:
        raise InputError(
            f"{header.data} would have {len(starts)} segments. Check SegmentDataPoints in its header."
        )
    return starts


def _binary(header: _Header, notes: list[str]) -> Signal:
    data, fields, n = header.data, header.fields, len(header.labels)
    dtype = _DTYPES[fields.get("binaryformat", "INT_16").upper()]
    # The format applies the byte order to integers alone.
    order = ">" if fields.get("usebigendianorder", "").upper() == "YES" and dtype[0] != "f" else "<"
    offset, instant = whole_number(fields, "DataOffset"), n * int(dtype[1])
    size = data.stat().st_size - offset - whole_number(fields, "TrailerSize")
    before_segment = whole_number(fields, "SegmentHeaderSize")
    if before_segment and not (header.interleaved and header.per_segment):
        raise InputError(
            f"{data} has segment headers, which can be skipped only in multiplexed samples with "
            "SegmentDataPoints. Export it without them."
        )
    before_channel = 0 if header.interleaved else whole_number(fields, "ChannelOffset")
    size -= n * before_channel
    if before_segment:
        size -= before_segment * -(-size // (before_segment + header.per_segment * instant))
    present, spare = divmod(size, instant)
    if not header.interleaved and (header.promised > present or (spare and not header.promised)):
        raise InputError(f"{data} is cut short, so that its channels cannot be recovered. Copy it again.")
    length = samples_to_read(data, present, header.promised, notes, ragged=spare > 0)
    whole = BinarySignal(
        data,
        order + dtype,
        (n, length),
        header.gain,
        header.interleaved,
        offset + before_channel,
        before_channel,
    )
    if not before_segment:
        return whole
    return Joined(
        [
            replace(
                whole,
                shape=(n, min(header.per_segment, length - first)),
                offset=offset + (number + 1) * before_segment + first * instant,
            )
            for number, first in enumerate(_segment_starts(header, length))
        ]
    )


def _text(header: _Header, notes: list[str]) -> Signal:
    data, n, skipped = header.data, len(header.labels), whole_number(header.fields, "SkipColumns")
    decimal = {".": b".", ",": b","}[header.fields.get("decimalsymbol") or "."]
    # Only where a line's cells can be counted is a comma between cells told from an undeclared decimal comma.
    separators = b";," if header.interleaved and decimal == b"." else b";"
    cells, counts = index_cells(data, whole_number(header.fields, "SkipLines"), separators, decimal)
    advice = (
        "Check DataOrientation, DecimalSymbol, SkipLines and SkipColumns in its header, or copy it again."
    )
    if header.interleaved:
        ragged = len(counts) > 1 and counts[-1] < skipped + n
        counts = counts[:-1] if ragged else counts
        if len(odd := np.flatnonzero(counts[: header.promised or None] != skipped + n)):
            raise InputError(
                f"{data} has {counts[odd[0]]} columns at sample {odd[0] + 1}, and not {skipped + n}. {advice}"
            )
        length = samples_to_read(data, len(counts), header.promised, notes, ragged=ragged)
        return TextSignal(cells, (n, length), header.gain, skipped + np.arange(n), skipped + n)

    if len(counts) != n:
        raise InputError(f"{data} has {len(counts)} lines for {n} channels. {advice}")
    ends = np.cumsum(counts)
    origins = ends - counts + skipped
    for row, label in enumerate(header.labels):
        name = label.encode().translate(cells.plain).split()
        if skipped and len(name) > 1 and cells.words(ends[row] - counts[row], len(name)) == name:
            origins[row] += len(name) - 1  # A name with blanks is still one column.
    if np.ptp(ends - origins):
        raise InputError(f"{data} has channels of different lengths. {advice}")
    length = samples_to_read(data, int(ends[0] - origins[0]), header.promised, notes, ragged=False)
    return TextSignal(cells, (n, length), header.gain, origins, 1)


def _markers(path: Path, sfreq: float, labels: list[str], notes: list[str]) -> pd.DataFrame:
    found, rows, unplaced = sections(path, MOST_TABLE_BYTES), [], 0
    channels = {str(i + 1): label for i, label in enumerate(labels)}  # A marker of them all has 0.
    if "marker infos" not in found:
        notes.append(f"{path.name} has no [Marker Infos], so it gives no events")
    for entry in found.get("marker infos", {}).values():
        kind, text, position, size, number = (
            cell.strip() for cell in [*entry.split(","), "", "", "", ""][:5]
        )
        if not position.isdecimal() or max(len(position), len(size)) > _MOST_DIGITS:
            unplaced += 1
        elif kind != "New Segment" or int(position) > 1:
            label = _unescaped("/".join(filter(None, (kind, text))))
            duration = int(size) / sfreq if size.isdecimal() else 0.0
            rows.append(((int(position) - 1) / sfreq, duration, label, channels.get(number, "")))
    if unread := _unread(found):
        notes.append(f"left out sections of {path.name}: {listing(unread)}")
    if unplaced:
        notes.append(f"{unplaced} markers of {path.name} have no position, and were left out")
    table = pd.DataFrame(rows, columns=["onset", "duration", "trial_type", "channel"]).astype(
        {"onset": float}
    )
    return table if table["channel"].any() else table.drop(columns="channel")
