"""Whether a feature of single trials follows a predictor, by region and over patients."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from ecogscale.errors import InputError, LeftOut, check_choice, check_count, check_positive, listing, warn
from ecogscale.netcdf import extend_to_netcdf
from ecogscale.schema import BIASED_MODE, Attrs, as_positions
from ecogscale.stats.clusters import Grid
from ecogscale.stats.designs import Question, needing_predictor
from ecogscale.stats.formulas import Model
from ecogscale.stats.nulls import RegionTest, Tested
from ecogscale.stats.regional import Patient, Reduced, Reduction
from ecogscale.stats.results import TERM, Layout
from ecogscale.stats.sites import NamedRegions, Places
from ecogscale.stats.variables import Levels, check_levels
from ecogscale.tasks import block_tasks, compute, task

extend_to_netcdf()

Correction = Literal["max", "cluster"]
_OWN_DIMS = ("trial", "channel")
_ALPHA = 0.05
_DRIFT_Z = 2.6
_RADIUS = 15.0


def trial_test(
    values: Mapping[str, xr.DataArray],
    predictor: str | None = None,
    *,
    levels: Levels | None = None,
    covariates: Sequence[str] = (),
    shuffle_within: Sequence[str] = (),
    shuffle_blocks: bool | None = None,
    places: ArrayLike | xr.Dataset | pd.DataFrame | None = None,
    radius: float = _RADIUS,
    min_patients: int = 5,
    n_permutations: int = 1000,
    seed: int = 0,
    correction: Correction = "max",
    keep_scores: bool = False,
    keep_effects: bool = False,
    quiet: bool = False,
) -> xr.Dataset:
    """Test in which regions, and when, a feature of single trials follows a predictor.

    Each channel's partial correlation with the predictor is averaged over a patient's channels in a region, and
    tested over the patients who have that region. The test is two-sided. A result must be rare both when each
    patient's trials are shuffled and when the patients' effects are rotated, so it speaks of patients in general.
    With ``min_patients=1``, a region that one patient alone has is tested over that patient's trials.

    With three levels or more, or a formula, the patients' coefficients are tested in place of their correlations.
    That is a repeated-measures analysis of variance, with each term apart from all the others.

    An effect in few channels, or of mixed sign, is lost in that mean. ``p_any`` finds it, and says less: that some
    patients have an effect in some channel of the region, at some time.

    Parameters
    ----------
    values : mapping of str to xarray.DataArray
        Each patient's values over (trial, channel, ...), lazy or not, with the coordinate ``region`` on channel and
        the predictor on trial. Any further dimensions must be alike in all. One patient's must fit a worker's memory.
        A trial that is NaN in a channel is left out of that channel alone.
    predictor : str, optional
        A coordinate on trial, or a formula of some, such as ``"valence * hit"``. Without one, the values are tested
        against zero by flipping signs, which assumes that they are symmetric about it.
    levels : list of values, optional
        The values of the predictor to compare, each of which may be a list. Other trials are left out. Of two, the
        effect is the first less the second. By default numbers give a slope, truth values true less false, and words
        are in the order of the alphabet.
    covariates : list of str
        Coordinates on trial whose effects are removed: a slope for numbers, and a mean for each word.
    shuffle_within : list of str
        Coordinates on trial, such as a block. Only trials that agree in them are compared or exchanged. A coordinate
        named ``session`` always counts as one.
    shuffle_blocks : bool, optional
        Shuffle whole runs of trials that have one value of the predictor. By default that is done for a patient whose
        ``onset`` on trial shows such blocks, and whose neighbouring trials are alike.
    places : array_like or table, optional
        Positions in MNI152, such as `anatomy.grey_matter_grid` gives, to test in place of regions. The values then need
        ``x``, ``y`` and ``z`` on channel.
    radius : float
        A place has the channels within so many millimetres.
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
    keep_effects : bool
        Also give ``patient_effect`` over (patient, region, ...), for `patient_test`, and ``channel_effect`` over
        (channel, ...). `to_table` lays either out for a mixed model.
    quiet : bool
        Do not warn of what is left out. It is still listed in ``attrs``.

    Returns
    -------
    xarray.Dataset
        Over (region, ...): ``effect`` and its standard error ``effect_se``, in the values' units; the mean correlation
        ``r``; ``t`` of the correlations; the uncorrected ``p``; and ``p_fwe``, which holds for all cells at once. With
        clusters, ``cluster`` numbers them from 1. Over region: ``n_patients`` and ``n_channels``, and the
        ``p_any``, ``n_with_effect`` and ``prevalence`` of `prevalence_test`. ``attrs["caveats"]`` name any confound.
        Three levels or more give ``F`` in place of ``t``, and as ``effect`` the deviation of the levels' means. A
        formula adds the dimension ``term``, over which ``p_fwe`` and ``p_any`` hold too. Places give ``location`` in
        place of region, for those that enough patients have.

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
    check_positive("radius", radius)
    if places is None and radius != _RADIUS:
        raise InputError("radius needs places, such as es.anatomy.grey_matter_grid(8).")
    sites = NamedRegions() if places is None else Places(as_positions(places, "places"), radius)
    arrays = _alike(values)
    tables = {label: _trials(own) for label, own in arrays.items()}
    model = _model(predictor, levels, tables, arrays)
    question = Question(model, _names(covariates), _names(shuffle_within), shuffle_blocks)
    first = next(iter(arrays.values()))
    cells = first.isel(trial=0, channel=0, drop=True)
    grid = Grid(cells.shape, tuple(cells[dim].dtype.kind in "iuf" for dim in cells.dims))
    how = Reduction(
        question,
        seed,
        n_permutations,
        grid,
        min_patients == 1,
        keep_effects,
        sites.unplaced,
        places is not None,
    )
    test = RegionTest(grid, correction == "cluster", min_patients, keep_scores, keep_effects)
    tested, told, attrs = _run(arrays, tables, sites, how, test)
    attrs["caveats"] = _caveats(predictor, list(told.values()))
    if 1 / (1 + n_permutations) > _ALPHA:
        attrs["notes"].append(f"{n_permutations} permutations cannot give a p of {_ALPHA} or less.")
    if min_patients == 1 and places is None and (shared := _shared_channels(arrays)):
        attrs["notes"].append(
            f"Different patients' channels of one name are tested together, as one region: {listing(shared)}. To test "
            'each by itself, put its patient in its region: region=patient + " " + values["channel"].astype(object).'
        )
    if not quiet:
        for note in (*attrs["notes"], *attrs["caveats"]):
            warn(note)

    layout = Layout(list(zip(*tested.values(), strict=True)), sites.dim, cells)
    result = layout.dataset().assign_coords(sites.coords(list(tested)))
    if keep_scores:
        scores = layout.by_patient("scores", list(told), {"permutation": 1 + n_permutations})
        result["score"] = scores.astype(np.float32)
    if keep_effects:
        sizes = {str(dim): size for dim, size in cells.sizes.items()}
        result["patient_effect"] = layout.by_patient("effects", list(told), sizes)
        result["channel_effect"] = layout.by_channel(
            {label: own.effects for label, own in told.items()}, arrays
        )
    if keep_scores or keep_effects:
        result.coords["patient"] = np.array(list(told), object)
    for name in (name for name in result if "effect" in str(name) and name != "n_with_effect"):
        result[name].attrs |= {"units": first.attrs["units"]} if "units" in first.attrs else {}
    if model and model.is_formula:
        result = result.rename({TERM: "term"}).assign_coords(
            term=np.array([":".join(t) for t in model.terms], object)
        )
        attrs["variables"] = dict(model.variables)
    else:
        result, levels = result.isel({TERM: 0}), model.variables[str(predictor)] if model else None
    settings = (
        {"predictor": predictor, "levels": levels}
        | vars(question)
        | ({"radius": radius} if places is not None else {})
    )
    settings |= {
        "min_patients": min_patients,
        "n_permutations": n_permutations,
        "seed": seed,
        "correction": correction,
    }
    return result.assign_attrs({name: own for name, own in settings.items() if name != "model"} | attrs)


