"""How well each electrode is reconstructed when it is held out."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import permutations
from typing import Literal

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, check_choice, listing, warn
from ecogscale.preprocess.bands import LIMITS, extract_band
from ecogscale.schema import XYZ
from ecogscale.spectral.bands import with_limits
from ecogscale.stats.parametric import fisher_z, t_test
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.supereeg.cases import Cases
from ecogscale.supereeg.correlations import Summary
from ecogscale.supereeg.estimators import DistanceEstimator, Estimator
from ecogscale.supereeg.expectation import Expectation, claimed, over_sessions, reached
from ecogscale.supereeg.fitted import Fitted
from ecogscale.supereeg.model import Model, fitted_of, fitted_to
from ecogscale.supereeg.options import ModelOptions, ValidationOptions
from ecogscale.tasks import compute, shared, task

_FEWEST_ELECTRODES = 3
_MEASURES = ("across", "within", "distance", "mean", "same_task", "both_tasks", "other_task")
ELECTRODE = ["patient", "channel", *XYZ]


def _as_fitted(source: Cohort | Model, options: ModelOptions) -> Fitted:
    """A model keeps its own options, but for those that were given."""
    if not isinstance(source, Model):
        return fitted_to(source, options)
    fitted, changes = fitted_of(source), options.model_dump(exclude_unset=True)
    if changes.get("keep_epileptic", fitted.options.keep_epileptic) != fitted.options.keep_epileptic:
        raise InputError(
            "A model's channels are settled, so keep_epileptic cannot change. Give the cohort instead."
        )
    if changes.get("estimator", "paper") != "paper":
        changes.setdefault("width", None)
    if options.session_weights == "duration":
        # Only sessions that were given as matrices lack their channels' spread.
        untimed = [p for p, summary in fitted.summaries.items() if np.isnan(summary.sessions[0].std).all()]
        if untimed:
            warn(
                f"session_weights has no effect on patients {listing(untimed)}, whose matrices have no durations."
            )
    changed = Fitted(fitted.summaries, ModelOptions(**dict(fitted.options) | changes))
    return fitted if changed.parameters == fitted.parameters else changed


def cross_validate(
    source: Cohort | Model,
    *,
    learn_from: Cohort | Model | None = None,
    exclude_radius: float | Sequence[float] = 0.0,
    leave_out: Literal["electrode", "shaft"] = "electrode",
    **options: object,
) -> pd.DataFrame:
    """Hold out each electrode in turn, and correlate its reconstruction with its recording.

    Parameters
    ----------
    source : Cohort or Model
        A cohort, or a model, whose stored correlations are enough.
    learn_from : Cohort or Model, optional
        Learn from these recordings, such as those of another task. The patient being tested is left out of them all
        the same.
    exclude_radius : float or list of float
        Millimetres. Every channel within this distance of the electrode is taken away too, which shows the accuracy
        where a patient has no electrode. With a list of radii, the table has a row for each electrode and radius, and
        the column ``exclude_radius``.
    leave_out : {"electrode", "shaft"}
        With ``"shaft"``, the electrode's whole shaft, strip or grid is taken away too.
    **options
        As for `fit`. For a model they replace its own.

    Returns
    -------
    pandas.DataFrame
        A row for each electrode, with ``patient``, ``channel``, ``x``, ``y``, ``z`` and correlations, averaged over
        sessions as Fisher z: ``across`` with the other patients to learn from, ``within`` with this patient's other
        electrodes alone, ``distance`` with the other patients' curve of correlation against distance, and ``mean``
        with the plain mean of the channels that are left. ``nearest`` is the distance to the nearest of those, and
        ``expected`` what `reconstruct` would expect there. If none is left, all are NaN.

    References
    ----------
    Owen et al. 2020, Cerebral Cortex 30:5333.

    Examples
    --------
    >>> cohort = es.simulate.Field(noise=0.85, noise_reach=5).cohort(3, duration=10, line_freq=None, spiking=0)
    >>> table = es.supereeg.cross_validate(cohort, estimator="distance", exclude_radius=[0, 15])
    >>> near, far = table.groupby("exclude_radius")["across"].mean()
    >>> bool(near > far)
    True
    """
    chosen = ModelOptions(**options)
    design = ValidationOptions(exclude_radius=np.ravel(exclude_radius).tolist(), leave_out=leave_out)
    tested = _as_fitted(source, chosen)
    table = _table(tested.summaries, tested if learn_from is None else _as_fitted(learn_from, chosen), design)
    return table if np.ndim(exclude_radius) else table.drop(columns="exclude_radius")


def _table(tested: Mapping[str, Summary], model: Fitted, design: ValidationOptions) -> pd.DataFrame:
    if len(model.summaries) == 1 and model.summaries.keys() <= tested.keys():
        result = "missing" if model.options.estimator == "paper" else "the same as 'within'"
        warn(f"With one patient there are no others to learn from, so 'across' is {result}.")
    context = shared(
        "model", (model.estimator, DistanceEstimator(model.pairs), model.options.session_weights)
    )
    work = [task("validate", partial(_validate, *item, design), context) for item in tested.items()]
    scores, radii = compute("cross-validating", work), design.exclude_radius
    for patient, found in zip(tested, scores, strict=True):
        expectation = Expectation.without(patient, list(model.summaries), model.record())
        found["expected"] = expectation(found["nearest"], found["expected"])
    each = [own.electrodes.assign(patient=patient) for patient, own in tested.items()]
    table = pd.concat([electrodes for electrodes in each for _ in radii], ignore_index=True)[ELECTRODE]
    table = table.assign(
        **{name: np.concatenate([found[name] for found in scores]) for name in scores[0]},
        exclude_radius=np.concatenate([np.repeat(radii, len(electrodes)) for electrodes in each]),
    )
    if len(alone := table["exclude_radius"][table["nearest"].isna()].value_counts(sort=False)):
        counts = listing(f"{count} at {radius:g} mm" for radius, count in alone.items())
        warn(f"Some electrodes have no channel left to be predicted from, and no accuracy: {counts}.")
    table.attrs = model.parameters | {"exclude_radius": list(radii), "leave_out": design.leave_out}
    return table


def _validate(
    patient: str,
    summary: Summary,
    design: ValidationOptions,
    context: tuple[Estimator, DistanceEstimator, str],
) -> dict[str, np.ndarray]:
    """Each radius's electrodes in turn. ``expected`` is as yet the estimator's own claim."""
    estimator, baseline, session_weights = context
    asked = Cases.around(summary.xyz, design.exclude_radius)
    cases, places = (
        asked.off_their_shafts(summary.shafts) if design.leave_out == "shaft" else asked
    ).distinct()
    found = estimator.held_out(patient, summary, cases, summary.pairs(session_weights))
    left = [cases.among(session.rows)[1].present for session in summary.sessions]
    weights = {
        "across": [own.across for own in found],
        "within": [own.within for own in found if own.within is not None],
        "distance": [own.across for own in baseline.held_out(patient, summary, cases, None)],
        "mean": [
            summary.observed(s).rereferenced(1.0 * p, p) for s, p in zip(summary.sessions, left, strict=True)
        ],
    }
    scores = {name: reached(summary, cases, own) for name, own in weights.items()}
    scores["expected"] = over_sessions(summary, cases, [claimed(own.explained) for own in found])
    scores["nearest"] = np.where(cases.present.any(axis=1), cases.nearest(summary.xyz), np.nan)
    return {
        name: scores[name][places] for name in ("across", "within", "distance", "expected", "mean", "nearest")
    }


def patient_means(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Mean Fisher z of each patient who has three or more electrodes."""
    missing = [column for column in ("patient", *columns) if column not in table]
    if missing:
        raise InputError(f"The table lacks {listing(missing)}. Give one that cross_validate made.")
    grouped = fisher_z(table[columns].astype(float)).groupby(table["patient"].to_numpy())
    return grouped.mean()[grouped.size() >= _FEWEST_ELECTRODES]


