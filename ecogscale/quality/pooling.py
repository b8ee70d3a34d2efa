"""All the patients' channels in one result."""

from collections.abc import Mapping

import xarray as xr

from ecogscale.quality.options import Options
from ecogscale.quality.summary import end_to_end


def pool(summaries: Mapping[str, xr.Dataset], _options: Options) -> xr.Dataset:
    return end_to_end(summaries, "patient").set_coords(["patient", "session", "name"])
