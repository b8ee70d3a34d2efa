"""Values at the points of a regular grid, as NIfTI volumes."""

import gzip
import io
import os
import shutil
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask.array as da
import nibabel as nib
import numpy as np
import xarray as xr

from ecogscale.anatomy.masking import signal_and_mask
from ecogscale.errors import InputError
from ecogscale.schema import as_positions
from ecogscale.store import guard
from ecogscale.store.folders import Folder
from ecogscale.store.location import Location, PathLike, check_room
from ecogscale.store.publish import new_draft
from ecogscale.store.sharing import writing_to
from ecogscale.tasks import block_tasks, compute, spans, task

_PART_BYTES = 1 << 25
_NIFTI1_LONGEST = 32767
_LONGEST_HEADER = 540
_MNI_CODE = 4
_SIGNATURE = "ecogscale: "  # begins the description, if there is one


@dataclass(frozen=True)
class _Lattice:
    shape: tuple[int, ...]
    affine: np.ndarray
    index: np.ndarray  # of each location in the volume, flattened with x fastest as NIfTI has it

    @classmethod
    def through(cls, values: xr.DataArray) -> "_Lattice":
        if not isinstance(values, xr.DataArray) or set(values.dims) - {"time"} != {"location"}:
            raise InputError("A volume needs a DataArray over location, or over location and time.")
        xyz = as_positions(values, "The locations")
        steps = np.concatenate([np.diff(np.unique(xyz[:, axis].round(6))) for axis in range(3)])
        spacing = steps.min() if len(steps) else 1.0
        origin = xyz.min(axis=0) - spacing  # One empty voxel on every side, for viewers that interpolate.
        voxels = (xyz - origin) / spacing
        if spacing < 0.5 or not np.allclose(voxels, voxels.round(), atol=1e-3):
            raise InputError("These locations are not on a regular grid. Use anatomy.grey_matter_grid.")
        voxels = voxels.round().astype(int)
        shape = tuple((voxels.max(axis=0) + 2).tolist())
        affine = np.diag([spacing, spacing, spacing, 1.0])
        affine[:3, 3] = origin
        return cls(shape, affine, np.ravel_multi_index(voxels.T, shape, order="F"))

    def frames(self, values: np.ndarray) -> np.ndarray:
        """(location, time) values as (time, voxel), zero off the grid."""
        frames = np.zeros((values.shape[1], int(np.prod(self.shape))), "<f4")
        frames[:, self.index] = values.T
        return frames

    def header(self, values: xr.DataArray, description: str) -> nib.Nifti1Header:
        length = (values.sizes["time"],) if "time" in values.dims else ()
        kind = nib.Nifti2Header if length and length[0] > _NIFTI1_LONGEST else nib.Nifti1Header
        header = kind(endianness="<")
        header.set_data_dtype(np.float32)
        header.set_data_shape(self.shape + length)
        header.set_sform(self.affine, "mni")
        header.set_qform(self.affine, "mni")
        header.set_xyzt_units("mm", "sec")
        header.set_data_offset(header.single_vox_offset)
        header["descrip"] = description
        if length and "time" in values.coords:
            first = values["time"][:2].values
            header["toffset"] = first[0]
            header["pixdim"][4] = first[-1] - first[0] or 1.0
        return header


def _by_time(values: xr.DataArray) -> xr.DataArray:
    return (values if "time" in values.dims else values.expand_dims("time")).transpose("location", "time")


def _masked(values: xr.DataArray | xr.Dataset, min_accuracy: float | None) -> tuple[xr.DataArray, str]:
    """The values to write, and the header's description of them."""
    signal, mask = signal_and_mask(values, min_accuracy)
    if mask is None:
        return signal, ""
    kept = signal.where(~mask.poor.variable, 0) if mask.poor.any() else signal
    return kept, _SIGNATURE + mask.note("zero")


def save_volumes(folder: Folder, maps: Mapping[str, xr.DataArray]) -> None:
    with folder.files() as scratch:
        for name, values in maps.items():
            to_nifti(values).to_filename(scratch / f"{name}.nii.gz")


def to_nifti(values: xr.DataArray | xr.Dataset, *, min_accuracy: float | None = None) -> nib.Nifti1Image:
    """Make an image in memory of values on a grid.

    Parameters
    ----------
    values : xarray.DataArray or xarray.Dataset
        Over (location) or (location, time) on a grid, or the whole result of `supereeg.reconstruct`.
    min_accuracy : float, optional
        The expected accuracy, as a correlation, under which a place of a whole reconstruction is hidden. By default
        it is 0.1.

    Returns
    -------
    nibabel.Nifti1Image
        An image over (x, y, z) or (x, y, z, time), which is zero off the grid.
    """
    values, description = _masked(values, min_accuracy)
    lattice = _Lattice.through(values)
    header = lattice.header(values, description)
    volume = lattice.frames(_by_time(values).values).T.reshape(header.get_data_shape(), order="F")
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    return kind(volume, lattice.affine, header)


