"""Where electrodes lie, where they are informative, and how such maps compare with others."""

import re
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.anatomy.atlas import Atlas, load_volume, sample_volume
from ecogscale.anatomy.density import electrodes_near, sampling_density
from ecogscale.anatomy.template import locations
from ecogscale.errors import InputError, check_choice, check_count, warn
from ecogscale.schema import COMMON_SPACE, as_positions
from ecogscale.stats.parametric import fisher_z, pearson, t_test, two_sided
from ecogscale.store.location import PathLike
from ecogscale.supereeg.validation import check_one_band, patient_means


def _map(name: str, values: np.ndarray, points: np.ndarray, **attrs: float) -> xr.DataArray:
    return xr.DataArray(values, locations(points).coords, "location", name, attrs)


def density_map(
    electrodes: pd.DataFrame, xyz: ArrayLike | None = None, *, radius: float = 20.0
) -> xr.DataArray:
    """Map where the electrodes lie.

    Parameters
    ----------
    electrodes : pandas.DataFrame
        A table with ``x``, ``y`` and ``z`` in millimetres of MNI152.
    xyz : array_like, optional
        Positions in MNI152, in millimetres. By default they are the 4 mm grid of grey matter.
    radius : float
        How near an electrode must be to count, in millimetres.

    Returns
    -------
    xarray.DataArray
        Over location, the share of all electrodes that lie within the radius.
    """
    check_one_band(electrodes)
    return sampling_density(electrodes, xyz, radius)


def information_map(
    table: pd.DataFrame, xyz: ArrayLike | None = None, *, radius: float = 20.0
) -> xr.DataArray:
    """Map where electrodes tell most about the rest of the brain.

    Parameters
    ----------
    table : pandas.DataFrame
        From `cross_validate`.
    xyz : array_like, optional
        Positions in MNI152, in millimetres. By default they are the 4 mm grid of grey matter.
    radius : float
        How near an electrode must be to count, in millimetres.

    Returns
    -------
    xarray.DataArray
        Over location, the mean accuracy of the patients who have electrodes within the radius, each counted once an
        electrode. It is NaN where there are none.

    References
    ----------
    Owen et al. 2020, Cerebral Cortex 30:5333.
    """
    check_one_band(table)
    points, near = electrodes_near(table, xyz, radius)
    score = table["patient"].map(patient_means(table, ["across"])["across"]).to_numpy(dtype=float)
    with np.errstate(invalid="ignore"):
        return _map(
            "information",
            np.tanh(near @ np.nan_to_num(score) / (near @ np.isfinite(score))),
            points,
            radius=radius,
        )


def density_against_accuracy(
    table: pd.DataFrame, *, radius: float = 20.0, null: Literal["patients", "electrodes"] = "patients"
) -> pd.Series:
    """Test whether electrodes are reconstructed better where other patients have many.

    Parameters
    ----------
    table : pandas.DataFrame
        From `cross_validate`.
    radius : float
        How near an electrode must be to count, in millimetres.
    null : {"patients", "electrodes"}
        One patient's electrodes are not independent, so ``"patients"`` tests by how much r changes when each patient
        is left out (the jackknife). ``"electrodes"`` is the paper's test, which rejects far too often.

    Returns
    -------
    pandas.Series
        ``r`` over all electrodes and its ``p``. ``patient_r``, ``t``, ``df`` and ``patient_p`` test the patients' own
        correlations against zero.
    """
    check_choice("null", null, ("patients", "electrodes"))
    check_one_band(table)
    near, patient = electrodes_near(table, table, radius)[1].tocoo(), pd.factorize(table["patient"])[0]
    others = np.bincount(near.row, patient[near.row] != patient[near.col], len(table))
    density = others / np.maximum(len(table) - np.bincount(patient)[patient], 1)
    accuracy = table["across"].to_numpy()
    own = [
        pearson(density[patient == p], accuracy[patient == p])[0]
        for p in np.flatnonzero(np.bincount(patient) > 3)
    ]
    test = t_test(fisher_z(np.array(own)))
    r, p = pearson(density, accuracy)
    if null == "patients":
        without = [pearson(density[patient != k], accuracy[patient != k])[0] for k in np.unique(patient)]
        n, z = len(without), fisher_z(np.array(without))
        p = two_sided(fisher_z(r) / np.sqrt((n - 1) * z.var()), n - 1)
    return pd.Series(
        {"r": r, "p": p, "patient_r": np.tanh(test.mean), "t": test.t, "df": test.df, "patient_p": test.p},
        dtype=float,
    )


