"""Whether a value of each patient follows one of their traits."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError, LeftOut, check_count, listing, suggestion, warn
from ecogscale.stats.clusters import as_z
from ecogscale.stats.designs import Design, basis, covariate_columns, unit
from ecogscale.stats.permutation import PRODUCT_TIE, least_tied, p_greater, permutations
from ecogscale.stats.variables import Levels, check_levels, default_levels, is_number, known, level_of
from ecogscale.tables import find_column
from ecogscale.tasks import compute, shared, spans, task

_BLOCK_VALUES = 1 << 22
_SAMPLES_IN_TASK = 64
_ROUNDING = 1e-12  # of the values' size
_NETWORK_DIMS = ("region", "region_a", "region_b")
_CELLS = ("effect", "t", "p", "score")


def patient_test(
    values: xr.DataArray,
    predictor: str,
    *,
    levels: Levels | None = None,
    covariates: Sequence[str] = (),
    participants: pd.DataFrame | None = None,
    min_patients: int = 5,
    n_permutations: int = 1000,
    seed: int = 0,
    quiet: bool = False,
) -> xr.Dataset:
    """Test where a value of each patient follows a trait, such as age, group or outcome.

    Each cell is a regression over the patients who have it. The residuals of the covariates are permuted, with one
    permutation for all the cells, which each cell follows among its own patients. The test is two-sided.

    Parameters
    ----------
    values : xarray.DataArray
        Over (patient, ...), and NaN where a patient lacks a cell. The traits are coordinates on patient. A network's
        ``patient_z`` serves as it is.
    predictor : str
        The trait to test.
    levels : pair of values, optional
        Two values of the predictor, or two lists of them, as for `trial_test`.
    covariates : list of str
        Traits whose effects are removed: a slope for numbers, and a mean for each word. Patients are exchanged only
        within the words of the one that has most, such as the hospital, since their spread may differ too.
    participants : pandas.DataFrame, optional
        Further traits, indexed by patient, such as ``cohort.participants``.
    min_patients : int
        A cell is tested if so many patients have it.
    n_permutations : int
        The size of the null.
    seed : int
        The permutations follow from it and from the patients' labels alone.
    quiet : bool
        Do not warn of what is left out. It is still listed in ``attrs``.

    Returns
    -------
    xarray.Dataset
        Over (...): the ``effect``, which is a slope or the first level less the second; its ``t``; the uncorrected
        ``p``; ``p_fwe``, which holds for all cells at once; and ``n_patients``. A cell that is not tested is NaN.

    References
    ----------
    Freedman and Lane 1983, Journal of Business and Economic Statistics 1:292.

    Examples
    --------
    >>> age, noise = np.arange(20.0, 60), np.random.default_rng(0).normal(size=(40, 3))
    >>> values = xr.DataArray(noise + np.outer(age, [0.1, 0, 0]), {"age": ("patient", age)}, ("patient", "region"))
    >>> (es.stats.patient_test(values, "age")["p_fwe"] < 0.05).values.tolist()
    [True, False, False]
    """
    check_count("min_patients", min_patients)
    check_count("n_permutations", n_permutations)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    values = _ordered(_unstacked(values) if "sample_patient" in getattr(values, "coords", ()) else values)
    traits = pd.DataFrame(
        {name: own.values for name, own in values.coords.items() if own.dims == ("patient",)}
    )
    if participants is not None:
        further = participants.rename(index=str).reindex(values["patient"].values.astype(str))
        traits = pd.concat(
            [traits, further.drop(columns=traits.columns, errors="ignore").set_axis(traits.index)], axis=1
        )
    tested, levels = _predictor(traits, predictor, levels)
    others = pd.DataFrame({name: known(_trait(traits, name)) for name in covariates}, traits.index)
    used = (tested.notna() & others.notna().all(axis=1)).to_numpy()
    words = [others[name][used] for name in others if not is_number(others[name])]
    strata = pd.factorize(max(words, key=pd.Series.nunique))[0] if words else np.zeros(used.sum(), int)
    flat = values.values.reshape(len(used), -1)[used].astype(float)
    samples, sample_of = np.unique(np.isfinite(flat), axis=1, return_inverse=True)
    order = np.argsort(sample_of.ravel(), kind="stable")
    columns = np.split(order, np.cumsum(np.bincount(sample_of.ravel()))[:-1])
    enough = [(rows, own) for rows, own in zip(samples.T, columns, strict=True) if rows.sum() >= min_patients]

    moves = shared("permutations", permutations(seed, "patients", strata, slice(0, n_permutations)))
    test = partial(_of_samples, predictor, tested[used].to_numpy(), covariate_columns(others[used]), strata)
    work = [
        task("test", partial(test, [(rows, flat[np.ix_(rows, own)]) for rows, own in enough[span]]), moves)
        for span in spans(len(enough), _SAMPLES_IN_TASK)
    ]
    parts = compute("testing patients", work) if work else []
    found = np.full((len(_CELLS), flat.shape[1]), np.nan)
    for (_, own), cells in zip(enough, (cells for part, _ in parts for cells in part), strict=True):
        found[:, own] = cells
    if np.isnan(found).all():
        raise LeftOut(
            f"Nothing can be tested: a cell needs {min_patients} patients, among whom {predictor} varies apart from "
            "the covariates, with two degrees of freedom to spare."
        )
    variables = dict(zip(_CELLS, found, strict=True))
    variables["p_fwe"] = p_greater(
        np.append(np.nan, np.max([own for _, own in parts], axis=0)), variables.pop("score")
    )
    variables["n_patients"] = np.isfinite(flat).sum(axis=0)
    notes = _notes(values["patient"].values[~used], variables)
    for note in () if quiet else notes:
        warn(note)
    cells = values.isel(patient=0, drop=True)
    settings = {
        "predictor": predictor,
        "levels": levels,
        "covariates": covariates,
        "min_patients": min_patients,
    }
    return xr.Dataset(
        {name: (cells.dims, own.reshape(cells.shape)) for name, own in variables.items()},
        {name: own.variable for name, own in cells.coords.items() if own.dims},
        settings | {"n_permutations": n_permutations, "seed": seed, "notes": notes},
    )


def _unstacked(samples: xr.DataArray) -> xr.DataArray:
    """Networks keep a row for each patient's region or edge. An edge stands on both sides of the diagonal."""
    samples, dims = (
        samples.transpose("sample", ...),
        [d for d in _NETWORK_DIMS if f"sample_{d}" in samples.coords],
    )
    rows, patients = pd.factorize(samples["sample_patient"].values)
    ends, regions = pd.factorize(np.concatenate([samples[f"sample_{dim}"].values for dim in dims]), sort=True)
    values, cells = (
        np.full((len(patients), *[len(regions)] * len(dims), *samples.shape[1:]), np.nan),
        np.split(ends, len(dims)),
    )
    values[rows, *cells] = values[rows, *cells[::-1]] = samples.values
    coords = {"patient": patients} | dict.fromkeys(dims, regions)
    whole = xr.DataArray(values, coords, (*coords, *samples.dims[1:]))
    return whole.assign_coords(samples.isel(sample=0, drop=True).coords)


