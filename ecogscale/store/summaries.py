"""Patients' summaries, stored under a key of all that they depend on, so that each is computed once."""

import hashlib
import io
import json
import pickle
import re
from collections.abc import Iterable, Sequence

from ecogscale.errors import DamagedError
from ecogscale.store import publish
from ecogscale.store.linked import LinkedSignal
from ecogscale.store.location import Location, PathLike, plain
from ecogscale.store.recordings import patient_place
from ecogscale.store.session import Session
from ecogscale.store.signal import StoredSignal
from ecogscale.store.tables import encode_table
from ecogscale.store.verification import check_group

KIND = "folder of summaries"
SHARED = "heads"  # the shelf of what patients may share, as solved heads are
_SUMMARY_NAME = re.compile(r".+-([0-9a-f]{20}|solved)")


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, default=plain, sort_keys=True).encode()).hexdigest()[:20]


def identity(sessions: Sequence[Session], *, with_events: bool = True) -> list[str]:
    """Changes whenever a recording is written anew, or is computed from anything else, or gets other events."""
    return [
        (_write_id(session.signal) or _computed_identity(session))
        + session.edit
        + (session.events_key if with_events else "")
        for session in sessions
    ]


def _write_id(signal: object) -> str | None:
    is_stored = isinstance(signal, StoredSignal | LinkedSignal)
    return signal.array.metadata["attributes"]["write_id"] if is_stored else None  # type: ignore[attr-defined]


class _Describer(pickle.Pickler):
    """Describes a stored signal by what was written, and not by where it lies."""

    def persistent_id(self, value: object) -> str | None:
        return _write_id(value)


def _computed_identity(session: Session) -> str:
    signal = io.BytesIO()
    _Describer(signal).dump(session.signal)
    tables = encode_table(session.channels), encode_table(session.events())
    facts = session.label, session.task, session.sfreq, session.reference, session.space, session.gaps
    return digest(hashlib.sha256(signal.getvalue()).hexdigest(), tables, facts)


class Summaries:
    """A folder of summaries. It remembers which were asked for, and which of those had to be computed."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self.used: list[Location] = []
        self.computed: list[tuple[str, str]] = []

    def place(self, step: str, patient: str, key: str) -> Location:
        return patient_place(self.root, patient) / f"{step}-{key}"

    def shared_place(self, key: str) -> Location:
        """What patients share belongs to nobody, and is kept under a key of its own."""
        return self.root / SHARED / f"{key}-solved"

    @property
    def used_paths(self) -> list[str]:
        return [place.url.removeprefix(f"{self.root}/") for place in self.used]

    def _create(self) -> None:
        """Mark the folder as ours if it is new, or holds only summaries and has lost its mark."""
        try:
            is_marked = publish.find(self.root) is not None
        except DamagedError:
            is_marked = False
        if not is_marked and holds_only_summaries(self.root):
            publish.write_group(self.root, publish.stamp(KIND))
        publish.open_group(self.root, KIND)

    def reserve(self, places: Iterable[Location]) -> set[Location]:
        """Those of the places that are yet to be written. What is left of a damaged summary is cleared."""
        self._create()
        places = list(places)
        with self.root.as_listed():
            begun = [place for place in places if publish.present_place(place).exists()]
        whole = {place for place, is_so in zip(begun, self.root.map(is_whole, begun), strict=True) if is_so}
        for place in set(begun) - whole:
            # Checked again, because another writer may have published it meanwhile.
            if publish.present_place(place).exists() and not is_whole(place):
                publish.withdraw(place)
        return set(places) - whole


def is_whole(place: Location) -> bool:
    """Whether a summary is there, and has lost no part."""
    return not check_group(place, thorough=False)


def holds_only_summaries(root: Location) -> bool:
    """Whether all in a folder is named as summaries are, which a cohort's or a BIDS folder's members are not."""
    return all(
        (shelf == SHARED or shelf.startswith("sub-"))
        and all(map(_SUMMARY_NAME.fullmatch, publish.published_names(root / shelf)))
        for shelf in publish.published_names(root)
    )


def as_summaries(summaries: PathLike | Summaries | None) -> Summaries | None:
    if summaries is None or isinstance(summaries, Summaries):
        return summaries
    return Summaries(Location.of(summaries))
