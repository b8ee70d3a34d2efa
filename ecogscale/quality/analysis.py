"""The analysis of quality."""

import os

import xarray as xr

import ecogscale as es
from ecogscale.quality.options import Options
from ecogscale.quality.outputs import outputs
from ecogscale.quality.pooling import pool
from ecogscale.quality.summary import summarise

analysis = es.Analysis(
    "quality", Options, summarise, pool, outputs=outputs, plans_only=True, preprocessed=False
)


@es.takes(Options)
def analyse(
    cohort: es.Cohort, options: Options, *, summaries: str | os.PathLike[str] | None = None
) -> xr.Dataset:
    """Find the bad channels of every recording.

    Parameters
    ----------
    cohort : Cohort
        The recordings, best as they were ingested.
    options : Options, optional
        All the options at once, in place of the keywords.
    summaries : path, optional
        A folder in which each patient's summary is kept, and from which it is reused.

    Returns
    -------
    xarray.Dataset
        What `preprocess.channel_quality` gives, for all the recordings end to end. Each channel has its ``patient``,
        ``session`` and ``name``.

    Examples
    --------
    >>> result = es.quality.analyse(es.simulate.Field().cohort(2, duration=10, spiking=0))
    >>> int((result["status"] == "bad").sum())
    0
    """
    return analysis.run(cohort, options, summaries=summaries)
