"""Network-mediated activation: how far connectivity predicts the response to stimulation, beyond distance."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import logit

from ecogscale.errors import InputError, check_choice, check_count, warn
from ecogscale.kernels.shuffling import shuffled_products
from ecogscale.stats.permutation import p_greater, shuffle_draws, z_score

NULLS = ("predictors", "freedman_lane")
FEWEST_CHANNELS = 10
_PROXIMITY_MM = 120.0


def proximity(distance: np.ndarray) -> np.ndarray:
    return np.exp(-distance / _PROXIMITY_MM)


def activation(
    response: np.ndarray,
    connectivity: np.ndarray,
    distance: np.ndarray,
    n_permutations: int,
    seed: int,
    name: str,
    null: str,
) -> np.ndarray:
    """The coefficient, z and p, then the coefficient of proximity and the intercept; NaN if there is too little.

    The coefficient is one fixed row of the pseudo-inverse times the response, so all the permutations
    are one product.
    """
    used = np.isfinite(response + connectivity + distance)
    y, design = (
        response[used],
        np.column_stack([connectivity[used], proximity(distance[used]), np.ones(used.sum())]),
    )
    solver = np.linalg.pinv(design, rtol=1e-12)
    if len(y) < 4 or abs(solver[0] @ design[:, 0] - 1) > 1e-6:  # Connectivity cannot be told from the rest.
        return np.full(5, np.nan)
    fitted = solver @ y
    if null == "freedman_lane":  # Only what distance leaves unexplained is shuffled.
        y = y - design[:, 1:] @ np.linalg.lstsq(design[:, 1:], y)[0]
    draws = shuffle_draws(seed, name, len(y), slice(0, n_permutations))
    values = np.concatenate([fitted[:1], shuffled_products(draws, y, solver[0].copy())])
    return np.array([fitted[0], z_score(values), p_greater(values), *fitted[1:]])


def network_mediated_activation(
    response: ArrayLike,
    connectivity: ArrayLike,
    distance: ArrayLike,
    *,
    n_permutations: int = 1000,
    seed: int = 0,
    null: str = "predictors",
    transform: str | None = "logit",
) -> xr.Dataset:
    """Regress channels' responses on their connectivity with a site, their proximity to it, and an intercept.

    Parameters
    ----------
    response, connectivity, distance
        For each channel: its paired t, its coherence with the site, and millimetres from it. Channels
        with a NaN, or a coherence of exactly 0 or 1, are left out with a warning.
    null
        ``"predictors"`` permutes both predictors together, as the dissertation does; it is conservative
        where distance has an effect. ``"freedman_lane"`` keeps that effect in the null.
    transform
        ``"logit"`` for coherence, or None for connectivity that is already unbounded, such as Fisher z.

    Returns
    -------
    Dataset
        The ``coefficient`` of connectivity, its ``z`` against the null, and ``p`` for its being greater.
    """
    check_count("n_permutations", n_permutations, 2)
    check_choice("null", null, NULLS)
    check_choice("transform", transform, ("logit", None))
    y, x, d = (np.asarray(values, dtype=float) for values in (response, connectivity, distance))
    if y.ndim != 1 or not y.shape == x.shape == d.shape:
        raise InputError(
            f"response, connectivity and distance must be equal vectors; got {y.shape}, {x.shape}, {d.shape}."
        )
    if (d < 0).any() or (transform and ((x < 0) | (x > 1)).any()):
        raise InputError(
            "Coherence must lie from 0 to 1, and distance must not be negative. For Fisher z, pass transform=None."
        )
    x = logit(x) if transform else x
    n = int(np.isfinite(y + x + d).sum())
    if n < FEWEST_CHANNELS:
        raise InputError(f"Only {n} channels have all three values; at least {FEWEST_CHANNELS} are needed.")
    if n < len(y):
        warn(f"Left out {len(y) - n} of {len(y)} channels with a missing value, or a coherence of 0 or 1.")
    values = activation(y, x, d, n_permutations, seed, "", null)
    if np.isnan(values[0]):
        raise InputError(
            "Connectivity is constant, or follows distance exactly, so its effect cannot be told."
        )
    attrs = {"n_channels": n, "n_permutations": n_permutations, "seed": seed, "null": null}
    return xr.Dataset(dict(zip(("coefficient", "z", "p"), values, strict=False)), attrs=attrs)
