"""The analysis of rest."""

import os
import warnings

import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.rest.norms import open_norm, scored
from ecogscale.rest.options import Options
from ecogscale.rest.outputs import deviations, outputs
from ecogscale.rest.pooling import pool
from ecogscale.rest.summary import summarise

analysis = es.Analysis("rest", Options, summarise, pool, outputs=outputs, plans_only=True)


@es.takes(Options)
def analyse(
    cohort: es.Cohort, options: Options, *, summaries: str | os.PathLike[str] | None = None
) -> xr.Dataset:
    """Measure each channel's spectrum and each pair's coherence at rest, and pool them by region.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    options : Options, optional
        All the options at once, in place of the keywords.
    summaries : path, optional
        A folder in which each patient's summary is kept, and from which it is reused.

    Returns
    -------
    xarray.Dataset
        Over region: the ``spectrum``, each band's relative ``power``, the aperiodic ``exponent`` and ``offset``, and
        ``peak_freq`` and ``peak_height``. The same begin with ``channel_`` for every channel, and but for the spectrum
        with ``patient_`` for every patient's regions. ``coherence`` and its ``imaginary`` part are over pairs of
        regions, and begin with ``distance_`` over distance. ``course`` is the relative power in each period of the
        recordings that have several.

    Examples
    --------
    >>> result = es.rest.analyse(es.simulate.Field().cohort(2, duration=10))
    >>> result["channel_power"].dims
    ('channel', 'band')
    """
    return analysis.run(cohort, options, summaries=summaries)


def deviation(
    norm: xr.Dataset | str | os.PathLike[str],
    cohort: es.Cohort,
    *,
    summaries: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Score each channel's spectrum against a normal cohort's at that place. This is for research, and no diagnosis.

    Parameters
    ----------
    norm : xarray.Dataset or path
        What `analyse` gave for the normal cohort, or the folder that the command wrote.
    cohort : Cohort
        The recordings to score, with the norm's reference. A patient who is in the norm is scored without themselves.
    summaries : path, optional
        A folder in which each patient's summary is kept, and from which it is reused.

    Returns
    -------
    pandas.DataFrame
        A row for each channel that has a position: its ``patient``, a z for each band such as ``z_alpha``, the
        ``mahalanobis`` distance in all the bands together, and ``p``, the share of normal channels that lie as far.
        That is not corrected for the number of channels. ``nearest`` is the distance to the norm's nearest channel,
        in either hemisphere.

    Examples
    --------
    >>> cohort = es.simulate.Field().cohort(6, duration=20)
    >>> norm = es.rest.analyse(cohort.select(patients=cohort.patients[1:]))
    >>> bool(es.rest.deviation(norm, cohort.select(patients="01"))["p"].median() > 0.05)
    True
    """
    norm = open_norm(norm)
    options = Options(bands=norm.attrs["bands"])
    result = analysis.run(cohort, options, summaries=summaries)
    scores, notes = scored(norm, result, options.bands)
    for note in notes:
        warnings.warn(note, es.EcogscaleWarning, stacklevel=2)
    return deviations(result.assign(scores))
