"""Results in the types that every reader of NetCDF knows.

xarray refuses an attribute that is None or a dict, and has no hook for encoding one. Programs read those attributes as
they are, and a subclass would fail ``xr.testing``. So xarray's own ``to_netcdf`` is extended, for what it would refuse.
"""

import json
from collections.abc import Callable, Hashable, Mapping
from functools import cache, wraps
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)
_METHOD = "to_netcdf"
_COMPLEX = "complex"  # the dimension by which netCDF4's auto_complex knows real and imaginary parts


@cache
def extend_to_netcdf() -> None:
    """For the modules that make recordings and results to call, once or more."""
    for kind in (xr.Dataset, xr.DataArray):
        setattr(kind, _METHOD, _encoding_first(getattr(kind, _METHOD)))


def _encoding_first(write: Callable[..., object]) -> Callable[..., object]:
    @wraps(write)
    def to_netcdf(self: _Labelled, *args: object, **keywords: object) -> object:
        members: xr.Dataset = self if isinstance(self, xr.Dataset) else self.coords.to_dataset()
        attributes = [self.attrs, *(own.attrs for own in members.variables.values())]
        values = [value for own in attributes for value in own.values()]
        return write(for_netcdf(self) if any(map(_is_refused, values)) else self, *args, **keywords)

    return to_netcdf


def _is_refused(value: object) -> bool:
    if isinstance(value, list | tuple):
        return not (all(map(_is_number, value)) or all(isinstance(part, str | bytes) for part in value))
    return value is None or isinstance(value, Mapping | bool)


def for_netcdf(result: _Labelled) -> _Labelled:
    """Put a result in the types that NetCDF holds.

    ``to_netcdf`` does this by itself for a result with an attribute that NetCDF cannot hold.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        Any result. A lazy one stays lazy.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A copy in which each attribute is text, a number, a list of numbers, or else JSON text. Complex values gain a
        last dimension, ``complex``, of the real and the imaginary part.

    Examples
    --------
    >>> es.for_netcdf(xr.Dataset(attrs={"band": None, "left_out": {"07": "no trials"}})).attrs
    {'band': 'null', 'left_out': '{"07": "no trials"}'}
    """
    if not isinstance(result, xr.Dataset | xr.DataArray):
        raise InputError(f"result must be an xarray Dataset or DataArray; got {type(result).__name__}.")
    if stacked := [dim for dim in result.dims if isinstance(result.indexes.get(dim), pd.MultiIndex)]:
        result = result.reset_index(stacked)
    coords = {_name(name): _variable(own) for name, own in result.coords.variables.items()}
    unindexed = xr.Coordinates(coords, indexes={})  # An index would load a lazy coordinate.
    if isinstance(result, xr.DataArray):
        return xr.DataArray(_variable(result.variable), unindexed, name=result.name)
    data = {_name(name): _variable(own) for name, own in result.data_vars.variables.items()}
    return xr.Dataset(data, unindexed, _attributes(result.attrs))


def _name(name: Hashable) -> str:
    return str(name).replace("/", "_")


def _variable(variable: xr.Variable) -> xr.Variable:
    dims, values = variable.dims, variable.data
    if variable.dtype.kind == "c":
        dims, values = (*dims, _COMPLEX), np.stack([values.real, values.imag], axis=-1)
    elif variable.dtype.kind == "O" or not isinstance(variable.dtype, np.dtype):
        values = _numbers_or_text(np.asarray(values, object))
    elif variable.dtype == np.float16:
        values = values.astype(np.float32)
    # The width of text is left behind, since it would cut longer labels short.
    encoding = variable.encoding if variable.dtype.kind in "iufM" else None
    return xr.Variable(dims, values, _attributes(variable.attrs), encoding)


def _numbers_or_text(values: np.ndarray) -> np.ndarray:
    missing = pd.isna(values)
    if pd.api.types.infer_dtype(values[~missing]) in (
        "boolean",
        "integer",
        "floating",
        "mixed-integer-float",
    ):
        return np.where(missing, np.nan, values).astype(float)
    return np.where(missing, "", values).astype(str)


def _attributes(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    return {
        _name(name): _narrowed(value) if _is_native(value) else json.dumps(value, default=_as_json)
        for name, value in attrs.items()
    }


def _narrowed(value: object) -> object:
    """R has no integers of 64 bits, and warns of each."""
    array = np.asarray(value)
    if array.dtype.kind in "iu" and np.array_equal(narrow := array.astype(np.int32), array):
        return narrow[()]
    return value


def _as_json(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _is_native(value: object) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return len(value) > 0 and all(map(_is_number, value))
    return isinstance(value, str) or _is_number(value)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind in "iuf"
