"""What became of each recording when many were written, as a table and as warnings."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from ecogscale.errors import listing, warn


class Outcome(NamedTuple):
    patient: str
    session: str
    status: str  # such as written, unchanged, dropped or failed
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return f"patient {self.patient}" + (f", session {self.session}" if self.session else "")


def report(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """Warn once for each distinct note, and return a row for each recording."""
    outcomes = sorted(outcomes)
    bearers: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        for note in outcome.notes:
            prefix = f"{outcome.status}: " if outcome.status in ("failed", "dropped") else ""
            bearers.setdefault(prefix + note, []).append(outcome)
    for note, group in bearers.items():
        patients = list(dict.fromkeys(outcome.patient for outcome in group))
        if len(group) == 1:
            warn(f"{group[0].title}: {note}")
        elif len(patients) == 1:
            warn(f"patient {patients[0]}, sessions {listing(outcome.session for outcome in group)}: {note}")
        else:
            warn(f"patients {listing(patients, 200)}: {note}")
    rows = [(*outcome[:3], "; ".join(outcome.notes)) for outcome in outcomes]
    return pd.DataFrame(rows, columns=list(Outcome._fields))


def noted(patient: str, notes: Iterable[str]) -> Iterator[Outcome]:
    """A note that begins "session X: " is that session's, so that like notes still make one warning."""
    for note in notes:
        title, colon, rest = note.partition(": ")
        if colon and title.startswith("session ") and title.count(" ") == 1:
            yield Outcome(patient, title.removeprefix("session "), "used", (rest,))
        else:
            yield Outcome(patient, "", "used", (note,))
