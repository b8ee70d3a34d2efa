"""What a model's correlations look like: their networks, and how stable they are."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.anatomy.template import grey_matter_grid, locations
from ecogscale.errors import InputError, check_count
from ecogscale.schema import as_positions
from ecogscale.stats.parametric import fisher_z, pearson
from ecogscale.stats.seeds import generator
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.session import Session
from ecogscale.store.signal import Excerpt
from ecogscale.supereeg.fitted import Fitted
from ecogscale.supereeg.model import Model, fitted_of, fitted_to
from ecogscale.supereeg.options import ModelOptions
from ecogscale.supereeg.trend import distances
from ecogscale.tasks import compute, task

_LANDMARKS = 600


def _landmarks(xyz: np.ndarray) -> np.ndarray:
    return xyz[np.unique(np.linspace(0, len(xyz) - 1, _LANDMARKS).astype(int))]


def cluster_networks(
    model: Model, xyz: ArrayLike | None = None, *, k: int = 7, seed: int = 0
) -> xr.DataArray:
    """Group places into networks, by k-means on their correlations.

    Each place is described by its correlation with up to 600 of the others.

    Parameters
    ----------
    model : Model
        From `fit`.
    xyz : array_like, optional
        Positions in MNI152, in millimetres. By default they are the 4 mm grid of grey matter.
    k : int
        How many networks.
    seed : int
        The seed of the random draws.

    Returns
    -------
    xarray.DataArray
        Each place's network over location, numbered from 1 with the largest first.
    """
    from sklearn.cluster import KMeans

    points = as_positions(grey_matter_grid() if xyz is None else xyz, "xyz")
    check_count("k", k, 2)
    if k > len(points):
        raise InputError(f"k is {k}, but there are only {len(points)} places.")
    [profiles] = compute("correlating", [model.correlation(points, _landmarks(points)).data])
    labels = KMeans(k, n_init=5, random_state=seed).fit_predict(profiles.astype(np.float32))
    rank = np.argsort(np.argsort(-np.bincount(labels, minlength=k), kind="stable"))
    return xr.DataArray(
        rank[labels] + 1, locations(points).coords, "location", "network", {"k": k, "seed": seed}
    )


def _agreement(xyz: np.ndarray, a: Fitted, b: Fitted) -> tuple[float, float]:
    """The correlation of two models' Fisher z, and the same after taking out each one's mean at each distance."""
    d = distances(xyz, xyz)
    pairs = np.triu(d > 0)
    shell = np.unique((3 * np.log(d[pairs])).round(), return_inverse=True)[1]
    z = [fisher_z(model.untuned_estimator().correlation(xyz, xyz)[pairs]) for model in (a, b)]
    rest = [v - (np.bincount(shell, v) / np.bincount(shell))[shell] for v in z]
    rest = [np.where(np.abs(v) < 1e-12, 0, v) for v in rest]
    return float(pearson(*z)[0]), float(pearson(*rest)[0])


def _agreements(
    xyz: np.ndarray, pairs: dict[tuple[int, int], tuple[Fitted, Fitted]], names: list[str]
) -> pd.DataFrame:
    found = compute(
        "comparing models", [task("agree", partial(_agreement, xyz, *pair)) for pair in pairs.values()]
    )
    rows = [(*key, *values) for key, values in zip(pairs, found, strict=True)]
    return pd.DataFrame(rows, columns=[*names, "r", "r_beyond_distance"])


def _segment(session: Session, i: int, segments: int) -> Session:
    n = session.signal.shape[1]
    return replace(session, signal=Excerpt(session.signal, n * i // segments, n * (i + 1) // segments))


def stability_over_time(cohort: Cohort, *, segments: int = 2, **options: object) -> pd.DataFrame:
    """Compare models that are fitted to different parts of the same recordings.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    segments : int
        Into how many equal parts every recording is cut.
    **options
        Those of `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each two segments. ``r`` correlates their models at up to 600 of the electrodes, and
        ``r_beyond_distance`` does so after taking out what distance alone explains.
    """
    check_count("segments", segments, 2)
    chosen, models = ModelOptions(**options), []
    for i in range(segments):
        models.append(fitted_to(Cohort([_segment(s, i, segments) for s in sessions_of(cohort)]), chosen))
    pairs = {(a + 1, b + 1): (models[a], models[b]) for a, b in combinations(range(segments), 2)}
    return _agreements(
        _landmarks(as_positions(models[0].electrodes, "electrodes")), pairs, ["segment_a", "segment_b"]
    )


def stability_over_patients(
    model: Model, *, sizes: Sequence[int] | None = None, repeats: int = 10, seed: int = 0
) -> pd.DataFrame:
    """Compare the models of two separate random groups of patients.

    Parameters
    ----------
    model : Model
        From `fit`.
    sizes : list of int, optional
        The numbers of patients in a group.
    repeats : int
        How often the groups are drawn at each size.
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        A row for each ``n_patients`` and ``repeat``, with the correlations of `stability_over_time`.
    """
    check_count("repeats", repeats)
    fitted, half = fitted_of(model), len(model.patients) // 2
    sizes = sorted({max(1, half >> shift) for shift in range(4)}) if sizes is None else sizes
    if not all(1 <= size <= half for size in sizes):
        raise InputError(
            f"Two separate groups of {len(model.patients)} patients can have 1 to {half} each; got {sizes}."
        )
    pairs = {}
    for size in sizes:
        for repeat in range(repeats):
            order = generator(seed, "stability", size, repeat).permutation(model.patients).tolist()
            pairs[size, repeat] = fitted.of_patients(order[:size]), fitted.of_patients(order[-size:])
    return _agreements(
        _landmarks(as_positions(model.electrodes, "electrodes")), pairs, ["n_patients", "repeat"]
    )
