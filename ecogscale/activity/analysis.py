"""The analysis of activity."""

import os
from collections.abc import Callable

import xarray as xr

import ecogscale as es
from ecogscale.activity.evoked import EVOKED, pool_waves
from ecogscale.activity.options import Options
from ecogscale.activity.outputs import outputs
from ecogscale.activity.pooling import pool
from ecogscale.activity.summary import summarise


def _parts(_options: Options) -> dict[str, Callable[..., xr.Dataset]]:
    return {EVOKED: pool_waves}


analysis = es.Analysis(
    "activity", Options, summarise, pool, version=3, pool_version=1, outputs=outputs, parts=_parts
)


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
        ``map_`` are over (location, band, time). A formula adds the dimension ``term``. ``onset_latency`` and
        ``channel_onset_latency`` are those of `stats.onset_latency`.

    Examples
    --------
    >>> contacts = es.simulate.implant(grids=0, strips=0, shafts=1)[:2].assign(region=["hippocampus", "insula"])
    >>> cohort = es.simulate.memory_cohort(dict.fromkeys("abcde", contacts), lists=2)
    >>> es.activity.analyse(cohort, trial_type="WORD", predictor="recalled")["p_fwe"].dims
    ('region', 'band', 'time')
    """
    return analysis.run(cohort, options, summaries=summaries)


@es.takes(Options)
def evoked_potentials(
    cohort: es.Cohort, options: Options, *, summaries: str | os.PathLike[str] | None = None
) -> xr.Dataset:
    """Average each channel's voltage, less its baseline, over the trials of each condition.

    The conditions are the values of the predictor, if it has at most eight. Nothing is tested, and channels are not
    averaged, since their polarities differ.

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
        The ``mean`` and its standard error ``se`` in volts, over (channel, condition, time), and ``n_trials``. Times
        are 4 ms apart, or a thousandth of a span of over 4 s. Each channel has its ``patient``, ``name``,
        ``region`` and position.
    """
    return analysis.run(cohort, options, summaries=summaries, part=EVOKED)
