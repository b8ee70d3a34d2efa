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

# Best first. The versions of MNI152 differ by less than electrodes can be localised, and count as one.
_STANDARD = {
    COMMON_SPACE: r"(mni|icbm)(152.*)?",
    "MNI305": r"mni305|mnital|fsaverage\d?",
    "Talairach": r"tal|talairach",
}
STANDARD_SPACES = tuple(_STANDARD)


def standard_space(name: str) -> str | None:
    """MNI152, MNI305 or Talairach for any of their spellings; None for a native or unknown space."""
    plain = re.sub(r"[\s_-]", "", name).lower()
    return next((space for space, pattern in _STANDARD.items() if re.fullmatch(pattern, plain)), None)


def apply_affine(affine: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    return xyz @ affine[:3, :3].T + affine[:3, 3]


def to_mni152(xyz: ArrayLike, space: str) -> np.ndarray:
    """Convert positions in millimetres from ``"Talairach"``, ``"MNI305"`` or ``"fsaverage"``.

    Talairach goes through Brett's transform: a pitch of 0.05 radians, with one scaling above the plane
    of the commissures and another below it.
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
