"""A remote recording's files, told from their names where a header would have to be fetched to say."""

import re
from pathlib import Path

from ecogscale.readers.formats.brainvision import brainvision_files
from ecogscale.readers.formats.headers import companion
from ecogscale.readers.vendors.persyst import persyst_files

_SPLIT = re.compile(r"(?<=_split-)\d+")


def of_brainvision(path: Path) -> list[Path]:
    data = [file for suffix in (".eeg", ".dat") if (file := companion(path, None, suffix)).exists()]
    markers = companion(path, None, ".vmrk")
    return [path, *data, markers] if data and markers.exists() else brainvision_files(path)


def of_persyst(path: Path) -> list[Path]:
    data = companion(path, None, ".dat")
    return [path, data] if data.exists() else persyst_files(path)


def of_eeglab(path: Path) -> list[Path]:
    """Without samples of its own name, it may name any that have no header."""
    if (data := companion(path, None, ".fdt")).exists():
        return [path, data]
    beside = sorted(path.parent.iterdir())
    headers = {file.stem.lower() for file in beside if file.suffix.lower() == ".set"}
    return [path, *(f for f in beside if f.suffix.lower() == ".fdt" and f.stem.lower() not in headers)]


def of_fif(path: Path) -> list[Path]:
    """With its later parts, as BIDS or MNE names them."""

    def is_later(name: str) -> bool:
        if re.fullmatch(rf"{re.escape(path.stem)}-\d+{re.escape(path.suffix)}", name):
            return True
        return _SPLIT.sub("", name) == _SPLIT.sub("", path.name) and (len(name), name) > (
            len(path.name),
            path.name,
        )

    return [path, *sorted(file for file in path.parent.iterdir() if is_later(file.name))]
