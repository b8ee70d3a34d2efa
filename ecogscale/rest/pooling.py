"""Means within each patient and then over patients, beside every patient's channels."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.rest.norms import open_norm, scored
from ecogscale.rest.options import Options
from ecogscale.rest.summary import MEASURES, XYZ

_POOLED = (*MEASURES, "spectrum")
_OF_RECORDINGS = ("reference", "space", "seconds")
_UNITS = {"spectrum": "V²/Hz", "peak_freq": "Hz", "peak_height": "dB"}


def pool(summaries: Mapping[str, xr.Dataset], options: Options) -> xr.Dataset:
    first = next(iter(summaries.values()))

    def joined(name: str) -> xr.Variable:
        return xr.Variable(first[name].dims, np.concatenate([own[name].values for own in summaries.values()]))

    def owners(dim: str) -> np.ndarray:
        return np.repeat(np.array(list(summaries), object), [own.sizes[dim] for own in summaries.values()])

    coords = {f"channel_{name}": joined(name) for name in ("region", *XYZ)}
    coords |= {
        "channel_name": joined("channel"),
        "channel_patient": xr.Variable("channel", owners("channel")),
    }
    coords |= {f"moment_{name}": joined(f"moment_{name}") for name in ("session", "start", "region")}
    coords |= {"moment_patient": xr.Variable("moment", owners("moment"))}
    coords |= {name: first[name].variable for name in ("freq", "band", "distance")}
    result = xr.Dataset(
        {f"channel_{name}": joined(name) for name in _POOLED} | {"course": joined("course")}, coords
    )
    result.coords["patient"] = np.array(list(summaries), object)
    for name in _OF_RECORDINGS:
        values = [own.attrs[name] for own in summaries.values()]
        result.coords[name] = "patient", np.array(values, float if name == "seconds" else object)
    result = _with_regions(result)
    edges = [joined(f"edge_{end}").values for end in "ab"]
    for name in ("coherence", "imaginary"):
        each = xr.DataArray(np.stack([own[f"distance_{name}"] for own in summaries.values()]))
        result[f"distance_{name}"] = ("distance", "band"), each.mean("dim_0").values
        result["distance_n_patients"] = "distance", each.count("dim_0").values[:, 0]
        result[name], result["edge_n_patients"] = _matrix(joined(f"edge_{name}").values, edges, result)
    result = result.assign_coords(region_a=result["region"].values, region_b=result["region"].values)
    for key, variable in result.data_vars.items():
        if unit := _UNITS.get(str(key).removeprefix("channel_").removeprefix("patient_")):
            variable.attrs["units"] = unit

    notes = []
    if len(references := sorted(set(result["reference"].values))) > 1:
        notes.append(
            f"The patients' references differ ({', '.join(references)}), and so will their spectra and coherence."
        )
    if not result.sizes["region"]:
        notes.append("No channel has a region, so nothing is pooled by region.")
    if options.norm:
        scores, said = scored(open_norm(options.norm), result, options.bands)
        result, notes = result.assign(scores), notes + said
    for note in notes:
        warnings.warn(note, es.EcogscaleWarning, stacklevel=2)
    return result.assign_attrs(pooling_notes=notes)


def _with_regions(result: xr.Dataset) -> xr.Dataset:
    regions, patients = result["channel_region"].values, result["channel_patient"].values
    names = np.array(sorted(set(regions) - {""}), object)
    cells = pd.MultiIndex.from_product([result["patient"].values, names])
    result = result.assign_coords(region=names)
    for name in _POOLED:
        values = result[f"channel_{name}"]
        flat = values.values.reshape(len(values), -1)
        with np.errstate(divide="ignore"):
            means = (
                pd.DataFrame(np.log(flat) if name == "spectrum" else flat).groupby([patients, regions]).mean()
            )
        shape = (result.sizes["patient"], len(names), *values.shape[1:])
        each = xr.Variable(
            ("patient", "region", *values.dims[1:]), means.reindex(cells).to_numpy().reshape(shape)
        )
        if name == "spectrum":  # Sizes differ tenfold between channels, so its mean is geometric.
            result[name] = np.exp(each.mean("patient"))
        else:
            result[name], result[f"patient_{name}"] = each.mean("patient"), each
    counts = pd.Series(regions).value_counts().reindex(names).to_numpy(int)
    return result.assign(
        n_patients=result["patient_exponent"].count("patient"), n_channels=("region", counts)
    )


def _matrix(
    values: np.ndarray, edges: list[np.ndarray], result: xr.Dataset
) -> tuple[xr.Variable, xr.Variable]:
    """The mean of the patients' values for each pair of regions, and their number."""
    regions = pd.Index(result["region"].values)
    sums, counts = np.zeros((len(regions), len(regions), values.shape[1])), np.zeros((len(regions),) * 2, int)
    rows, columns = map(regions.get_indexer, edges)
    np.add.at(sums, (rows, columns), values)
    np.add.at(counts, (rows, columns), 1)
    sums[columns, rows], counts[columns, rows] = sums[rows, columns], counts[rows, columns]
    means = sums / np.where(counts, counts, np.nan)[..., None]
    return xr.Variable(("region_a", "region_b", "band"), means), xr.Variable(("region_a", "region_b"), counts)
