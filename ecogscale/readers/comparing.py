"""Whether a recording that has been opened or read again is the stored one."""

import re

import numpy as np

from ecogscale.errors import DamagedError
from ecogscale.readers.channels.kinds import without_oversized
from ecogscale.store.linked import LinkedSignal
from ecogscale.store.session import Session
from ecogscale.store.signal import blocks
from ecogscale.store.tables import encode_table

_MEASURED = ["good", "reason", "std", "kurtosis", "clipped"]
_OF_GAPS = re.compile("recording resumed|were made gaps|bad spans name")


def is_same(old: Session, new: Session) -> bool:
    def described(session: Session) -> tuple[object, ...]:
        channels = encode_table(session.channels.drop(columns=_MEASURED, errors="ignore"))
        facts = session.task, session.sfreq, session.reference, session.space, session.line_freq
        return *facts, session.signal.shape, session.gaps, channels, encode_table(session.events())

    try:
        if isinstance(old.signal, LinkedSignal):  # Its samples may be gone, but their checksums are not.
            if not isinstance(new.signal, LinkedSignal) or described(old) != described(new):
                return False
            return np.array_equal(old.signal.array.read(), new.signal.array.read())
        return described(old) == described(new) and all(
            np.array_equal(
                old.signal.read(span.start, span.stop), new.signal.read(span.start, span.stop), equal_nan=True
            )
            for span in blocks(new.signal)
        )
    except DamagedError:
        return False


def is_read_alike(stored: Session, opened: Session) -> bool:
    """Whether an earlier reader made the same of these files, as far as their headers and tables tell."""
    columns = opened.channels.columns.difference(_MEASURED, sort=False)

    def described(session: Session) -> tuple[object, ...]:
        facts = session.sfreq, session.reference, session.space, session.line_freq, session.signal.shape
        gaps = [note for note in session.notes if _OF_GAPS.search(note)]
        return (
            *facts,
            gaps,
            encode_table(session.channels.reindex(columns=columns)),
            encode_table(session.events()),
        )

    is_alike = described(stored) == described(opened) and not (stored.good & ~opened.good).any()
    return is_alike and without_oversized(stored) is stored
