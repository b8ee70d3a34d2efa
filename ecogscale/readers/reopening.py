"""Signals that only their format's reader can find again: by opening the file, or a copy of a remote one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ecogscale.errors import EcogscaleError, InputError
from ecogscale.readers.formats.plain_arrays import Stated
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.readers.formats.text_samples import TextSignal
from ecogscale.readers.registry import member_files, open_signal_file, recognised
from ecogscale.readers.remote.paths import as_path, as_remote, check_present
from ecogscale.readers.remote.requests import gone
from ecogscale.readers.remote.scratch import Copy, room_for
from ecogscale.readers.timing.gaps import Spread
from ecogscale.store.signal import Signal

_OPEN_RECORDINGS = 8  # that one process keeps


@dataclass(frozen=True)
class Opening:
    """All that decides which samples a format's reader gives."""

    path: Path
    stated: Stated
    intracranial: tuple[str, ...]  # the labels whose rate is the recording's

    def signal_at(self, path: Path) -> Signal:
        picked = set(self.intracranial)
        file = open_signal_file(
            path, lambda labels: np.array([n in picked for n in labels], bool), self.stated
        )
        return _as_held(file.signal)


@dataclass(frozen=True, eq=False)
class Reopened:
    """The samples as the file holds them, with no gaps between its runs."""

    opening: Opening
    shape: tuple[int, int]
    opened: Signal | None = None  # where the file was just read in place

    def read(self, start: int, stop: int) -> np.ndarray:
        if self.opened is not None:
            return self.opened.read(start, stop)
        with _signal_of(self.opening) as signal:
            if signal.shape != self.shape:
                raise InputError(
                    f"{self.opening.path} has changed: it had {self.shape} channels and samples, and has "
                    f"{signal.shape}. Restore it, or ingest it again."
                )
            return signal.read(start, stop)


def open_recording(path: Path, intracranial: Callable[[list[str]], np.ndarray], stated: Stated) -> SignalFile:
    """`open_signal_file` for a local or a remote file, with a signal that a recipe can describe."""
    picked: dict[str, None] = {}

    def picking(labels: list[str]) -> np.ndarray:
        inside = intracranial(labels)
        picked.update({str(labels[row]): None for row in np.flatnonzero(inside)})
        return inside

    check_present(path)
    if _needs_copy(path):
        with _copied(path) as copy:
            file = open_signal_file(copy.local(path), picking, stated)
            file.notes[:] = map(copy.with_urls, file.notes)
            opening = Opening(path, stated, tuple(picked))
            copy.signals[opening] = held = _as_held(file.signal)
        signal = Reopened(opening, held.shape)
    else:
        file, kind = open_signal_file(path, picking, stated), recognised(path)[1]
        held = _as_held(file.signal)
        if kind and kind.by_ranges and not isinstance(held, TextSignal):
            return file
        signal = Reopened(Opening(path, stated, tuple(picked)), held.shape, held)
    file.signal = replace(file.signal, source=signal) if isinstance(file.signal, Spread) else signal
    return file


def _as_held(signal: Signal) -> Signal:
    return signal.source if isinstance(signal, Spread) else signal


def _needs_copy(path: Path) -> bool:
    kind = recognised(path)[1] if as_remote(path) else None
    return kind is not None and not kind.by_ranges and bool(member_files(path))


@contextmanager
def _copied(path: Path) -> Iterator[Copy]:
    header, kind = recognised(path)
    files = list(dict.fromkeys(file for file in (path, *member_files(path)) if file.is_file()))
    with room_for(path, files) as copy:
        with copy.lock:
            if not copy.fetched.issuperset(files):
                if kind and kind.companions:
                    _fetch_named(copy, header, kind.companions)
                for file in files:
                    copy.fetch(file)
        yield copy


def _fetch_named(copy: Copy, header: Path, suffixes: tuple[str, ...]) -> None:
    """A header may name any file beside it, so it chooses among empty stand-ins for them all."""
    local = copy.fetch(header)
    beside = {f.name: f for f in header.parent.iterdir() if f.suffix.lower() in suffixes and f.is_file()}
    for file in beside.values():
        copy.local(file).touch()
    for named in member_files(local):
        if (file := header.with_name(named.name)).is_file():
            copy.fetch(file)


@contextmanager
def _signal_of(opening: Opening) -> Iterator[Signal]:
    path = opening.path
    if (remote := as_remote(path)) and not remote.is_listed:
        path = as_path(remote.listed_afresh())
    if not path.exists():
        raise gone(path)
    if _needs_copy(path):
        with _copied(path) as copy:
            with copy.lock:
                if opening not in copy.signals:
                    copy.signals[opening] = opening.signal_at(copy.local(path))
            yield copy.signals[opening]
        return
    try:
        files = member_files(path) if remote else _local_files(path, _state(path))
        yield _opened(opening, path, tuple(map(_state, files)))
    except EcogscaleError:
        raise
    except FileNotFoundError as error:
        raise gone(error.filename or path) from error


def _state(path: Path) -> object:
    """What keeps a file that has changed from being served from a cache."""
    if remote := as_remote(path):
        return remote.listed
    if not path.exists():
        return None
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@lru_cache(_OPEN_RECORDINGS)
def _local_files(path: Path, _state: object) -> list[Path]:
    return member_files(path)


@lru_cache(_OPEN_RECORDINGS)
def _opened(opening: Opening, path: Path, _states: tuple[object, ...]) -> Signal:
    return opening.signal_at(path)
