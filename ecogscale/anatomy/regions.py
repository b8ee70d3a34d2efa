"""Assigning channels to regions, by a column of the electrode table or by an atlas."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from dask.base import tokenize

from ecogscale.anatomy.atlas import RADIUS, Atlas
from ecogscale.anatomy.spaces import same_space
from ecogscale.errors import InputError, listing, suggestion, warn
from ecogscale.schema import COMMON_SPACE
from ecogscale.store.location import PathLike
from ecogscale.store.session import Session
from ecogscale.tables import find_column

_SIDE = re.compile(r"(?:ctx[-_])?(left|right|lh|rh|l|r)[-_. ]+(?=\S)", re.IGNORECASE)


@dataclass(frozen=True)
class Regions:
    """How channels get their regions.

    Parameters
    ----------
    source : str, list of str or Atlas
        A column of the electrode table, several of them (the first with a value counts), or an `Atlas`.
    hemispheres : bool, optional
        Whether to prefix "left" or "right". By default an atlas's labels are, and a column's are not. The side is the
        one in the label, or in the column ``hemisphere``, or that of x in MNI152 or ACPC.
    keep : list of str, optional
        Only these regions, with or without their side. Channels in others are left out.
    """

    source: str | Sequence[str] | Atlas = "region"
    hemispheres: bool | None = None
    keep: Sequence[str] | None = None

    def __dask_tokenize__(self) -> object:
        return tokenize(self.source, self.hemispheres, self.keep)

    def _of(self, session: Session) -> np.ndarray:
        """Each channel's region, or an empty string."""
        labels = self._labels(session)
        if isinstance(self.source, Atlas) if self.hemispheres is None else self.hemispheres:
            sided = (_with_side(label, side) for label, side in zip(labels, sides(session), strict=True))
            labels = np.array(list(sided), dtype=object)
        if self.keep:
            wanted = {name.casefold() for name in self._kept}
            labels[[not {name.casefold(), without_side(name).casefold()} & wanted for name in labels]] = ""
        return labels

    def _labels(self, session: Session) -> np.ndarray:
        if isinstance(self.source, Atlas):
            if not same_space(session.space, self.source.space):
                raise InputError(
                    f"{session.title} has positions in {session.space}, but the atlas is in {self.source.space}. "
                    "Ingest with --affine, or take regions from a column."
                )
            return self.source.labels(session.xyz)
        labels = np.full(len(session.channels), "", dtype=object)
        for column in filter(None, (find_column(session.channels, name) for name in self._columns)):
            values = session.channels[column].astype("str").fillna("").to_numpy(dtype=object)
            labels = np.where(labels == "", values, labels)
        return labels

    @property
    def _columns(self) -> list[str]:
        if isinstance(self.source, Atlas):
            return []
        return [self.source] if isinstance(self.source, str) else list(self.source)

    @property
    def _kept(self) -> list[str]:
        return [self.keep] if isinstance(self.keep, str) else list(self.keep or ())

    def _check(self, sessions: Sequence[Session]) -> None:
        """Refuse a column that no recording has, or a choice that leaves no channel any region."""
        columns = sorted({str(column) for session in sessions for column in session.channels})
        for name in self._columns:
            if name.casefold() not in map(str.casefold, columns):
                raise InputError(
                    f"The electrode tables have no column {name!r}; they have {listing(columns, 40)}."
                    + suggestion(name, columns)
                )
        if not any((self._of(session)[session.good] != "").any() for session in sessions):
            raise InputError(
                f"No good channel has a region by {self}. Name another column (--regions) or give an atlas "
                f"(--atlas); the columns are {listing(columns, 40)}."
            )


def assign_regions(regions: Regions, session: Session) -> np.ndarray:
    """Each channel's region, or an empty string."""
    return regions._of(session)


def check_regions(regions: Regions, sessions: Sequence[Session]) -> None:
    regions._check(sessions)


def as_regions(regions: "str | Sequence[str] | Atlas | Regions") -> Regions:
    return regions if isinstance(regions, Regions) else Regions(regions)


def warn_of_unmatched(regions: Regions, sessions: Sequence[Session]) -> None:
    """Name each column, and each region to keep, that none of these recordings has."""
    patients = listing(dict.fromkeys(session.patient for session in sessions))
    columns = sorted({str(column) for session in sessions for column in session.channels})
    for name in regions._columns:
        if name.casefold() not in map(str.casefold, columns):
            warn(
                f"The column of regions {name!r} has no effect: no electrode table of patients {patients} has it."
                + suggestion(name, columns)
            )
    if not regions.keep:
        return
    everything = replace(regions, keep=None)
    labels = {label for session in sessions for label in everything._of(session)[session.good]}
    known = sorted(labels | set(map(without_side, labels)))
    for name in regions._kept:
        if name.casefold() not in map(str.casefold, known):
            warn(
                f"The region to keep {name!r} has no effect: no good channel of patients {patients} is in it."
                + suggestion(name, known)
            )


def choose_atlas(
    atlas: PathLike | None, names: str | None = None, space: str | None = None, radius: float = RADIUS
) -> Atlas | None:
    """An atlas from the flat options of a command or a configuration file, or None if they give no volume."""
    if atlas:
        return Atlas(atlas, names, space=space, radius=radius)
    given = {
        "atlas_names": names is not None,
        "atlas_space": space is not None,
        "atlas_radius": radius != RADIUS,
    }
    for name, is_given in given.items():
        if is_given:
            warn(f"{name} has no effect without an atlas (--atlas).")
    return None


def without_side(label: str) -> str:
    match = _SIDE.match(label)
    return label[match.end() :] if match else label


def named_side(label: str) -> str:
    match = _SIDE.match(label)
    return {"l": "left", "r": "right"}[match[1][0].lower()] if match else ""


def _with_side(label: str, side: str) -> str:
    side = named_side(label) or side
    return f"{side} {without_side(label)}" if label and side else ""


def sides(session: Session) -> np.ndarray:
    """Left, right or an empty string: from the ``hemisphere`` column, or else from the sign of x.

    That sign tells nothing in a scanner's or an image's own space, whose origin need not be on the midline.
    """
    channels = session.channels
    x = np.where(session.space.upper() in (COMMON_SPACE, "ACPC"), session.xyz[:, 0], np.nan)
    given = channels.get("hemisphere", pd.Series("", channels.index)).astype("str").str[:1].str.lower()
    return np.select([given == "l", given == "r", x < 0, x >= 0], ["left", "right"] * 2, "").astype(object)
