"""The tests of all regions and terms as one Dataset, corrected for their number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.schema import COMMON_SPACE
from ecogscale.stats.nulls import Tested
from ecogscale.stats.permutation import p_greater
from ecogscale.stats.prevalence import concluded

TERM = "tested term"  # It is renamed for a formula alone, so other values may have a dimension term of their own.


@dataclass(frozen=True, eq=False)
class Layout:
    """Each variable is made with a first dimension of terms."""

    tests: Sequence[Sequence[Tested]]  # by term, and then by region
    dim: str
    cells: xr.DataArray

    def _each(self, values: Sequence[object] | np.ndarray, *dims: str) -> xr.Variable:
        """From a value for each test, term after term."""
        shape = (len(self.tests), len(self.tests[0]), *(self.cells.sizes[dim] for dim in dims))
        return xr.Variable((TERM, self.dim, *dims), np.reshape(values, shape))  # type: ignore[arg-type]

    def dataset(self) -> xr.Dataset:
        tests, dims = [own for term in self.tests for own in term], list(map(str, self.cells.dims))
        found = {name: np.array([own.cells[name] for own in tests]) for name in tests[0].cells}
        scores, nulls = np.array([own.score for own in tests]), np.max([own.largest for own in tests], axis=0)
        found["p_fwe"] = np.max([p_greater(np.append(np.nan, null), scores) for null in nulls], axis=0)
        if (clusters := found.pop("cluster", None)) is not None:
            earlier = np.cumsum([0, *clusters.max(axis=1)[:-1]])
            found["cluster"] = np.where(clusters, clusters + earlier[:, None], 0)
        are_wide = [own.is_wide for own in tests]
        unused = ("t", "effect_se") if all(are_wide) else () if any(are_wide) else ("F",)
        variables = {name: self._each(own, *dims) for name, own in found.items() if name not in unused}
        variables |= {name: self._each([own.counts[name] for own in tests])[0] for name in tests[0].counts}
        variables |= {
            name: self._each(own) for name, own in concluded([own.evidence for own in tests]).items()
        }
        return xr.Dataset(
            variables, {name: own.variable for name, own in self.cells.coords.items() if own.dims}
        )

    def by_patient(self, field: str, patients: Sequence[str], sizes: Mapping[str, int]) -> xr.Variable:
        """Their `scores` or their `effects`, which are NaN in the regions that they lack."""
        shape = (len(self.tests), len(patients), len(self.tests[0]))
        values, rows = np.full((*shape, np.prod(list(sizes.values()), dtype=int)), np.nan), pd.Index(patients)
        for term, tests in enumerate(self.tests):
            for column, test in enumerate(tests):
                own = getattr(test, field)
                values[term, rows.get_indexer(list(own)), column] = list(own.values())
        return xr.Variable((TERM, "patient", self.dim, *sizes), values.reshape(*shape, *sizes.values()))

    def by_channel(
        self, effects: Mapping[str, Mapping[int, np.ndarray]], arrays: Mapping[str, xr.DataArray]
    ) -> xr.DataArray:
        rows = {label: sorted(own) for label, own in effects.items()}
        values = np.array([effects[label][row] for label in rows for row in rows[label]])
        coords = {"channel_patient": np.repeat(np.array(list(rows), object), list(map(len, rows.values())))}
        for name, column in {"name": "channel", "region": "region", "x": "x", "y": "y", "z": "z"}.items():
            if name == "name" or all(column in arrays[label].coords for label in rows):
                coords[f"channel_{name}"] = np.concatenate([arrays[p][column].values[rows[p]] for p in rows])
        spaces = np.array([arrays[label].attrs.get("space", COMMON_SPACE) for label in rows], object)
        coords["channel_space"] = np.repeat(spaces, list(map(len, rows.values())))
        return xr.DataArray(
            values.swapaxes(0, 1).reshape(len(self.tests), len(values), *self.cells.shape),
            {name: ("channel", own) for name, own in coords.items()},
            (TERM, "channel", *self.cells.dims),
        )