def _ordered(values: xr.DataArray) -> xr.DataArray:
    if (
        not isinstance(values, xr.DataArray)
        or "patient" not in values.dims
        or values.dtype.kind not in "biuf"
    ):
        raise InputError("values must be a DataArray of real numbers with the dimension patient.")
    labels = pd.Index(values["patient"].values.astype(str))
    if labels.has_duplicates or not values.size:
        raise InputError(
            "values must have one row for each patient, since those are what is exchanged. Average the rows of "
            f"{listing(labels[labels.duplicated()].unique())}."
        )
    return values.transpose("patient", ...).isel(patient=labels.argsort())


def _trait(traits: pd.DataFrame, name: str) -> pd.Series:
    if (column := find_column(traits, name)) is None:
        raise InputError(
            f"values have no coordinate {name!r} on patient; they have {listing(traits)}.{suggestion(name, traits)} "
            "Give participants=cohort.participants."
        )
    return traits[column]


def _predictor(traits: pd.DataFrame, name: str, levels: Levels | None) -> tuple[pd.Series, Levels | None]:
    column = known(_trait(traits, name))
    if (levels := default_levels(name, [traits]) if levels is None else levels) is None:
        return column.reindex(traits.index), None
    check_levels(levels)
    if len(levels) != 2:
        raise InputError(
            f"{name} has the levels {listing(map(repr, levels))}. Give the two to compare as levels."
        )
    return (1.0 - level_of(column, name, levels, "patients")).reindex(traits.index), levels


