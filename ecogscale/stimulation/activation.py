"""Network-mediated activation: how far connectivity predicts the response to stimulation, beyond distance."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import logit

from ecogscale.errors import InputError, check_choice, warn
from ecogscale.kernels.shuffling import shuffled_products
from ecogscale.stats.permutation import p_greater, shuffle_draws, z_score
from ecogscale.stimulation.options import Null, PermutationOptions
from ecogscale.stimulation.spatial import PROXIMITY_MM, SpatialNull

FEWEST_CHANNELS = 10
_FEWEST_TRAINS = 3
FITTED = (
    *("coefficient", "z", "p", "proximity_coefficient", "intercept"),
    *(
        "strongest_t",
        "weakest_t",
    ),  # the mean response of the most and least connected channels, beyond distance
    *("dissertation_z", "dissertation_p"),
)
_EXTREMES = 5  # channels
# To copy: building one takes xarray as long as the permutations.
_RESULT = xr.Dataset(dict.fromkeys(FITTED[:3], np.nan))


def proximity(distance: np.ndarray) -> np.ndarray:
    return np.exp(-distance / PROXIMITY_MM)


def activation(
    response: np.ndarray,
    connectivity: np.ndarray,
    distance: np.ndarray,
    options: PermutationOptions,
    name: str,
    spatial: SpatialNull | None = None,
) -> np.ndarray:
    """The FITTED values for each row of `connectivity`, over the channels that have it; NaN if they are too few."""
    out = np.full((len(connectivity), len(FITTED)), np.nan)
    usable = np.isfinite(response + connectivity + distance)
    for used in {mask.tobytes(): mask for mask in usable}.values():
        if used.sum() >= FEWEST_CHANNELS:
            rows, near = (usable == used).all(axis=1), proximity(distance[used])
            draws = shuffle_draws(options.seed, name, len(near), slice(0, options.n_permutations))
            y, x = response[used], connectivity[rows][:, used]
            weights, unexplained, fitted = _fit(y, x, near)
            values = shuffled = np.column_stack([weights @ y, shuffled_products(draws, y, weights)])
            if options.null == "spatial":
                assert spatial is not None
                values = spatial.products(used, y, x, draws)
            elif options.null == "freedman_lane":
                values = np.column_stack([weights @ y, shuffled_products(draws, unexplained, weights)])
            tested = z_score(values), p_greater(values)
            beside = tested if values is shuffled else (z_score(shuffled), p_greater(shuffled))
            out[rows] = np.array([fitted[0], *tested, *fitted[1:], *beside]).T
    return out


def _fit(y: np.ndarray, x: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The dissertation's regression: weights, what distance leaves of the response, and FITTED without the tests.

    A coefficient is the response times the weights, so the permutations are one product.
    """
    both, centred = np.vstack([y, x]), near - near.mean()
    slopes = both @ centred / (centred @ centred) if np.ptp(near) > 1e-12 else np.zeros(len(both))
    intercepts = both.mean(axis=1) - slopes * near.mean()
    rest = both - slopes[:, None] * near - intercepts[:, None]
    spread = np.square(rest[1:]).sum(axis=1)
    told = spread > 1e-20 * np.square(x).sum(axis=1)  # Or connectivity cannot be told from the rest.
    weights = rest[1:] / np.where(told, spread, np.nan)[:, None]
    b = weights @ y
    ranked = np.where(told[:, None], y[np.argsort(rest[1:], axis=1)], np.nan)
    others = slopes[0] - b * slopes[1:], intercepts[0] - b * intercepts[1:]
    extremes = ranked[:, -_EXTREMES:].mean(axis=1), ranked[:, :_EXTREMES].mean(axis=1)
    return weights, rest[0], [b, *others, *extremes]


def _spatial_null(
    distance: np.ndarray, separation: ArrayLike | None, changes: ArrayLike | None
) -> SpatialNull:
    if separation is None or changes is None:
        raise InputError('null="spatial" needs separation and changes, which tell how alike channels are.')
    between, trains, n = np.asarray(separation, dtype=float), np.asarray(changes, dtype=float), len(distance)
    if between.shape != (n, n) or trains.shape[1:] != (n,) or len(trains) < _FEWEST_TRAINS:
        raise InputError(
            f"separation must be ({n}, {n}), and changes (trains, {n}) with {_FEWEST_TRAINS} trains or more; "
            f"got {between.shape} and {trains.shape}."
        )
    placed = np.isfinite(distance)
    if not (between[np.ix_(placed, placed)] >= 0).all():
        raise InputError("separation must not be negative or missing between channels that have a distance.")
    return SpatialNull(distance, between, trains)


def network_mediated_activation(
    response: ArrayLike,
    connectivity: ArrayLike,
    distance: ArrayLike,
    *,
    n_permutations: int = 1000,
    seed: int = 0,
    null: Null = "predictors",
    transform: str | None = "logit",
    separation: ArrayLike | None = None,
    changes: ArrayLike | None = None,
) -> xr.Dataset:
    """Regress channels' responses on their connectivity with a site, their proximity to it, and an intercept.

    Parameters
    ----------
    response, connectivity, distance : array_like
        For each channel: its paired t, its coherence with the site, and millimetres from it. Channels with a NaN, or
        a coherence of exactly 0 or 1, are left out with a warning.
    n_permutations : int
        The size of the null.
    seed : int
        The seed of the random draws.
    null : {"spatial", "predictors", "freedman_lane"}
        ``"spatial"`` keeps the correlation between channels, and allows for a response that falls off steeply with
        distance. The others take channels for independent, and reject too often on real recordings: ``"predictors"``
        permutes both predictors together, as the dissertation does, and ``"freedman_lane"`` permutes what distance
        leaves unexplained.
    transform : str
        ``"logit"`` for coherence, or None for connectivity that is already unbounded, such as Fisher z.
    separation, changes : array_like, optional
        For the spatial null: millimetres between channels, as (channel, channel), and log power after less before
        each train, as (train, channel).

    Returns
    -------
    xarray.Dataset
        The ``coefficient`` of connectivity, its ``z`` against the null, and ``p`` for its being greater.

    References
    ----------
    Solomon 2019, PhD dissertation, University of Pennsylvania, chapters 3 to 5.
    """
    options = PermutationOptions(n_permutations=n_permutations, seed=seed, null=null)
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
    spatial = _spatial_null(d, separation, changes) if null == "spatial" else None
    if spatial is None and not (separation is None and changes is None):
        warn('separation and changes have no effect without null="spatial".')
    [values] = activation(y, x[None], d, options, "", spatial)
    if np.isnan(values[[0, 2]]).any():
        raise InputError(
            "Connectivity is constant, or follows distance exactly, so its effect cannot be told."
        )
    attrs = {"n_channels": n, "n_permutations": n_permutations, "seed": seed, "null": null}
    result = _RESULT.copy(data=dict(zip(_RESULT, values, strict=False)))
    result.attrs = attrs
    return result
