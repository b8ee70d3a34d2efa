"""All that an analysis writes, kept in memory, so that its tests are calibrated just as users get them."""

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

    def save(self, name: str, result: xr.Dataset) -> xr.Dataset:
        result = result.compute()
        if tested := [variable for variable in result if is_p_value(str(variable))]:
            self.tables[f"{name}.zarr"] = to_table(result[tested])
        return result

    def save_table(self, name: str, table: pd.DataFrame) -> None:
        self.tables[name] = table


def written_tables(analysis: Analysis, cohort: Cohort, options: Options) -> dict[str, pd.DataFrame]:
    """Each table by its name, and the p-values of each stored result as ``<name>.zarr``."""
    folder = _Kept(Location.of("memory://calibration"))
    fill_folder(folder, analysis, cohort, options, None)
    return folder.tables
