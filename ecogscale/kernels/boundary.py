"""The integrals over a closed mesh that the boundary-element method needs of a point within it.

All follow in closed form from G = ∫ (r − p)/|r − p|³ dS over each triangle, which is its solid angle along
its normal less ∫ dl/|r − p| along each edge's outward normal. So there is no quadrature to go wrong near
the skull.
"""

import numpy as np

from ecogscale.kernels.jit import kernel


@kernel
def _angles_and_logs(
    vertices: np.ndarray, faces: np.ndarray, edges: np.ndarray, lengths: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What arctan2 and log turn into each triangle's solid angle and each edge's integral, (element, point)."""
    n = len(points)
    offsets, radii = np.empty((len(vertices), 3, n)), np.empty((len(vertices), n))
    for v in range(len(vertices)):
        for p in range(n):
            x = vertices[v, 0] - points[p, 0]
            y = vertices[v, 1] - points[p, 1]
            z = vertices[v, 2] - points[p, 2]
            offsets[v, 0, p], offsets[v, 1, p], offsets[v, 2, p] = x, y, z
            radii[v, p] = np.sqrt(x * x + y * y + z * z)
    above, below, ratios = np.empty((len(faces), n)), np.empty((len(faces), n)), np.empty((len(edges), n))
    for e in range(len(edges)):
        first, second = radii[edges[e, 0]], radii[edges[e, 1]]
        for p in range(n):
            ratios[e, p] = (first[p] + second[p] + lengths[e]) / (first[p] + second[p] - lengths[e])
    for t in range(len(faces)):
        a, b, c = offsets[faces[t, 0]], offsets[faces[t, 1]], offsets[faces[t, 2]]
        ra, rb, rc = radii[faces[t, 0]], radii[faces[t, 1]], radii[faces[t, 2]]
        for p in range(n):
            ax, ay, az = a[0, p], a[1, p], a[2, p]
            bx, by, bz = b[0, p], b[1, p], b[2, p]
            cx, cy, cz = c[0, p], c[1, p], c[2, p]
            above[t, p] = ax * (by * cz - bz * cy) + ay * (bz * cx - bx * cz) + az * (bx * cy - by * cx)
            ab, ac, bc = ax * bx + ay * by + az * bz, ax * cx + ay * cy + az * cz, bx * cx + by * cy + bz * cz
            below[t, p] = ra[p] * rb[p] * rc[p] + ab * rc[p] + ac * rb[p] + bc * ra[p]
    return above, below, ratios


@kernel
def _dipole_terms(
    faces: np.ndarray,
    face_edges: np.ndarray,
    normals: np.ndarray,
    outward: np.ndarray,
    curls: np.ndarray,
    angles: np.ndarray,
    logs: np.ndarray,
    n_vertices: int,
) -> np.ndarray:
    n = angles.shape[1]
    out = np.zeros((n_vertices + len(faces), 3, n))
    for t in range(len(faces)):
        g, angle = out[n_vertices + t], angles[t]
        l0, l1, l2 = logs[face_edges[t, 0]], logs[face_edges[t, 1]], logs[face_edges[t, 2]]
        for axis in range(3):
            along = normals[t, axis]
            m0 = outward[t, 0, axis]
            m1 = outward[t, 1, axis]
            m2 = outward[t, 2, axis]
            for p in range(n):
                g[axis, p] = along * angle[p] - m0 * l0[p] - m1 * l1[p] - m2 * l2[p]
        # By Stokes's theorem a hat function's normal current is its surface curl crossed with G.
        for corner in range(3):
            for axis in range(3):
                row, u, v = out[faces[t, corner], axis], (axis + 1) % 3, (axis + 2) % 3
                cu, cv, gu, gv = curls[t, corner, u], curls[t, corner, v], g[u], g[v]
                for p in range(n):
                    row[p] += cu * gv[p] - cv * gu[p]
    return out


class Boundary:
    """A closed mesh with outward normals. Unknowns are its vertices' potentials, then its triangles' currents."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        self.vertices, self.faces, self.corners = vertices, faces, vertices[faces]
        # Each side lies opposite its corner.
        sides = np.roll(self.corners, -2, axis=1) - np.roll(self.corners, -1, axis=1)
        normals = np.cross(sides[:, 0], sides[:, 1])
        twice_area = np.linalg.norm(normals, axis=1)
        self.normals = normals / twice_area[:, None]
        self.outward = np.cross(sides / np.linalg.norm(sides, axis=2, keepdims=True), self.normals[:, None])
        self.curls = -sides / twice_area[:, None, None]  # normal × gradient, of each corner's hat function
        ends = np.sort(np.stack([np.roll(faces, -1, axis=1), np.roll(faces, -2, axis=1)], axis=2), axis=2)
        self.edges, inverse = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
        self.face_edges = inverse.reshape(-1, 3)
        self.lengths = np.linalg.norm(vertices[self.edges[:, 0]] - vertices[self.edges[:, 1]], axis=1)

    def _integrals(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.ascontiguousarray(points)
        above, below, ratios = _angles_and_logs(self.vertices, self.faces, self.edges, self.lengths, points)
        return 2 * np.arctan2(above, below), np.log(ratios)

    def dipole_terms(self, points: np.ndarray) -> np.ndarray:
        """(unknown, orientation, point): 4π times a unit dipole's normal current under each vertex's hat
        function, then its potential over each triangle, in an infinite medium of unit conductivity."""
        geometry = self.faces, self.face_edges, self.normals, self.outward, self.curls
        return _dipole_terms(*geometry, *self._integrals(points), len(self.vertices))

    def layer_potentials(self, points: np.ndarray) -> np.ndarray:
        """(point, unknown): 4π times the double-layer potential of each hat function, then the single-layer
        potential of each triangle."""
        angles, logs = self._integrals(points)
        logs, to_corners = logs[self.face_edges], self.corners[:, :, None] - points
        heights = np.einsum("tpx,tx->tp", to_corners[:, 0], self.normals)
        to_edges = np.roll(to_corners, -1, axis=1)
        single = (np.einsum("tkpx,tkx->tkp", to_edges, self.outward) * logs).sum(axis=1) - heights * angles
        gradients = np.cross(self.curls, self.normals[:, None])
        at_point = 1 - np.einsum("tkpx,tkx->tkp", to_corners, gradients)
        in_plane = -np.einsum("tjx,tkx,tkp->tjp", gradients, self.outward, logs)
        double = np.zeros((len(self.vertices), len(points)))
        np.add.at(double, self.faces, at_point * angles[:, None] + heights[:, None] * in_plane)
        return np.vstack([double, single]).T
