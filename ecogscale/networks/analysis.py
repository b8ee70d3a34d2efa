"""Synchrony and power contrasts of a cohort, with their nulls."""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from ecogscale.anatomy.atlas import Atlas
from ecogscale.anatomy.regions import Regions, as_regions
from ecogscale.framework.analysis import Analysis, Presentation
from ecogscale.networks.options import Averaging, ContrastOptions, Level, Metric, Options
from ecogscale.networks.outputs import announce, write
from ecogscale.networks.pooling import pool
from ecogscale.networks.power import run_on_power
from ecogscale.networks.preparing import prepare
from ecogscale.networks.presets import WHOLE_BRAIN_FREQS
from ecogscale.networks.readiness import readiness
from ecogscale.networks.summary import summarise
from ecogscale.store.cohort import Cohort
from ecogscale.store.location import PathLike
from ecogscale.store.summaries import Summaries


def _presentation() -> Presentation:
    from ecogscale.networks.pictures.report import PRESENTATION

    return PRESENTATION


analysis = Analysis(
    name="networks",
    options=Options,
    summarise=summarise,
    pool=pool,
    version=3,
    prepare=prepare,
    plans_only=True,
    needs_disk=lambda _cohort, options: options.is_drawn,
    summary_name="synchrony",
    readiness=readiness,
    write=write,
    announce=announce,
    presentation=_presentation,
)


def contrast(
    cohort: Cohort,
    *,
    trial_type: str | Sequence[str] = "WORD",
    label: str | None = "recalled",
    levels: Sequence[Level] | None = None,
    metric: Metric = "plv",
    freqs: Sequence[float] = WHOLE_BRAIN_FREQS,
    n_cycles: float = 5,
    tmin: float = 0.0,
    tmax: float = 1.6,
    window: float = 0.2,
    buffer: float | None = None,
    averaging: Averaging = "window",
    bands: Mapping[str, tuple[float, float]] | None = None,
    regions: str | Sequence[str] | Atlas | Regions = "region",
    channels: pd.DataFrame | None = None,
    shared_contacts: bool = False,
    n_permutations: int = 500,
    min_trials: int = 15,
    min_patients: int = 7,
    seed: int = 0,
    interval: tuple[float, float] | None = None,
    shuffle_within: str | Sequence[str] = (),
    subtract_evoked: bool = False,
    mirror_at_onset: bool | None = None,
    match_search: bool = True,
    keep_epileptic: bool = False,
    min_contacts: int = 1,
    mix_references: bool = False,
    power_freqs: Sequence[float] | None = None,
    patient_permutations: int | None = None,
    decimate: bool = False,
    summaries: PathLike | Summaries | None = None,
) -> xr.Dataset:
    """Synchrony between regions in label-true trials less that in label-false ones, with its null.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    trial_type, label, levels : str, list of str or list of values
        The events that are trials, and the column that says of which kind. ``"recalled"`` is derived from free-recall
        events where no column has it; ``"retrieval_search"`` and ``"retrieval_matched"`` give the two retrieval
        contrasts. `levels` names the true and the false value of a column that is not Boolean. With ``label=None``,
        two trial types are contrasted.
    metric : {"plv", "wpli", "ppc", "wpli_debiased"}
        ``"plv"``, ``"wpli"``, or their bias-free forms ``"ppc"`` and ``"wpli_debiased"``.
    freqs, n_cycles : list of float or float
        The Morlet wavelets.
    tmin, tmax, window, buffer : float
        Seconds: the span around each event, the windows into which it is cut, and the signal that must be whole on
        either side (by default, the reach of the longest wavelet).
    averaging : {"window", "sample"}
        ``"window"`` averages each trial's phase difference over a window and then measures across trials (chapter 3).
        ``"sample"`` measures at each sample and then averages (chapter 4).
    bands : dict, optional
        Average frequencies into these ``{name: (low, high)}`` at once, for a smaller null.
    regions : str, list of str, Atlas or Regions
        A column of the electrode table, an `anatomy.Atlas`, or `anatomy.Regions`.
    channels : pandas.DataFrame, optional
        Use only these: a table of ``patient`` and ``channel``, as from `oscillatory_channels`.
    shared_contacts : bool
        Also pair bipolar channels that share a contact.
    n_permutations, patient_permutations : int
        The networks in the group's null, and the shuffles of each patient from which those are drawn. By default they
        are the same up to 500; beyond that each patient has 100, if `min_patients` is three or more.
    min_trials, min_patients : int
        The trials of each kind that a patient needs, and the patients that an edge needs.
    seed : int
        The seed of the random draws.
    interval : tuple of float, optional
        Seconds that the result records, and that `hubs` and the other tests average over unless they are given
        others. By default they average over every window.
    shuffle_within : str or list of str
        Columns of the events. Labels are shuffled only among a session's trials that agree in them, so that an effect
        of those columns, such as of serial position, does not pass for one of the label.
    subtract_evoked : bool
        Take each kind of trial's mean response out of its trials, in each channel and session. This spends one trial
        of each kind a session.
    mirror_at_onset : bool, optional
        Replace the signal after each event by the mirror image of that before it, so that no wavelet reaches past the
        event. By default this is done for the retrieval labels.
    match_search : bool
        For ``"retrieval_search"``, take the silent trials from the same times into the period as the recalls.
    keep_epileptic, min_contacts : bool or int
        Whether to use contacts marked as seizure onset or spiking, and the usable channels that a patient needs.
    mix_references : bool
        Pool bipolar recordings with others, which is otherwise refused.
    power_freqs : list of float, optional
        Hertz. It is passed over here, so that the same options serve `power_contrast`, where it replaces `freqs`.
    decimate : bool
        Sample each frequency's coefficients in proportion to its wavelet's length, which is faster and approximate.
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
    options = Options(
        trial_type=trial_type,
        label=label,
        levels=levels,
        metric=metric,
        freqs=freqs,
        n_cycles=n_cycles,
        tmin=tmin,
        tmax=tmax,
        window=window,
        buffer=buffer,
        averaging=averaging,
        bands=bands,
        regions=as_regions(regions),
        channels=channels,
        shared_contacts=shared_contacts,
        n_permutations=n_permutations,
        min_trials=min_trials,
        min_patients=min_patients,
        seed=seed,
        interval=interval,
        shuffle_within=shuffle_within,
        subtract_evoked=subtract_evoked,
        mirror_at_onset=mirror_at_onset,
        match_search=match_search,
        keep_epileptic=keep_epileptic,
        min_contacts=min_contacts,
        mix_references=mix_references,
        power_freqs=power_freqs,
        patient_permutations=patient_permutations,
        decimate=decimate,
        power=False,
    )
    return analysis.run(cohort, options, summaries=summaries)


def power_contrast(
    cohort: Cohort,
    *,
    regions: str | Sequence[str] | Atlas | Regions = "region",
    summaries: PathLike | Summaries | None = None,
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
    # As in `contrast`, every option is then given, so that none is filled in by a preset's rules.
    chosen = dict(ContrastOptions(regions=as_regions(regions), **options))  # type: ignore[arg-type]
    return run_on_power(analysis, cohort, Options(**chosen), summaries)