def compare_maps(a: xr.DataArray, b: xr.DataArray, *, top: float = 0.1) -> xr.Dataset:
    """Compare two maps on one grid.

    There is no p-value: neighbouring places share electrodes, so the usual one would be far too small.

    Parameters
    ----------
    a, b : xarray.DataArray
        The maps, over location.
    top : float
        The share of places that counts as each map's best.

    Returns
    -------
    xarray.Dataset
        Their correlation ``r``, and over location the ``intersection`` of their best places.
    """
    if not 0 < top < 1:
        raise InputError(f"top must be a share between 0 and 1; got {top!r}.")
    if not np.array_equal(as_positions(a, "a"), as_positions(b, "b")):
        raise InputError("The two maps must be on the same grid.")
    best = [values >= np.nanquantile(values, 1 - top) for values in (a.values, b.values)]
    both = _map("intersection", best[0] & best[1], as_positions(a, "a"), top=top)
    return xr.Dataset({"r": pearson(a.values, b.values)[0], "intersection": both})


def network_shares(mask: xr.DataArray, atlas: Atlas) -> pd.Series:
    """Find how a mask's places are shared among an atlas's networks.

    Parameters
    ----------
    mask : xarray.DataArray
        Truth values or weights over location.
    atlas : Atlas
        The networks.

    Returns
    -------
    pandas.Series
        Each network's share of the places, or of the weight.
    """
    weights = np.nan_to_num(mask.values.astype(float))
    if (weights < 0).any() or not weights.any():
        raise InputError("The map must be a mask, or have weights that are not negative, and not be empty.")
    if atlas.space != COMMON_SPACE:
        warn(
            f"The atlas's space, {atlas.space}, has no effect: maps are in MNI152, and it is taken to be too."
        )
    labels = atlas.labels(as_positions(mask, "The map"))
    shares = pd.Series(weights / weights.sum()).groupby(np.where(labels == "", "none", labels)).sum()
    return (
        shares.reindex([*dict.fromkeys(atlas.names.values()), "none"], fill_value=0.0)
        .rename("share")
        .rename_axis("network")
    )


def top_terms(values: xr.DataArray, folder: PathLike, *, n: int = 5) -> pd.DataFrame:
    """Find the terms whose maps correlate best with a map.

    Parameters
    ----------
    values : xarray.DataArray
        The map, over location.
    folder : path
        A folder of NIfTI files that are named by term, as Neurosynth's are.
    n : int
        How many to give.

    Returns
    -------
    pandas.DataFrame
        A row for each ``term``, with its ``r``.
    """
    check_count("n", n)
    files = sorted(path for path in Path(folder).glob("*") if path.name.lower().endswith((".nii", ".nii.gz")))
    if not files:
        raise InputError(
            f"{folder} holds no .nii or .nii.gz files. Give a folder with one map for each term."
        )
    xyz = as_positions(values, "The map")
    r = [float(pearson(values.values, sample_volume(*load_volume(path), xyz))[0]) for path in files]
    # Neurosynth appends the kind of test to each term.
    terms = [re.sub(r"(?i)(_(association|uniformity)-test.*)?\.nii(\.gz)?$", "", path.name) for path in files]
    return pd.DataFrame({"term": terms, "r": r}).nlargest(n, "r").reset_index(drop=True)
