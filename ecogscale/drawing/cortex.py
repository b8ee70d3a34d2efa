"""Points over the template's cortex, seen from the left, from above and from the right."""

from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from ecogscale.anatomy.spaces import MNI305_TO_MNI152, apply_affine

# Each view's rightward, upward and nearward directions, where its middle lies on the page, and its hemispheres.
_VIEWS = (
    (np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]]), (-18, -15), ("left",)),
    (np.eye(3), (175, 18), ("left", "right")),
    (np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]), (368, -15), ("right",)),
)
_LIMITS = {"xlim": (-95, 520), "ylim": (-92, 92)}  # millimetres, with room for a colour bar


@cache
def _triangles(side: str) -> np.ndarray:
    from nilearn.datasets import load_fsaverage

    mesh = load_fsaverage("fsaverage5")["pial"].parts[side]
    return apply_affine(MNI305_TO_MNI152, np.asarray(mesh.coordinates, float))[mesh.faces]


def draw_on_cortex(ax: Axes, xyz: np.ndarray, colours: np.ndarray, size: float) -> None:
    """Points show through the cortex, so that those in its depth are seen too."""
    for turn, shift, sides in _VIEWS:
        corners = np.concatenate([_triangles(side) for side in sides]) @ turn.T
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facing, order = (
            normals[:, 2] / np.linalg.norm(normals, axis=1),
            corners[..., 2].mean(axis=1).argsort(),
        )
        order = order[facing[order] > 0]
        greys = np.repeat(0.55 + 0.4 * facing[order, None], 3, axis=1)
        faces = list(corners[order, :, :2] + shift)
        ax.add_collection(
            PolyCollection(faces, facecolors=greys, edgecolors=greys, linewidths=0.2, rasterized=True)
        )
        is_shown = np.isin(np.where(xyz[:, 0] < 0, "left", "right"), sides)
        points = (xyz[is_shown] @ turn.T)[:, :2] + shift
        ax.scatter(
            points[:, 0], points[:, 1], size, colours[is_shown], edgecolors="black", linewidths=0.3, zorder=2
        )
    for text, across in (("L", -85), ("R", 435)):
        ax.text(across, 70, text, ha="center")
    ax.set(aspect="equal", **_LIMITS)
    ax.set_axis_off()
