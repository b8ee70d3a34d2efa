"""The quality of a recording's channels: from all of it, or from a sample for the sake of a reference."""

import math
from functools import partial

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ecogscale.anatomy.pairs import electrodes_of, with_contacts
from ecogscale.errors import LeftOut, check_positive
from ecogscale.preprocess.faults import FEWEST_CHANNELS, Verdict
from ecogscale.preprocess.measuring import FREQS, Gauge, Period
from ecogscale.preprocess.trains import away_from_stimulation, has_trains
from ecogscale.schema import NOTES
from ecogscale.store.cohort import Cohort, session_of
from ecogscale.store.session import Session, column_values
from ecogscale.store.signal import Signal
from ecogscale.tasks import shared, spans, task

FAULTS_VERSION = 1  # Raise it when other channels would be kept out of an average, so that runs redo it.
_SHORTEST_PERIOD, _MOST_PERIODS = 10, 288  # segments, and periods by default
_SAMPLED_PERIODS, _SAMPLED_SEGMENTS = 12, 5
_ENOUGH_SPECTRA, _LONGEST_STRIDE = 120, 5
_TASK_VALUES = 1 << 23
_SLOPE_BAND = (2, 45)  # hertz
_TRACE_SECONDS, _TRACE_POINTS = 4.0, 400
_Measured = tuple[list[Period], np.ndarray]


