"""Where tests are made: in named regions, or at places, each of which has the channels within a radius."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from scipy.spatial import KDTree

from ecogscale.errors import InputError, LeftOut, listing
from ecogscale.schema import COMMON_SPACE, XYZ
from ecogscale.stats.nulls import RegionTest, Tested
from ecogscale.stats.regional import Reduced, Region, merged
from ecogscale.tasks import spans, task

_PLACES_IN_TASK = 64
Tests = dict[Hashable, list[Tested] | None]


@dataclass
class NamedRegions:
    dim = "region"
    unplaced = "no region"
    members: dict[str, list[str]] = field(default_factory=dict)  # each region's patients

    def add(self, label: str, values: xr.DataArray) -> pd.Series:
        """Take in a patient, and give the name under which each of their channels is reduced."""
        if "region" not in values.coords or values["region"].dims != ("channel",):
            raise InputError(f"The values of patient {label} need a coordinate region on channel.")
        regions = pd.Series(values["region"].values, values["channel"].values, object).fillna("").map(str)
        for name in set(regions) - {""}:
            self.members.setdefault(name, []).append(label)
        return regions

    def tasks(self, reduced: Mapping[str, Delayed], test: RegionTest) -> list[Delayed]:
        candidates = {name: [p for p in self.members[name] if p in reduced] for name in sorted(self.members)}
        return [
            task(
                "test",
                partial(_of_region, test, name),
                {p: task("region", _part, reduced[p], name) for p in own},
            )
            for name, own in candidates.items()
            if len(own) >= test.min_patients
        ]

    def coords(self, tested: Sequence[Hashable]) -> dict[str, xr.Variable]:
        return {"region": xr.Variable("region", np.array(tested, object))}

    def notes(self, tested: Sequence[Hashable], fewest: int) -> list[str]:
        rare = sorted(self.members.keys() - set(tested))
        return (
            [f"These regions have fewer than {fewest} patients, and are not tested: {listing(rare)}."]
            if rare
            else []
        )

    def too_few(self, fewest: int) -> str:
        return f"No region has channels of {fewest} patients. Lower min_patients, or use larger regions."


def _part(patient: Reduced, name: str) -> list[Region] | None:
    return patient.regions.get(name)


def _of_region(test: RegionTest, name: str, patients: Mapping[str, list[Region] | None]) -> Tests:
    return {name: test(patients)}


@dataclass
class Places:
    xyz: np.ndarray
    radius: float
    dim = "location"
    unplaced = "no position near any place"
    members: dict[int, dict[str, list[str]]] = field(
        default_factory=dict
    )  # each place's channels, by patient

    def add(self, label: str, values: xr.DataArray) -> pd.Series:
        """Each channel is reduced by itself, under its number."""
        if not all(axis in values.coords and values[axis].dims == ("channel",) for axis in XYZ):
            raise InputError(
                f"A test at places needs x, y and z on channel, which the values of patient {label} lack."
            )
        if (space := values.attrs.get("space", COMMON_SPACE)) != COMMON_SPACE:
            raise LeftOut(f"their positions are in {space}, and not in {COMMON_SPACE}")
        positions = np.column_stack([values[axis].values for axis in XYZ]).astype(float)
        rows, names = np.flatnonzero(np.isfinite(positions).all(axis=1)), np.full(len(positions), "", object)
        for place, near in enumerate(
            KDTree(positions[rows]).query_ball_point(self.xyz, self.radius, return_sorted=True)
        ):
            if near:
                names[rows[near]] = self.members.setdefault(place, {})[label] = list(map(str, rows[near]))
        return pd.Series(names, values["channel"].values, object)

    def tasks(self, reduced: Mapping[str, Delayed], test: RegionTest) -> list[Delayed]:
        candidates = {
            place: {p: own for p, own in self.members[place].items() if p in reduced}
            for place in sorted(self.members)
        }
        places, work = [place for place, own in candidates.items() if len(own) >= test.min_patients], []
        for span in spans(len(places), _PLACES_IN_TASK):
            some = {place: candidates[place] for place in places[span]}
            patients = {p: reduced[p] for own in some.values() for p in own}
            work.append(task("test", partial(_at_places, test, some), patients))
        return work

    def coords(self, tested: Sequence[Hashable]) -> dict[str, xr.Variable]:
        rows = np.array(tested, int)
        positions = {
            axis: xr.Variable("location", self.xyz[rows, i], {"units": "mm"}) for i, axis in enumerate(XYZ)
        }
        return {"location": xr.Variable("location", rows)} | positions

    def notes(self, tested: Sequence[Hashable], fewest: int) -> list[str]:
        rare = len(self.xyz) - len(tested)
        return (
            [f"{rare} of {len(self.xyz)} places have fewer than {fewest} patients, and are not tested."]
            if rare
            else []
        )

    def too_few(self, fewest: int) -> str:
        return f"No place has {fewest} patients within {self.radius:g} mm. Lower min_patients, or widen the radius."


def _at_places(
    test: RegionTest, places: Mapping[int, Mapping[str, list[str]]], patients: Mapping[str, Reduced]
) -> Tests:
    def part(label: str, names: list[str]) -> list[Region] | None:
        channels = [own for name in names if (own := patients[label].regions.get(name))]
        return [merged([own.unpacked() for own in term]) for term in zip(*channels, strict=True)] or None

    return {
        place: test({label: part(label, own) for label, own in near.items()})
        for place, near in places.items()
    }
