"""From a cohort's evoked responses to group maps on the common anatomy."""

import xarray as xr

import ecogscale as es
from ecogscale.errors import EcogscaleError
from ecogscale.features.planning import of_types
from ecogscale.sources.context import Heads
from ecogscale.sources.options import Options
from ecogscale.sources.outputs import outputs
from ecogscale.sources.pooling import combine, pool
from ecogscale.sources.readiness import readiness
from ecogscale.sources.summary import summarise
from ecogscale.store.cohort import Cohort, survey_of
from ecogscale.store.location import PathLike
from ecogscale.store.session import Session

_PATIENTS_IN_MEMORY = 8
_TRIAL_BYTES_IN_MEMORY, _VALUE_BYTES = 96_000_000, 6  # A value is of one trial, channel and time.


def _needs_disk(cohort: Cohort, options: Options) -> int:
    survey = survey_of(cohort)
    size = _VALUE_BYTES * sum(_trial_values(session, options) for session in survey.sessions)
    return size if len(survey.patients) > _PATIENTS_IN_MEMORY or size > _TRIAL_BYTES_IN_MEMORY else 0


def _trial_values(session: Session, options: Options) -> int:
    try:
        is_trial = of_types(session.events(), [*options.trial_type, *options.against])
    except (EcogscaleError, OSError):  # The patient's plan reports this.
        return 0
    return int(is_trial.sum()) * len(session.channels) * len(options.times)


analysis = es.Analysis(
    "sources",
    Options,
    summarise,
    pool,
    version=2,
    pool_version=1,
    outputs=outputs,
    context=Heads,
    combine=combine,
    plans_only=True,
    needs_disk=_needs_disk,
    requires=readiness,
)


@es.takes(Options)
def analyse(cohort: Cohort, options: Options, *, summaries: PathLike | None = None) -> xr.Dataset:
    """Estimate each patient's sources, and average them on the common anatomy.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    options : Options, optional
        All the options at once, in place of the keywords.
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
    return analysis.run(cohort, options, summaries=summaries or _needs_disk(cohort, options) > 0)