def channel_quality(
    cohort: Cohort, patient: str, session: str | None = None, *, period: float | None = None
) -> Delayed:
    """Measure each intracranial channel of a recording against the others, in one reading, and name the faulty.

    Parameters
    ----------
    cohort : Cohort
        The recordings, best as they were ingested.
    patient : str
        The patient's label.
    session : str, optional
        The session's label. It may be left out if the patient has only one.
    period : float, optional
        The seconds in each period that is also judged by itself. By default they are ten, or a 288th of a
        long recording.

    Returns
    -------
    dask.delayed.Delayed
        Its ``compute()`` gives a Dataset. Over channel it has the ``status``, the ``reason`` and the measures, and
        the ``spectrum`` in V²/Hz. Over span it has when a channel was faulty. Its ``trace`` is four seconds of each
        bad channel between two others, as the least and the largest volts at each point.

    Examples
    --------
    >>> signal = np.random.default_rng(0).normal(0, 5e-5, (4, 2500)) * [[1], [1], [50], [1]]
    >>> cohort = es.Cohort.create("cohort.zarr")
    >>> cohort.add(es.make_recording(signal, sfreq=250, channels=["A1", "A2", "A3", "A4"]), patient="01")
    >>> es.preprocess.channel_quality(cohort, "01").compute()["reason"].values.tolist()
    ['', '', 'noisy', '']
    """
    recording = session_of(cohort, patient, session)
    gauge, signal = _gauge(recording, _LONGEST_STRIDE), _quiet(recording)
    count = signal.shape[1] // gauge.size
    if not (count and len(gauge.rows)):
        raise LeftOut(f"{recording.title} has no intracranial channel, or is shorter than a second.")
    if period is not None:
        check_positive("period", period)
    length = math.ceil(period) if period else max(_SHORTEST_PERIOD, math.ceil(count / _MOST_PERIODS))
    edges = np.linspace(0, count, max(1, count // length) + 1).round().astype(int) * gauge.size
    periods = list(map(slice, edges[:-1].tolist(), edges[1:].tolist()))
    in_task = max(1, _TASK_VALUES // (length * gauge.size * signal.shape[0]))
    source = shared("signal", signal)
    parts = [
        task("quality", partial(gauge.periods, periods=periods[span]), source)
        for span in spans(len(periods), in_task)
    ]
    return task("verdict", partial(_described, recording, gauge), parts)


def gross_faults(session: Session) -> dict[str, str]:
    """The good channels that would spoil an average, with the reason."""
    reasons, gross = sampled_faults(session)
    return {name: reasons[name] for name in gross}


def sampled_faults(session: Session) -> tuple[dict[str, str], list[str]]:
    """From a minute spread over the recording: why good channels are faulty, and which of them grossly so."""
    gauge, signal = _gauge(session), _quiet(session)
    count = signal.shape[1] // gauge.size
    if not count or session.good.sum() < FEWEST_CHANNELS or session.band != "voltage":
        return {}, []
    length = min(count, _SAMPLED_SEGMENTS)
    starts = np.linspace(0, count - length, min(_SAMPLED_PERIODS, count // length)).astype(int).tolist()
    periods = [slice(start * gauge.size, (start + length) * gauge.size) for start in starts]
    verdict = _verdict(session, gauge, [gauge.periods(signal, periods)])
    with np.errstate(invalid="ignore", divide="ignore"):
        reasons, is_gross = verdict.judged()
    faulty = np.flatnonzero((reasons != "") & verdict.peers).tolist()
    return {verdict.names[i]: reasons[i] for i in faulty}, [verdict.names[i] for i in faulty if is_gross[i]]


def _quiet(session: Session) -> Signal:
    return away_from_stimulation(session) if has_trains(session) else session.signal


def _gauge(session: Session, longest_stride: int = 1) -> Gauge:
    seconds = session.signal.shape[1] / session.sfreq
    stride = int(np.clip(seconds // _ENOUGH_SPECTRA, 1, longest_stride))
    return Gauge(np.flatnonzero(session.intracranial), session.sfreq, session.line_freq, stride)


def _verdict(session: Session, gauge: Gauge, parts: list[_Measured]) -> Verdict:
    periods = [period for own, _ in parts for period in own]
    names = column_values(session.channels["name"])[gauge.rows].tolist()
    return Verdict(
        periods, np.sum([own for _, own in parts], axis=0), session.good[gauge.rows], names, gauge.size
    )


@np.errstate(invalid="ignore", divide="ignore")
def _described(session: Session, gauge: Gauge, parts: list[_Measured]) -> xr.Dataset:
    verdict = _verdict(session, gauge, parts)
    whole, given = verdict.whole, column_values(session.channels["reason"])[gauge.rows]
    reasons = np.where(verdict.peers, verdict.judged()[0], np.where(given == "", "marked bad", given))
    logs = np.log([period.spectrum for period in verdict.periods])
    spectrum = np.exp(np.sum(logs, axis=0, where=np.isfinite(logs)) / np.isfinite(logs).sum(axis=0))
    measures = {
        "status": np.where(reasons == "", "good", "bad").astype(object),
        "reason": reasons,
        "size": whole.size[:, 0],
        "size_db": verdict.decibels(whole.size**2)[:, 0],
        "fast_db": verdict.decibels(whole.fast)[:, 0],
        "slope": _slopes(spectrum, session.sfreq),
        "mains_db": verdict.decibels(whole.mains)[:, 0],
        "mains_share": np.minimum(whole.mains / whole.size**2, 1)[:, 0],
        "clipped": whole.clipped[:, 0],
        "flat": whole.flat[:, 0],
        "likeness": verdict.alike.max(axis=1).astype(float),
        "transients": verdict.transients,
        "bad_share": verdict.bad_share,
    }
    variables = {name: xr.Variable("channel", values) for name, values in measures.items()}
    variables["spectrum"] = xr.Variable(("channel", "freq"), spectrum.astype(np.float32), {"units": "V²/Hz"})
    notes = []
    if verdict.peers.sum() < FEWEST_CHANNELS:
        notes.append("it has too few good channels to compare, so only flat and copied ones can be found")
    if not verdict.segments.any():
        notes.append("no second of it is free of gaps and stimulation, so nothing was measured")
    return xr.Dataset(
        variables | _spans(verdict) | _traces(session, gauge, verdict, reasons),
        {"channel": np.array(verdict.names, object), "freq": ("freq", FREQS, {"units": "Hz"})},
        {NOTES: notes, "seconds": verdict.periods[-1].stop},
    )


def _slopes(spectrum: np.ndarray, sfreq: float) -> np.ndarray:
    """Of log power against log frequency."""
    used = (_SLOPE_BAND[0] <= FREQS) & (min(_SLOPE_BAND[1], 0.4 * sfreq) >= FREQS)
    used &= np.isfinite(spectrum).any(axis=0)
    across = np.log(FREQS[used]) - np.log(FREQS[used]).sum() / used.sum()
    return np.log(spectrum[:, used]) @ across / (across @ across)


def _spans(verdict: Verdict) -> dict[str, xr.Variable]:
    """Each run of periods in which a channel had some fault, named after the one that it had most."""
    faults, found = verdict.in_periods, []
    has = np.array([fault.has for fault in faults])
    for row in np.flatnonzero(has.any(axis=(0, 2))).tolist():
        edges = np.flatnonzero(np.diff(has[:, row].any(axis=0), prepend=False, append=False))
        for first, end in edges.reshape(-1, 2):
            reason = faults[has[:, row, first:end].sum(axis=1).argmax()].reason
            found.append(
                (verdict.names[row], verdict.periods[first].start, verdict.periods[end - 1].stop, reason)
            )
    kinds = {"span_channel": object, "span_start": float, "span_stop": float, "span_reason": object}
    return {
        name: xr.Variable("span", np.array([own[i] for own in found], kind))
        for i, (name, kind) in enumerate(kinds.items())
    }


def _traces(session: Session, gauge: Gauge, verdict: Verdict, reasons: np.ndarray) -> dict[str, xr.Variable]:
    """Each is from a period in which its channel was faulty, and as many as can be share one."""
    bad, names = np.flatnonzero(reasons != ""), np.array(verdict.names, object)
    shows = np.any([fault.has for fault in verdict.in_periods], axis=0)
    transients = np.stack([period.transients for period in verdict.periods], axis=-1)
    is_whole = np.stack([period.segments > 0 for period in verdict.periods], axis=-1)
    shows = np.where(
        shows.any(axis=1, keepdims=True), shows, transients == transients.max(axis=1, keepdims=True)
    )
    chosen = ((shows & is_whole) * (1 + shows[bad].sum(axis=0)))[bad].argmax(axis=1)
    rows = np.array(
        [_beside(session, gauge, verdict, row, reasons) for row in bad.tolist()], np.intp
    ).reshape(-1, 3)
    values, starts = np.zeros((len(bad), 3, _TRACE_POINTS, 2), np.float32), np.zeros(len(bad))
    for index in np.unique(chosen):
        start = round(verdict.periods[index].start * session.sfreq)
        block = session.signal.read(
            start, min(start + round(_TRACE_SECONDS * session.sfreq), session.signal.shape[1])
        )
        edges = np.arange(_TRACE_POINTS) * _TRACE_SECONDS / _TRACE_POINTS * session.sfreq
        edges = edges[edges < block.shape[1]].astype(int)
        own = block[gauge.rows[rows[chosen == index]]]
        ends = [extreme.reduceat(own, edges, axis=-1) for extreme in (np.minimum, np.maximum)]
        values[chosen == index] = np.nan
        values[chosen == index, :, : len(edges)] = np.stack(ends, axis=-1)
        starts[chosen == index] = verdict.periods[index].start
    return {
        "trace": xr.Variable(
            ("marked", "row", "point", "end"), values, {"units": "V", "seconds": _TRACE_SECONDS}
        ),
        "trace_channel": xr.Variable(("marked", "row"), names[rows]),
        "trace_start": xr.Variable("marked", starts),
    }


def _beside(session: Session, gauge: Gauge, verdict: Verdict, row: int, reasons: np.ndarray) -> list[int]:
    """A channel between the two nearest to it that are good, on its own electrode if there are any, or its copy."""
    electrodes = electrodes_of(with_contacts(session.channels, session.reference))[gauge.rows]
    is_shown = (reasons == "") | (reasons == f"a copy of {verdict.names[row]}")
    rows = np.arange(len(reasons))
    nearest = np.lexsort((np.abs(rows - row), electrodes != electrodes[row], ~is_shown, rows == row))
    first, second = sorted(np.resize(nearest, 2).tolist())
    return [first, row, second]
