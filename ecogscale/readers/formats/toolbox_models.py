"""The supereeg toolbox's ``.mo`` models: HDF5 as deepdish lays it out, of which only plain numbers are read.

From version 0.2 the toolbox keeps logarithms of a numerator and a denominator of Fisher z. The numerator is
complex, with the log of its positive part as the real number and that of its negative part as the imaginary one.
Earlier versions keep the two sums themselves, and no ``rbf_width``. ``meta`` may be pickled, and is not read.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ecogscale.errors import InputError, listing, warn
from ecogscale.readers.formats.hdf5_files import open_hdf5
from ecogscale.schema import XYZ
from ecogscale.tasks import spans

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DEFAULT_WIDTH = 20.0  # mm²
_MOST_LOCATIONS = 40_000
_LARGEST_Z = 20.0  # whose correlation is 1 in double precision
_PIECE = 1 << 22  # values at a time


@dataclass(frozen=True, eq=False)
class ModelFile:
    xyz: np.ndarray  # distinct, and sorted by x, then y, then z, as the toolbox sorts them
    z: np.ndarray  # Fisher z above the diagonal, and zero elsewhere
    width: float
    n_patients: int | None


def _array(group: Group, name: str, kinds: str = "iuf") -> Dataset:
    array = group[name]
    if getattr(array, "dtype", np.dtype(object)).kind not in kinds:
        raise ValueError(f"{name} is not a plain array, and nothing is unpickled")
    if array.external or array.is_virtual or array.file != group.file:
        raise ValueError(f"{name} is kept in another file")
    # A hole in an HDF5 array reads as zeros, so a small file can promise any size.
    if array.id.get_storage_size() < array.size / 1e4 or max(array.shape) > _MOST_LOCATIONS:
        raise ValueError(f"{name} claims the shape {array.shape}, which is more than it holds or can be read")
    return array


def _locations(file: File) -> np.ndarray:
    """An array, or a pandas table, whose columns are stored in a block for each type."""
    if not hasattr(file["locs"], "keys"):
        return _array(file, "locs")[()].astype(float)
    table = file["locs"]
    columns: dict[str, np.ndarray] = {}
    for block in range(int(table.attrs.get("nblocks", 1))):
        names = _array(table, f"block{block}_items", "Siu")[()].astype(str)
        columns |= dict(zip(names, _array(table, f"block{block}_values")[()].T, strict=True))
    return np.column_stack([columns[name] for name in (XYZ if "x" in columns else "012")]).astype(float)


def _number(file: File, name: str) -> float | None:
    """deepdish keeps a number as an attribute, and None as an empty group."""
    value = np.asarray(file.attrs.get(name))
    return float(value.item()) if value.dtype.kind in "iuf" else None


def _fisher_z(numerator: Dataset, denominator: Dataset, logarithms: bool) -> np.ndarray:
    n = len(numerator)
    positive, negative, signed = np.empty((n, n)), np.zeros((n, n)), False
    with np.errstate(all="ignore"):
        for rows in spans(n, max(1, _PIECE // n)):
            above, below = numerator[rows], denominator[rows].real.astype(float)
            positive[rows] = np.exp(above.real - below) if logarithms else above / below
            if np.iscomplexobj(above):
                negative[rows], signed = np.exp(above.imag - below), signed or above.imag.any()
        # To the toolbox, a numerator without any imaginary part has no negative part.
        return np.subtract(positive, negative, out=positive) if signed else positive


def read_toolbox_model(path: Path) -> ModelFile:
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is not a file.")
    with path.open("rb") as raw:
        if raw.read(len(_SIGNATURE)) != _SIGNATURE:
            raise InputError(
                f"{path} is not HDF5. The toolbox's earliest models were pickles, which can run code and are "
                "never opened. If you trust this one, load it in the toolbox and save it with version 0.2."
            )
    with open_hdf5(path) as file:
        if missing := [name for name in ("numerator", "denominator", "locs") if name not in file]:
            raise InputError(f"{path} is not a model of the supereeg toolbox: it lacks {listing(missing)}.")
        xyz, width, n_patients = _locations(file), _number(file, "rbf_width"), _number(file, "n_subs")
        numerator, denominator = _array(file, "numerator", "iufc"), _array(file, "denominator", "iufc")
        if xyz.shape[1:] != (3,) or not np.isfinite(xyz).all() or len(np.unique(xyz, axis=0)) < 2:
            raise ValueError("locs must be two or more positions with a finite x, y and z")
        if not numerator.shape == denominator.shape == (len(xyz), len(xyz)):
            raise ValueError(
                f"it has {len(xyz)} locations, and {numerator.shape} over {denominator.shape} values"
            )
        if width is not None and not 0 < width < np.inf:
            raise ValueError(f"rbf_width is {width}")
        z = _fisher_z(numerator, denominator, logarithms=numerator.dtype.kind == "c" or width is not None)
        count = None if n_patients is None else int(n_patients)
    xyz, order = np.unique(xyz, axis=0, return_index=True)
    z = np.triu(z[np.ix_(order, order)], 1)
    unknown, pairs = np.isnan(z), len(z) * (len(z) - 1) // 2
    if unknown.sum() == pairs:
        raise InputError(f"{path} holds no correlation that is a number. Build the model again.")
    if unknown.any():
        warn(
            f"{path}: {unknown.sum()} of {pairs} correlations are missing, and count as 0, as in the toolbox."
        )
    z[unknown] = 0
    return ModelFile(xyz, z.clip(-_LARGEST_Z, _LARGEST_Z, out=z), width or _DEFAULT_WIDTH, count)