def check_one_band(table: pd.DataFrame) -> None:
    if "band" in table and table["band"].nunique() > 1:
        raise InputError(f"The table holds the bands {listing(table['band'].unique())}. Select one of them.")
    if "exclude_radius" in table and table["exclude_radius"].nunique() > 1:
        raise InputError(
            f"The table holds the radii {listing(table['exclude_radius'].unique())}. Select one of them."
        )


def cohort_accuracy(table: pd.DataFrame, *, over: str = "patients") -> pd.DataFrame:
    """Give the cohort's accuracy, and the paper's t-tests.

    Parameters
    ----------
    table : pandas.DataFrame
        From `cross_validate` or `compare_tasks`.
    over : str
        With ``"patients"``, Fisher z is averaged over each patient's electrodes and then over the patients who have
        three or more. ``"electrodes"`` averages all electrodes at once. The tests always run over patients.

    Returns
    -------
    pandas.DataFrame
        A row for each measure, with ``r``, ``t``, ``df`` and ``p``. Rows such as ``across - within`` are paired
        tests, and their ``r`` is a difference.

    References
    ----------
    Owen et al. 2020, Cerebral Cortex 30:5333.
    """
    check_choice("over", over, ("patients", "electrodes"))
    check_one_band(table)
    names = [name for name in _MEASURES if name in table] or ["across"]
    means = patient_means(table, names)
    r = np.tanh((means if over == "patients" else fisher_z(table[names])).mean())
    rows = {name: (r[name], *t_test(means[name])[1:]) for name in names}
    for other in names[1:]:
        rows[f"{names[0]} - {other}"] = (r[names[0]] - r[other], *t_test(means[names[0]] - means[other])[1:])
    return pd.DataFrame.from_dict(rows, "index", columns=["r", "t", "df", "p"]).rename_axis("measure")


