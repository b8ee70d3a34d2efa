"""A map on a coarse grid as a finer volume, for the eye alone."""

import numpy as np
import xarray as xr
from nibabel import Nifti1Image

from ecogscale.anatomy.nifti import to_nifti

_INSIDE = 0.4  # of a voxel's weights; under a half, so that a place without neighbours keeps its size
_NEARLY_ZERO = 1e-20  # nilearn leaves zeros transparent, which must mean "no value here" and nothing else.


def smooth_volume(values: xr.DataArray, voxel_mm: float = 1.0) -> Nifti1Image:
    """Linear between the places that have a value, which all keep theirs, and with a rounded edge."""
    coarse, known = to_nifti(values.fillna(0)), to_nifti(values.notnull().astype(np.float32))
    factor = max(1, round(coarse.affine[0, 0] / voxel_mm))
    sums, weights = (_finer(np.asarray(image.dataobj), factor) for image in (coarse, known))
    is_inside = weights > _INSIDE
    fine = np.divide(sums, weights, out=np.zeros_like(sums), where=is_inside)
    fine[is_inside & (fine == 0)] = _NEARLY_ZERO
    return Nifti1Image(fine, coarse.affine / [factor, factor, factor, 1])


def _finer(volume: np.ndarray, factor: int) -> np.ndarray:
    for size in volume.shape:
        distances = np.arange(size)[:, None] - np.arange((size - 1) * factor + 1) / factor
        volume = np.tensordot(volume, np.maximum(1 - np.abs(distances), 0).astype(np.float32), (0, 0))
    return volume
