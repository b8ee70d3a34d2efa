"""Nihon Kohden: samples (.EEG), electrode names (.21E) and a log of events (.LOG).

The maker publishes no specification. The offsets are those on which MNE and Brainstorm agree, and
Brainstorm's for the EEG-1200A. Read here because MNE misses that system's extended blocks, and takes a
channel's gain from its name and not from its input. The patient's file (.PNT) is never opened.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from ecogscale.errors import InputError
from ecogscale.files.text import check_file, decode
from ecogscale.readers.formats.binary_samples import BinarySignal, Joined, samples_to_read
from ecogscale.readers.formats.headers import companion, sections
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count

_DEVICES = (b"EEG-1100", b"EEG-1200A", b"EEG-2100", b"QI-403A", b"DAE-2100D")
_TABLE, _TABLE_ENTRY = 0x91, 20  # a count of blocks, and then each one's address and name
_EXTENSION = 0x3EE  # holds the address of the EEG-1200A's own blocks
_CHANNEL_ENTRY, _LOG_ENTRY = 10, 45
_FINE_LOGS = 22  # the table's entry at which blocks with fractions of seconds begin
_ZERO = 0x8000
_MICROVOLT_STEP, _MILLIVOLT_STEP = 6399.902 / 65535, 24005.46 / 65535
_DC_INPUTS = {*range(42, 74), 76, 77}
_SCALP = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ CZ PZ E PG1 PG2 A1 A2 T1 T2"
_USUAL_NAMES = {
    **dict(enumerate(_SCALP.split())),
    **{25 + i: f"X{i}" for i in range(1, 12)},
    **{36 + i: f"NA{i}" for i in range(1, 6)},
    **{41 + i: f"DC{i:02}" for i in range(1, 33)},
    **dict(enumerate(("BN1", "BN2", "Mark1", "Mark2"), 74)),
    **{72 + i: f"NA{i}" for i in range(6, 28)},
    **{88 + i: f"X{i}/BP{i - 11}" for i in range(12, 16)},
    **{88 + i: f"X{i}" for i in range(16, 166)},
    254: "NA28",
    255: "Z",
}


@dataclass(frozen=True)
class _Fields:
    path: Path
    file: BinaryIO

    def at(self, address: int, size: int) -> bytes:
        self.file.seek(address)
        if len(found := self.file.read(size)) < size:
            raise InputError(
                f"{self.path} points past its own end, so it is damaged or cut short. Copy it again."
            )
        return found

    def number(self, address: int, size: int = 4) -> int:
        return int.from_bytes(self.at(address, size), "little")

    def addresses(self, table: int) -> list[int]:
        return [self.number(table + 1 + i * _TABLE_ENTRY) for i in range(self.number(table, 1))]


@dataclass(frozen=True)
class _Block:
    address: int
    inputs: tuple[int, ...]
    sfreq: int
    offset: int  # of its samples
    promised: int | None  # samples; the EEG-1200A's run to the end of the file


def nihon_kohden_files(path: Path) -> list[Path]:
    beside = (companion(path, None, suffix) for suffix in (".21E", ".LOG"))
    return [path, *(file for file in beside if file.exists() or file.is_symlink())]


def read_nihon_kohden(path: Path) -> SignalFile:
    with path.open("rb") as file:
        if not file.read(16).startswith(_DEVICES):
            raise InputError(
                f"{path} does not begin as a Nihon Kohden recording does. For BrainVision, give the .vhdr file."
            )
        blocks = _blocks(_Fields(path, file))
    if len({(block.inputs, block.sfreq) for block in blocks}) > 1:
        raise InputError(f"{path} changes its channels or its rate on the way. Export each part as EDF.")
    inputs, sfreq = blocks[0].inputs, blocks[0].sfreq
    check_channel_count(path, len(inputs))
    if not sfreq:
        raise InputError(f"{path} claims a rate of 0 Hz. Its header is damaged: export it again.")
    notes: list[str] = []
    direct = [code in _DC_INPUTS for code in inputs]
    signal = _signal(path, blocks, np.where(direct, _MILLIVOLT_STEP, _MICROVOLT_STEP), notes)
    names = _USUAL_NAMES | _names(path, notes)
    labels = [names.get(code, f"unnamed{code}") for code in inputs]
    return SignalFile(
        labels,
        ["mV" if dc else "uV" for dc in direct],
        float(sfreq),
        signal,
        types=[
            "TRIG" if name.startswith("Mark") else "MISC" if dc else ""
            for name, dc in zip(labels, direct, strict=True)
        ],
        annotations=_log(companion(path, None, ".LOG"), notes),
        breaks=signal.edges[1:-1].tolist(),
        notes=notes,
    )


def _blocks(fields: _Fields) -> list[_Block]:
    path, size = fields.path, fields.path.stat().st_size
    addresses = [a for control in fields.addresses(_TABLE) for a in fields.addresses(control + 17)]
    if not addresses or len(set(addresses)) < len(addresses) or fields.number(addresses[0], 1) != 1:
        raise InputError(f"{path} lists no sound block of samples. Copy or export it again.")

    def block(address: int, table: int, count: int, width: int, tenths: int | None) -> _Block:
        entries = fields.at(table, count * _CHANNEL_ENTRY)
        inputs = np.frombuffer(entries, f"<u{width}")[:: _CHANNEL_ENTRY // width]
        sfreq = fields.number(address + 26, 2) & 0x3FFF
        promised = None if tenths is None else tenths * sfreq // 10
        return _Block(address, tuple(inputs.tolist()), sfreq, table + len(entries), promised)

    if fields.at(0, 9) == b"EEG-1200A" and (extension := fields.number(_EXTENSION)):
        # The ordinary block is then a stand-in of one second, of which only the rate is true.
        listed = fields.number(extension + 18)
        if max(len(addresses), fields.number(extension + 17, 1), fields.number(listed + 17, 1)) > 1:
            raise InputError(
                f"{path} is an EEG-1200A recording in several blocks, whose layout is not known. Export it as EDF."
            )
        head = fields.number(listed + 20)
        return [block(addresses[0], head + 72, fields.number(head + 68, 2), 2, None)]
    # A copy that was cut short lacks its later blocks, which `_signal` reports.
    within = [a for a in addresses if a == addresses[0] or a + 39 <= size]
    blocks = [block(a, a + 39, fields.number(a + 38, 1), 1, fields.number(a + 28)) for a in within]
    return blocks + [
        _Block(a, blocks[0].inputs, blocks[0].sfreq, a, None) for a in addresses if a not in within
    ]


def _signal(path: Path, blocks: list[_Block], gain: np.ndarray, notes: list[str]) -> Joined:
    n, size, parts = len(gain), path.stat().st_size, []
    starts = np.sort([size, *(min(block.address, size) for block in blocks)])
    for number, block in enumerate(blocks):
        if number and block.offset + 2 * (n + 1) > size:
            notes.append(f"the file is cut short: {number} of its {len(blocks)} blocks were read")
            break
        end = int(starts[min(int(np.searchsorted(starts, block.offset)), len(blocks))])
        present, spare = divmod(end - block.offset, 2 * (n + 1))  # A word of marks ends each instant.
        promised = block.promised or 0
        if end < size and promised > present:
            raise InputError(f"{path} has blocks of samples that overlap, so it is damaged. Export it again.")
        if block.promised == 0 and end < size:
            continue
        if promised and end == size and present > max(2 * promised, promised + 10 * block.sfreq):
            raise InputError(
                f"{path} has room for {present} samples where its header tells of {promised}, so its layout is "
                "not understood. Export it as EDF."
            )
        if promised and 0 < present - promised < block.sfreq:  # Blocks may be padded.
            present = promised
        length = samples_to_read(path, present, promised, notes, ragged=spare > 0)
        parts.append(BinarySignal(path, "<u2", (n, length), gain, offset=block.offset, padding=2, zero=_ZERO))
    if not parts:
        raise InputError(f"{path} ends before its first sample. Copy or export it again.")
    return Joined(parts)


def _names(path: Path, notes: list[str]) -> dict[int, str]:
    table = companion(path, None, ".21E")
    if not (table.exists() or table.is_symlink()):
        notes.append(f"{table.name} is missing, so the channels have the amplifier's names and not yours")
        return {}
    found = sections(table)
    named = found.get("reference", {}) | found.get("electrode", {})
    return {int(code): name for code, name in named.items() if code.isdecimal() and len(code) < 6 and name}


def _log(path: Path, notes: list[str]) -> pd.DataFrame | None:
    """Events, whose times count stored samples and no pauses."""
    rows, untimed = [], 0
    try:
        check_file(path)
        with path.open("rb") as file:
            fields = _Fields(path, file)
            if not fields.at(0, 16).startswith(_DEVICES):
                raise InputError(f"{path} is not a Nihon Kohden log.")
            blocks = fields.addresses(_TABLE)
            for number, address in enumerate(blocks):
                entries = _log_entries(fields, address)
                fine = _fine_entries(fields, number) if len(blocks) <= _FINE_LOGS else []
                for entry, more in zip(
                    entries, fine if len(fine) == len(entries) else [b""] * len(entries), strict=True
                ):
                    if not entry[20:26].isdigit():
                        untimed += 1
                        continue
                    onset = 3600 * int(entry[20:22]) + 60 * int(entry[22:24]) + int(entry[24:26])
                    fraction = int(more[24:30]) / 1e6 if more[24:30].isdigit() else 0.0
                    text = decode((entry[:20] + more[:20]).replace(b"\0", b""))[0].strip()
                    rows.append((round(onset + fraction, 6), 0.0, text))
    except InputError:
        notes.append(f"{path.name} is missing or damaged, so the recording has none of its events")
        return None
    if untimed:
        notes.append(f"{untimed} entries of {path.name} have no time, and were left out")
    table = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"]).astype({"onset": float})
    return table.sort_values("onset", kind="stable", ignore_index=True)


def _log_entries(fields: _Fields, address: int) -> list[bytes]:
    count = fields.number(address + 18, 1) if address else 0
    return [fields.at(address + 20 + i * _LOG_ENTRY, _LOG_ENTRY) for i in range(count)]


def _fine_entries(fields: _Fields, number: int) -> list[bytes]:
    """The rest of each entry's text and time, which older systems do not write."""
    try:
        return _log_entries(fields, fields.number(_TABLE + 1 + (_FINE_LOGS + number) * _TABLE_ENTRY))
    except InputError:
        return []