def by_radius(table: pd.DataFrame) -> pd.DataFrame:
    """Cohort accuracy at each radius, beside what was expected and the baselines."""
    names = ["across", "expected", "within", "distance", "mean"]
    rows = {
        radius: np.tanh(patient_means(own, names).mean()) for radius, own in table.groupby("exclude_radius")
    }
    return pd.DataFrame(rows).T.rename_axis("exclude_radius").reset_index()


def compare_tasks(cohort: Cohort, **options: object) -> pd.DataFrame:
    """Measure whether a model carries over from one task to another.

    As in the paper, only patients who did every task count. With more than two tasks, "other" is all the others and
    "both" is all. Each recording is read once.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    **options
        Those of `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each electrode and task, with its accuracy under a model of the ``same_task``, the ``other_task``
        and ``both_tasks``.
    """
    sessions = sessions_of(cohort)
    tasks = sorted({session.task for session in sessions})
    complete = [p for p in cohort.patients if len({s.task for s in sessions if s.patient == p}) == len(tasks)]
    if len(tasks) < 2 or len(complete) < 2:
        raise InputError(
            f"Two patients must each have done two or more tasks; {len(complete)} did all of {listing(tasks)}."
        )
    if incomplete := sorted(set(cohort.patients) - set(complete)):
        warn(f"Left out patients who did not do every task: {listing(incomplete)}")
    both = fitted_to(cohort.select(patients=complete), ModelOptions(**options))

    def of(chosen: Iterable[str]) -> Fitted:
        parts = {patient: summary.of_tasks(set(chosen)) for patient, summary in both.summaries.items()}
        return Fitted({patient: part for patient, part in parts.items() if part}, both.options)

    tables, models = [], {name: of([name]) for name in tasks}
    for name, same in models.items():
        others = [other for other in tasks if other != name]
        trained = {
            "same_task": same,
            "both_tasks": both,
            "other_task": models[others[0]] if len(others) == 1 else of(others),
        }
        scores = {
            column: _table(same.summaries, model, ValidationOptions())["across"]
            for column, model in trained.items()
        }
        tables.append(same.electrodes.assign(task=name, **scores))
    return pd.concat(tables, ignore_index=True)


def cross_validate_bands(
    cohort: Cohort, bands: Iterable[str], *, window: float | None = None, **options: object
) -> pd.DataFrame:
    """Cross-validate each of several bands.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    bands : list of str
        Their names, as for `preprocess.extract_band`.
    window : float, optional
        The seconds over which power is averaged, as for `preprocess.extract_band`.
    **options
        Those of `cross_validate`.

    Returns
    -------
    pandas.DataFrame
        The tables of `cross_validate` one after another, with the columns ``band``, ``band_low`` and ``band_high``.
    """
    derived = {band: extract_band(cohort, band, window=window) for band in bands}
    # The options may include learn_from, which mypy cannot tell.
    tables = {band: cross_validate(one, **options) for band, one in derived.items()}  # type: ignore[arg-type]
    table = pd.concat([table.assign(band=band) for band, table in tables.items()], ignore_index=True)
    return with_limits(table, LIMITS)


def compare_bands(table: pd.DataFrame, measure: str = "across") -> pd.DataFrame:
    """Compare the accuracy in every two bands, by paired t-tests over patients.

    Parameters
    ----------
    table : pandas.DataFrame
        From `cross_validate_bands`.
    measure : str
        The column of accuracy to compare.

    Returns
    -------
    pandas.DataFrame
        A row for each pair: ``band_a``, ``band_b``, their ``r_a`` and ``r_b``, ``t``, ``df`` and the uncorrected
        ``p``.
    """
    if "band" not in table:
        raise InputError("The table has no column 'band'. Give one that cross_validate_bands made.")
    check_one_band(table.drop(columns="band"))
    means = pd.DataFrame(
        {band: patient_means(rows, [measure])[measure] for band, rows in table.groupby("band", sort=False)}
    )
    rows = [
        (a, b, *np.tanh(means[[a, b]].mean()), *t_test(means[a] - means[b])[1:])
        for a, b in permutations(means, 2)
    ]
    return pd.DataFrame(rows, columns=["band_a", "band_b", "r_a", "r_b", "t", "df", "p"])
