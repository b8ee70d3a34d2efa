"""Whether a feature of single trials follows a predictor, by region and over patients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from ecogscale.errors import InputError, LeftOut, check_choice, check_count, listing, warn
from ecogscale.netcdf import extend_to_netcdf
from ecogscale.schema import BIASED_MODE, Attrs
from ecogscale.stats.clusters import Grid
from ecogscale.stats.designs import Levels, Question, default_levels
from ecogscale.stats.nulls import RegionTest, Tested
from ecogscale.stats.permutation import p_greater
from ecogscale.stats.prevalence import prevalence_test
from ecogscale.stats.regional import Patient, Reduced, Region
from ecogscale.tasks import block_tasks, compute, task

extend_to_netcdf()

Correction = Literal["max", "cluster"]
_OWN_DIMS = ("trial", "channel")
_ALPHA = 0.05
_DRIFT_Z = 2.6


def trial_test(
    values: Mapping[str, xr.DataArray],
    predictor: str | None = None,
    *,
    levels: Levels | None = None,
    covariates: Sequence[str] = (),
    shuffle_within: Sequence[str] = (),
    shuffle_blocks: bool | None = None,
    min_patients: int = 5,
    n_permutations: int = 1000,
    seed: int = 0,
    correction: Correction = "max",
    keep_scores: bool = False,
    quiet: bool = False,
) -> xr.Dataset:
    """Test in which regions, and when, a feature of single trials follows a predictor.

    Each channel's partial correlation with the predictor is averaged over a patient's channels in a region, and
    tested over the patients who have that region. The test is two-sided. A result must be rare both when each
    patient's trials are shuffled and when the patients' effects are rotated, so it speaks of patients in general.
    With ``min_patients=1``, a region that one patient alone has is tested over that patient's trials.

    An effect in few channels, or of mixed sign, is lost in that mean. ``p_any`` finds it, and says less: that some
    patients have an effect in some channel of the region, at some time.

    Parameters
    ----------
    values : mapping of str to xarray.DataArray
        Each patient's values over (trial, channel, ...), lazy or not, with the coordinate ``region`` on channel and
        the predictor on trial. Any further dimensions must be alike in all. One patient's must fit a worker's memory.
    predictor : str, optional
        A coordinate on trial. Without one, the values are tested against zero by flipping signs, which assumes that
        they are symmetric about it.
    levels : pair of values, optional
        Two values of the predictor, or two lists of them. The effect is the first less the second, and other trials
        are left out. By default numbers give a slope, truth values true less false, and two words the earlier in the
        alphabet less the later.
    covariates : list of str
        Coordinates on trial whose effects are removed: a slope for numbers, and a mean for each word.
    shuffle_within : list of str
        Coordinates on trial, such as a block. Only trials that agree in them are compared or exchanged. A coordinate
        named ``session`` always counts as one.
    shuffle_blocks : bool, optional
        Shuffle whole runs of trials that have one value of the predictor. By default that is done for a patient whose
        ``onset`` on trial shows such blocks, and whose neighbouring trials are alike.
    min_patients : int
        A region is tested if so many patients have it.
    n_permutations : int
        The size of the null.
    seed : int
        The shuffles follow from it and from the patients' labels alone.
    correction : {"max", "cluster"}
        Whether ``p_fwe`` is against the largest statistic of each permutation, or against its largest cluster.
        Clusters extend along dimensions that are numbers, such as time and frequency, and never across regions.
        A cluster's p says that it holds an effect, and not exactly where that begins or ends.
    keep_scores : bool
        Also give each patient's ``score`` over (patient, region, permutation), for `prevalence_test`.
    quiet : bool
        Do not warn of what is left out. It is still listed in ``attrs``.

    Returns
    -------
    xarray.Dataset
        Over (region, ...): ``effect`` and its standard error ``effect_se``, in the values' units; the mean correlation
        ``r``; ``t`` of the correlations; the uncorrected ``p``; and ``p_fwe``, which holds for all cells at once. With
        clusters, ``cluster`` numbers them from 1. Over region: ``n_patients`` and ``n_channels``, and the
        ``p_any``, ``n_with_effect`` and ``prevalence`` of `prevalence_test`. ``attrs["caveats"]`` name any confound.

    References
    ----------
    Winkler et al. 2014, NeuroImage 92:381 (shuffling with covariates). Langsrud 2005, Statistics and Computing 15:53
    (rotation tests). Maris and Oostenveld 2007, Journal of Neuroscience Methods 164:177 (clusters).

    Examples
    --------
    >>> rhythm = es.simulate.Coupling(["hippocampus"], (35, 45), gain=3)
    >>> contacts = es.simulate.implant(grids=0, strips=0, shafts=1)[:2].assign(region=["hippocampus", "insula"])
    >>> cohort = es.simulate.memory_cohort(dict.fromkeys("abcde", contacts), couplings=[rhythm], lists=4)
    >>> trials = {p: es.features.epochs(cohort, p, trial_type="WORD") for p in cohort.patients}
    >>> gamma = {p: np.log(es.features.power(own, [40], tmin=0, tmax=1).mean("time")) for p, own in trials.items()}
    >>> result = es.stats.trial_test(gamma, "recalled", shuffle_within=["list"])
    >>> es.to_table(result).query("p_fwe < 0.05")["region"].tolist()
    ['hippocampus']
    """
    check_choice("correction", correction, get_args(Correction))
    check_count("min_patients", min_patients)
    check_count("n_permutations", n_permutations)
    check_count("seed", seed, 0)
    arrays = _alike(values)
    tables = {label: _trials(own) for label, own in arrays.items()}
    if predictor is not None and levels is None:
        levels = default_levels(predictor, tables.values())
    question = Question(predictor, levels, _names(covariates), _names(shuffle_within), shuffle_blocks)
    if predictor is None:
        _check_unbiased(arrays)
    first = next(iter(arrays.values()))
    cells = first.isel(trial=0, channel=0, drop=True)
    grid = Grid(cells.shape, tuple(cells[dim].dtype.kind in "iuf" for dim in cells.dims))
    test = RegionTest(grid, correction == "cluster", min_patients, seed)
    patients = [
        Patient(p, tables[p], _regions(own), question, seed, n_permutations, grid)
        for p, own in arrays.items()
    ]
    tested, attrs = _run(patients, arrays, test)
    if 1 / (1 + n_permutations) > _ALPHA:
        attrs["notes"].append(f"{n_permutations} permutations cannot give a p of {_ALPHA} or less.")
    if min_patients == 1 and (shared := _shared_channels(arrays)):
        attrs["notes"].append(
            f"Different patients' channels of one name are tested together, as one region: {listing(shared)}. To test "
            'each by itself, put its patient in its region: region=patient + " " + values["channel"].astype(object).'
        )
    if not quiet:
        for note in (*attrs["notes"], *attrs["caveats"]):
            warn(note)
    scores = _scores(tested, attrs["patients"], n_permutations)
    result = _dataset(tested, cells).merge(prevalence_test(scores), join="exact", compat="override")
    if keep_scores:
        result["score"] = scores
    for name in ("effect", "effect_se") if "units" in first.attrs else ():
        result[name].attrs["units"] = first.attrs["units"]
    settings = vars(question) | {"min_patients": min_patients, "n_permutations": n_permutations, "seed": seed}
    return result.assign_attrs(settings | {"correction": correction} | attrs)


def _names(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _check_unbiased(arrays: Mapping[str, xr.DataArray]) -> None:
    for label, own in arrays.items():
        if BIASED_MODE in own.coords:
            raise InputError(
                f"The values of patient {label} are power in the mode {own[BIASED_MODE].values.flat[0]!s}, which does "
                'not average zero where nothing changes, so they cannot be tested against zero. Use mode="db", or give '
                f'a predictor. If they are a difference in which that cancels, use drop_vars("{BIASED_MODE}").'
            )


def _shared_channels(arrays: Mapping[str, xr.DataArray]) -> list[str]:
    """The names that several patients have, where each channel was made its own region."""
    regions = [_regions(own) for own in arrays.values()]
    if not all((own.index.map(str) == own).all() for own in regions):
        return []
    names = pd.concat(regions)
    return list(names[names.duplicated()].unique())


def _scores(tested: Mapping[str, Tested], patients: list[str], n_permutations: int) -> xr.DataArray:
    values = np.full((len(patients), len(tested), 1 + n_permutations), np.nan, np.float32)
    rows = {label: row for row, label in enumerate(patients)}
    for column, own in enumerate(tested.values()):
        for label, scores in own.scores.items():
            values[rows[label], column] = scores
    coords = {"patient": np.array(patients, object), "region": np.array(list(tested), object)}
    return xr.DataArray(values, coords, ("patient", "region", "permutation"))


def _caveats(question: Question, patients: list[Reduced]) -> list[str]:
    drifts = np.array([own.drift for own in patients])
    largest = max(abs(drifts.sum()) / np.sqrt(len(drifts)), np.linalg.norm(drifts) - np.sqrt(len(drifts) - 1))
    if largest < _DRIFT_Z or not any(own.has_memory for own in patients):
        return []
    return [
        f"Both {question.predictor} and the values drift over the trials, which alone can give an effect. Give onset "
        "as a covariate, or a block as shuffle_within."
    ]


def _alike(values: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """In the order of their labels, with their dimensions in the same order."""
    if not isinstance(values, Mapping) or not values:
        raise InputError('values must map each patient\'s label to a DataArray, as in {"01": power}.')
    arrays: dict[str, xr.DataArray] = {}
    for label, own in sorted(values.items(), key=lambda item: str(item[0])):
        if (
            not isinstance(own, xr.DataArray)
            or not set(_OWN_DIMS) <= set(own.dims)
            or own.dtype.kind not in "biuf"
        ):
            raise InputError(
                f"The values of patient {label} must be a DataArray of real numbers over trial and channel."
            )
        if "region" not in own.coords or own["region"].dims != ("channel",) or not own.size:
            raise InputError(
                f"The values of patient {label} need trials, and a coordinate region on channel."
            )
        first_label, first = next(iter(arrays.items()), (label, own))
        dims = [dim for dim in first.dims if dim not in _OWN_DIMS]
        if set(own.dims) != set(first.dims) or not all(
            _same(own[dim].values, first[dim].values) for dim in dims
        ):
            raise InputError(
                f"The values of patients {first_label} and {label} differ along {listing(dims)}: {dict(first.sizes)} "
                f"and {dict(own.sizes)}. Give them the same coordinates, by resampling or with DataArray.interp."
            )
        arrays[str(label)] = own.transpose(*_OWN_DIMS, *dims)
    return arrays


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        return np.allclose(a, b, rtol=1e-6, atol=1e-9)
    return np.array_equal(a, b)


def _trials(values: xr.DataArray) -> pd.DataFrame:
    columns = {name: own.values for name, own in values.coords.items() if own.dims == ("trial",)}
    return pd.DataFrame(columns, range(values.sizes["trial"]))


def _regions(values: xr.DataArray) -> pd.Series:
    return pd.Series(values["region"].values, values["channel"].values, object).fillna("").map(str)


def _run(
    patients: list[Patient], arrays: Mapping[str, xr.DataArray], test: RegionTest
) -> tuple[dict[str, Tested], Attrs]:
    """Each region's test, and an account of what was left out."""
    reduced, reasons = {}, {}
    members: dict[str, dict[str, Delayed]] = {}
    for patient in patients:
        try:
            patient.question.terms(patient.trials)
        except InputError as error:
            reasons[patient.label] = str(error)
            continue
        reduced[patient.label] = _reduction(patient, arrays[patient.label])
        for name in set(patient.regions) - {""}:
            members.setdefault(name, {})[patient.label] = task(
                "region", _region, reduced[patient.label], name
            )
    names = sorted(name for name, own in members.items() if len(own) >= test.min_patients)
    accounts = task(
        "account", dict, {label: task("account", _account, own) for label, own in reduced.items()}
    )
    told, *tests = compute(
        "testing trials", [accounts, *(task("test", test, members[name]) for name in names)]
    )
    tested = {name: own for name, own in zip(names, tests, strict=True) if own is not None}
    reasons |= {label: own.left_out for label, own in told.items() if own.left_out}
    if not tested:
        raise _nothing_to_test(reasons, len(patients), test.min_patients)
    notes = [f"patient {label}: {note}" for label, own in told.items() for note in own.notes]
    notes += [f"patient {label} is left out: {why}" for label, why in reasons.items()]
    if rare := sorted(members.keys() - tested.keys()):
        notes.append(
            f"These regions have fewer than {test.min_patients} patients, and are not tested: {listing(rare)}."
        )
    caveats = _caveats(patients[0].question, [own for own in told.values() if not own.left_out])
    return tested, {
        "patients": [p for p in arrays if p not in reasons],
        "left_out": reasons,
        "notes": notes,
        "caveats": caveats,
    }


