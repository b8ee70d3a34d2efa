"""Triangle meshes: reading them, and where a point lies with respect to one."""

import warnings
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ecogscale.errors import InputError
from ecogscale.kernels.meshes import solid_angles
from ecogscale.store.location import PathLike

Mesh = tuple[np.ndarray, np.ndarray]  # vertices (n, 3) in millimetres, and triangles (m, 3)


def read_surface(path: PathLike, *, scanner: bool = True) -> Mesh:
    """A GIFTI or FreeSurfer surface. The latter is moved from surface to `scanner` coordinates if it says how."""
    try:
        if Path(path).name.endswith((".gii", ".gii.gz")):
            image: Any = nib.load(path)
            vertices, faces = image.agg_data(("pointset", "triangle"))
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about a missing volume description
                vertices, faces, volume = nib.freesurfer.read_geometry(path, read_metadata=True)
            vertices = vertices + (volume.get("cras", 0) if scanner else 0)
        return np.asarray(vertices, dtype=float).reshape(-1, 3), np.asarray(faces, dtype=np.intp).reshape(
            -1, 3
        )
    except Exception as error:
        raise InputError(f"{path} cannot be read as a GIFTI or FreeSurfer surface ({error}).") from error


def is_inside(mesh: Mesh, xyz: np.ndarray) -> np.ndarray:
    """Whether each point lies within a closed surface, by the solid angle under which it sees it."""
    return (
        np.abs(solid_angles(np.ascontiguousarray(mesh[0][mesh[1]]), np.ascontiguousarray(xyz, dtype=float)))
        > 2 * np.pi
    )
