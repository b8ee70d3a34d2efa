"""A user's own function over each patient."""

import inspect
import re
import types
from collections.abc import Callable
from functools import cache, partial
from pathlib import PurePath

import numpy as np
import xarray as xr

from ecogscale.cluster import showing_progress
from ecogscale.errors import InputError
from ecogscale.fingerprints import users_code
from ecogscale.framework.keys import summary_key
from ecogscale.framework.patients import PatientSummaries, outcomes_of, summarise_each, whole_patients
from ecogscale.needs import needing
from ecogscale.options.keys import by_content
from ecogscale.outcomes import report
from ecogscale.store.cohort import Cohort, needing_recordings
from ecogscale.store.location import PathLike
from ecogscale.store.summaries import as_summaries

_CONSTANTS = (str, bytes, int, float, complex, PurePath, type(None))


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
        A folder in which each Dataset is kept. One is reused while the patient's recordings, the function's own code,
        the keywords and `version` stay the same.
    version : int or str
        Change it when the function would give other numbers through something that it calls or reads.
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
    settings = cache(lambda: by_content((_described(function), version, dict(sorted(keywords.items())))))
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
            lambda p: summary_key(settings(), patients[p]),
            failures,
        )
    report(outcomes_of(mapped))
    return mapped


def _described(function: object, within: tuple[object, ...] = ()) -> object:
    """What tells a function from any other, and from itself before it was edited."""
    if isinstance(function, partial):
        return _described(function.func, within), function.args, function.keywords
    if not isinstance(function, types.FunctionType):
        return function
    if function in within:  # It calls itself.
        return function.__qualname__
    fixed = []
    for value in (cell.cell_contents for cell in function.__closure__ or ()):
        if isinstance(value, types.FunctionType | partial):  # such as the one that a decorator wraps
            fixed.append(_described(value, (*within, function)))
        elif _is_fixed(value):  # A list or an object may change with every call, as a log does.
            fixed.append(value)
    defaults = [parameter.default for parameter in inspect.signature(function).parameters.values()]
    return function.__module__, function.__qualname__, _code(function.__code__), fixed, defaults


def _is_fixed(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_fixed, value))
    return isinstance(value, (*_CONSTANTS, np.ndarray, np.generic))


def _code(code: types.CodeType) -> object:
    constants = [_code(value) if isinstance(value, types.CodeType) else value for value in code.co_consts]
    return code.co_code.hex(), constants, code.co_names
