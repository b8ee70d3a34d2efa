"""A head with its sources: a patient's own from FreeSurfer, or the template's.

Every anatomy has the same sources in the same order. A patient's cortical ones are found by FreeSurfer's
spherical registration and the deep ones by its affine, so group maps need no further morphing.
"""

import hashlib
import re
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ecogscale.anatomy.spaces import MNI305_TO_MNI152, apply_affine
from ecogscale.anatomy.surfaces import Mesh, read_surface
from ecogscale.errors import InputError, check_choice
from ecogscale.schema import COMMON_SPACE, XYZ, as_positions
from ecogscale.sources.forward import brought_inside
from ecogscale.sources.head import CONDUCTIVITY, VERTICES, Head, decimated, head_key
from ecogscale.sources.tissue import Tissue
from ecogscale.store.location import PathLike

FRAMES = ("scanner", "surface", "MNI305", COMMON_SPACE)
HEMISPHERES = {"left": "lh", "right": "rh"}
CORTICAL_SOURCES = 2562  # in each hemisphere, about 5 mm apart
_DEEP_SPACING, _DEEP_REACH = 5.0, 10.0  # mm

# FreeSurfer's left and right label of each structure, and balls (x, y, z, radius) that fill its right half in MNI305.
_DEEP: dict[str, tuple[tuple[int, int], list[tuple[float, ...]]]] = {
    "thalamus": ((10, 49), [(10, -13, 6, 7), (14, -25, 6, 7)]),
    "caudate": ((11, 50), [(13, 14, 5, 6), (14, 3, 15, 4.5), (16, -10, 21, 3)]),
    "putamen": ((12, 51), [(23, 8, -3, 6.5), (28, -5, 1, 5.5)]),
    "pallidum": ((13, 52), [(20, -4, -2, 4.5)]),
    "hippocampus": ((17, 53), [(25, -15, -20, 6), (28, -26, -13, 5), (22, -36, -3, 4)]),
    "amygdala": ((18, 54), [(23, -5, -20, 5.2)]),
    "accumbens": ((26, 58), [(8, 10, -8, 4)]),
    "substantia nigra": ((28, 60), [(10, -17, -11, 4.5)]),  # within FreeSurfer's ventral diencephalon
    "brainstem": ((16, 16), [(0, -29, -14, 8), (0, -27, -31, 13), (0, -39, -48, 7)]),
}


@cache
def template_cortex(kind: str, side: str) -> np.ndarray:
    """fsaverage's ``white``, ``pial``, ``infl`` or ``sphere`` at the cortical sources, from nilearn's copy."""
    from nilearn.datasets import fetch_surf_fsaverage

    return read_surface(fetch_surf_fsaverage("fsaverage5")[f"{kind}_{side}"])[0][:CORTICAL_SOURCES]


