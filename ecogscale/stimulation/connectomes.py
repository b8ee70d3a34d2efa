"""A connectome from elsewhere, such as resting fMRI, sampled at electrodes."""

from collections.abc import Sequence
from pathlib import Path
from typing import cast

import nibabel as nib
import numpy as np
from dask.base import tokenize
from nibabel.arrayproxy import ArrayProxy
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ecogscale.anatomy.atlas import Atlas, all_label_numbers, label_numbers
from ecogscale.anatomy.spaces import apply_affine
from ecogscale.anatomy.surfaces import read_surface
from ecogscale.errors import InputError, check_choice, check_positive, warn
from ecogscale.files.fingerprints import fingerprint
from ecogscale.files.paths import absolute_path
from ecogscale.files.text import read_matrix
from ecogscale.schema import COMMON_SPACE, as_positions
from ecogscale.stats.parametric import fisher_z
from ecogscale.store.location import PathLike

_RADIUS = 3.0  # mm
_WHOLE_BYTES = 1 << 28  # A larger file counts by samples of it.


class Connectome:
    """Connectivity between places in MNI152.

    Parameters
    ----------
    matrix : path or array_like
        A CIFTI file (``.dconn.nii`` or ``.pconn.nii``), of which only the rows needed are read; or a square matrix of
        parcels, as an array, ``.npy`` or text, in the order of the atlas's label numbers.
    atlas : Atlas, optional
        The parcels of such a matrix.
    surfaces : list of path, optional
        For a CIFTI file with cortex: the left and right surface files that place its vertices.
    values : str
        ``"correlation"``, which is turned into Fisher z, or ``"z"``.
    radius : float
        An electrode stands for a CIFTI file's places within this many mm, or else for the nearest within 10.
    """

    def __init__(
        self,
        matrix: PathLike | ArrayLike,
        *,
        atlas: Atlas | None = None,
        surfaces: Sequence[PathLike] | None = None,
        values: str = "correlation",
        radius: float = _RADIUS,
    ) -> None:
        check_choice("values", values, ("correlation", "z"))
        check_positive("radius", radius)
        self._atlas, self._values, self._radius = atlas, values, radius
        path = Path(matrix) if isinstance(matrix, str | Path) else None
        self._name = path.name if path else "an array"
        self._matrix: np.ndarray | ArrayProxy
        if path and path.name.endswith(".nii"):
            self._matrix, self._places, self._rows = _open_cifti(path, surfaces)
            self._atlas = None
            if atlas:
                warn(f"The connectome's atlas has no effect: {self._name} is CIFTI, and has its own places.")
            return
        self._matrix = read_matrix(path) if path else np.asarray(matrix, dtype=float)
        n = len(all_label_numbers(atlas)) if atlas else 0
        if self._matrix.shape != (n, n) or not n:
            raise InputError(
                f"{self._name} has shape {self._matrix.shape}, but needs an atlas with a label a row; it has {n}."
            )
        if surfaces:
            warn(
                f"The connectome's surfaces have no effect: they are for CIFTI, and {self._name} is a matrix."
            )
        if radius != _RADIUS:
            warn("The connectome's radius has no effect on a matrix of parcels. Give its Atlas the radius.")
        if atlas and atlas.space != COMMON_SPACE:
            warn(f"The atlas's space, {atlas.space}, has no effect: a connectome's is taken to be MNI152.")

    def _members(self, xyz: np.ndarray) -> list[np.ndarray]:
        if self._atlas:
            return [
                np.flatnonzero(all_label_numbers(self._atlas) == number)
                for number in label_numbers(self._atlas, xyz)
            ]
        tree, members = KDTree(self._places), []
        for point in xyz:
            nearest = tree.query(point)[0] if np.isfinite(point).all() else np.inf
            near = (
                tree.query_ball_point(point, max(self._radius, nearest + 1e-9))
                if nearest <= max(10, self._radius)
                else []
            )
            members.append(np.unique(self._rows[near]))
        return members

    def at(self, xyz: ArrayLike) -> np.ndarray:
        """Give the connectivity among some positions.

        Parameters
        ----------
        xyz : array_like
            Positions in MNI152, in millimetres: an array (n, 3), or a table or grid with ``x``, ``y`` and ``z``.

        Returns
        -------
        numpy.ndarray
            Mean Fisher z over (position, position). It is NaN where one has no place in the connectome, or both have
            the same one.
        """
        members = self._members(as_positions(xyz, "xyz", allow_missing=True))
        needed, at = np.unique(np.concatenate(members), return_inverse=True)
        owners = np.repeat(np.arange(len(members)), list(map(len, members)))
        weights = csr_array((np.ones(len(at)), (owners, at)), shape=(len(members), len(needed)))
        # Columns, because that is how CIFTI lies on disk.
        block = np.array([self._matrix[:, int(column)][needed] for column in needed], float).reshape(
            len(needed), len(needed)
        )
        known = np.isfinite(block) & ~np.eye(len(block), dtype=bool)
        if self._values == "correlation":
            if (np.abs(block[known]) > 1 + 1e-6).any():
                raise InputError(
                    f"{self._name} holds values beyond ±1. If they are Fisher z, say values='z' (--connectome-z)."
                )
            block = fisher_z(block)
        with np.errstate(invalid="ignore"):
            return (weights @ np.where(known, block, 0) @ weights.T) / (weights @ known @ weights.T)

    def __dask_tokenize__(self) -> object:
        """All that its values depend on, for the keys of summaries."""
        if isinstance(self._matrix, np.ndarray):
            return tokenize(self._matrix, self._atlas, self._values)
        content = fingerprint(Path(self._matrix.file_like), _WHOLE_BYTES)
        return tokenize(content, self._places, self._rows, self._values, self._radius)

    def __repr__(self) -> str:
        return f"Connectome({self._name!r}, atlas={self._atlas}, values={self._values!r}, radius={self._radius:g})"


