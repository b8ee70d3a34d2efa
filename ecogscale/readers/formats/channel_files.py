"""A folder that holds one file for each channel."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ecogscale.anatomy.names import NameIndex
from ecogscale.errors import InputError, listing
from ecogscale.readers.formats.plain_arrays import Stated, Unpacked
from ecogscale.readers.formats.signal_file import SignalFile, check_channel_count
from ecogscale.store.signal import Signal

_NUMBERED = r"(?i)(?:^|[^a-z])(?:ch|chan|channel|elec|electrode|csc)[_ -]?0*(\d+)$"


def channel_files(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """In the order of their numbers. The root of a BIDS data set has none, whatever else lies in it."""
    members = [path for path in folder.iterdir() if not path.name.startswith(".")]
    if any(
        path.name == "dataset_description.json" or (path.name[:4] == "sub-" and path.is_dir())
        for path in members
    ):
        return []
    return sorted((path for path in members if path.suffix.lower() in suffixes), key=_natural)


def _natural(path: Path) -> list[tuple[int, str]]:
    return [(int(number or 0), text) for number, text in re.findall(r"(\d*)(\D*)", path.name)]


def _labels(folder: Path, stems: list[str], names: Sequence[str]) -> list[str]:
    """The channels' numbers, or the part of their files' names that differs: whichever the table goes by."""
    words = [re.split(r"([_ .-])", stem) for stem in stems]
    while all(len(own) > 1 and own[-1] == words[0][-1] for own in words):
        words = [own[:-1] for own in words]
    numbers = [found[1] for own in words if (found := re.search(_NUMBERED, "".join(own)))]
    while all(len(own) > 1 and own[0] == words[0][0] for own in words):
        words = [own[1:] for own in words]
    forms = [["".join(own) for own in words], stems]
    if len(numbers) == len(stems):
        if len(set(numbers)) < len(numbers):
            raise InputError(
                f"{folder} has several files for one channel, as of several blocks. Give each block its own folder."
            )
        forms.insert(0, numbers)
    index = NameIndex(names)
    return max(forms, key=lambda labels: sum(index.find(label) is not None for label in labels))


@dataclass(frozen=True, eq=False)
class _Stacked:
    channels: Sequence[Signal]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels), self.channels[0].shape[1]

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.vstack([channel.read(start, stop) for channel in self.channels])


def _one_by_one(channels: Sequence[Signal]) -> Iterator[tuple[slice, slice, np.ndarray]]:
    for row, channel in enumerate(channels):
        if isinstance(channel, Unpacked):
            yield from ((slice(row, row + 1), samples, part) for _, samples, part in channel.parts())
        else:
            yield slice(row, row + 1), slice(None), channel.read(0, channel.shape[1])


def read_channel_files(
    folder: Path, paths: list[Path], read: Callable[[Path, Stated], SignalFile], stated: Stated
) -> SignalFile:
    check_channel_count(folder, len(paths))
    labels = _labels(folder, [path.stem for path in paths], stated.names)
    files = [read(path, replace(stated, names=())) for path in paths]
    for path, file in zip(paths, files, strict=True):
        if file.signal.shape[0] != 1:
            raise InputError(
                f"{path} has {file.signal.shape[0]} channels, but a folder is read as one file for each channel. "
                "Give that file itself, or move it away."
            )
    facts = [f"{file.signal.shape[1]} samples at {file.sfreq:g} Hz" for file in files]
    usual = max(facts, key=facts.count)
    if odd := [f"{path.name} ({own})" for path, own in zip(paths, facts, strict=True) if own != usual]:
        raise InputError(
            f"The channels in {folder} have {usual}, but not {listing(odd, 4)}. Copy or move those."
        )
    signal: Signal = _Stacked([file.signal for file in files])
    if any(isinstance(file.signal, Unpacked) for file in files):
        signal = Unpacked(signal.shape, partial(_one_by_one, [file.signal for file in files]))
    notes = list(dict.fromkeys(note for file in files for note in file.notes))
    return SignalFile(labels, [file.units[0] for file in files], files[0].sfreq, signal, notes=notes)
