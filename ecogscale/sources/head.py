"""A three-layer head: its checks, its solution and its store."""

import copy
import hashlib
import importlib.util
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.anatomy.surfaces import Mesh, icosphere, is_inside, outward, radii
from ecogscale.errors import EcogscaleError, InputError, import_extra, warn
from ecogscale.sources import assembly
from ecogscale.store.location import Location, PathLike
from ecogscale.store.results import provenance, read_dataset, write_dataset
from ecogscale.tasks import compute, task

LAYERS = ("inner_skull", "outer_skull", "scalp")
CONDUCTIVITY = (0.33, 0.004125, 0.33)
VERTICES, _MOST_VERTICES = 642, 2562
_LEAST_GAP = 2.0  # mm between decimated layers

_solving = threading.Lock()  # A solution uses every thread that its process is allowed.


class Head:
    """Three nested, closed surfaces, and the conductivities within them.

    The surfaces are checked at once. The head is solved when a lead field first needs it, which takes the
    ``sources`` extra; a saved head keeps its solution and needs nothing.

    Parameters
    ----------
    inner_skull, outer_skull, scalp : list of array_like
        Each is ``(vertices, faces)``, with the vertices in millimetres.
    conductivity : list of float
        That of the brain, the skull and the scalp, in S/m.
    """

    def __init__(
        self,
        inner_skull: Sequence[ArrayLike],
        outer_skull: Sequence[ArrayLike],
        scalp: Sequence[ArrayLike],
        conductivity: Sequence[float] = CONDUCTIVITY,
    ) -> None:
        if (
            np.shape(conductivity) != (3,)
            or not (np.isfinite(conductivity) & np.greater(conductivity, 0)).all()
        ):
            raise InputError(
                f"conductivity must be three positive S/m, of brain, skull and scalp; got {conductivity}."
            )
        meshes = [
            _checked(name, mesh) for name, mesh in zip(LAYERS, (inner_skull, outer_skull, scalp), strict=True)
        ]
        if max(len(vertices) for vertices, _ in meshes) > _MOST_VERTICES:
            warn(
                f"Surfaces of over {_MOST_VERTICES} vertices are too large to solve, and were decimated to {VERTICES}."
            )
            meshes = decimated(meshes, VERTICES)
        for i in (0, 1):
            if (
                not is_inside(meshes[i + 1], meshes[i][0]).all()
                or is_inside(meshes[i], meshes[i + 1][0]).any()
            ):
                raise InputError(
                    f"{LAYERS[i]} must lie wholly inside {LAYERS[i + 1]}. Check their order, or mend them."
                )
        self.inner_skull, self.outer_skull, self.scalp = meshes
        self.conductivity = tuple(map(float, conductivity))
        self._solution: np.ndarray | None = None

    def solve(self) -> "Head":
        """Solve now, unless that has been done.

        Returns
        -------
        Head
            This head.
        """
        if self._solution is None:
            check_openmeeg()
            [self._solution] = compute("solving the head", [task("head", solution_of, self)])
        return self

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the head with its solution, for every patient who shares it.

        Parameters
        ----------
        path : path
            A path or an fsspec URL.
        overwrite : bool
            Replace what is there, if it is of the same kind.
        """
        write_dataset(as_dataset(self.solve()), Location.of(path), "head", overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Head":
        """Open a stored head.

        Parameters
        ----------
        path : path
            A path or an fsspec URL.

        Returns
        -------
        Head
            The head, with its solution.
        """
        stored = read_dataset(Location.of(path), "head", lazy=False)
        head = cls.__new__(cls)  # Its surfaces were checked before it was solved.
        for name in LAYERS:
            setattr(head, name, (stored[f"{name}_vertices"].values, stored[f"{name}_faces"].values))
        head.conductivity, head._solution = tuple(stored.attrs["conductivity"]), stored["solution"].values
        return head

    def __repr__(self) -> str:
        sizes = ", ".join(str(len(vertices)) for vertices, _ in layers_of(self))
        return f"<Head: {sizes} vertices, {'solved' if is_solved(self) else 'not solved'}>"


def layers_of(head: Head) -> list[Mesh]:
    return [head.inner_skull, head.outer_skull, head.scalp]


def head_key(head: Head) -> str:
    """Of all that its solution depends on. Solved heads are kept under it."""
    parts = [array.tobytes() for mesh in layers_of(head) for array in mesh]
    return hashlib.sha256(b"".join(parts) + repr(head.conductivity).encode()).hexdigest()[:20]


def is_solved(head: Head) -> bool:
    return head._solution is not None


def unsolved(head: Head) -> Head:
    bare = copy.copy(head)
    bare._solution = None
    return bare


def solution_of(head: Head) -> np.ndarray:
    """The inverse head matrix, from the inner skull's unknowns to those and to the scalp's potentials."""
    if head._solution is not None:
        return head._solution
    with tempfile.TemporaryDirectory(prefix="ecogscale-") as folder, _solving:
        arrays = {"conductivity": np.array(head.conductivity)}
        for i, (vertices, faces) in enumerate(layers_of(head)):
            arrays |= {f"vertices{i}": vertices, f"faces{i}": faces.astype(np.int64)}
        np.savez(Path(folder, "head.npz"), **arrays)  # type: ignore[arg-type]
        # OpenMEEG's threads otherwise spin while they wait, which on busy cores nearly doubles its time.
        environment = {"OMP_WAIT_POLICY": "passive"} | os.environ
        done = subprocess.run(
            [sys.executable, "-P", assembly.__file__, folder],
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
        )
        if done.returncode == assembly.CROSSING:
            raise InputError(
                "The head's surfaces cross themselves or one another. Mend them, or move them apart."
            )
        if done.returncode:
            raise EcogscaleError(
                f"OpenMEEG failed with status {done.returncode}: {done.stderr.strip()[-400:]}"
            )
        return np.load(Path(folder, "solution.npy"))


def as_dataset(head: Head) -> xr.Dataset:
    variables = {"solution": (("row", "unknown"), solution_of(head))}
    for name, (vertices, faces) in zip(LAYERS, layers_of(head), strict=True):
        variables[f"{name}_vertices"] = (f"{name}_vertex", "axis"), vertices
        variables[f"{name}_faces"] = (f"{name}_face", "corner"), faces
    return xr.Dataset(variables, attrs=provenance({"conductivity": head.conductivity}))


def check_openmeeg() -> None:
    if importlib.util.find_spec("openmeeg") is None:
        import_extra("openmeeg", "sources", "Solving a head")


def _checked(name: str, mesh: Sequence[ArrayLike]) -> Mesh:
    try:
        vertices = np.array(mesh[0], dtype=float, order="C")
        faces = np.array(mesh[1], dtype=np.intp, order="C")
        usable = (
            vertices.shape[1:] == faces.shape[1:] == (3,) and faces.min() >= 0 and faces.max() < len(vertices)
        )
    except (TypeError, ValueError, LookupError):
        usable = False
    if not usable or not np.isfinite(vertices).all():
        raise InputError(
            f"{name} must be (vertices, faces): finite positions (n, 3), and triangles (m, 3) that index them."
        )
    sides = faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    forwards, backwards = (np.sort(sides @ order) for order in ([len(vertices), 1], [1, len(vertices)]))
    if (
        not np.array_equal(forwards, backwards)
        or not np.diff(forwards).all()
        or len(faces) != 2 * len(vertices) - 4
    ):
        raise InputError(
            f"{name} is not one closed surface: it has holes, stray vertices or flipped triangles. Mend it."
        )
    corners = vertices[faces]
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
    if areas.min() <= 1e-8 * areas.mean():
        raise InputError(f"Triangle {areas.argmin()} of {name} has no area. Mend the surface.")
    if np.ptp(vertices) < 5:
        raise InputError(f"{name} is {np.ptp(vertices):.2g} across. Give it in millimetres, not metres.")
    return outward((vertices, faces))


def decimated(meshes: Sequence[Mesh | None], n_vertices: int) -> list[Mesh]:
    """The layers sampled along the same rays from the brain's centre, and kept apart, so that none can cross.

    A missing outer skull is put 6 mm beyond the inner one, or halfway to the scalp if that is nearer.
    """
    (directions, faces), inner, skull, scalp = icosphere(n_vertices), *meshes
    assert inner is not None
    assert scalp is not None
    centre = (inner[0].min(axis=0) + inner[0].max(axis=0)) / 2
    first, third = radii(inner, centre, directions), radii(scalp, centre, directions)
    if not np.isfinite(first + third).all():
        raise InputError("The head's surfaces do not enclose the middle of the brain. Mend them.")
    second = first + np.minimum(6, (third - first) / 2) if skull is None else radii(skull, centre, directions)
    second = np.maximum(second, first + _LEAST_GAP)
    return [
        (centre + directions * r[:, None], faces)
        for r in (first, second, np.maximum(third, second + _LEAST_GAP))
    ]
