"""Activity at any location, from one recording and a model."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ecogscale.anatomy.template import locations
from ecogscale.errors import InputError, warn
from ecogscale.kernels.moments import Moments
from ecogscale.kernels.products import apply_weights
from ecogscale.schema import as_positions
from ecogscale.store.results import provenance
from ecogscale.store.session import Session, from_dataset, lazy_time
from ecogscale.store.signal import as_dask
from ecogscale.supereeg.correlations import Observed, is_averaged
from ecogscale.supereeg.estimators import Estimator, Predictor
from ecogscale.supereeg.expectation import Expectation
from ecogscale.supereeg.fitted import Fitted
from ecogscale.supereeg.model import Model, content_of
from ecogscale.supereeg.summary import check_usable, screened, session_moments, usable_rows
from ecogscale.supereeg.toolbox import Imported
from ecogscale.supereeg.trend import distances
from ecogscale.tasks import chunk_sizes, lazy_array, shared, task, unique_name

_LOCATIONS, _SAMPLES = 4096, 1792  # in one block of the result: 29 MB, which the allocator still reuses
_Prepared = tuple[Predictor, np.ndarray, np.ndarray]  # with which channels vary, and the locations


def reconstruct(
    model: Model,
    recording: xr.Dataset,
    xyz: ArrayLike,
    *,
    start: float | None = None,
    stop: float | None = None,
) -> xr.Dataset:
    """Estimate activity anywhere in the brain from one recording's good channels.

    Each channel is standardised over the whole recording. A sample that any good channel lacks is NaN.

    Parameters
    ----------
    model : Model
        From `fit`.
    recording : xarray.Dataset
        From `Cohort.recording` or `make_recording`.
    xyz : array_like
        Where to estimate: positions in millimetres of MNI152, such as `anatomy.grey_matter_grid`.
    start, stop : float, optional
        The span to return, in seconds from the recording's first sample. By default it is all.

    Returns
    -------
    xarray.Dataset
        ``signal(location, time)`` in standard deviations; ``variance(location)``, the share of the location's
        variance that the electrodes leave unexplained by the estimator's own account; and
        ``expected_accuracy(location)``, the correlation that an electrode there would have with the estimate,
        calibrated on what was reached in the model's other patients.

    References
    ----------
    Owen et al. 2020, Cerebral Cortex 30:5333.

    Examples
    --------
    >>> cohort = es.simulate.Field().cohort(3, duration=4, line_freq=None, spiking=0)
    >>> model = es.supereeg.fit(cohort, estimator="distance")
    >>> es.supereeg.reconstruct(model, cohort.recording("01"), [[-30, -20, -14]], start=1, stop=2)["signal"].shape
    (1, 500)
    """
    fitted, session, points = content_of(model), from_dataset(recording), as_positions(xyz, "xyz")
    span, rows = _span(session, start, stop), _checked_rows(fitted, session)
    moments = session_moments(session, rows)
    patient = _known_as(fitted, session, rows)
    prepare = partial(
        _predictor, session.xyz[rows], points, patient, is_averaged(session.reference, session.band)
    )
    context = task("predictor", prepare, shared("model", fitted.estimator), moments)
    tiles = chunk_sizes(len(points), _LOCATIONS)
    solved = lazy_array("weights", _weights_and_variance, (tiles, (len(rows) + 1,)), float, context)
    weights = solved[:, :-1].astype(np.float32)

    # Read again once the weights are known. Sharing the first read, or reading while they are solved,
    # would keep the recording in memory.
    observed = bind(as_dask(session.signal), weights, assume_layers=False)[:, span]
    standard = observed.map_blocks(
        partial(_standardise, rows),
        moments,
        chunks=((len(rows),), observed.chunks[1]),
        meta=np.empty((0, 0), np.float32),
        name=unique_name("standardise"),
    ).rechunk({1: _SAMPLES * max(1, min(64, _LOCATIONS // len(points)))})
    signal = da.blockwise(
        apply_weights, "lt", weights, "lc", standard, "ct",
        concatenate=True, meta=np.empty((0, 0), np.float32), name=unique_name("reconstruct"),
    )  # fmt: skip
    result = locations(points).assign(
        signal=(("location", "time"), signal, {"units": "standard deviations"}),
        variance=("location", solved[:, -1]),
        expected_accuracy=("location", _expected(fitted, patient, session.xyz[rows], points, solved[:, -1])),
    )
    attrs = {
        name: recording.attrs[name] for name in ("sfreq", "patient", "session") if name in recording.attrs
    }
    time = lazy_time(signal.chunks[1], session.sfreq, span.start)
    if "time" in recording.coords:
        seconds = recording["time"].variable[span].to_base_variable().chunk({"time": signal.chunks[1]})
        time = xr.Coordinates({"time": seconds}, indexes={})
    return result.assign_coords(time).assign_attrs(
        provenance(attrs | model.parameters), model_patients=model.patients
    )


def _expected(
    model: Fitted | Imported,
    patient: str | None,
    electrodes: np.ndarray,
    points: np.ndarray,
    variance: da.Array,
) -> da.Array:
    if isinstance(model, Imported):
        return da.full_like(variance, np.nan)
    expectation, claim = (
        Expectation.without(patient, list(model.summaries), model.record(here=True)),
        da.sqrt(1 - variance),
    )
    nearest = da.from_array(KDTree(electrodes).query(points)[0], variance.chunks, name=False)
    return da.map_blocks(expectation, nearest, claim, meta=np.empty(0), name=unique_name("trust"))


def _span(session: Session, start: float | None, stop: float | None) -> slice:
    n, duration = session.signal.shape[1], session.signal.shape[1] / session.sfreq
    begin, end = start or 0.0, duration if stop is None else min(stop, duration)
    if not 0 <= begin < end or round(begin * session.sfreq) >= round(end * session.sfreq):
        raise InputError(
            f"start and stop must enclose part of the recording, which lasts {duration:g} s; got {start} and {stop}."
        )
    if stop is not None and stop > duration + 1 / session.sfreq:
        warn(f"stop is {stop:g} s, but the recording ends at {duration:g} s.")
    return slice(round(begin * session.sfreq), min(n, round(end * session.sfreq)))


def _checked_rows(model: Fitted | Imported, session: Session) -> np.ndarray:
    check_usable([session])
    if session.band != model.band:
        raise InputError(
            f"The model is of {model.band} and the recording holds {session.band}. Give both the "
            "same band, with preprocess.extract_band."
        )
    [chosen], remarks = screened([session], model.parameters.get("keep_epileptic", True))
    rows, notes = usable_rows(chosen)
    notes += remarks
    if not len(rows):
        raise InputError(
            "The recording has no good channel with a position, so nothing can be reconstructed."
        )
    if isinstance(model, Imported):
        warn(model.caveat)
    elif (session.reference == "bipolar") not in {s.reference == "bipolar" for s in model.summaries.values()}:
        notes.append(
            f"the recording is {session.reference} and the model's patients are not; expect a poor result"
        )
    for note in notes:
        warn(f"{session.title}: {note}" if session.patient else note)
    return rows


def _known_as(model: Fitted | Imported, session: Session, rows: np.ndarray) -> str | None:
    """The recording's patient, if the model has one of that label with electrodes in the same places."""
    own = model.summaries.get(session.patient)
    return session.patient if own and (distances(own.xyz, session.xyz[rows]) == 0).any() else None


def _predictor(
    electrodes: np.ndarray,
    points: np.ndarray,
    patient: str | None,
    averaged: bool,
    estimator: Estimator,
    moments: Moments,
) -> _Prepared:
    varying = moments.sum2 > 0
    if not varying.any():
        raise InputError(
            "No good channel varies at times when all are present. Mark channels that are all NaN as not good."
        )
    observed = Observed(electrodes, moments.correlation, moments.std, averaged).only(np.flatnonzero(varying))
    return estimator.predictor(observed, patient), varying, points


def _weights_and_variance(context: _Prepared, rows: slice, _columns: slice) -> np.ndarray:
    predict, varying, points = context
    out = np.zeros((rows.stop - rows.start, len(varying) + 1))
    out[:, np.flatnonzero(varying)], out[:, -1] = predict(points[rows])
    out[:, -1] = out[:, -1].clip(0, 1)  # The paper's K may be indefinite, and then claims more or less.
    return out


def _standardise(rows: np.ndarray, block: np.ndarray, moments: Moments) -> np.ndarray:
    scale = np.divide(1, moments.std, out=np.zeros(len(rows)), where=moments.sum2 > 0)
    return ((block[rows] - moments.mean[:, None]) * scale[:, None]).astype(np.float32)