@cache
def common_sources() -> pd.DataFrame:
    """``x``, ``y``, ``z`` in MNI305, ``structure`` and ``side`` of each source."""
    parts = [
        pd.DataFrame(template_cortex("white", side), columns=XYZ).assign(structure="cortex", side=side)
        for side in HEMISPHERES
    ]
    axis = np.arange(-62.5, 63, _DEEP_SPACING)
    grid = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)
    folded, free = np.column_stack([np.abs(grid[:, 0]), grid[:, 1:]]), np.ones(len(grid), bool)
    for name, (_, balls) in _DEEP.items():
        near = [np.linalg.norm(folded - ball[:3], axis=1) <= ball[3] for ball in balls]
        inside = free & np.any(near, axis=0)
        sides = np.where(grid[inside, 0] < 0, "left", "right")
        parts.append(pd.DataFrame(grid[inside], columns=XYZ).assign(structure=name, side=sides))
        free &= ~inside
    return pd.concat(parts, ignore_index=True)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A head and its sources, with the ways from its own frame to others.

    Get one from `Anatomy.template` or `Anatomy.from_freesurfer`.

    Parameters
    ----------
    head : Head
        The volume conductor.
    sources : pandas.DataFrame
        A row for each source, with its position in millimetres of the ``"scanner"`` frame.
    name : str
        What results call it.
    _from_scanner, tissue : dict or object
        For ecogscale's own use.
    """

    head: Head
    sources: pd.DataFrame = field(repr=False)
    name: str
    _from_scanner: dict[str, np.ndarray] = field(repr=False)
    tissue: Tissue | None = field(default=None, repr=False)  # against which native positions are checked

    @classmethod
    def template(
        cls, *, vertices: int = VERTICES, conductivity: tuple[float, float, float] = CONDUCTIVITY
    ) -> "Anatomy":
        """Give fsaverage, from files that MNE and nilearn ship.

        Parameters
        ----------
        vertices : int
            How many each of the head's three layers has.
        conductivity : tuple of float
            That of the brain, the skull and the scalp, in S/m.

        Returns
        -------
        Anatomy
            The template, whose own frame is MNI305.
        """
        from mne import read_bem_surfaces

        folder = files("mne") / "data" / "fsaverage"
        read = (
            read_bem_surfaces(str(folder / f"fsaverage-{name}.fif"), verbose="error")[0]
            for name in ("inner_skull-bem", "head")
        )
        inner, scalp = (
            (surface["rr"].astype(float) * 1000, surface["tris"].astype(np.intp)) for surface in read
        )
        meshes = decimated([inner, None, scalp], vertices)
        return cls._of(
            meshes, conductivity, common_sources()[XYZ].to_numpy(), "template", np.eye(4), np.eye(4)
        )

    @classmethod
    def from_freesurfer(
        cls,
        folder: PathLike,
        *,
        vertices: int = VERTICES,
        conductivity: tuple[float, float, float] = CONDUCTIVITY,
    ) -> "Anatomy":
        """Read a patient's own anatomy.

        Parameters
        ----------
        folder : path
            Their FreeSurfer folder, with the head surfaces that ``mne watershed_bem`` adds to it.
        vertices : int
            How many each of the head's three layers has.
        conductivity : tuple of float
            That of the brain, the skull and the scalp, in S/m.

        Returns
        -------
        Anatomy
            The anatomy, whose sources correspond to the template's.
        """
        folder = Path(folder)
        try:
            segmentation = nib.MGHImage.from_filename(_find(folder, "mri/aseg.mgz", "mri/aparc+aseg.mgz"))
            labels = np.asarray(segmentation.dataobj)
        except (OSError, EOFError, nib.filebasedimages.ImageFileError) as error:
            raise InputError(f"The segmentation in {folder / 'mri'} cannot be read ({error}).") from error
        if not labels.any():
            raise InputError(f"The segmentation in {folder / 'mri'} is empty. Run recon-all again.")
        to_surface = segmentation.header.get_vox2ras_tkr() @ np.linalg.inv(segmentation.affine)
        to_mni305 = _to_mni305(folder)

        def surface(*patterns: str) -> Mesh:
            points, faces = read_surface(_find(folder, *patterns), scanner=False)
            return apply_affine(np.linalg.inv(to_surface), points), faces

        layers = [
            surface(f"bem/{name}.surf", f"bem/watershed/*_{name}_surface")
            for name in ("inner_skull", "outer_skull", "outer_skin")
        ]
        common = common_sources()
        xyz = apply_affine(np.linalg.inv(to_mni305), common[XYZ].to_numpy())
        for column, (side, prefix) in enumerate(HEMISPHERES.items()):
            sphere = read_surface(_find(folder, f"surf/{prefix}.sphere.reg"), scanner=False)[0]
            white = surface(f"surf/{prefix}.white")[0]
            if len(sphere) != len(white):
                raise InputError(
                    f"{prefix}.white and {prefix}.sphere.reg in {folder} differ in size. Run recon-all again."
                )
            own = (common["side"] == side).to_numpy()
            xyz[own & (common["structure"] == "cortex")] = white[
                KDTree(sphere).query(template_cortex("sphere", side))[1]
            ]
            voxels = np.argwhere(np.isin(labels, [numbers[column] for numbers, _ in _DEEP.values()]))
            for name, (numbers, _) in _DEEP.items():
                places = apply_affine(segmentation.affine, voxels[labels[tuple(voxels.T)] == numbers[column]])
                rows = np.flatnonzero(own & (common["structure"] == name))
                distance, nearest = KDTree(places).query(xyz[rows], distance_upper_bound=_DEEP_REACH)
                xyz[rows[np.isfinite(distance)]] = places[nearest[np.isfinite(distance)]]
        anatomy = cls._of(decimated(layers, vertices), conductivity, xyz, "own", to_surface, to_mni305)
        return replace(anatomy, tissue=Tissue.of(labels, segmentation.affine))

    @classmethod
    def _of(
        cls,
        meshes: list[Mesh],
        conductivity: tuple[float, float, float],
        xyz: np.ndarray,
        name: str,
        to_surface: np.ndarray,
        to_mni305: np.ndarray,
    ) -> "Anatomy":
        head = Head(meshes[0], meshes[1], meshes[2], conductivity)
        inside, moved = brought_inside(head.inner_skull, xyz)
        if np.mean(moved > 0) > 0.1:
            raise InputError(
                f"{np.mean(moved > 0):.0%} of the sources lie outside the inner skull. Check the surfaces."
            )
        sources = common_sources().assign(**dict(zip(XYZ, inside.T, strict=True)), moved=moved)
        affines = np.eye(4), to_surface, to_mni305, MNI305_TO_MNI152 @ to_mni305
        return cls(head, sources, name, dict(zip(FRAMES, affines, strict=True)))

    def convert(self, xyz: ArrayLike, source: str, target: str = "scanner") -> np.ndarray:
        """Convert positions from one frame to another.

        Parameters
        ----------
        xyz : array_like
            Positions in millimetres, as (n, 3).
        source, target : str
            Each is ``"scanner"``, ``"surface"`` (FreeSurfer's), ``"MNI305"`` or ``"MNI152"``.

        Returns
        -------
        numpy.ndarray
            Millimetres in the target frame, as (n, 3).
        """
        check_choice("source", source, FRAMES)
        check_choice("target", target, FRAMES)
        affine = self._from_scanner[target] @ np.linalg.inv(self._from_scanner[source])
        return apply_affine(affine, as_positions(xyz, "xyz", allow_missing=True))


@dataclass(frozen=True)
class _Key:
    parts: tuple[str, ...]

    def __dask_tokenize__(self) -> object:
        return self.parts


def anatomy_key(anatomy: Anatomy, with_registration: bool) -> object:
    """All of an anatomy that a patient's summary depends on."""
    frames = anatomy._from_scanner["surface"], registration_of(anatomy) if with_registration else None
    tissue = (anatomy.tissue.parts, anatomy.tissue.affine) if anatomy.tissue else ()
    arrays = anatomy.sources[XYZ].to_numpy(), *frames, *tissue
    places = [array.tobytes() for array in arrays if array is not None]
    return _Key((anatomy.name, head_key(anatomy.head), hashlib.sha256(b"".join(places)).hexdigest()))


def registration_of(anatomy: Anatomy) -> np.ndarray:
    """The affine from the scanner frame to MNI152."""
    return anatomy._from_scanner[COMMON_SPACE]


def _find(folder: Path, *patterns: str) -> Path:
    found = next((path for pattern in patterns for path in sorted(folder.glob(pattern))), None)
    if found is None:
        maker = "mne watershed_bem" if patterns[0].startswith("bem") else "recon-all"
        raise InputError(
            f"{folder} has no {' or '.join(patterns)}. Give a FreeSurfer subject's folder, after {maker}."
        )
    return found


def _to_mni305(folder: Path) -> np.ndarray:
    path = _find(folder, "mri/transforms/talairach.xfm")
    text = path.read_text("utf-8", errors="replace").partition("Linear_Transform")[2]
    numbers = re.sub("[=;]", " ", text).split()
    try:
        return np.vstack([np.array(numbers[:12], float).reshape(3, 4), [0, 0, 0, 1]])
    except ValueError as error:
        raise InputError(f"{path} holds no linear transform. Run recon-all again.") from error
