"""All that an analysis writes, kept in memory, so that its tests are calibrated just as users get them."""

import uuid
from dataclasses import dataclass, field

import pandas as pd
import xarray as xr

from benchmarks.calibration.checks import is_p_value
from ecogscale.framework.analysis import Analysis
from ecogscale.framework.folders import fill_folder
from ecogscale.options.declaration import Options
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import Folder
from ecogscale.store.location import Location
from ecogscale.tables import to_table


@dataclass
class _Kept(Folder):
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    results: dict[str, xr.Dataset] = field(default_factory=dict)

    def save(self, name: str, result: xr.Dataset) -> xr.Dataset:
        result = self.results[name] = result.compute()
        if tested := [variable for variable in result if is_p_value(str(variable))]:
            self.tables[f"{name}.zarr"] = to_table(result[tested])
        return result

    def save_table(self, name: str, table: pd.DataFrame) -> None:
        self.tables[name] = table

    def result(self, name: str) -> xr.Dataset:
        return self.results[name]

    def table(self, name: str) -> pd.DataFrame:
        return self.tables[name]

    def has(self, file: str) -> bool:
        name, _, suffix = file.rpartition(".")
        return name in (self.tables if suffix == "tsv" else self.results) or super().has(file)


def written_tables(analysis: Analysis, cohort: Cohort, options: Options) -> dict[str, pd.DataFrame]:
    """Each table by its name, and the p-values of each stored result as ``<name>.zarr``."""
    folder = _Kept(Location.of(f"memory://calibration-{uuid.uuid4().hex}"))
    fill_folder(folder, analysis, cohort, options, None)
    folder.place.remove()
    return folder.tables