def _reduction(patient: Patient, values: xr.DataArray) -> Delayed:
    if isinstance(values.data, da.Array):
        return task("reduce", patient.reduced, block_tasks(values.data.rechunk(-1)).item())
    return task("reduce", partial(patient.reduced, values.values))


def _region(patient: Reduced, name: str) -> Region | None:
    return patient.regions.get(name)


def _account(patient: Reduced) -> Reduced:
    return replace(patient, regions={})


def _nothing_to_test(reasons: Mapping[str, str], count: int, fewest: int) -> LeftOut:
    why = " ".join(f"Patient {label}: {reason.rstrip('.')}." for label, reason in list(reasons.items())[:3])
    if len(reasons) == count:
        return LeftOut(f"No patient can be tested. {why}")
    return LeftOut(
        f"No region has channels of {fewest} patients. Lower min_patients, or use larger regions. {why}".strip()
    )


def _dataset(tested: Mapping[str, Tested], cells: xr.DataArray) -> xr.Dataset:
    tests, dims = list(tested.values()), ("region", *cells.dims)
    found = {name: np.array([own.cells[name] for own in tests]) for name in tests[0].cells}
    scores, nulls = np.array([own.score for own in tests]), np.max([own.largest for own in tests], axis=0)
    found["p_fwe"] = np.max([p_greater(np.append(np.nan, null), scores) for null in nulls], axis=0)
    if (clusters := found.pop("cluster", None)) is not None:
        earlier = np.cumsum([0, *clusters.max(axis=1)[:-1]])
        found["cluster"] = np.where(clusters, clusters + earlier[:, None], 0)
    variables = {
        name: xr.Variable(dims, own.reshape(len(tests), *cells.shape)) for name, own in found.items()
    }
    variables |= {
        name: xr.Variable("region", [own.counts[name] for own in tests]) for name in tests[0].counts
    }
    coords = {name: own.variable for name, own in cells.coords.items() if own.dims}
    return xr.Dataset(variables, {"region": np.array(list(tested), object)} | coords)