def _notes(lacking: np.ndarray, variables: dict[str, np.ndarray]) -> list[str]:
    notes = (
        [f"left out patients who lack the predictor or a covariate: {listing(lacking)}"]
        if len(lacking)
        else []
    )
    if untested := (np.isnan(variables["p"]) & (variables["n_patients"] > 0)).sum():
        notes.append(
            f"{untested} of {len(variables['p'])} cells have too few patients, or too alike, and are not tested"
        )
    return notes


def _of_samples(
    name: str,
    predictor: np.ndarray,
    covariates: list[np.ndarray],
    strata: np.ndarray,
    samples: list[tuple[np.ndarray, np.ndarray]],
    moves: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """`_CELLS` of each sample of patients with its values, and each permutation's largest score in them all."""
    found, largest = [], np.zeros(len(moves))
    for rows, values in samples:
        found.append(cells := np.full((len(_CELLS), values.shape[1]), np.nan))
        means = basis((strata[rows, None] == np.unique(strata[rows])).astype(float))
        others = [means, *(own[rows] for own in covariates)]
        try:
            design = Design.of(name, predictor[rows, None] - predictor[rows].mean(), others, None, None)
        except LeftOut:
            continue
        residuals = design.residuals(values)
        residuals[:, np.abs(residuals).max(axis=0) <= _ROUNDING * np.abs(values).max(axis=0)] = 0
        units, df = unit(residuals), design.df
        cosines = design.directions[:, 0] @ units
        with np.errstate(divide="ignore"):
            t = cosines * np.sqrt(df / (1 - np.minimum(cosines**2, 1)))
        # No permutation changes the strata's means, so only the other nuisances can explain a permuted residual.
        vectors, sizes, _ = np.linalg.svd(
            design.nuisances - means @ (means.T @ design.nuisances), full_matrices=False
        )
        model, count = np.hstack([design.directions, vectors[:, sizes > 1 / 2]]), np.zeros(len(cosines))
        for span in spans(len(moves), max(1, _BLOCK_VALUES // (model.shape[1] * max(units.shape)))):
            products = model[_restricted(moves[span], rows)].transpose(2, 0, 1) @ units
            left = np.maximum(1 - np.square(products[1:]).sum(axis=0), _ROUNDING)
            null = np.abs(products[0]) / np.sqrt(left)
            count += (null >= least_tied(np.abs(cosines), PRODUCT_TIE)).sum(axis=0)
            largest[span] = np.maximum(largest[span], as_z(null.max(axis=1), df))
        effect = design.gain[0, 0] * design.directions[:, 0] @ residuals
        cells[:] = (
            effect,
            t,
            (1 + count) / (1 + len(moves)),
            least_tied(np.abs(as_z(cosines, df)), PRODUCT_TIE),
        )
    return found, largest


def _restricted(moves: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each permutation among these rows alone: a move to any other is followed on until it comes back.

    That is uniform over their own permutations, and agrees with the whole one wherever it can.
    """
    own = np.ascontiguousarray(moves[:, rows])
    shuffle, place = np.nonzero(~rows[own])
    while len(shuffle):
        own[shuffle, place] = moves[shuffle, own[shuffle, place]]
        is_away = ~rows[own[shuffle, place]]
        shuffle, place = shuffle[is_away], place[is_away]
    return (np.cumsum(rows) - 1)[own]