def _model(
    predictor: str | None,
    levels: Levels | None,
    tables: Mapping[str, pd.DataFrame],
    arrays: Mapping[str, xr.DataArray],
) -> Model | None:
    if levels is not None:
        check_levels(levels)
    if predictor is not None:
        return Model.of(predictor, levels, tables.values())
    if levels is not None:
        raise needing_predictor()
    _check_unbiased(arrays)
    return None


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
    regions = [NamedRegions().add(label, own) for label, own in arrays.items()]
    if not all((own.index.map(str) == own).all() for own in regions):
        return []
    names = pd.concat(regions)
    return list(names[names.duplicated()].unique())


def _caveats(predictor: str | None, patients: list[Reduced]) -> list[str]:
    drifts = np.array([own.drift for own in patients])
    shared, spread = np.abs(drifts.sum(axis=0)) / np.sqrt(len(drifts)), np.linalg.norm(drifts, axis=0)
    if max(shared.max(), spread.max() - np.sqrt(len(drifts) - 1)) < _DRIFT_Z or not any(
        own.has_memory for own in patients
    ):
        return []
    return [
        f"Both {predictor} and the values drift over the trials, which alone can give an effect. Give onset "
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
        if not own.size:
            raise InputError(f"The values of patient {label} need trials, and channels.")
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


def _run(
    arrays: Mapping[str, xr.DataArray],
    tables: Mapping[str, pd.DataFrame],
    sites: NamedRegions | Places,
    how: Reduction,
    test: RegionTest,
) -> tuple[dict[Hashable, list[Tested]], dict[str, Reduced], Attrs]:
    """Each region's tests, what is told of each patient who is in them, and an account of what was left out."""
    reduced, reasons = {}, {}
    for label, values in arrays.items():
        try:
            regions = sites.add(label, values)
        except LeftOut as reason:
            reasons[label] = str(reason)
            continue
        try:
            how.question.variables(tables[label])
        except InputError as error:
            reasons[label] = str(error)
            continue
        reduced[label] = _reduction(Patient(label, tables[label], regions, how), values)
    accounts = task(
        "account", dict, {label: task("account", _account, own) for label, own in reduced.items()}
    )
    told, *parts = compute("testing trials", [accounts, *sites.tasks(reduced, test)])
    tested = {name: own for part in parts for name, own in part.items() if own is not None}
    reasons |= {label: own.left_out for label, own in told.items() if own.left_out}
    if not tested:
        why = " ".join(
            f"Patient {label}: {reason.rstrip('.')}." for label, reason in list(reasons.items())[:3]
        )
        lack = (
            "No patient can be tested." if len(reasons) == len(arrays) else sites.too_few(test.min_patients)
        )
        raise LeftOut(f"{lack} {why}".strip())
    notes = [f"patient {label}: {note}" for label, own in told.items() for note in own.notes]
    notes += [f"patient {label} is left out: {why}" for label, why in reasons.items()]
    used = {label: told[label] for label in arrays if label not in reasons}
    return (
        tested,
        used,
        {
            "patients": list(used),
            "n_trials": {label: own.n_trials for label, own in used.items()},
            "left_out": reasons,
            "notes": notes + sites.notes(list(tested), test.min_patients),
        },
    )


def _reduction(patient: Patient, values: xr.DataArray) -> Delayed:
    if isinstance(values.data, da.Array):
        return task("reduce", patient.reduced, block_tasks(values.data.rechunk(-1)).item())
    return task("reduce", partial(patient.reduced, values.values))


def _account(patient: Reduced) -> Reduced:
    return replace(patient, regions={})
