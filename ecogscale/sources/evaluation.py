"""How far to trust a source model: sensitivity, prediction of left-out contacts, and contacts' positions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ecogscale.errors import InputError, check_count
from ecogscale.schema import XYZ, as_positions
from ecogscale.sources.forward import CONTACT_RADIUS, lead_field
from ecogscale.sources.head import Head
from ecogscale.sources.inverse import Inverse, gram_of, whitener
from ecogscale.stats.parametric import pearson
from ecogscale.stats.seeds import generator

SHARES = (1.0, 0.9, 0.7, 0.5)


def sensitivity(lead_field: xr.DataArray, noise_covariance: ArrayLike | None = None) -> xr.Dataset:
    """Measure how well the channels see each source.

    Parameters
    ----------
    lead_field : xarray.DataArray
        From `lead_field`.
    noise_covariance : array_like, optional
        That of the channels' noise, in V², as (channel, channel).

    Returns
    -------
    xarray.Dataset
        Over source: ``sensitivity``, which is its lead field's sum of squares; ``distance`` in millimetres to the
        nearest channel; and with a noise covariance ``snr``, the same sum for the whitened lead field. The slopes are
        those of the logarithms against log distance.
    """
    gain = lead_field.transpose("channel", "source", "orientation").values
    channels, sources = (
        np.column_stack([lead_field[f"{dim}_{axis}"] for axis in XYZ]) for dim in ("channel", "source")
    )
    maps = {"sensitivity": np.square(gain).sum(axis=(0, 2))}
    if noise_covariance is not None:
        maps["snr"] = np.square(
            np.tensordot(whitener(np.asarray(noise_covariance, dtype=float)), gain, 1)
        ).sum(axis=(0, 2))
    distance = KDTree(channels).query(sources)[0]
    apart = distance > CONTACT_RADIUS
    slopes = {
        f"{name}_slope": np.polyfit(np.log(distance[apart]), np.log(values[apart]), 1)[0]
        for name, values in maps.items()
    }
    coords = {name: c for name, c in lead_field.coords.items() if c.dims == ("source",)}
    return xr.Dataset(
        {name: ("source", values) for name, values in (maps | {"distance": distance}).items()} | slopes,
        coords,
    )


def explained_variance(
    inverse: Inverse, data: ArrayLike, *, shares: Sequence[float] = SHARES, repeats: int = 5, seed: int = 0
) -> xr.DataArray:
    """Measure how well each channel is predicted by sources that are estimated without it.

    The regularisation λ is held fixed.

    Parameters
    ----------
    inverse : Inverse
        That of all the channels.
    data : array_like
        Volts over (channel, time).
    shares : list of float
        The shares of the other channels, chosen at random, that the estimate may use.
    repeats : int
        How often they are chosen.
    seed : int
        The seed of the random draws.

    Returns
    -------
    xarray.DataArray
        The share of each channel's sum of squares that is predicted, over (share, channel).
    """
    check_count("repeats", repeats)
    y, gram = np.asarray(data, dtype=float), gram_of(inverse)
    n, system = len(gram), gram + inverse.regularisation * inverse.noise_covariance
    if y.ndim != 2 or len(y) != n or not all(0 < share <= 1 for share in shares):
        raise InputError(
            f"data must be ({n} channels, time) and shares lie in (0, 1]; got {y.shape} and {shares}."
        )
    is_used = np.diag(gram) > 0  # A faulty channel has been projected out.
    if np.abs(gram.sum(axis=0)).max() < 1e-9 * np.abs(gram).max():
        # Under an average reference the others add up to minus the one left out. An unknown offset hides that.
        offset = 1e4 * np.trace(system) / n * np.outer(is_used, is_used)
        gram, system = gram + offset, system + offset
    errors, diagonal = np.zeros((len(shares), n)), not np.count_nonzero(np.triu(inverse.noise_covariance, 1))
    for error, share in zip(errors, shares, strict=True):
        if share == 1 and diagonal:
            precision = np.linalg.inv(system)
            error += np.square(precision @ y / np.diag(precision)[:, None]).sum(axis=1)
            continue
        rng, rounds = generator(seed, "contacts", str(share)), 1 if share == 1 else repeats
        for channel in np.tile(np.arange(n), rounds):
            used = rng.permutation(np.delete(np.arange(n), channel))[: max(1, round(share * (n - 1)))]
            weights = np.linalg.solve(system[np.ix_(used, used)], gram[used, channel])
            error[channel] += np.square(y[channel] - weights @ y[used]).sum() / rounds
    coords = {"share": list(shares), "channel": inverse.lead_field["channel"].values}
    squares = np.where(is_used, np.square(y).sum(axis=1), np.nan)
    return xr.DataArray(1 - errors / squares, coords, list(coords), "explained_variance")


def compare_positions(
    head: Head,
    contacts_a: ArrayLike,
    contacts_b: ArrayLike,
    sources_xyz: ArrayLike,
    data: ArrayLike,
    noise_covariance: ArrayLike,
    *,
    reference: str | ArrayLike | None = None,
    method: str = "dspm_dale",
) -> pd.Series:
    """Compare two localisations of the same contacts, and the source maps that they give.

    Parameters
    ----------
    head : Head
        The volume conductor.
    contacts_a, contacts_b : array_like
        The two sets of positions in the head's millimetres, each as (contact, 3).
    sources_xyz : array_like
        The sources' positions in the head's millimetres, as (source, 3).
    data : array_like
        Volts over (channel, time).
    noise_covariance : array_like
        That of the channels' noise, in V², as (channel, channel).
    reference : str or array_like, optional
        As for `lead_field`.
    method : str
        As for `Inverse.apply`.

    Returns
    -------
    pandas.Series
        How far apart the contacts lie, in millimetres; ``map_r``, which correlates the two estimates over sources and
        time; and ``peak_shift``, the millimetres between their peaks.
    """
    a = as_positions(contacts_a, "contacts_a")
    b = as_positions(contacts_b, "contacts_b")
    sources = as_positions(sources_xyz, "sources_xyz")
    if a.shape != b.shape:
        raise InputError(f"The two sets must have the same contacts; they have {len(a)} and {len(b)}.")
    apart = np.linalg.norm(a - b, axis=1)
    maps = [
        Inverse(lead_field(head, xyz, sources, reference=reference), noise_covariance)
        .apply(np.asarray(data), method)
        .values
        for xyz in (a, b)
    ]
    first, second = (sources[values.max(axis=1).argmax()] for values in maps)
    distances = {"mean": apart.mean(), "std": apart.std(ddof=1), "min": apart.min(), "max": apart.max()}
    return pd.Series(
        distances
        | {"map_r": pearson(*(m.ravel() for m in maps))[0], "peak_shift": np.linalg.norm(first - second)},
        dtype=float,
    )
