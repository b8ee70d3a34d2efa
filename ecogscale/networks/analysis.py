"""Synchrony and power contrasts of a cohort, with their nulls."""

from collections.abc import Mapping, Sequence

import xarray as xr

import ecogscale as es
from ecogscale.anatomy.atlas import Atlas
from ecogscale.anatomy.regions import Regions
from ecogscale.networks.context import CHANNELS, POWER, SYNCHRONY, Study, summary_bytes
from ecogscale.networks.options import ContrastOptions, Options, StudyOptions
from ecogscale.networks.outputs import outputs
from ecogscale.networks.pooling import further_pools, pool
from ecogscale.networks.readiness import readiness
from ecogscale.networks.summary import summarise
from ecogscale.store.cohort import Cohort
from ecogscale.store.location import PathLike

analysis = es.Analysis(
    name="networks",
    options=Options,
    summarise=summarise,
    pool=pool,
    version=3,
    outputs=outputs,
    parts=further_pools,
    summary_name=SYNCHRONY,
    context=Study,
    plans_only=True,
    needs_disk=summary_bytes,
    requires=readiness,
)


@es.takes(Options)
def analyse(cohort: Cohort, options: Options, *, summaries: PathLike | None = None) -> xr.Dataset:
    """Contrast synchrony between two kinds of trial, with the options of the command, presets included.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    options : Options, optional
        All the options at once, in place of the keywords.
    summaries : path, optional
        As for `contrast`.

    Returns
    -------
    xarray.Dataset
        As from `contrast`. Power, oscillations and the tables are in the command's folder, and come from
        `power_contrast` and the other functions.

    Examples
    --------
    >>> cohort = es.simulate.memory_cohort(2, lists=6, sfreq=200)
    >>> es.networks.analyse(cohort, freqs=[6], min_patients=1)["z"].dims
    ('region_a', 'region_b', 'freq', 'window')
    """
    return analysis.run(cohort, options, summaries=summaries)


@es.takes(
    Options,
    without=StudyOptions.model_fields,
    defaults={"regions": "region", "label": "recalled", "power": False},
)
def contrast(cohort: Cohort, *, options: Options, summaries: PathLike | None = None) -> xr.Dataset:
    """Synchrony between regions in the first kind of trial less that in the second, with its null.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    summaries : path, optional
        A folder in which each patient's contrasts are stored, now, unless they are there already; the result then
        only pools them. By default they stream into the pool when it is computed, which needs no disk but reads a
        recording once for each block of a large null.

    Returns
    -------
    xarray.Dataset
        Lazy. ``observed``, ``z`` and two-sided ``p`` over (region_a, region_b, freq, window), and ``null`` over
        permutation too. ``window`` is each window's centre. Edges with too few patients, and the diagonal, are NaN.
        ``connectivity_true`` and ``connectivity_false`` are each kind of trial's own value. ``patient_z`` holds each
        patient's own z-scores, for `across_patients`. A null that is drawn in two stages comes with the patients'
        ``labellings``, so that it can be dropped.

    References
    ----------
    Solomon 2019, PhD dissertation, University of Pennsylvania, chapters 3 to 5.

    Examples
    --------
    >>> theta = es.simulate.Coupling(["a", "b"], (4, 8), amplitude=1)
    >>> contacts = es.simulate.implant(grids=0, strips=0, shafts=1)[:3].assign(region=list("abc"))
    >>> cohort = es.simulate.memory_cohort(dict.fromkeys("123", contacts), couplings=[theta], lists=6, sfreq=200)
    >>> result = es.networks.contrast(cohort, freqs=[5, 7], n_permutations=200, min_patients=3).compute()
    >>> edges = es.to_table(es.networks.adjacency(result, "theta"))
    >>> edges.query("p_fwe < 0.01")[["region_a", "region_b"]].values.tolist()
    [['a', 'b']]
    """
    return analysis.run(cohort, options, summaries=summaries)


def power_contrast(
    cohort: Cohort,
    *,
    regions: str | Sequence[str] | Atlas | Regions = "region",
    summaries: PathLike | None = None,
    **options: object,
) -> xr.Dataset:
    """Contrast each region's power between the two kinds of trial, with the shuffles of `contrast`.

    The statistic is Welch's t of log power, averaged over channels and then over patients.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    regions : str, list of str, Atlas or Regions
        How channels get their regions: a column of the electrode table, several of them, or an atlas.
    summaries : path, optional
        A folder in which each patient's summary is kept, and from which it is reused.
    **options
        Those of `contrast`. The ones that concern pairs of channels are passed over.

    Returns
    -------
    xarray.Dataset
        Lazy. Over (region, freq, window): ``observed``, ``z``, ``p``, and each kind of trial's standardised log power
        as ``power_true`` and ``power_false``. ``null`` is over permutation too. ``patient_t`` and ``patient_z`` serve
        `across_patients`.

    References
    ----------
    Solomon 2019, PhD dissertation, University of Pennsylvania, chapters 3 to 5.
    """
    return analysis.run(cohort, _with_power(regions=regions, **options), summaries=summaries, part=POWER)


def channel_power(
    cohort: Cohort,
    *,
    regions: str | Sequence[str] | Atlas | Regions = "region",
    alpha: float = Options.model_fields["channel_alpha"].default,
    summaries: PathLike | None = None,
    **options: object,
) -> xr.Dataset:
    """Each channel's Welch's t of log power between the two kinds of trial, averaged over each band's frequencies.

    It takes the options of `power_contrast`, and so has its channels and its shuffles. The bands are the named
    ones unless you give ``bands``; figure 3.8d of Solomon (2019) has 30 to 60 and 65 to 100 Hz.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    regions : str, list of str, Atlas or Regions
        How channels get their regions: a column of the electrode table, several of them, or an atlas.
    alpha : float
        The ``q`` at or under which a channel is counted as having an effect.
    summaries : path, optional
        A folder in which each patient's summary is kept, and from which it is reused.
    **options
        Those of `contrast`. The ones that concern pairs of channels are passed over.

    Returns
    -------
    xarray.Dataset
        Over (channel, band, window): ``t``, ``z`` against the shuffles, the two-sided ``p``, and ``q``, corrected
        over the channel's windows in that band. ``counts``, over (sign, band, window, labelling), is for
        `channel_counts`. Labelling 0 is the observed one, and the others are the shuffles.
    """
    chosen = _with_power({"channel_alpha": alpha}, regions=regions, **options)
    return analysis.run(cohort, chosen, summaries=summaries, part=CHANNELS)


def _with_power(study: Mapping[str, object] | None = None, /, **options: object) -> Options:
    """Every option of a contrast is then given, as in `contrast`, so that none is filled in by a preset's rules."""
    return Options(**dict(ContrastOptions(**options)), **(study or {}))  # type: ignore[arg-type]
