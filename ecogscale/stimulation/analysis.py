"""From a cohort with stimulation events and baseline periods to every site's activation."""

import xarray as xr

import ecogscale as es
from ecogscale.stimulation.context import Networks
from ecogscale.stimulation.options import Options
from ecogscale.stimulation.outputs import outputs
from ecogscale.stimulation.pooling import pool
from ecogscale.stimulation.readiness import readiness
from ecogscale.stimulation.summary import summarise
from ecogscale.store.cohort import Cohort
from ecogscale.store.location import PathLike

analysis = es.Analysis(
    "stimulation", Options, summarise, pool, version=3, outputs=outputs, context=Networks, requires=readiness
)


@es.takes(Options, defaults={"baseline": None})
def analyse(cohort: Cohort, options: Options, *, summaries: PathLike | None = None) -> xr.Dataset:
    """Network-mediated activation of every site, in every band and for every network.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    options : Options, optional
        All the options at once, in place of the keywords.
    baseline : Baseline, optional
        Where the patients are at rest, in place of the four keywords that begin with ``baseline_``.
    summaries : path, optional
        A folder in which each patient's work is kept, and from which it is reused.

    Returns
    -------
    xarray.Dataset
        ``coefficient``, ``z`` and ``p`` over (site, band, network), with what the group tests need. ``p_fwe`` is
        corrected over a site's bands and networks. ``dissertation_z`` and ``dissertation_p`` are by
        ``null="predictors"``. `site_table` and `channel_table` give it as tables; ``attrs["left_out_sites"]`` lists
        the sites left out.

    References
    ----------
    Solomon 2019, PhD dissertation, University of Pennsylvania, chapters 3 to 5.

    Examples
    --------
    >>> cohort = es.simulate.stimulation_cohort(2, trains=12)
    >>> result = es.stimulation.analyse(cohort, bands={"theta": (5, 8)}, envelope=False)
    >>> es.stimulation.against_zero(result)[["band", "network"]].values.tolist()
    [['theta', 'coherence']]
    """
    return analysis.run(cohort, options, summaries=summaries)
