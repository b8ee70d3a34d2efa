"""Source maps as GIfTI, as values on a grid for NIfTI, and as MNE's source estimates."""

from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ecogscale.anatomy.spaces import to_mni152
from ecogscale.anatomy.surfaces import hull_faces
from ecogscale.anatomy.template import grey_matter_grid, locations
from ecogscale.errors import InputError, check_choice
from ecogscale.schema import as_positions
from ecogscale.sources.anatomy import CORTICAL_SOURCES, HEMISPHERES, common_sources, template_cortex

if TYPE_CHECKING:
    import mne

_REACH = 8.0  # mm from a source to the grid points that take its value


def _by_time(values: xr.DataArray) -> np.ndarray:
    if values.sizes.get("source") != len(common_sources()) or set(values.dims) - {"source", "time"}:
        raise InputError(
            f"A map must span all {len(common_sources())} sources, and at most time; got {dict(values.sizes)}."
        )
    return values.transpose("source", ...).values.reshape(values.sizes["source"], -1).astype(np.float32)


def hemisphere(values: xr.DataArray, side: str) -> np.ndarray:
    check_choice("side", side, HEMISPHERES)
    start = CORTICAL_SOURCES if side == "right" else 0
    return _by_time(values)[start : start + CORTICAL_SOURCES]


def to_gifti(values: xr.DataArray | None, side: str) -> nib.GiftiImage:
    """Make a GIfTI image of one hemisphere, on fsaverage4.

    Parameters
    ----------
    values : xarray.DataArray
        One map of `analyse`. None gives the white surface that the values lie on.
    side : str
        ``"left"`` or ``"right"``.

    Returns
    -------
    nibabel.GiftiImage
        An image with an array for each time.
    """
    check_choice("side", side, HEMISPHERES)
    if values is None:
        mesh = {
            "pointset": template_cortex("white", side).astype("f4"),
            "triangle": hull_faces(template_cortex("sphere", side)).astype("i4"),
        }
        arrays = [nib.gifti.GiftiDataArray(data, intent) for intent, data in mesh.items()]
    else:
        times = np.atleast_1d(values["time"].values) if "time" in values.coords else [None]
        units = {"Units": values.attrs["units"]} if "units" in values.attrs else {}
        arrays = [
            nib.gifti.GiftiDataArray(
                frame, meta={"Name": str(values.name) + ("" if time is None else f" at {time:g} s")} | units
            )
            for frame, time in zip(hemisphere(values, side).T, times, strict=False)
        ]
    return nib.GiftiImage(
        darrays=arrays, meta=nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=f"Cortex{side.title()}")
    )


def to_grid(values: xr.DataArray, spacing: float = 4.0) -> xr.DataArray:
    """Put a map of sources on the grey-matter grid, for `anatomy.save_nifti`.

    Parameters
    ----------
    values : xarray.DataArray
        One map of `analyse`.
    spacing : float
        The grid's, in millimetres.

    Returns
    -------
    xarray.DataArray
        Over (location) or (location, time). Each point has the value of the nearest source within 8 mm.
    """
    sources = to_mni152(common_sources(), "MNI305")
    # The template takes much of these for white matter.
    deep = np.rint(sources[2 * CORTICAL_SOURCES :] / spacing) * spacing + 0.0
    points = np.unique(np.vstack([as_positions(grey_matter_grid(spacing), "grid") + 0.0, deep]), axis=0)
    distance, nearest = KDTree(sources).query(points)
    out = xr.DataArray(
        _by_time(values)[nearest[distance <= _REACH]],
        locations(points[distance <= _REACH]).coords,
        ("location", "time"),
        values.name,
        values.attrs,
    )
    return out.assign_coords(time=values["time"].values) if "time" in values.dims else out.squeeze("time")


def to_mne(values: xr.DataArray, *, deep: bool = False) -> "mne.SourceEstimate | mne.MixedSourceEstimate":
    """Hand a map of sources to MNE.

    Parameters
    ----------
    values : xarray.DataArray
        One map of `analyse`.
    deep : bool
        Include the deep sources too.

    Returns
    -------
    mne.SourceEstimate or mne.MixedSourceEstimate
        An estimate on fsaverage, which is a mixed one with `deep`.
    """
    import mne

    data, vertices = _by_time(values), [np.arange(CORTICAL_SOURCES)] * 2
    times = np.atleast_1d(values["time"].values) if "time" in values.coords else np.zeros(1)
    timing = times[0], times[1] - times[0] if len(times) > 1 else 1.0
    if deep:
        vertices.append(np.arange(len(data) - 2 * CORTICAL_SOURCES))
        return mne.MixedSourceEstimate(data, vertices, *timing, subject="fsaverage")
    return mne.SourceEstimate(data[: 2 * CORTICAL_SOURCES], vertices, *timing, subject="fsaverage")
