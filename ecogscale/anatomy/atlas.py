"""Label volumes, and the label at or near a position."""

import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import nibabel as nib
import numpy as np
from dask.base import tokenize
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ecogscale.anatomy.label_names import label_names
from ecogscale.anatomy.named_atlases import named_atlas
from ecogscale.anatomy.spaces import apply_affine, is_surface_ras, standard_space, to_mni152
from ecogscale.errors import InputError, listing, warn
from ecogscale.schema import COMMON_SPACE, NAMED_ATLASES, as_positions
from ecogscale.store.location import PathLike

RADIUS = 5.0  # mm
_METRES, _FINEST_VOXEL = 1, 0.05  # NIfTI's code of the unit; mm
_OF_FREESURFER = re.compile(r"(.*[_+.-])?(aseg|wmparc)(\.[\w.]+)?\.mgz")
# Labels that hold no grey matter, in FreeSurfer's names and others'.
_NOT_A_REGION = re.compile(
    r"background|unknown|white.?matter|ventric(le|al)|lat-vent|csf|vessel|plexus|^wm-|^cc_", re.I
)


def load_volume(source: PathLike | SpatialImage, space: str = COMMON_SPACE) -> tuple[np.ndarray, np.ndarray]:
    """A three-dimensional image's values and its affine, from a path or a nibabel image.

    The affine leads to the image's own frame, or to FreeSurfer's surface frame if that is the `space`.
    """
    try:
        image = source if isinstance(source, SpatialImage) else nib.load(source)
        if not isinstance(image, SpatialImage):
            raise TypeError(f"it is a {type(image).__name__}")
        values = np.asanyarray(image.dataobj)
    except Exception as error:
        raise InputError(
            f"{source} cannot be read as a volume ({error}). Give a NIfTI or MGZ file."
        ) from error
    if values.ndim < 3 or values.size != np.prod(values.shape[:3]):
        raise InputError(f"{source} has shape {values.shape}; one three-dimensional volume is needed.")
    affine = _placement(image, "The image" if image is source else str(source))
    if is_surface_ras(space):  # It is the scanner's, moved so that the volume's centre is the origin.
        affine = nib.affines.from_matvec(affine[:3, :3], -affine[:3, :3] @ np.array(values.shape[:3]) / 2)
    return values.reshape(values.shape[:3]), affine


def _placement(image: SpatialImage, name: str) -> np.ndarray:
    """From voxels to millimetres. Where a header does not say, nibabel would centre and mirror the volume."""
    header, affine = image.header, image.affine
    if isinstance(header, nib.Nifti1Header):
        is_placed = bool(header["sform_code"] or header["qform_code"])
    else:  # Analyze has no orientation, unless SPM has put a matrix beside it.
        matrix = image.file_map.get("mat")
        is_placed = (
            not isinstance(header, nib.AnalyzeHeader)
            or not image.get_filename()
            or bool(matrix and Path(str(matrix.filename)).exists())
        )
    if not is_placed or affine is None or not np.isfinite(affine).all() or not np.linalg.det(affine):
        raise InputError(
            f"{name} does not say where its voxels lie: it has no usable sform or qform. Copy them from the "
            "image that it was drawn on, as fslcpgeom does."
        )
    if not isinstance(header, nib.Nifti1Header):
        return affine
    if header["sform_code"] and header["qform_code"] and np.linalg.det(affine) * header["pixdim"][0] < 0:
        warn(f"{name} has an sform and a qform that disagree about left and right. The sform was used.")
    in_metres = header["xyzt_units"] % 8 == _METRES and np.abs(affine[:3, :3]).max() < _FINEST_VOXEL
    return np.diag([1000.0, 1000.0, 1000.0, 1.0]) @ affine if in_metres else affine


