"""A user's own function over each patient."""

import re
from collections.abc import Callable
from functools import cache, partial

import xarray as xr

from ecogscale.cluster import showing_progress
from ecogscale.errors import InputError
from ecogscale.fingerprints import users_code
from ecogscale.framework.dependencies import dependency_key
from ecogscale.framework.keys import summary_key, traits_key
from ecogscale.framework.patients import PatientSummaries, outcomes_of, summarise_each, whole_patients
from ecogscale.needs import needing
from ecogscale.outcomes import report
from ecogscale.store.cohort import Cohort, needing_recordings
from ecogscale.store.location import PathLike
from ecogscale.store.summaries import as_summaries


def map_patients(
    function: Callable[..., xr.Dataset],
    cohort: Cohort,
    summaries: PathLike | None = None,
    version: int | str = 1,
    **keywords: object,
) -> PatientSummaries:
    """Call ``function(patient, **keywords)`` for each patient, on the active Dask scheduler.

    Parameters
    ----------
    function : callable
        Takes a cohort of one patient and returns an xarray Dataset, which may be lazy. It may raise `LeftOut`.
    cohort : Cohort
        The recordings.
    summaries : path, optional
        A folder in which each Dataset is kept. One is reused while the patient's recordings, the keywords, `version`
        and all that the function can be seen to depend on stay the same.
    version : int or str
        Change it when the function would give other numbers through what cannot be seen in it, such as a database.
    **keywords
        Passed on to the function.

    Returns
    -------
    mapping of str to xarray.Dataset
        From each patient's label to their Dataset. Its ``left_out`` gives the reason for each patient who has none,
        and its ``failed`` lists those for whom the function raised an error. Each is warned about.

    Examples
    --------
    >>> def loudest(patient):
    ...     return abs(patient.recording(patient.patients[0])[["signal"]]).max()
    >>> list(es.map_patients(loudest, es.simulate.Field().cohort(2, duration=2)))
    ['01', '02']
    """
    if not callable(function):
        raise InputError(f"map_patients takes the function first, and then the cohort; got {function!r}.")
    name = re.sub(r"\W", "", getattr(function, "__name__", ""), flags=re.ASCII) or "function"
    settings = cache(lambda: dependency_key(name, function, version, dict(sorted(keywords.items()))))
    patients, failures = whole_patients(cohort)
    calls = {
        patient: partial(function, Cohort(sessions), **keywords) for patient, sessions in patients.items()
    }
    with (
        showing_progress(),
        needing(partial(users_code, (function, keywords))),
        needing_recordings([session for own in patients.values() for session in own]),
    ):
        mapped = summarise_each(
            f"map_{name}",
            calls,
            as_summaries(summaries),
            lambda p: summary_key("".join([settings(), *traits_key([settings()], patients[p])]), patients[p]),
            failures,
        )
    report(outcomes_of(mapped))
    return mapped
