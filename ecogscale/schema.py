"""Names and units shared by every layer: volts, seconds, hertz, millimetres in MNI152."""

from typing import Any

import numpy as np

from ecogscale.errors import InputError

FORMAT_VERSION = 3
LISTS_SINCE = 3  # the first format version whose cohorts list their recordings
CHECKSUMS_SINCE = 2  # the first format version whose chunks and metadata have checksums
NAMED_ATLASES = ("desikan-killiany", "destrieux", "harvard-oxford")
COMMON_SPACE = "MNI152"
NATIVE_SPACES = "native_spaces"  # in a table's attrs: the space of each patient who is not in the common one
XYZ = ["x", "y", "z"]
PAIR_VECTOR = ["dx", "dy", "dz"]  # from a bipolar channel's anode to its cathode

REFERENCES = ("referential", "average", "bipolar", "laplacian", "shaft", "contacts")
LOCAL_AVERAGES = ("laplacian", "shaft")  # Each channel has a reference of its own, made of several others.
INTRACRANIAL_TYPES = ("ECOG", "SEEG", "DBS", "IEEG")

# The attributes of a stored group or a Dataset: JSON of any shape, which Zarr and xarray leave untyped.
Attrs = dict[str, Any]

# The columns that every channel table has, with the value of a channel about which nothing is known.
CHANNEL_DEFAULTS: Attrs = {
    "x": np.nan,
    "y": np.nan,
    "z": np.nan,
    "region": "",
    "good": True,
    "type": "IEEG",
    "reason": "",  # why a channel is not good
}


def as_positions(value: object, name: str, *, allow_missing: bool = False) -> np.ndarray:
    """Positions as float64 (n, 3), from an array or from a table or dataset with x, y and z."""
    if all(hasattr(value, axis) for axis in XYZ):
        value = np.column_stack([np.asarray(getattr(value, axis)) for axis in XYZ])
    try:
        xyz = np.array(value, dtype=np.float64, ndmin=2, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers of shape (n, 3), in millimetres: {error}") from error
    if xyz.ndim != 2 or xyz.shape[1] != 3 or not len(xyz):
        raise InputError(f"{name} must have shape (n, 3), in millimetres; got {xyz.shape}.")
    unknown = ~np.isfinite(xyz).all(axis=1)
    if unknown.any() and not allow_missing:
        raise InputError(f"{name} must be finite, but row {unknown.argmax()} is {xyz[unknown.argmax()]}.")
    xyz[unknown] = np.nan
    return xyz


def to_samples(seconds: np.ndarray | float, sfreq: float) -> np.ndarray:
    return np.floor(np.asarray(seconds, dtype=float) * sfreq + 0.5 + 1e-9).astype(np.int64)


# A patient's summary may say what it dropped, and that its patient is to be left out, in these attributes.
NOTES, LEFT_OUT = "notes", "left_out"
BIASED_MODE = "baseline_mode"  # a coordinate of power whose relation to its baseline does not average zero
