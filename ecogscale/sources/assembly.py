"""OpenMEEG's part, run as a program: ``python assembly.py FOLDER`` reads head.npz and writes solution.npy.

It has a process of its own because OpenMEEG holds the GIL for minutes, prints to both streams and cannot
be pickled. It imports nothing of ecogscale, so that it starts at once.
"""

import sys
from pathlib import Path

import numpy as np

CROSSING = 3  # the exit status for surfaces that cross


def main(folder: Path) -> None:
    import openmeeg
    import scipy.linalg

    given = np.load(folder / "head.npz")
    meshes = [(given[f"vertices{i}"], given[f"faces{i}"]) for i in range(3)]
    geometry = openmeeg.make_nested_geometry(meshes, given["conductivity"].tolist())
    if not geometry.selfCheck():
        sys.exit(CROSSING)
    symmetric = openmeeg.HeadMat(geometry)
    n = symmetric.nlin()
    matrix, packed = np.empty((n, n), order="F"), symmetric.array_flat()
    for column in range(n):
        start = column * (column + 1) // 2
        matrix[: column + 1, column] = matrix[column, : column + 1] = packed[start : start + column + 1]
    del packed, symmetric

    # Every layer's potentials come first, then the currents. Sources touch the inner skull's alone.
    ends = np.cumsum([len(vertices) for vertices, _ in meshes])
    inner = np.r_[: ends[0], ends[2] : ends[2] + len(meshes[0][1])]
    columns = np.zeros((n, len(inner)), order="F")
    columns[inner, np.arange(len(inner))] = 1
    solved = scipy.linalg.lu_solve(
        scipy.linalg.lu_factor(matrix, overwrite_a=True), columns, overwrite_b=True
    )
    np.save(folder / "solution.npy", solved[np.r_[inner, ends[1] : ends[2]]])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
