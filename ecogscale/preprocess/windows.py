"""Log power in consecutive windows, as a slow signal with one sample a window."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from ecogscale.errors import InputError
from ecogscale.schema import to_samples
from ecogscale.store.session import Session
from ecogscale.store.signal import Signal, chunk_and_shard
from ecogscale.tasks import spans


def windowed_name(band: str, window: float | None) -> str:
    """What a recording or a model calls its band, so that two windows are never taken for the same."""
    return band if window is None else f"{band} in {window:.12g} s windows"


def split_name(name: str) -> tuple[str, float | None]:
    found = re.fullmatch(r"([\w.]+) in (\d[\d.e+-]*) s windows", name) if isinstance(name, str) else None
    return (found[1], float(found[2])) if found else (name, None)


def is_power(name: str) -> bool:
    return split_name(name)[0].endswith(("_power", "broadband"))


@dataclass(frozen=True, eq=False)
class _Windowed:
    """A window that lacks any sample is missing."""

    source: Signal
    length: float  # samples in a window
    is_log: bool  # already

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], int(self.source.shape[1] / self.length + 1e-9)

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((self.shape[0], stop - start), np.float32)
        for span in spans(stop - start, max(1, int(chunk_and_shard(self.source.shape)[1] / self.length))):
            edges = to_samples(start + np.arange(span.start, span.stop + 1), self.length)
            block = self.source.read(int(edges[0]), int(edges[-1]))
            means = np.add.reduceat(block, edges[:-1] - edges[0], axis=1, dtype=float) / np.diff(edges)
            out[:, span] = means if self.is_log else np.log(means)
        return out


def in_windows(session: Session, window: float) -> Session:
    if not 1 <= window * session.sfreq <= session.signal.shape[1]:
        raise InputError(
            f"A window of {window:g} s is longer than {session.title}, or shorter than its samples."
        )
    gaps = [
        (math.floor(a / window + 1e-9) * window, math.ceil(b / window - 1e-9) * window)
        for a, b in session.gaps
    ]
    return replace(
        session,
        signal=_Windowed(session.signal, window * session.sfreq, session.band == "broadband"),
        sfreq=1 / window,
        units="log V²",
        band=windowed_name(session.band, window),
        gaps=tuple(gaps),
        steps=(*session.steps, {"step": "windows", "window": window}),
    )