def nifti_bytes(values: xr.DataArray, path: PathLike) -> int:
    """About how large the file will be. Compression removes the empty voxels and little else."""
    voxels = values.sizes["location"] if _compressed(path) else np.prod(_Lattice.through(values).shape)
    return 4 * int(voxels) * values.sizes.get("time", 1)


def _compressed(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".gz")


def _is_ours(head: bytes) -> bool:
    """Whether a file's header is like those that `save_nifti` writes, which scans' and atlases' are not."""
    try:
        data = (
            zlib.decompressobj(wbits=31).decompress(head, _LONGEST_HEADER)
            if head[:2] == b"\x1f\x8b"
            else head
        )
        kind = nib.Nifti2Header if nib.Nifti2Header.may_contain_header(data) else nib.Nifti1Header
        header = kind(data[: kind.sizeof_hdr], check=False)
        return bool(
            header.get_data_dtype() == np.float32
            and header["sform_code"] == header["qform_code"] == _MNI_CODE
            and header.get_xyzt_units() == ("mm", "sec")
            and header["descrip"].item()[: len(_SIGNATURE)] in (b"", _SIGNATURE.encode())
        )
    except (zlib.error, KeyError, nib.wrapstruct.WrapStructError):
        return False


def check_nifti_target(path: PathLike, overwrite: bool, inputs: guard.Inputs = ()) -> Location:
    target = Location.of(path)
    if not target.is_local or not target.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{target} must be a local file whose name ends in .nii or .nii.gz.")
    return guard.check_file(
        target, guard.FileKind("a map that ecogscale wrote", _is_ours), overwrite, inputs=inputs
    )


def save_nifti(
    values: xr.DataArray | xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    min_accuracy: float | None = None,
) -> None:
    """Write values on a grid as ``.nii`` or ``.nii.gz``, a few frames at a time and whole or not at all.

    Voxels off the grid are zero and gaps are NaN. More than 32,767 frames make a NIfTI-2 file.

    Given the whole result of `supereeg.reconstruct`, it writes the signal, with zero wherever the expected
    accuracy is under `min_accuracy` (a correlation, by default 0.1), and says so in the header's description.

    Parameters
    ----------
    values : xarray.DataArray or xarray.Dataset
        Over (location) or (location, time) on a grid, or the whole result of `supereeg.reconstruct`.
    path : path
        A local file that ends in ``.nii`` or ``.nii.gz``.
    overwrite : bool
        Replace what is there, if it is of the same kind.
    min_accuracy : float, optional
        The expected accuracy, as a correlation, under which a place of a whole reconstruction is hidden. By default
        it is 0.1.
    """
    values, description = _masked(values, min_accuracy)
    target, lattice = check_nifti_target(path, overwrite), _Lattice.through(values)
    check_room(target, nifti_bytes(values, path), "Ask for a shorter span or a coarser grid.")
    header, draft = io.BytesIO(), new_draft(target)
    lattice.header(values, description).write_to(header)
    series = da.asarray(_by_time(values).data).rechunk({0: -1})
    parts = [Path(draft.url, str(i)) for i in range(series.numblocks[1] + 1)]
    blocks = block_tasks(series).ravel()
    try:
        os.makedirs(draft.url)
        parts[0].write_bytes(gzip.compress(header.getvalue()) if _compressed(path) else header.getvalue())
        write = partial(_write_part, lattice, _compressed(path))
        with writing_to(target, beside=True):
            compute(
                "writing",
                [task("nifti", partial(write, p), b) for p, b in zip(parts[1:], blocks, strict=True)],
            )
        with parts[0].open("ab") as whole:  # Gzip members in a row are one gzip file.
            for part in parts[1:]:
                with part.open("rb") as source:
                    shutil.copyfileobj(source, whole, 1 << 22)
                part.unlink()
        target.replace_with(parts[0])
    finally:
        draft.remove()


def _write_part(lattice: _Lattice, compressed: bool, path: Path, block: np.ndarray) -> None:
    step = max(1, _PART_BYTES // (4 * int(np.prod(lattice.shape))))
    with path.open("wb") as file:
        for span in spans(block.shape[1], step):
            data = lattice.frames(block[:, span]).tobytes()
            file.write(gzip.compress(data, compresslevel=1) if compressed else data)
