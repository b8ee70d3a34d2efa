"""How well each electrode is reconstructed when it is held out."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing, warn
from ecogscale.kernels.regression import prediction_accuracy
from ecogscale.stats.parametric import fisher_z, t_test
from ecogscale.store.cohort import Cohort
from ecogscale.supereeg.model import Model, fit
from ecogscale.supereeg.summaries import Summary
from ecogscale.tasks import compute, shared, task

_FEWEST_ELECTRODES = 3


def cross_validate(source: Cohort | Model, **options: Any) -> pd.DataFrame:
    """Hold out each electrode in turn, and correlate its reconstruction with its recording.

    Parameters
    ----------
    source
        A cohort, or a model, whose stored correlations are enough.
    **options
        As for `fit`. For a model they replace its own.

    Returns
    -------
    DataFrame
        A row for each electrode: ``patient``, ``channel``, ``x``, ``y``, ``z`` and the correlations
        ``across`` (the model learnt from the other patients) and ``within`` (from this patient's other
        electrodes alone), averaged over sessions as Fisher z.
    """
    if isinstance(source, Model):
        model = Model(source._summaries, replace(source._settings, **options)) if options else source
    else:
        model = fit(source, **options)
    if len(model.patients) == 1:
        warn("With one patient there are no others to learn from, so 'across' is missing.")
    estimator = shared("model", model._estimator)
    work = [task("validate", partial(_validate, *item), estimator) for item in model._summaries.items()]
    scores = pd.concat(map(pd.DataFrame, compute("cross-validating", work)), ignore_index=True)
    table = pd.concat([model.electrodes, scores], axis=1)
    table.attrs = model.parameters
    return table


def _validate(patient: str, summary: Summary, estimator: Any) -> dict[str, np.ndarray]:
    subsets = list({session.rows.tobytes(): session.rows for session in summary.sessions}.values())
    return {
        name: score(summary, subsets, getattr(estimator, name)(patient, subsets))
        for name in ("across", "within")
    }


def score(summary: Summary, subsets: list[np.ndarray], weights: list[np.ndarray]) -> np.ndarray:
    """Each electrode's accuracy, as the mean Fisher z of the sessions in which it was good."""
    by_rows = {rows.tobytes(): matrix for rows, matrix in zip(subsets, weights, strict=True)}
    z = np.full((len(summary.sessions), len(summary.electrodes)), np.nan)
    for row, session in zip(z, summary.sessions, strict=True):
        row[session.rows] = fisher_z(
            prediction_accuracy(by_rows[session.rows.tobytes()], session.correlation)
        )
    return np.tanh(t_test(z).mean)


def patient_means(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Mean Fisher z of each patient who has three or more electrodes."""
    missing = [column for column in ("patient", *columns) if column not in table]
    if missing:
        raise InputError(f"The table lacks {listing(missing)}. Give one that cross_validate made.")
    grouped = fisher_z(table[columns].astype(float)).groupby(table["patient"].to_numpy())
    return grouped.mean()[grouped.size() >= _FEWEST_ELECTRODES]


def cohort_accuracy(table: pd.DataFrame) -> pd.DataFrame:
    """Cohort accuracy and the paper's t-tests, from a table of `cross_validate`.

    Fisher z is averaged over each patient's electrodes, then over the patients who have three or more,
    and turned back into ``r``. The tests run over patients. Rows such as ``across - within`` are paired
    tests, whose ``r`` is the difference of the two accuracies.
    """
    names = [name for name in ("across", "within", "distance") if name in table] or ["across"]
    means = patient_means(table, names)
    tests = {name: t_test(means[name]) for name in names}
    rows = {name: (np.tanh(test.mean), *test[1:]) for name, test in tests.items()}
    for other in names[1:]:
        test = t_test(means[names[0]] - means[other])
        rows[f"{names[0]} - {other}"] = (rows[names[0]][0] - rows[other][0], *test[1:])
    return pd.DataFrame.from_dict(rows, "index", columns=["r", "t", "df", "p"]).rename_axis("measure")
