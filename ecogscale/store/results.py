"""Results and models: xarray Datasets as Zarr groups that plain xarray also opens."""

import json
import math
import uuid
from collections.abc import Hashable
from functools import cache, partial
from importlib.metadata import version

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ecogscale.errors import InputError
from ecogscale.fusing import fused
from ecogscale.needs import confirm_locks
from ecogscale.netcdf import extend_to_netcdf
from ecogscale.schema import Attrs
from ecogscale.store import guard, publish
from ecogscale.store.arrays import CHUNK_BYTES, SHARD_BYTES, StoredArray, array_metadata, with_values
from ecogscale.store.documents import CHECKSUM, arrays_of
from ecogscale.store.location import Location, PathLike, check_room, plain
from ecogscale.store.shards import view
from ecogscale.tasks import block_tasks, chunk_sizes, compute, lazy_array, task

extend_to_netcdf()

PART = "part"  # in a variable's encoding: the shape that its readers take at a time
_SUMMARY = "summary"
_INLINE_BYTES, _INLINE_ARRAYS = 1 << 20, "ecogscale_arrays"
_LIBRARIES = ("ecogscale", "dask", "numba", "numpy", "pandas", "scipy", "xarray", "zarr")


def save_result(result: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> xr.Dataset:
    """Compute a result into a Zarr store, which becomes visible only when complete.

    A result that is larger than the free disk space is refused before anything is computed.

    Parameters
    ----------
    result : xarray.Dataset
        Any result, lazy or not.
    path : path
        A path or an fsspec URL.
    overwrite : bool
        Replace what is there, if it is of the same kind.

    Returns
    -------
    xarray.Dataset
        The stored result, opened lazily.

    Examples
    --------
    >>> stored = es.save_result(xr.Dataset({"z": ("region", [1.5, -0.5])}), "result.zarr")
    >>> es.open_result("result.zarr")["z"].values.tolist()
    [1.5, -0.5]
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(f"result must be an xarray Dataset; got {type(result).__name__}.")
    write_dataset(result, Location.of(path), "result", overwrite=overwrite)
    return open_result(path)


def open_result(path: PathLike) -> xr.Dataset:
    """Open a stored result, without reading its values yet.

    Parameters
    ----------
    path : path
        A path or an fsspec URL.

    Returns
    -------
    xarray.Dataset
        The result as it was saved, with the parameters that made it in ``attrs``.
    """
    return read_dataset(Location.of(path), "result")


def provenance(settings: Attrs) -> Attrs:
    """Attributes for a result: its settings as they will be stored, and the versions that computed it."""
    return json.loads(json.dumps(settings, default=plain)) | {"libraries": _versions()}


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def write_dataset(dataset: xr.Dataset, target: Location, kind: str, *, overwrite: bool) -> None:
    with guard.drafting(target, kind, overwrite) as draft:
        check_room(target, dataset.nbytes, "Ask for less, or choose another disk.")
        arrays, work = _plan_arrays(dataset, draft)
        compute("writing", work)
        _finish(draft, kind, dataset.attrs, arrays)


def write_summary(dataset: xr.Dataset, target: Location) -> None:
    """A summary's place is named for all that it depends on, so one that another writer put there first will do."""
    try:
        if dataset.nbytes > _INLINE_BYTES or any(variable.chunks for variable in dataset.variables.values()):
            write_dataset(dataset, target, _SUMMARY, overwrite=False)
        else:
            _write_inline(dataset, target)
    except publish.SIGNS_OF_A_RIVAL:
        if publish.find(target) is None:
            raise


def _write_inline(dataset: xr.Dataset, target: Location) -> None:
    """As one object, whose attributes hold its arrays."""
    members = {}
    for name, variable in dataset.variables.items():
        metadata = array_metadata(
            variable.shape, variable.dtype, variable.dims, attributes=_described(dataset, name)
        )
        members[name] = with_values(metadata, np.asarray(variable.data))
    attributes = dataset.attrs | publish.stamp(_SUMMARY) | {_INLINE_ARRAYS: members}
    if target.is_local:
        with publish.drafting(target, _SUMMARY, overwrite=False) as draft:
            publish.write_group(draft, attributes)
    else:
        confirm_locks()
        publish.write_group(target, attributes)


def write_later(dataset: xr.Dataset | Delayed, target: Location) -> Delayed:
    """A task that stores a summary, or one that another task returns, and publishes it."""
    if isinstance(dataset, Delayed):
        storing = task("publish", partial(write_summary, target=target), dataset)
        # Unless the two are one task, a worker begins its next Dataset first, and holds this one all that while.
        return fused("summarise", [storing])[0] if len(dataset.dask) == 1 else storing
    draft = publish.begin_draft(target)
    arrays, work = _plan_arrays(dataset, draft)
    return task("publish", partial(_publish, draft, target, dataset.attrs, arrays), work)


def _publish(
    draft: Location, target: Location, attrs: Attrs, arrays: dict[str, StoredArray], _: object
) -> None:
    try:
        if publish.find(target) is None:
            _finish(draft, _SUMMARY, attrs, arrays)
            publish.publish(draft, target, _SUMMARY, overwrite=False)
    except publish.SIGNS_OF_A_RIVAL:
        if publish.find(target) is None:
            raise
    publish.abandon(draft, target)


def stored_array(target: Location, kind: str, name: str) -> StoredArray:
    place, document = publish.open_group(target, kind)
    return StoredArray(
        place / name, (arrays_of(document) | document["attributes"].get(_INLINE_ARRAYS, {}))[name]
    )


def _described(dataset: xr.Dataset, name: Hashable) -> Attrs:
    """The attributes of a variable's array."""
    if not isinstance(name, str) or not name or name.startswith(".") or set(name) & set("/\\"):
        raise InputError(f"Cannot store a variable named {name!r}. Rename it.")
    attributes = dict(dataset.variables[name].attrs, write_id=uuid.uuid4().hex)
    if name in dataset.data_vars:
        attributes["coordinates"] = " ".join(str(c) for c in dataset[name].coords if c not in dataset.dims)
    return attributes


def _plan_arrays(dataset: xr.Dataset, draft: Location) -> tuple[dict[str, StoredArray], list[Delayed]]:
    """Write the variables that are in memory, and return tasks for the lazy ones."""
    arrays, work = {}, []
    for name, variable in dataset.variables.items():
        attributes = _described(dataset, name)
        values = variable.data
        if chunk := variable.encoding.get(PART):
            block = values.chunksize if isinstance(values, da.Array) else values.shape
            shard = tuple(-(-length // size) * size for length, size in zip(block, chunk, strict=True))
        else:
            shard = _shard_shape(values, name in dataset.data_vars)
            chunk = _chunk_shape(shard, values.dtype.itemsize)
        metadata = array_metadata(
            values.shape, values.dtype, variable.dims, shard=shard, chunk=chunk, attributes=attributes
        )
        array = arrays[str(name)] = StoredArray(draft / str(name), metadata)
        if not values.size:
            continue
        if isinstance(values, da.Array):
            shards = block_tasks(values.rechunk(shard))
            work += [
                task("write", partial(array.write_shard, i), shards[i]) for i in np.ndindex(shards.shape)
            ]
        else:
            values = np.asarray(values)
            for i in array.indices():
                array.write_shard(i, view(values, array.region(i)))
    return arrays, work


def _finish(draft: Location, kind: str, attrs: Attrs, arrays: dict[str, StoredArray]) -> None:
    members = {name: array.finish() for name, array in arrays.items()}
    named = {c for member in members.values() for c in member["attributes"].get("coordinates", "").split()}
    loose = [
        name
        for name, member in members.items()
        if "coordinates" not in member["attributes"] and name not in named
    ]
    extra = {"coordinates": " ".join(loose)} if loose else {}
    publish.write_group(draft, attrs | extra | publish.stamp(kind), members)


def _shard_shape(values: np.ndarray | da.Array, is_data: bool) -> tuple[int, ...]:
    """Lazy data keep their blocks, so that nothing moves between workers; coordinates are gathered."""
    if isinstance(values, da.Array) and (is_data or values.npartitions == 1):
        return tuple(max(1, int(size)) for size in values.chunksize)
    shard = [max(1, size) for size in values.shape]
    while math.prod(shard) * values.dtype.itemsize > 4 * SHARD_BYTES:
        axis = int(np.argmax(shard))
        shard[axis] = -(-shard[axis] // 2)
    return tuple(shard)


def _chunk_shape(shard: tuple[int, ...], itemsize: int) -> tuple[int, ...] | None:
    """Divide a large shard, so that a reader need not decompress all of it."""
    chunk = list(shard)
    for axis in range(len(chunk)):
        for factor in (2, 3, 5, 7):
            while chunk[axis] % factor == 0 and math.prod(chunk) * itemsize > CHUNK_BYTES:
                chunk[axis] //= factor
    return None if tuple(chunk) == shard else tuple(chunk)


def read_dataset(target: Location, kind: str, *, lazy: bool = True) -> xr.Dataset:
    place, document = publish.open_group(target, kind)
    attrs = {
        k: v for k, v in document["attributes"].items() if k not in (*publish.stamp(kind), "coordinates")
    }
    variables: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for name, metadata in (arrays_of(document) | attrs.pop(_INLINE_ARRAYS, {})).items():
        array, described = StoredArray(place / name, metadata), dict(metadata["attributes"])
        is_data = described.pop("coordinates", None) is not None
        described.pop("write_id", None)
        described.pop(CHECKSUM, None)  # Zarr copies it here when it consolidates a group anew.
        values: np.ndarray | da.Array
        if not math.prod(array.shape):
            values = np.empty(
                array.shape, object if metadata["data_type"] == "string" else metadata["data_type"]
            )
        elif metadata["data_type"] == "string":
            values = array.read().astype(object)
        elif lazy and math.prod(array.shape) > (1 if is_data else 1 << 16):
            chunks = [chunk_sizes(n, size) for n, size in zip(array.shape, array.shard, strict=True)]
            values = lazy_array("read", array.read, chunks, metadata["data_type"])
        else:
            values = array.read()
        (variables if is_data else coords)[name] = xr.Variable(metadata["dimension_names"], values, described)
    # A long coordinate stays lazy and without an index, in the blocks of the data.
    sizes = {dim: chunks for variable in variables.values() for dim, chunks in variable.chunksizes.items()}
    unindexed = {name: coords.pop(name) for name in list(coords) if coords[name].chunks}
    unindexed = {name: c.chunk({d: sizes[d] for d in c.dims if d in sizes}) for name, c in unindexed.items()}
    return xr.Dataset(variables, coords, attrs).assign_coords(xr.Coordinates(unindexed, indexes={}))
