"""Channels scored against what a normal cohort has at their places."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

import ecogscale as es
from ecogscale.rest.field import Field
from ecogscale.rest.options import SEGMENT
from ecogscale.rest.spectra import band_power
from ecogscale.rest.summary import XYZ

_SPACE = "MNI152"
_FEWEST_PATIENTS, _ENOUGH_PATIENTS = 5, 40
_SHORTEST = 20.0  # seconds. A shorter spectrum is so noisy that it would seem to deviate.
_Bands = Mapping[str, Sequence[float]]


def open_norm(norm: xr.Dataset | str | os.PathLike[str]) -> xr.Dataset:
    if not isinstance(norm, xr.Dataset):
        path = os.fspath(norm).rstrip("/")
        norm = es.open_result(path if path.endswith(".zarr") else f"{path}/result.zarr")
    if "channel_spectrum" not in norm:
        raise es.EcogscaleError("The norm is no result of rest. Give the folder that ecogscale rest wrote.")
    return norm


def profiles(result: xr.Dataset, bands: _Bands) -> np.ndarray:
    """Over (channel, band): log power less its mean over the bands, so that a channel's size does not count."""
    logs = np.log(band_power(result["channel_spectrum"].values, bands))
    return logs - logs.mean(axis=1, keepdims=True)


def _channels(result: xr.Dataset, values: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({name: result[f"channel_{name}"].values for name in ("patient", "name", *XYZ)})
    for name in ("reference", "space", "seconds"):
        table[name] = result[name].sel(patient=table["patient"].to_numpy(object)).values
    is_known = table[list(XYZ)].notna().all(axis=1) & np.isfinite(values).all(axis=1)
    return table.assign(is_placed=is_known & (table["space"] == _SPACE))


def scored(norm: xr.Dataset, result: xr.Dataset, bands: _Bands) -> tuple[dict[str, xr.Variable], list[str]]:
    """Each of the result's channels, which is NaN if it cannot be scored; and what is to be said of that."""
    normal_values, values = profiles(norm, bands), profiles(result, bands)
    normal, tested, notes = _channels(norm, normal_values), _channels(result, values), list[str]()
    usable = normal[normal["is_placed"]]
    if usable["patient"].nunique() < _FEWEST_PATIENTS:
        raise es.EcogscaleError(
            f"A norm needs {_FEWEST_PATIENTS} patients with positions in {_SPACE} and a rate that holds the bands; "
            f"this one has {usable['patient'].nunique()}."
        )
    shortest = min(_SHORTEST, usable["seconds"].median() - SEGMENT)
    for lost, why in (
        (~tested["is_placed"], f"have no position in {_SPACE}"),
        (tested["is_placed"] & (tested["seconds"] < shortest), f"have under {shortest:g} s of rest"),
    ):
        if lost.any():
            notes.append(
                f"{lost.sum()} channels {why}, and are not scored; patients: {_listed(tested[lost])}."
            )
        tested = tested[~lost.loc[tested.index]]
    if tested.empty:
        raise es.EcogscaleError(" ".join(["Nothing can be scored against the norm.", *notes]))
    z = np.full((result.sizes["channel"], len(bands)), np.nan)
    distances, p, nearest = np.full((3, len(z)), np.nan)
    for reference, own in tested.groupby("reference"):
        alike = usable[usable["reference"] == reference]
        if (count := alike["patient"].nunique()) < _FEWEST_PATIENTS:
            raise es.EcogscaleError(
                f"The recordings of {_listed(own)} are {reference}, but the norm's are "
                f"{usable['reference'].mode()[0]}, and that changes a spectrum. Give both cohorts one --reference."
            )
        if count < _ENOUGH_PATIENTS:
            notes.append(
                f"The norm has only {count} {reference} patients, so no p is under {1 / (1 + count):.2g}."
            )
        rows = own.index
        z[rows], distances[rows], p[rows] = _against(alike, normal_values[alike.index], own, values[rows])
        nearest[rows] = KDTree(_mirrored(alike)).query(_mirrored(own))[0]
    return {
        "deviation": xr.Variable(("channel", "band"), z),
        "mahalanobis": xr.Variable("channel", distances),
        "p": xr.Variable("channel", p),
        "nearest": xr.Variable("channel", nearest, {"units": "mm"}),
    }, notes


def _listed(channels: pd.DataFrame) -> str:
    return ", ".join(channels["patient"].unique())


def _mirrored(channels: pd.DataFrame) -> np.ndarray:
    return channels.assign(x=channels["x"].abs())[list(XYZ)].to_numpy(float)


def _against(
    normal: pd.DataFrame, normal_values: np.ndarray, tested: pd.DataFrame, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """z, Mahalanobis's distance and p, by the errors of normal patients who are each held out."""
    field = Field.fitted(_mirrored(normal), normal_values, normal["patient"].to_numpy())
    # Two cohorts may use one label for two patients, so a member of the norm is known by their channels too.
    members = set(tested.merge(normal, on=["patient", "name", *XYZ])["patient"])
    errors = values.copy()
    for patient, rows in tested.groupby("patient").indices.items():
        errors[rows] -= field.at(
            _mirrored(tested.iloc[rows]), without=patient if patient in members else None
        )
    # Every patient weighs the same.
    weights = 1 / normal.groupby("patient")["name"].transform("size").to_numpy()
    covariance = (weights * field.errors.T) @ field.errors / weights.sum()
    # The bands of a profile add up to zero, so one of them tells nothing more.
    precision = np.linalg.pinv(covariance[1:, 1:], hermitian=True)
    usual, distances = (
        np.einsum("ci,ij,cj->c", own[:, 1:], precision, own[:, 1:]) for own in (field.errors, errors)
    )
    order = np.argsort(usual)
    beyond = np.append(np.cumsum(weights[order][::-1])[::-1], 0)[np.searchsorted(usual[order], distances)]
    # A patient's channels deviate together, so the tested patient counts as one more who may all lie beyond.
    return errors / np.sqrt(np.diag(covariance)), np.sqrt(distances), (beyond + 1) / (weights.sum() + 1)
