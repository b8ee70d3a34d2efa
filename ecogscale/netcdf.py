"""Results in the types that every reader of NetCDF knows.

xarray refuses an attribute that is None or a dict, and has no hook for encoding one. So a result that has any is of a
subclass, whose ``to_netcdf`` encodes them on the way out. In memory they stay as they are.
"""

import json
from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)
_Arguments = ParamSpec("_Arguments")
_UNNAMED = "__values__"
_COMPLEX = "complex"  # the dimension by which netCDF4's auto_complex knows real and imaginary parts


class Dataset(xr.Dataset):
    __slots__ = ()

    def to_netcdf(self, *args: object, **keywords: object) -> object:  # type: ignore[override]
        return for_netcdf(self).to_netcdf(*args, **keywords)  # type: ignore[call-overload]


class DataArray(xr.DataArray):
    __slots__ = ()

    def to_netcdf(self, *args: object, **keywords: object) -> object:  # type: ignore[override]
        return for_netcdf(self).to_netcdf(*args, **keywords)  # type: ignore[call-overload]


def writable(result: _Labelled) -> _Labelled:
    """The same result, with a ``to_netcdf`` that works. It keeps its class if xarray's own does."""
    dataset: xr.Dataset = result if isinstance(result, xr.Dataset) else result.to_dataset(name=_UNNAMED)
    variables: list[xr.Variable] = list(dataset.variables.values())
    values = [*dataset.attrs.values(), *(value for own in variables for value in own.attrs.values())]
    if all(_is_native(value) or _is_words(value) for value in values) and not any(map(_is_odd, variables)):
        return result
    result = result.copy(deep=False)
    result.__class__ = Dataset if isinstance(result, xr.Dataset) else DataArray
    return result


def returns_writable(function: Callable[_Arguments, _Labelled]) -> Callable[_Arguments, _Labelled]:
    @wraps(function)
    def wrapped(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Labelled:
        return writable(function(*args, **keywords))

    return wrapped


def for_netcdf(result: _Labelled) -> _Labelled:
    """Put a result in the types that NetCDF holds.

    What ecogscale returns does this in its own ``to_netcdf``. It is for what xarray has built anew from that, as
    ``xr.merge`` does.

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


def _is_odd(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O":
        return not variable.chunks and pd.api.types.infer_dtype(np.ravel(variable), skipna=False) != "string"
    return (
        not isinstance(variable.dtype, np.dtype) or variable.dtype.kind == "c" or variable.dtype == np.float16
    )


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


def _is_words(value: object) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(part, str) for part in value)
