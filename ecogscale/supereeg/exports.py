"""A model's maps and reconstructions as files."""

import os
import re
from collections.abc import Callable, Sequence

import pandas as pd
import xarray as xr

from ecogscale.anatomy.atlas import Atlas
from ecogscale.anatomy.masking import Mask, check_min_accuracy
from ecogscale.anatomy.nifti import check_nifti_target, nifti_bytes, save_nifti
from ecogscale.anatomy.template import grey_matter_grid
from ecogscale.errors import InputError, warn
from ecogscale.store import guard
from ecogscale.store.location import Location, PathLike, check_room, format_bytes
from ecogscale.store.results import open_result, save_result
from ecogscale.supereeg import maps
from ecogscale.supereeg.model import Model
from ecogscale.supereeg.structure import cluster_networks
from ecogscale.supereeg.validation import cross_validate
from ecogscale.tasks import compute


def maps_and_tables(
    models: Sequence[Model],
    *,
    k: int,
    atlas: Atlas | None,
    terms: PathLike | None,
    grid: float,
    radius: float,
) -> tuple[dict[str, xr.DataArray], dict[str, pd.DataFrame]]:
    """The first model's maps, and tables of them and of their agreement with those of a second."""
    places, accuracy = grey_matter_grid(grid), [cross_validate(model) for model in models]
    density = [maps.density_map(table, places, radius=radius) for table in accuracy]
    information = [maps.information_map(table, places, radius=radius) for table in accuracy]
    shared = maps.compare_maps(information[0], information[-1])
    best = shared["intersection"].rename("most_informative")
    volumes = density[0], information[0], best, cluster_networks(models[0], places, k=k)
    against = maps.density_against_accuracy(accuracy[0], radius=radius)
    tables = {"density_against_accuracy": against.to_frame().T}
    if len(models) > 1:
        r = [float(maps.compare_maps(density[0], density[-1])["r"]), float(shared["r"])]
        tables["agreement"] = pd.DataFrame({"map": ["density", "information"], "r": r})
    if atlas:
        tables["network_shares"] = maps.network_shares(best, atlas).reset_index()
    if terms:
        tables["terms"] = maps.top_terms(best, terms)
    return {str(values.name): values for values in volumes}, tables


def save_reconstruction(
    result: xr.Dataset,
    out: PathLike,
    *,
    min_accuracy: float | None,
    overwrite: bool,
    inputs: guard.Inputs,
    announce: Callable[[str], object],
) -> list[str]:
    """Save what `reconstruct` gave as one store, or as a NIfTI file for each variable. Returns the paths.

    The NIfTI file of the signal is masked by expected accuracy. A store keeps every value.
    """
    check_min_accuracy(min_accuracy)
    out, beside = os.fspath(out), {}
    if nifti := re.fullmatch(r"(.*)(\.nii(?:\.gz)?)", out, re.IGNORECASE):
        beside = {name: f"{nifti[1]}_{name}{nifti[2]}" for name in result if name != "signal"}
        for path in (out, *beside.values()):
            check_nifti_target(path, overwrite, inputs)
    elif out.rstrip("/").endswith(".zarr"):
        guard.check_store(Location.of(out), "result", overwrite, inputs=inputs)
        if min_accuracy:
            warn(
                "--min-accuracy masks only NIfTI files. A store keeps every value, with its expected accuracy."
            )
    else:
        raise InputError(f"--out must end in .zarr, .nii or .nii.gz; got {out}.")
    size = nifti_bytes(result["signal"], out) if nifti else result.nbytes
    shape = f"{result.sizes['location']} locations × {result.sizes['time']} samples"
    announce(f"{out}: {shape}, about {format_bytes(size)}")
    check_room(Location.of(out), size, "Choose a span with --start and --stop, or a coarser --grid.")
    if nifti:
        [small] = compute("mapping uncertainty", [result[list(beside)]])
        save_nifti(result.assign(small), out, overwrite=overwrite, min_accuracy=min_accuracy)
        mask = Mask.of(result.assign(small), min_accuracy)
        announce(f"{out}: {mask.note('zero')}" + ("; --min-accuracy 0 keeps all" if mask.poor.any() else ""))
        for name, path in beside.items():
            save_nifti(small[name], path, overwrite=overwrite)
    else:
        save_result(result, out, overwrite=overwrite)
        announce(f"{out}: {Mask.of(open_result(out), min_accuracy).note('not masked, but poor')}")
    return [out, *beside.values()]
