"""SuperEEG as an analysis, and `fit`."""

import xarray as xr

import ecogscale as es
from ecogscale.store.cohort import Cohort
from ecogscale.store.location import PathLike
from ecogscale.supereeg.experts import METHOD_VERSION
from ecogscale.supereeg.model import Model, fitted_to
from ecogscale.supereeg.options import ModelOptions, Options
from ecogscale.supereeg.outputs import outputs
from ecogscale.supereeg.pooling import pool
from ecogscale.supereeg.readiness import readiness
from ecogscale.supereeg.summary import SUMMARY_NAME, summarise

analysis = es.Analysis(
    name="supereeg",
    options=Options,
    summarise=summarise,
    pool=pool,
    version=2,
    pool_version=METHOD_VERSION,
    outputs=outputs,
    summary_name=SUMMARY_NAME,
    plans_only=True,
    reads_events=False,
    requires=readiness,
)


@es.takes(Options)
def analyse(cohort: Cohort, options: Options, *, summaries: PathLike | None = None) -> xr.Dataset:
    """Build a model as the command does, going on without any patient who fails.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    options : Options, optional
        All the options at once, in place of the keywords.
    summaries : path, optional
        A folder in which each patient's correlations are kept, and from which they are reused.

    Returns
    -------
    xarray.Dataset
        The model in its stored form, which `Model.load` takes. Its accuracy and its maps are in the command's folder,
        and come from `cross_validate` and the other functions.

    Examples
    --------
    >>> result = es.supereeg.analyse(es.simulate.Field().cohort(2, duration=4), estimator="paper")
    >>> es.supereeg.Model.load(result).patients
    ['01', '02']
    """
    return analysis.run(cohort, options, summaries=summaries)


@es.takes(ModelOptions)
def fit(cohort: Cohort, *, options: ModelOptions) -> Model:
    """Build a model from the good channels of a cohort, reading each recording once.

    Parameters
    ----------
    cohort : Cohort
        The recordings.

    Returns
    -------
    Model
        The model, which keeps each session's correlations.

    References
    ----------
    Owen et al. 2020, Cerebral Cortex 30:5333.

    Examples
    --------
    >>> cohort = es.simulate.Field().cohort(3, duration=10, line_freq=None, spiking=0)
    >>> es.supereeg.fit(cohort).patients
    ['01', '02', '03']
    """
    fitted = fitted_to(cohort, options)
    fitted.record()  # Now, so that no reconstruction has to.
    return Model(fitted)
