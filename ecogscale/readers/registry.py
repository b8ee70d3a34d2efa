"""Every format that can be read, and which of them a file or a folder is in."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ecogscale.errors import InputError, listing
from ecogscale.files.text import check_file
from ecogscale.readers.formats import brainvision, eeglab, mne_files
from ecogscale.readers.formats.channel_files import channel_files, read_channel_files
from ecogscale.readers.formats.edf import read_edf
from ecogscale.readers.formats.hdf5_files import read_brain_object
from ecogscale.readers.formats.matlab import read_matlab
from ecogscale.readers.formats.mef import read_mef
from ecogscale.readers.formats.nwb import read_nwb
from ecogscale.readers.formats.plain_arrays import Stated, read_numpy
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.readers.remote import members as by_name
from ecogscale.readers.remote.paths import as_remote
from ecogscale.readers.vendors import blackrock, micromed, neuralynx, nicolet, nihon_kohden, persyst, tdt

_FASTEST_RATE = 1e6  # Hz; a header that claims more is damaged
_NOTHING_STATED = Stated()


class Request(NamedTuple):
    path: Path
    intracranial: Callable[[list[str]], np.ndarray]  # picks the labels whose rate is the recording's
    stated: Stated


def _all_within(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(member for member in path.rglob("*") if not member.is_dir() and member.name[0] != ".")


@dataclass(frozen=True)
class Format:
    suffixes: tuple[str, ...]
    read: Callable[[Request], SignalFile]
    files: Callable[[Path], list[Path]] = _all_within  # all that reading a recording opens
    companions: tuple[
        str, ...
    ] = ()  # A file with such a suffix stands for the recording that it lies beside.
    vendor: str = ""  # Without one, the format is also sought in BIDS data sets, unless it is bare.
    in_folder: bool = False  # A folder that holds such files is one recording.
    has_series: bool = False  # A file may hold several signals.
    is_bare: bool = False  # It is an array, whose rate the user may have to state.
    by_ranges: bool = False  # A remote file is read where it lies, and not from a copy.
    listed_files: Callable[[Path], list[Path]] | None = (
        None  # in place of `files`, if that would fetch a header
    )


def _refuse_natus(request: Request) -> SignalFile:
    raise InputError(
        f"{request.path} is a Natus (XLTEK) study, whose gains depend on the headbox and are not in its files. "
        "Export the study from NeuroWorks as EDF+, with all channels as recorded and no filters, and ingest that file."
    )


def _read_bare_folder(request: Request) -> SignalFile:
    def read(path: Path, stated: Stated) -> SignalFile:
        return open_signal_file(path, request.intracranial, stated)

    return read_channel_files(request.path, _bare_files(request.path), read, request.stated)


def _bare_files(folder: Path) -> list[Path]:
    return channel_files(folder, [suffix for kind in FORMATS if kind.is_bare for suffix in kind.suffixes])


# In order of preference, where a BIDS recording comes in several.
FORMATS = (
    Format(
        (".edf", ".bdf"),
        lambda asked: read_edf(asked.path, asked.intracranial, asked.stated.series),
        has_series=True,
        by_ranges=True,
    ),
    Format(
        (".mefd",),
        lambda asked: read_mef(asked.path, asked.intracranial, asked.stated.series),
        has_series=True,
    ),
    Format(
        (".vhdr",),
        lambda asked: brainvision.read_brainvision(asked.path),
        brainvision.brainvision_files,
        companions=(".eeg", ".vmrk", ".dat"),
        by_ranges=True,
        listed_files=by_name.of_brainvision,
    ),
    Format(
        (".nwb",), lambda asked: read_nwb(asked.path, asked.stated.series), has_series=True, by_ranges=True
    ),
    Format((".bo",), lambda asked: read_brain_object(asked.path), by_ranges=True),
    Format(
        (".fif",),
        lambda asked: mne_files.read_with_mne(asked.path),
        mne_files.files_of,
        listed_files=by_name.of_fif,
    ),
    Format(
        (".set",),
        lambda asked: eeglab.read_eeglab(asked.path),
        eeglab.eeglab_files,
        companions=(".fdt",),
        listed_files=by_name.of_eeglab,
    ),
    Format(
        (".eeg",), lambda asked: nihon_kohden.read_nihon_kohden(asked.path), nihon_kohden.nihon_kohden_files
    ),
    Format(
        (".lay",),
        lambda asked: persyst.read_persyst(asked.path),
        persyst.persyst_files,
        companions=(".dat",),
        listed_files=by_name.of_persyst,
    ),
    Format((".mat",), lambda asked: read_matlab(asked.path, asked.stated), has_series=True, is_bare=True),
    Format((".npy",), lambda asked: read_numpy(asked.path, asked.stated), has_series=True, is_bare=True),
    Format(
        blackrock.SUFFIXES,
        lambda asked: blackrock.read_blackrock(asked.path),
        blackrock.blackrock_files,
        vendor="Blackrock or Ripple",
    ),
    Format(
        (".nev",),
        lambda asked: blackrock.read_blackrock(blackrock.signal_of(asked.path)),
        lambda path: blackrock.blackrock_files(blackrock.signal_of(path)),
        vendor="Blackrock or Ripple",
    ),
    Format((".trc",), lambda asked: micromed.read_micromed(asked.path), vendor="Micromed"),
    Format(
        (".e",),
        lambda asked: nicolet.read_nicolet(asked.path, asked.intracranial, asked.stated.series),
        has_series=True,
        vendor="Nicolet",
    ),
    Format(
        (".data", ".head"),
        lambda asked: nicolet.read_nicolet_pair(asked.path),
        nicolet.nicolet_pair,
        vendor="Nicolet",
    ),
    Format(
        (".ncs",),
        lambda asked: neuralynx.read_neuralynx(asked.path, asked.intracranial, asked.stated.series),
        neuralynx.neuralynx_files,
        has_series=True,
        vendor="Neuralynx",
        in_folder=True,
    ),
    Format(
        tdt.SUFFIXES,
        lambda asked: tdt.read_tdt(asked.path, asked.intracranial, asked.stated.series),
        tdt.tdt_files,
        vendor="TDT",
        in_folder=True,
        has_series=True,
    ),
)
BIDS_SUFFIXES = tuple(
    suffix for kind in FORMATS if not (kind.vendor or kind.is_bare) for suffix in kind.suffixes
)
_NATUS = Format(
    (".erd", ".ent", ".etc", ".stc", ".snc"), _refuse_natus, lambda _: [], (".eeg",), in_folder=True
)
_BARE_FOLDER = Format((), _read_bare_folder, _bare_files, has_series=True, is_bare=True)


def recognised(path: Path) -> tuple[Path, Format | None]:
    """The file or folder that stands for a recording, and its format."""
    suffix = path.suffix.lower()
    # Persyst and BrainVision both use .dat, and the later in the list counts first.
    for kind in (*reversed(FORMATS), _NATUS):
        headers = [path.with_suffix(own) for own in kind.suffixes] if suffix in kind.companions else []
        if header := next((header for header in headers if header.exists()), None):
            return header, kind
    if path.is_dir():
        return path, _of_folder(path)
    return path, next((kind for kind in (*FORMATS, _NATUS) if suffix in kind.suffixes), None)


def _of_folder(folder: Path) -> Format | None:
    """A BIDS data set is no recording, whatever else lies in it."""
    if folder.suffix.lower() == ".mefd":
        return next(kind for kind in FORMATS if ".mefd" in kind.suffixes)
    members = [member for member in folder.iterdir() if member.name[0] != "."]
    if any(member.name.startswith("sub-") and member.is_dir() for member in members):
        return None
    held = {member.suffix.lower() for member in members}
    for kind in (*FORMATS, _NATUS):
        if kind.in_folder and held.intersection(kind.suffixes):
            return kind
    return _BARE_FOLDER if _bare_files(folder) else None


def is_recording_folder(path: Path) -> bool:
    """Whether this folder is one recording, and so no BIDS data set."""
    return path.is_dir() and _of_folder(path) is not None


def member_files(path: Path) -> list[Path]:
    """Every file that reading this recording would open, under whatever name."""
    path, kind = recognised(path)
    if kind and kind.listed_files and as_remote(path):
        return kind.listed_files(path)
    return kind.files(path) if kind else _all_within(path)


def open_signal_file(
    path: Path, intracranial: Callable[[list[str]], np.ndarray], stated: Stated = _NOTHING_STATED
) -> SignalFile:
    """`intracranial` picks the labels whose rate is the recording's, where a format allows several."""
    check_file(path)
    path, kind = recognised(path)
    if kind is None:
        suffixes = listing((suffix for own in FORMATS if not own.vendor for suffix in own.suffixes), 40)
        vendors = listing(sorted({own.vendor for own in FORMATS} - {""}))
        raise InputError(
            f"{path} is not a recording that can be read. Give one of {suffixes}, or one from {vendors}."
        )
    file = kind.read(Request(path, intracranial, stated))
    if stated.series and not kind.has_series:
        file.notes.append("--series has no effect: this format holds one signal")
    if kind.is_bare:
        return file
    if stated.sfreq:
        file.notes.append(
            f"--sfreq has no effect: it is for bare arrays, and this header gives {file.sfreq:g} Hz"
        )
    if not 0 < file.sfreq < _FASTEST_RATE:
        raise InputError(
            f"{path} claims a rate of {file.sfreq:g} Hz. Its header is damaged: export it again."
        )
    return file
