"""References: pairs of neighbours, and averages of all channels or of some."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecogscale.anatomy.names import NameIndex
from ecogscale.anatomy.pairs import electrodes_of, neighbours, pair_table
from ecogscale.errors import InputError, listing
from ecogscale.preprocess.options import NAMED_REFERENCES
from ecogscale.schema import LOCAL_AVERAGES
from ecogscale.store.session import Session, channel_table
from ecogscale.store.signal import Signal

_Average = tuple[np.ndarray, np.ndarray]  # the rows that are averaged, and those that lose that mean
_LOCAL = ("bipolar", *LOCAL_AVERAGES)
_REFERENCED_TO = (
    "referenced_to"  # a column of the contacts in each channel's average, unless that is of them all
)


@dataclass(frozen=True, eq=False)
class _AverageReferenced:
    source: Signal
    averages: Sequence[_Average]

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        block = self.source.read(start, stop)
        means = [block[averaged].mean(axis=0, dtype=np.float64) for averaged, _ in self.averages]
        for (_, changed), mean in zip(self.averages, means, strict=True):
            block[changed] -= mean
        return block


@dataclass(frozen=True, eq=False)
class _Paired:
    """Anodes less their cathodes, followed by the `others` as they are."""

    source: Signal
    anodes: np.ndarray
    cathodes: np.ndarray
    others: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.anodes) + len(self.others), self.source.shape[1]

    def read(self, start: int, stop: int) -> np.ndarray:
        block = self.source.read(start, stop)
        out = block[np.r_[self.anodes, self.others]]
        out[: len(self.anodes)] -= block[self.cathodes]
        return out


def channel_contacts(channels: pd.DataFrame) -> list[tuple[str, ...]]:
    """The one or two contacts of each channel."""
    pairs = channels.reindex(columns=["anode", "cathode"]).astype("str").fillna("").to_numpy()
    named = (tuple(name.split("-")) if name.count("-") == 1 else (name,) for name in channels["name"])
    return [tuple(pair) if all(pair) else own for pair, own in zip(pairs, named, strict=True)]


def contacts_behind(channels: pd.DataFrame) -> list[set[str]]:
    """Each channel's own name, and the contacts whose signal it holds, apart from a common average's."""
    averaged = channels.reindex(columns=[_REFERENCED_TO])[_REFERENCED_TO].astype("str").fillna("")
    rows = zip(channels["name"], channel_contacts(channels), averaged, strict=True)
    return [{name, *own, *others.split(",")} for name, own, others in rows]


def rereference(session: Session, reference: str) -> Session:
    """`reference` is as the option gives it. Channels that are not intracranial stay as they are."""
    if session.reference in _LOCAL:
        if reference == session.reference:
            return session
        raise InputError(
            f"{session.title} is {session.reference}, and its contacts' own signals cannot be recovered."
        )
    if session.good.sum() < 2:
        raise InputError(f"{session.title} has fewer than two good channels to reference.")
    if reference == "bipolar":
        return _bipolar(session)
    if reference == "average":
        signal = _AverageReferenced(session.signal, [(session.good, session.intracranial)])
        channels = session.channels.drop(columns=_REFERENCED_TO, errors="ignore")
        return replace(session, signal=signal, channels=channels, reference=reference)
    if reference not in NAMED_REFERENCES:
        return _to_contacts(session, reference)
    averages = _of_neighbours(session) if reference == "laplacian" else _of_shafts(session)
    if not averages:
        raise _no_neighbours(session)
    is_alone = ~np.isin(np.arange(len(session.good)), np.concatenate([changed for _, changed in averages]))
    return _less(session, averages, reference).marking(is_alone, "no good neighbour to be referenced to")


def _less(session: Session, averages: Sequence[_Average], reference: str) -> Session:
    names, against = session.channels["name"].to_numpy(object), np.full(len(session.good), "", object)
    for averaged, changed in averages:
        against[changed] = ",".join(names[averaged])
    channels = session.channels.assign(**{_REFERENCED_TO: against})
    return replace(
        session, signal=_AverageReferenced(session.signal, averages), channels=channels, reference=reference
    )


def _of_neighbours(session: Session) -> list[_Average]:
    pairs = _neighbouring(session)
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    pairs = pairs[session.good[pairs[:, 1]]]
    return [(np.sort(pairs[pairs[:, 0] == row, 1]), np.array([row])) for row in np.unique(pairs[:, 0])]


def _of_shafts(session: Session) -> list[_Average]:
    electrodes = electrodes_of(session.channels)
    shafts = (session.intracranial & (electrodes == name) for name in dict.fromkeys(electrodes))
    return [
        (np.flatnonzero(own & session.good), np.flatnonzero(own))
        for own in shafts
        if session.good[own].sum() > 1
    ]


def _to_contacts(session: Session, listed: str) -> Session:
    """Each name counts for every patient who has it, or for one alone if it is written as 01:LA7."""
    index, names = (
        NameIndex(session.channels["name"]),
        [name.strip() for name in listed.split(",") if name.strip()],
    )
    rows = [index.find(name.removeprefix(f"{session.patient}:")) for name in names]
    is_named = np.isin(np.arange(len(session.good)), [row for row in rows if row is not None])
    if not (used := is_named & session.good).any():
        raise InputError(
            f"{session.title} has no good contact among those of the reference, {listing(names)}. Its own are "
            f"{listing(session.channels['name'][session.good])}."
        )
    unused = [
        name
        for name, row in zip(names, rows, strict=True)
        if (row is None or not used[row]) and (":" not in name or name.startswith(f"{session.patient}:"))
    ]
    if unused:
        session = session.noting(f"these contacts of the reference are bad or absent: {listing(unused)}")
    # What is left of them sums to zero, so each would give away the others.
    return _less(session, [(used, session.intracranial)], "contacts").marking(used, "part of the reference")


def _neighbouring(session: Session) -> np.ndarray:
    inside = np.flatnonzero(session.intracranial)
    return inside[np.array(neighbours(session.channels.iloc[inside]), int).reshape(-1, 2)]


def _no_neighbours(session: Session) -> InputError:
    return InputError(
        f"{session.title} has no neighbouring contacts to pair. Contacts are named by electrode and "
        f"number, as LH1 and LH2; these are {listing(session.channels['name'], 5)}."
    )


def _bipolar(session: Session) -> Session:
    if not len(pairs := _neighbouring(session)):
        raise _no_neighbours(session)
    others = np.flatnonzero(~session.intracranial)
    table = pd.concat([pair_table(session.channels, *pairs.T), session.channels.iloc[others]])
    paired = replace(
        session,
        signal=_Paired(session.signal, pairs[:, 0], pairs[:, 1], others),
        channels=channel_table(
            table.drop(columns=["std", "kurtosis", "clipped", "label", _REFERENCED_TO], errors="ignore")
        ),
        reference="bipolar",
    )
    lone = session.channels["name"].iloc[np.setdiff1d(np.flatnonzero(session.intracranial), pairs)]
    return (
        paired.noting(f"contacts with no neighbour were left out: {listing(lone)}") if len(lone) else paired
    )


def check_references(references: Iterable[tuple[str, str]]) -> None:
    """Refuse to pool patients under a local reference with others, given each one's label and reference."""
    kinds = {patient: reference if reference in _LOCAL else "" for patient, reference in references}
    if len(set(kinds.values())) > 1:
        local = min(filter(None, kinds.values()))
        alike, others = ([p for p in kinds if (kinds[p] == local) == is_so] for is_so in (True, False))
        raise InputError(
            f"Patients {listing(alike)} are {local} and {listing(others)} are not, and the two kinds "
            f"correlate differently. Preprocess with --reference {local}, select one kind, or pool them "
            "all the same with mix_references (--mix-references)."
        )
