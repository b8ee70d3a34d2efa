"""The test at every place of a grid, and its volumes."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import ecogscale as es
from ecogscale.activity.options import Options
from ecogscale.activity.summary import CHANNEL, as_trials, test

MAP = "map_"  # begins the name of all that concerns places
_XYZ = ("x", "y", "z")


def tested_places(summaries: Mapping[str, xr.Dataset], options: Options) -> tuple[xr.Dataset, list[str]]:
    """Over the whole grid, with NaN where too few patients are near."""
    assert options.grid is not None
    grid = es.anatomy.grey_matter_grid(options.grid)
    values = {
        patient: as_trials(own["by_channel"], {axis: own[f"{CHANNEL}{axis}"].values for axis in _XYZ})
        for patient, own in summaries.items()
    }
    result = test(values, options, options.min_patients, places=grid, radius=options.radius)
    notes = [note for note in result.attrs["notes"] if "left out channels" in note or " is left out" in note]
    places = np.column_stack([grid[axis] for axis in _XYZ])
    used = [summaries[patient] for patient in result.attrs["patients"]]
    coverage, sums, squares = np.zeros(len(places), int), 0.0, 0.0
    for own in used:
        is_near = cdist(places, np.column_stack([own[f"{CHANNEL}{axis}"] for axis in _XYZ])) <= options.radius
        coverage += is_near.any(axis=1)
        if not options.tested_column:
            weights = is_near / np.maximum(is_near.sum(axis=1, keepdims=True), 1)
            means = np.tensordot(weights, own[f"{CHANNEL}effect"].values, 1)
            sums, squares = sums + means, squares + means**2
    result = (
        result.drop_vars([*_XYZ, "n_patients"]).reindex(location=np.arange(len(places))).drop_vars("location")
    )
    if not options.tested_column:  # What was tested is normal scores, but the effect is wanted in decibels.
        count = np.where(result["p"].notnull(), coverage[:, None, None], np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            error = np.sqrt((squares - sums**2 / count) / (count - 1) / count)
        result["effect"], result["effect_se"] = (
            result["effect"].copy(data=own) for own in (sums / count, error)
        )
    result["coverage"] = "location", coverage
    return result.rename({name: f"{MAP}{name}" for name in result}).assign_coords(grid.coords), notes


def map_of(result: xr.Dataset) -> xr.Dataset:
    """The variables over places, under their plain names."""
    names = {name: str(name).removeprefix(MAP) for name in result if str(name).startswith(MAP)}
    return result[list(names)].rename(names)


def volumes(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """For each band and term, over time. Places that are not tested are zero."""
    places = map_of(result)
    found = {"coverage": places["coverage"]}
    for term in places["term"].values if "term" in places.dims else [None]:
        for band in places["band"].values:
            own = places.sel(band=band) if term is None else places.sel(band=band, term=term)
            statistic = "t" if "t" in own and own["t"].notnull().any() else "F"
            maps = {"effect": own["effect"], statistic: own[statistic]}
            maps["significant"] = own["effect"].where(own["p_fwe"] <= result.attrs["alpha"])
            title = re.sub(r"\W+", "-", "_".join(filter(None, ("map", term, str(band)))))
            found |= {f"{title}_{name}": values.fillna(0) for name, values in maps.items()}
    return found