def _open_cifti(path: Path, surfaces: Sequence[PathLike] | None) -> tuple[ArrayProxy, np.ndarray, np.ndarray]:
    """The matrix on disk, the positions of its vertices and voxels, and the row of each."""
    try:
        # Workers need not share the working directory.
        image = nib.Cifti2Image.from_filename(absolute_path(path))
        matrix, axis = cast(ArrayProxy, image.dataobj), image.header.get_axis(1)
        if image.shape != (len(axis),) * 2 or not hasattr(axis, "affine"):
            raise ValueError("it is no matrix of places by places")
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a dense or parcellated CIFTI connectome ({error})."
        ) from error
    if axis.nvertices and len(surfaces or ()) != 2:
        raise InputError(
            f"{path} has cortical vertices. Give the left and the right surface (--connectome-surface, twice)."
        )
    if surfaces and not axis.nvertices:
        warn(f"The connectome's surfaces have no effect: {path.name} has no cortical vertices.")
    meshes = {
        f"CIFTI_STRUCTURE_CORTEX_{side}": read_surface(file)[0]
        for side, file in zip(("LEFT", "RIGHT"), surfaces or (), strict=False)
    }
    for name, count in axis.nvertices.items():
        if len(meshes.get(name, ())) != count:
            raise InputError(
                f"{path} needs a surface of {count} vertices for {name}; got {len(meshes.get(name, ()))}."
            )
    if isinstance(axis, nib.cifti2.BrainModelAxis):
        places = np.empty((len(axis), 3))
        for name, span, part in axis.iter_structures():
            places[span] = (
                meshes[name][part.vertex] if name in axis.nvertices else apply_affine(axis.affine, part.voxel)
            )
        return matrix, places, np.arange(len(axis))
    parcels = [
        np.vstack(
            [
                *(meshes[name][chosen] for name, chosen in vertices.items()),
                *([apply_affine(axis.affine, voxels)] if len(voxels) else []),
            ]
        )
        for voxels, vertices in zip(axis.voxels, axis.vertices, strict=True)
    ]
    return matrix, np.vstack(parcels), np.repeat(np.arange(len(parcels)), list(map(len, parcels)))
