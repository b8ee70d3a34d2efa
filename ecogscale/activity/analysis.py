"""The analysis of activity."""

import os

import xarray as xr

import ecogscale as es
from ecogscale.activity.options import Options
from ecogscale.activity.outputs import outputs
from ecogscale.activity.pooling import pool
from ecogscale.activity.summary import summarise

analysis = es.Analysis("activity", Options, summarise, pool, version=2, pool_version=1, outputs=outputs)


@es.takes(Options)
def analyse(
    cohort: es.Cohort, options: Options, *, summaries: str | os.PathLike[str] | None = None
) -> xr.Dataset:
    """Test power in bands against a baseline or a predictor, in each channel and in each region.

    Parameters
    ----------
    cohort : Cohort
        The recordings, with their events.
    options : Options, optional
        All the options at once, in place of the keywords.
    summaries : path, optional
        A folder in which each patient's summary is kept, and from which it is reused.

    Returns
    -------
    xarray.Dataset
        The variables of `stats.trial_test` over (region, band, time), with effects in decibels, and its ``p_any``
        over region, if some region has enough patients.
        Those that begin with ``channel_`` are over (channel, band, time) for all the patients'
        channels, each tested over its trials and corrected within its patient. With a `grid`, those that begin with
        ``map_`` are over (location, band, time). A formula adds the dimension ``term``.

    Examples
    --------
    >>> contacts = es.simulate.implant(grids=0, strips=0, shafts=1)[:2].assign(region=["hippocampus", "insula"])
    >>> cohort = es.simulate.memory_cohort(dict.fromkeys("abcde", contacts), lists=2)
    >>> es.activity.analyse(cohort, trial_type="WORD", predictor="recalled")["p_fwe"].dims
    ('region', 'band', 'time')
    """
    return analysis.run(cohort, options, summaries=summaries)
