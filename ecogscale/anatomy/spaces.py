"""Conversions between the coordinate spaces in which electrodes are reported."""

import re

import numpy as np
from numpy.typing import ArrayLike

from ecogscale.errors import InputError
from ecogscale.schema import COMMON_SPACE, as_positions

# From FreeSurfer's documentation of its coordinate systems.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0.0, 0.0, 0.0, 1.0],
    ]
)

# The versions of MNI152 differ by less than electrodes can be localised, and count as one.
_MNI152 = r"(mni|icbm|mniicbm)(152.*|(nlin)?2009.*)?"
# Templates of other brains that were registered to MNI's frame, and agree with MNI152 to a few millimetres.
_LIKE_MNI152 = r"ixi(549)?|icbm452.*|(mni)?colin(27)?|fslr(\d+k)?|spm"
_STANDARD = (  # best first
    (_MNI152, COMMON_SPACE),
    (r"mni305|mnital|fsaverage(\d|sym)?", "MNI305"),
    (_LIKE_MNI152, COMMON_SPACE),
    (r"tal|talairach(tournoux)?", "Talairach"),
)
_OTHER_TEMPLATES = r"nihpd.*|oasis30.*|uncinfant.*|mniinfant.*|mnipediatric.*"


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower().removesuffix("space")


def space_rank(name: str) -> int:
    """Lower for a space that reaches MNI152 more exactly. Native spaces follow, and a picture's pixels are last."""
    plain = _plain(name)
    ranks = (rank for rank, (pattern, _) in enumerate(_STANDARD) if re.fullmatch(pattern, plain))
    return next(ranks, len(_STANDARD) + (plain == "pixels"))


def standard_space(name: str) -> str | None:
    """MNI152, MNI305 or Talairach for any of their spellings; None for a native or unknown space."""
    rank = space_rank(name)
    return _STANDARD[rank][1] if rank < len(_STANDARD) else None


def same_space(one: str, other: str) -> bool:
    return (standard_space(one) or _plain(one)) == (standard_space(other) or _plain(other))


def is_like_mni152(name: str) -> bool:
    return bool(re.fullmatch(_LIKE_MNI152, _plain(name)))


def is_surface_ras(name: str) -> bool:
    return bool(re.fullmatch(r"tkr(ras)?|surfaceras|fsnative", _plain(name)))


def is_other_template(name: str) -> bool:
    """Whether it is one of BIDS's templates whose size or origin is not that of MNI152."""
    return bool(re.fullmatch(_OTHER_TEMPLATES, _plain(name)))


def apply_affine(affine: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    return xyz @ affine[:3, :3].T + affine[:3, 3]


def to_mni152(xyz: ArrayLike, space: str) -> np.ndarray:
    """Convert positions from another common space to MNI152.

    Talairach goes through Brett's transform: a pitch of 0.05 radians, with one scaling above the plane
    of the commissures and another below it.

    Parameters
    ----------
    xyz : array_like
        Positions in millimetres, as (n, 3).
    space : str
        ``"Talairach"``, ``"MNI305"`` or ``"fsaverage"``.

    Returns
    -------
    numpy.ndarray
        Millimetres in MNI152, as (n, 3).
    """
    points, known = as_positions(xyz, "xyz", allow_missing=True), standard_space(space)
    if known is None:
        raise InputError(f"space must be MNI152, MNI305, fsaverage or Talairach; got {space!r}.")
    if known == "MNI305":
        return apply_affine(MNI305_TO_MNI152, points)
    if known == "Talairach":
        cos, sin = np.cos(0.05), np.sin(0.05)
        upright = points @ np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
        return upright / np.where(points[:, 2:] < 0, [0.99, 0.97, 0.84], [0.99, 0.97, 0.92])
    return points
