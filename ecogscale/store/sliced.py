"""Summaries that are computed or read only in the parts that are asked for."""

import sys
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from dask.sizeof import sizeof
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from ecogscale.store import publish
from ecogscale.store.location import Location
from ecogscale.store.results import PART, read_dataset, stored_array
from ecogscale.tasks import lazy_array

_BLOCKS = "blocks"  # in a variable's encoding
_SLICED, _CHUNKED = "sliced_variables", "is_chunked"  # in a stored summary's attributes


class _Sliced(BackendArray):
    def __init__(self, read: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._part)

    def _part(self, key: tuple[int | slice, ...]) -> np.ndarray:
        asked = [slice(part, part + 1) if isinstance(part, int) else part for part in key]
        spans = [slice(*part.indices(length)[:2]) for part, length in zip(asked, self.shape, strict=True)]
        steps = tuple(0 if isinstance(part, int) else slice(None, None, part.step) for part in key)
        return self.read(*spans)[steps]


class _SlicedVariable(xr.Variable):
    __slots__ = ()


@sizeof.register(_SlicedVariable)
def _size_unread(variable: _SlicedVariable) -> int:
    """Dask measures what each task returns, and would read a plain variable whole to do so."""
    return sys.getsizeof(variable)


def sliced(
    dims: Sequence[str],
    read: Callable[..., np.ndarray],
    blocks: Sequence[Sequence[int]],
    dtype: DTypeLike,
    part: tuple[int, ...] | None = None,
) -> xr.Variable:
    """A variable whose parts are ``read(one slice per axis)``, with no Dask graph until it is stored in `blocks`.

    A pool can hand it to its own tasks, each of which takes just its part. `part` is the smallest shape that is
    taken, and so the stored chunk.
    """
    values = _Sliced(read, tuple(map(sum, blocks)), dtype)
    return _SlicedVariable(dims, indexing.LazilyIndexedArray(values), encoding={_BLOCKS: blocks, PART: part})


def opened_in_parts(summary: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """A summary in memory whose large variables, once it is stored, are opened as `sliced` ones."""
    return summary.assign_attrs({_SLICED: list(names)})


def is_chunked(summary: xr.Dataset) -> bool:
    return any(variable.chunks for variable in summary.variables.values())


def _sliced_names(summary: xr.Dataset) -> list[str]:
    return [str(name) for name, variable in summary.variables.items() if _BLOCKS in variable.encoding]


def for_storage(summary: xr.Dataset) -> xr.Dataset:
    """With Dask arrays for its lazy variables, and a note of how they were lazy, so that they open alike."""
    names, chunked = _sliced_names(summary), is_chunked(summary)
    if not (names or chunked):
        return summary
    for name in names:
        variable = summary.variables[name]
        values = lazy_array(name, partial(_block, variable), variable.encoding[_BLOCKS], variable.dtype)
        summary = summary.assign(
            {name: (variable.dims, values, variable.attrs, {PART: variable.encoding[PART]})}
        )
    return summary.assign_attrs({_SLICED: names, _CHUNKED: chunked})


def _block(variable: xr.Variable, *where: slice) -> np.ndarray:
    return variable[where].values


def open_summary(place: Location) -> xr.Dataset:
    attrs = publish.open_group(place, "summary")[1]["attributes"]
    summary = read_dataset(place, "summary", lazy=bool(attrs.get(_SLICED) or attrs.get(_CHUNKED)))
    names = summary.attrs.pop(_SLICED, ())
    for name in names:
        stored, variable = stored_array(place, "summary", name), summary.variables[name]
        blocks = variable.chunks or [(length,) for length in variable.shape]
        summary[name] = sliced(list(map(str, variable.dims)), stored.read, blocks, variable.dtype)
    if not summary.attrs.pop(_CHUNKED, False):
        for name in [name for name, variable in summary.variables.items() if variable.chunks]:
            summary.variables[name].data = stored_array(place, "summary", str(name)).read()
    return summary