def sample_volume(values: np.ndarray, affine: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    """The voxel at each position; zero outside the volume."""
    voxels = np.rint(apply_affine(np.linalg.inv(affine), xyz))
    inside = ((voxels >= 0) & (voxels < values.shape)).all(axis=1)
    out = np.zeros(len(xyz), values.dtype)
    out[inside] = values[tuple(voxels[inside].astype(int).T)]
    return out


class Atlas:
    """A volume of whole-number labels, such as the Talairach gyri, Yeo's networks or FreeSurfer's aseg.

    Parameters
    ----------
    volume : path or nibabel image
        A NIfTI or MGZ file, or a nibabel image. With the extra ``atlases`` it may be ``"desikan-killiany"``,
        ``"destrieux"`` or ``"harvard-oxford"``, which bring their names.
    names : dict or path, optional
        The labels' names: a mapping, a table of numbers and names, ``"yeo7"`` or ``"freesurfer"``. By default
        FreeSurfer's for its own files, such as ``aparc+aseg.mgz``, and otherwise the numbers.
    space : str, optional
        MNI152, MNI305 (fsaverage) or Talairach, or the name of the native space that the electrodes share. By default
        MNI305 for a path with "fsaverage" in it, and otherwise MNI152.
    radius : float
        A position on no label, or on white matter or a ventricle, takes the nearest within this many mm.
    """

    def __init__(
        self,
        volume: PathLike | SpatialImage,
        names: Mapping[int, str] | PathLike | None = None,
        *,
        space: str | None = None,
        radius: float = RADIUS,
    ) -> None:
        if not radius >= 0:
            raise InputError(f"radius must be zero or more millimetres; got {radius!r}.")
        self.source = "an image" if isinstance(volume, SpatialImage) else Path(volume).name
        self._space = space or ("MNI305" if "fsaverage" in str(volume) else COMMON_SPACE)
        if isinstance(volume, str) and volume in NAMED_ATLASES:
            volume, own_names = named_atlas(volume)
            names = names or own_names
        elif names is None and _OF_FREESURFER.fullmatch(self.source):
            names = "freesurfer"
        elif names is None and self.source.endswith(".mgz"):
            warn(f"The labels of {self.source} go by their numbers. Give --atlas-names, such as freesurfer.")
        values, self._affine = load_volume(volume, self._space)
        values = np.nan_to_num(values)
        if (values != np.rint(values)).any():
            raise InputError(
                f"{self.source} holds fractions, so it is a map and no atlas. Give a label volume."
            )
        self._values, self.radius = values.astype(np.int32), radius
        self.space = COMMON_SPACE if standard_space(self._space) else self._space
        known = label_names(names)
        self._all_numbers = np.setdiff1d(self._values, [0])
        if names and not set(known) & set(self._all_numbers.tolist()):
            warn(
                f"The atlas's names have no effect: they are for the labels {listing(sorted(known))}, and "
                f"{self.source} has {listing(self._all_numbers)}."
            )
        labels = {int(n): known.get(int(n), str(n)) for n in self._all_numbers}
        self.names = {number: name for number, name in labels.items() if not _NOT_A_REGION.search(name)}
        if not self.names:
            raise InputError(f"{self.source} labels no region.")

    @cached_property
    def _voxels(self) -> tuple[KDTree, np.ndarray]:
        index = np.argwhere(np.isin(self._values, list(self.names)))
        xyz = apply_affine(self._affine, index)
        xyz = to_mni152(xyz, self._space) if standard_space(self._space) else xyz
        return KDTree(xyz, balanced_tree=False, compact_nodes=False), self._values[tuple(index.T)]

    def _numbers(self, xyz: ArrayLike) -> np.ndarray:
        """The label at each position, or zero."""
        points, (tree, labels) = as_positions(xyz, "xyz", allow_missing=True), self._voxels
        known, out = np.flatnonzero(np.isfinite(points[:, 0])), np.zeros(len(points), int)
        half_voxel = np.linalg.norm(self._affine[:3, :3]) / 2
        distance, nearest = tree.query(
            points[known], distance_upper_bound=max(self.radius, half_voxel) + 1e-6
        )
        found = np.isfinite(distance)
        out[known[found]] = labels[nearest[found]]
        return out

    def labels(self, xyz: ArrayLike) -> np.ndarray:
        """Look up the label at each position.

        Parameters
        ----------
        xyz : array_like
            Positions in millimetres, as (n, 3).

        Returns
        -------
        numpy.ndarray
            The name at each position, or an empty string where there is none.
        """
        return np.array([self.names.get(number, "") for number in self._numbers(xyz)], dtype=object)

    def __dask_tokenize__(self) -> object:
        """All that its labels depend on, for the keys of summaries."""
        return tokenize(self._values, self._affine, self.names, self._space, self.radius)

    def __repr__(self) -> str:
        return (
            f"Atlas({self.source!r}, {len(self.names)} labels, space={self._space!r}, radius={self.radius:g})"
        )


def label_numbers(atlas: Atlas, xyz: ArrayLike) -> np.ndarray:
    """The label at each position, or zero."""
    return atlas._numbers(xyz)


def all_label_numbers(atlas: Atlas) -> np.ndarray:
    """Every label in the volume, those of white matter and ventricles too."""
    return atlas._all_numbers
