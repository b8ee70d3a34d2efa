"""From a cohort's evoked responses to group maps on the common anatomy."""

from collections.abc import Mapping, Sequence
from typing import Literal

import xarray as xr

from ecogscale.errors import EcogscaleError
from ecogscale.features.cutting import of_types
from ecogscale.framework.analysis import Analysis, Presentation
from ecogscale.framework.scratch import temporary_summaries
from ecogscale.sources import gamma
from ecogscale.sources.anatomy import Anatomy
from ecogscale.sources.inverse import Method
from ecogscale.sources.options import Frame, Options
from ecogscale.sources.outputs import announce, write
from ecogscale.sources.pooling import combine, pool
from ecogscale.sources.readiness import readiness
from ecogscale.sources.summary import prepare, summarise
from ecogscale.store.cohort import Cohort, survey_of
from ecogscale.store.location import PathLike
from ecogscale.store.session import Session
from ecogscale.store.summaries import Summaries

_PATIENTS_IN_MEMORY = 8
_TRIAL_VALUES_IN_MEMORY = 16_000_000  # trials × channels × times, at six bytes each


def _presentation() -> Presentation:
    from ecogscale.sources.report import PRESENTATION

    return PRESENTATION


def _needs_disk(cohort: Cohort, options: Options) -> bool:
    patients = survey_of(cohort).patients
    if len(patients) > _PATIENTS_IN_MEMORY:
        return True
    return sum(_trial_values(s, options) for own in patients.values() for s in own) > _TRIAL_VALUES_IN_MEMORY


def _trial_values(session: Session, options: Options) -> int:
    try:
        is_trial = of_types(session.events(), [*options.trial_type, *options.against])
    except (EcogscaleError, OSError):  # The patient's plan reports this.
        return 0
    return int(is_trial.sum()) * len(session.channels) * len(options.times)


analysis = Analysis(
    "sources",
    Options,
    summarise,
    pool,
    version=2,
    prepare=prepare,
    combine=combine,
    plans_only=True,
    needs_disk=_needs_disk,
    readiness=readiness,
    write=write,
    announce=announce,
    presentation=_presentation,
)


def analyse(
    cohort: Cohort,
    *,
    trial_type: str | Sequence[str],
    anatomy: Anatomy | Mapping[str, Anatomy] | None = None,
    frame: Frame | None = None,
    tmin: float = -0.2,
    tmax: float = 1.0,
    baseline: tuple[float, float] | None = None,
    reject: float | None = 6.0,
    ica: bool = False,
    min_trials: int = 10,
    scalp_reference: tuple[float, float, float] | None = None,
    method: Method = "dspm",
    snr: float | Literal["gcv"] = 10.0,
    diagonal: bool = True,
    gamma_freqs: Sequence[float] = gamma.FREQS,
    resolution: float = 0.005,
    weighted: bool = False,
    alpha: float = 0.05,
    seed: int = 0,
    against: str | Sequence[str] = (),
    reference: Literal["unknown", "scalp"] = "unknown",
    by_hemisphere: bool = False,
    gamma_window: float = 0.1,
    n_permutations: int = 500,
    paper_threshold: float = 1e-4,
    summaries: PathLike | Summaries | None = None,
) -> xr.Dataset:
    """Estimate each patient's sources, and average them on the common anatomy.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    trial_type, against : str or list of str
        The types of event that are trials, and those of a second condition to subtract from them.
    anatomy, frame : Anatomy, dict or {"scanner", "surface"}, optional
        One `Anatomy` for all, or each patient's; those who have none get the template. `frame` says whether native
        positions are ``"scanner"`` or ``"surface"`` ones, where their space's name does not.
    tmin, tmax, baseline : float or tuple of float
        Seconds around each event. The baseline runs from `tmin` to zero by default.
    reject, ica : float or bool
        Reject trials that pass so many standard deviations; remove the ocular component first.
    min_trials : int
        The trials that a patient needs.
    scalp_reference, reference : tuple of float or {"unknown", "scalp"}
        For referential recordings. By default the channels' mean is projected out, so that the reference need not be
        known. ``"scalp"`` takes it to be the scalp's mean, and `scalp_reference` a point there, in MNI152.
    method, snr, diagonal : {"mne", "dspm", "dspm_dale", "sloreta"}, float, {"gcv"} or bool
        As for `Inverse`. `method` makes ``amplitude``; with ``"dspm"`` minimum norms are averaged, as in the paper.
    gamma_freqs, resolution : list of float or float
        The wavelets of high broadband gamma (none, to skip it), and the seconds between maps.
    weighted, by_hemisphere : bool
        Weight the patients at each source by the root of their sensitivity to it; count only those who have contacts
        in its hemisphere.
    alpha, n_permutations : float or int
        The family-wise error rate of ``significant``, and the null maps that it is tested against.
    seed : int
        The seed of the random draws.
    gamma_window : float
        The seconds over which gamma power is averaged around each time, and in the baseline.
    paper_threshold : float
        The nominal level of ``above_threshold``, which is the paper's threshold on dSPM and no error rate.
    summaries : path, optional
        A folder in which solved heads and each patient's summary are kept, and from which they are reused.
        By default those of more than eight patients, or of many trials, go to a temporary folder, if the workers are
        on this machine.

    Returns
    -------
    xarray.Dataset
        Over (source, time): ``sloreta``, its ``p_fwe`` (also named ``p``) and ``significant``, and the same three
        with the prefix ``gamma_``; the paper's ``amplitude``, ``dspm``, ``gamma`` and ``gamma_dspm``, with their
        ``above_threshold``. Over source: ``visible`` and ``n_patients_near``. Lazily, over (patient, source, time):
        ``patient_sloreta`` and ``patient_gamma_sloreta``. Over (patient, source): ``sensitivity``, ``snr`` and
        ``distance``. Over channel: ``explained_variance``, and ``evoked_r`` and ``gamma_r``, the channel's
        correlation with the nearest source in the map of all the other patients.

    References
    ----------
    Lin et al. 2021, NeuroImage 230:117746. Pascual-Marqui 2002, Methods and Findings in Experimental and Clinical
    Pharmacology 24 Suppl D:5 (sLORETA).

    Examples
    --------
    >>> coarse = es.sources.Anatomy.template(vertices=162)
    >>> cohort = es.simulate.evoked_cohort(1, trials=12)
    >>> options = {"tmax": 0.2, "resolution": 0.04, "gamma_freqs": (), "n_permutations": 39}
    >>> es.sources.analyse(cohort, trial_type="sound", anatomy=coarse, **options)["sloreta"].dims
    ('source', 'time')
    """
    options = Options(
        trial_type=trial_type,
        anatomy=anatomy,
        frame=frame,
        tmin=tmin,
        tmax=tmax,
        baseline=baseline,
        reject=reject,
        ica=ica,
        min_trials=min_trials,
        scalp_reference=scalp_reference,
        method=method,
        snr=snr,
        diagonal=diagonal,
        gamma_freqs=gamma_freqs,
        resolution=resolution,
        weighted=weighted,
        alpha=alpha,
        seed=seed,
        against=against,
        reference=reference,
        by_hemisphere=by_hemisphere,
        gamma_window=gamma_window,
        n_permutations=n_permutations,
        paper_threshold=paper_threshold,
    )
    if summaries is None and _needs_disk(cohort, options):
        summaries = temporary_summaries()
    return analysis.run(cohort, options, summaries=summaries)
