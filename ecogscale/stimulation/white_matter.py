"""How far each site lies from white matter."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from nibabel.spatialimages import SpatialImage
from scipy.spatial import KDTree

from ecogscale.anatomy.atlas import load_volume, sample_volume
from ecogscale.anatomy.spaces import apply_affine
from ecogscale.anatomy.surfaces import is_inside, read_surface
from ecogscale.errors import InputError, listing, warn
from ecogscale.schema import COMMON_SPACE, XYZ
from ecogscale.stimulation.tables import check_result
from ecogscale.store.location import PathLike

CATEGORIES = ("grey", "near", "in")
_FREESURFER_WHITE = (2, 41, 77, 78, 79, 85, 251, 252, 253, 254, 255, 5001, 5002)
_WMPARC_WHITE = (3000, 5000)  # the labels of white matter beneath each gyrus lie between these
_CEREBRAL_WHITE, _CORTEX, _CORTICAL_PARCELS = (2, 41), (3, 42), 1000
_WM_MGZ_PEAK, _WM_MGZ_LEAST = 110, 5  # Below 5 are voxels that were erased by hand.
_FILLED = [127, 255]  # the two hemispheres of filled.mgz
_FEWEST_SHADES = 20  # of a map of probabilities, to tell it from labels

_OneSource = PathLike | SpatialImage
Source = _OneSource | list[_OneSource] | tuple[_OneSource, ...]


def _white_voxels(values: np.ndarray, name: str) -> np.ndarray:
    """The white matter of an image, whose kind is told from its values alone."""
    levels, counts = np.unique(values[values > 0], return_counts=True)
    if len(levels) <= 1 or levels.tolist() == _FILLED:
        return values > 0
    if levels[-1] <= 1 + 1e-3:
        return values > 0.5
    if (levels == np.rint(levels)).all():
        commonest, is_dense = levels[counts.argmax()], np.isin(np.arange(32, 40), levels).all()
        has_cortex = np.isin(_CORTEX, levels).any() or levels[-1] > _CORTICAL_PARCELS
        white_share = counts[np.isin(levels, _FREESURFER_WHITE)].sum() / counts.sum()
        in_parcels = (values >= _WMPARC_WHITE[0]) & (values < _WMPARC_WHITE[1])
        if not is_dense and (
            (np.isin(_CEREBRAL_WHITE, levels).all() and (has_cortex or white_share > 0.25))
            or np.isin((41, 42), levels).all()
            or 5001 in levels
        ):
            return np.isin(values, _FREESURFER_WHITE) | in_parcels
        # A T1 that FreeSurfer has normalised peaks there too, but much of it is grey matter, and darker.
        dark_share = counts[(levels >= _WM_MGZ_LEAST) & (levels < 80)].sum() / counts.sum()
        if abs(commonest - _WM_MGZ_PEAK) <= 10 and levels[-1] <= 255 and dark_share < 0.15:
            return values >= _WM_MGZ_LEAST
        if levels[-1] in (100, 255) and commonest >= 0.9 * levels[-1] and len(levels) >= _FEWEST_SHADES:
            return values > levels[-1] / 2
    raise InputError(
        f"It cannot be told what is white matter in {name}, which has {len(levels)} values from {levels[0]:g} to "
        f"{levels[-1]:g}. Give a mask of 0 and 1, probabilities from 0 to 1, FreeSurfer's wm.mgz, aseg.mgz, "
        "aparc+aseg.mgz or wmparc.mgz, or a white surface."
    )


def _distances(source: Source, xyz: np.ndarray, space: str) -> np.ndarray:
    """Millimetres to white matter; zero within it."""
    if isinstance(source, list | tuple):
        return np.min([_distances(one, xyz, space) for one in source], axis=0)
    return _distances_to_one(source, xyz, space)


def _distances_to_one(source: _OneSource, xyz: np.ndarray, space: str) -> np.ndarray:
    if isinstance(source, str) and source == "template":
        from nilearn.datasets import load_mni152_wm_template

        source = load_mni152_wm_template(resolution=1)
    if isinstance(source, SpatialImage) or Path(source).name.endswith((".nii", ".nii.gz", ".mgz", ".mgh")):
        values, affine = load_volume(source, space)
        name = (source.get_filename() or "the image") if isinstance(source, SpatialImage) else str(source)
        mask = _white_voxels(values, name)
        if not mask.any():
            raise InputError(f"{name} marks no white matter.")
        places, inside = apply_affine(affine, np.argwhere(mask)), sample_volume(mask, affine, xyz)
    else:
        mesh = read_surface(source)
        places, inside = mesh[0], is_inside(mesh, xyz)
    return np.where(inside, 0.0, KDTree(places, balanced_tree=False).query(xyz)[0])


def white_matter(result: xr.Dataset, source: Source | Mapping[str, Source]) -> pd.DataFrame:
    """Measure how near each site lies to white matter.

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    source : path or dict
        White matter in the electrodes' own space: a mask, probabilities, FreeSurfer's ``wm.mgz`` or a volume of its
        labels, a white surface, a list of those (such as both hemispheres), or ``"template"``. A mapping gives each
        patient's own.

    Returns
    -------
    pandas.DataFrame
        A row for each ``site``, with its ``distance`` in millimetres and its ``category``: in white matter, or the
        near or the grey half of the rest.
    """
    result = check_result(result)
    xyz, patients = np.column_stack([result[f"site_{axis}"] for axis in XYZ]), result["patient"].values
    spaces = result["site_space"].values
    if isinstance(source, Mapping):
        distance = np.full(len(xyz), np.nan)
        for patient in set(patients) & set(source):
            is_own = patients == patient
            distance[is_own] = _distances(source[patient], xyz[is_own], spaces[is_own][0])
        if lacking := sorted(set(patients) - set(source)):
            warn(f"No white matter is given for patients {listing(lacking)}.")
    else:
        distance = _distances(source, xyz, spaces[0] if len(set(spaces)) == 1 else COMMON_SPACE)
    for patient in set(patients[spaces != COMMON_SPACE]):
        own = source.get(patient) if isinstance(source, Mapping) else source
        if any(
            isinstance(one, str) and one == "template"
            for one in (own if isinstance(own, list | tuple) else [own])
        ):
            warn(f"Patient {patient}'s sites are not in MNI152, so the template gives them no category.")
            distance[patients == patient] = np.nan
    middle = np.median(distance[distance > 0]) if (distance > 0).any() else 0
    category = np.select([distance > middle, distance > 0, distance == 0], CATEGORIES, "")
    return pd.DataFrame({"site": result["site"].values, "distance": distance, "category": category})
