"""Points against triangle meshes. Triangles come as corners, (triangle, corner, xyz)."""

import numpy as np

from ecogscale.kernels.jit import kernel


@kernel
def _seen_from(point: np.ndarray, c: np.ndarray, t: int) -> tuple:
    x, y, z = point[0], point[1], point[2]
    return (
        (c[t, 0, 0] - x, c[t, 0, 1] - y, c[t, 0, 2] - z),
        (c[t, 1, 0] - x, c[t, 1, 1] - y, c[t, 1, 2] - z),
        (c[t, 2, 0] - x, c[t, 2, 1] - y, c[t, 2, 2] - z),
    )


@kernel
def _dot(a: tuple, b: tuple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: tuple, b: tuple) -> tuple[float, float, float]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def solid_angles(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The angle under which each point sees the whole mesh (Van Oosterom and Strackee 1983)."""
    out = np.zeros(len(points))
    for p, point in enumerate(points):
        for t in range(len(corners)):
            a, b, c = _seen_from(point, corners, t)
            la, lb, lc = np.sqrt(_dot(a, a)), np.sqrt(_dot(b, b)), np.sqrt(_dot(c, c))
            below = la * lb * lc + _dot(a, b) * lc + _dot(a, c) * lb + _dot(b, c) * la
            out[p] += 2 * np.arctan2(_dot(a, _cross(b, c)), below)
    return out


@kernel
def ray_hits(corners: np.ndarray, origin: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far along each direction a ray from `origin` first meets the mesh; infinity if it never does."""
    out = np.full(len(directions), np.inf)
    for t in range(len(corners)):
        a, b, c = _seen_from(origin, corners, t)
        bc, ca, ab = _cross(b, c), _cross(c, a), _cross(a, b)
        volume = _dot(a, bc)
        for d in range(len(directions)):
            ray = directions[d, 0], directions[d, 1], directions[d, 2]
            u, v, w = _dot(ray, bc) / volume, _dot(ray, ca) / volume, _dot(ray, ab) / volume
            if min(u, v, w) >= -1e-12 and u + v + w > 0:
                out[d] = min(out[d], 1 / (u + v + w))
    return out
