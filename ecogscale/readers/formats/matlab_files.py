"""MATLAB's files of every version, as nested dictionaries, lists, text and arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ecogscale.errors import EcogscaleError, InputError, import_extra

if TYPE_CHECKING:
    from h5py import Dataset, Group

Place = tuple[str | int, ...]  # the fields and cells that lead to a value
_SMALL = 4096  # values that are read with the header
_DEEPEST = 4
_HISTORY = ("cfg", "orig", "#refs#", "#subsystem#")  # These can be very large, and hold no signal.


@dataclass(frozen=True)
class OnDisk:
    """An array of version 7.3, which is read in parts. HDF5 holds it transposed."""

    path: Path
    name: str
    shape: tuple[int, ...]  # as in MATLAB
    dtype: np.dtype

    def __getitem__(self, where: tuple[slice, ...]) -> np.ndarray:
        with (
            _reading(self.path),
            import_extra("h5py", "formats", f"Reading {self.path}").File(self.path) as file,
        ):
            return file[self.name][where[::-1]].T


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except EcogscaleError:
        raise
    except Exception as error:  # SciPy's reader raises errors of many kinds.
        raise InputError(f"{path} is not a whole MATLAB file ({error}). Copy or save it again.") from error


def load(path: Path) -> dict[str, object]:
    """The variables. Large arrays of version 7.3 stay on disk, and those of earlier versions are loaded."""
    from scipy.io.matlab import loadmat, matfile_version

    with _reading(path), path.open("rb") as stream:
        if matfile_version(stream)[0] < 2:
            found = loadmat(stream, struct_as_record=False)
            return {name: _plain(value, 0) for name, value in found.items() if not name.startswith("__")}
        with import_extra("h5py", "formats", f"Reading {path}").File(path) as file:
            return _fields(path, file, 0)


def _plain(value: object, depth: int) -> object:
    if depth > _DEEPEST:
        return None
    if not isinstance(value, np.ndarray):
        fields = {name: own for name, own in getattr(value, "__dict__", {}).items() if name[0] != "_"}
        return {name: _plain(own, depth + 1) for name, own in fields.items() if name not in _HISTORY}
    if value.dtype.kind == "U":
        return value.item().strip() if value.size == 1 else [text.strip() for text in value.ravel().tolist()]
    if value.dtype.kind != "O":
        return value
    parts = [_plain(part, depth + isinstance(part, np.ndarray)) for part in value.ravel("F")]
    return parts[0] if len(parts) == 1 and not isinstance(value.flat[0], np.ndarray) else parts


def _fields(path: Path, group: "Group", depth: int) -> dict[str, object]:
    import h5py

    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: _value(path, group[name], depth + 1) for name in own if name not in _HISTORY}


def _value(path: Path, node: "Group | Dataset", depth: int) -> object:
    if depth > _DEEPEST or node.attrs.get("MATLAB_empty"):
        return None
    if not hasattr(node, "dtype"):
        return _fields(path, node, depth)
    # A hole in an HDF5 array reads as zeros, so a small file can promise any size.
    if node.external or node.is_virtual or node.id.get_storage_size() < node.size / 1e4:
        raise InputError(
            f"{path} promises an array of shape {node.shape}, but does not hold it. Save it again."
        )
    if node.dtype.kind == "O":
        return [_value(path, node.file[reference], depth + 1) for reference in node[()].ravel()]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        rows = ["".join(map(chr, row)).strip() for row in np.atleast_2d(node[()].T).tolist()]
        return rows[0] if len(rows) == 1 else rows
    return (
        np.asarray(node[()]).T
        if node.size <= _SMALL
        else OnDisk(path, node.name, node.shape[::-1], node.dtype)
    )


def walk(value: object, place: Place = ()) -> Iterator[tuple[Place, object]]:
    """Every variable and every field within one, each with its place. Cells are not entered."""
    if place:
        yield place, value
    for name, part in value.items() if isinstance(value, dict) else ():
        yield from walk(part, (*place, name))


def value_at(variables: object, place: Place) -> object:
    for step in place:
        assert isinstance(variables, dict | list)
        variables = variables[step]  # type: ignore[index]
    return variables
