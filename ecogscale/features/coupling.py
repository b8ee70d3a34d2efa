"""Connectivity between every two channels, over trials or within each."""

from functools import partial
from typing import Literal, get_args

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.errors import InputError, check_choice
from ecogscale.features.frames import Transform, coords_on, for_wavelets
from ecogscale.kernels import synchrony
from ecogscale.kernels.fourier import span_to_lanes
from ecogscale.kernels.simd import LANES, aligned_empty
from ecogscale.spectral.pyramid import without_carrier
from ecogscale.spectral.wavelets import Morlet
from ecogscale.tasks import block_tasks, even_chunks, from_tasks, slices_of, spans, task

Metric = Literal["plv", "ppc", "wpli", "coh", "imcoh", "envelope"]
Over = Literal["trial", "time"]
_OF_PHASE = {"plv": synchrony.PLV, "ppc": synchrony.PPC, "wpli": synchrony.WPLI}
_BLOCK_BYTES = 5 << 24  # of one task's coefficients and matrices
_BATCH_BYTES = 1 << 20  # of coefficients at a time


def connectivity(
    trials: xr.DataArray,
    metric: Metric = "plv",
    *,
    freqs: ArrayLike,
    n_cycles: ArrayLike = 5,
    over: Over = "trial",
    tmin: float | None = None,
    tmax: float | None = None,
    decim: int = 1,
    exact: bool = False,
) -> xr.DataArray:
    """Measure the coupling of every two channels by the wavelets of `power`.

    Parameters
    ----------
    trials : xarray.DataArray
        Signal over (trial, channel, time), as from `epochs`.
    metric : {"plv", "ppc", "wpli", "coh", "imcoh", "envelope"}
        The phase-locking value, pairwise phase consistency, weighted phase-lag index, coherence or imaginary
        coherence, as mne-connectivity defines them; or the correlation of the amplitudes, not orthogonalised.
        Imaginary coherence is positive where ``channel_a`` leads.
    freqs : array_like
        The wavelets' frequencies, in hertz.
    n_cycles : float or array_like
        The wavelets' width in cycles: one for all, or one for each frequency.
    over : {"trial", "time"}
        Whether to measure over the trials at each time, or over the times within each trial.
    tmin, tmax : float, optional
        The times to use, in seconds. Cut trials that are longer than this, as for `power`.
    decim : int
        Use one time in so many.
    exact : bool
        As for `power`.

    Returns
    -------
    xarray.DataArray
        Lazy, over (channel_a, channel_b, freq, time), or over (trial, channel_a, channel_b, freq) if `over` is
        ``"time"``. The channels' coordinates end in ``_a`` and ``_b``.

    References
    ----------
    Lachaux et al. 1999, Human Brain Mapping 8:194 (PLV). Nolte et al. 2004, Clinical Neurophysiology 115:2292
    (imaginary coherence). Vinck et al. 2010, NeuroImage 51:112 (PPC), and 2011, NeuroImage 55:1548 (wPLI).

    Examples
    --------
    >>> cohort = es.simulate.memory_cohort(1, lists=2)
    >>> trials = es.features.epochs(cohort, "01", trial_type="WORD", tmin=-0.5, tmax=1.5)
    >>> es.features.connectivity(trials, metric="coh", freqs=[6, 8], tmin=0, tmax=1).dims
    ('channel_a', 'channel_b', 'freq', 'time')
    """
    check_choice("metric", metric, get_args(Metric))
    check_choice("over", over, get_args(Over))
    transform, signal = Transform.of(trials, freqs, n_cycles, tmin, tmax, decim), for_wavelets(trials)
    if (len(signal) if over == "trial" else len(transform.samples)) < 2:
        raise InputError(f"Connectivity over {over}s needs at least two of them.")
    coords = transform.coords
    for name, own in coords_on(trials, "channel").items():
        for end in "ab" if own.dims else ():
            coords[f"{name}_{end}"] = xr.Variable(f"channel_{end}", own.values, own.attrs)
    if over == "trial":
        values, dims = (
            _over_trials(signal, transform, metric, exact),
            ["channel_a", "channel_b", "freq", "time"],
        )
    else:
        transform.warn_of_ends(transform.samples, "The interval from tmin to tmax")
        values, dims = (
            _over_times(signal, transform, metric, exact),
            ["trial", "channel_a", "channel_b", "freq"],
        )
        coords = coords_on(trials, "trial") | {name: own for name, own in coords.items() if name != "time"}
    attrs = {name: value for name, value in trials.attrs.items() if name not in ("sfreq", "units")}
    return xr.DataArray(values, coords, dims, metric, attrs)


def _over_trials(signal: da.Array, transform: Transform, metric: Metric, exact: bool) -> da.Array:
    (n_trials, n, _), kept = signal.shape, transform.samples
    times = even_chunks(len(kept), max(1, _BLOCK_BYTES // (8 * n * (n_trials + n))))
    parts, blocks = list(block_tasks(signal).ravel()), []
    for wavelet in transform.wavelets:
        for span in slices_of(times):
            blocks.append(task("connectivity", partial(_at_times, wavelet, kept[span], metric, exact), parts))
    return from_tasks("connectivity", blocks, [(n,), (n,), (1,) * len(transform.wavelets), times], np.float32)


def _at_times(
    wavelet: Morlet, kept: range, metric: Metric, exact: bool, parts: list[np.ndarray]
) -> np.ndarray:
    n, done = parts[0].shape[1], 0
    coefficients = np.empty((-(-n // LANES), len(kept), sum(map(len, parts)), 2, LANES), np.float32)
    for part in parts:
        for span in spans(len(part), max(1, _BATCH_BYTES // coefficients[:, :, 0].nbytes)):
            own = _coefficients(part[span], wavelet, kept, exact).reshape(
                -1, len(coefficients), len(kept), 2, LANES
            )
            coefficients[:, :, done : done + len(own)] = own.transpose(1, 2, 0, 3, 4)
            done += len(own)
    return _matrices(coefficients, n, metric)[:, :, None]


def _over_times(signal: da.Array, transform: Transform, metric: Metric, exact: bool) -> da.Array:
    n, n_freqs = signal.shape[1], len(transform.wavelets)
    most = max(1, _BLOCK_BYTES // (4 * n * n * n_freqs))
    sizes = tuple(part for size in signal.chunks[0] if size for part in even_chunks(size, most))
    parts = block_tasks(signal.rechunk({0: sizes})).ravel()
    blocks = [task("connectivity", partial(_within_trials, transform, metric, exact), part) for part in parts]
    return from_tasks("connectivity", blocks, [sizes, (n,), (n,), (n_freqs,)], np.float32)


def _within_trials(transform: Transform, metric: Metric, exact: bool, trials: np.ndarray) -> np.ndarray:
    n = trials.shape[1]
    out = np.empty((len(trials), n, n, len(transform.wavelets)), np.float32)
    for i, trial in enumerate(trials):
        for k, wavelet in enumerate(transform.wavelets):
            coefficients = _coefficients(trial[None], wavelet, transform.samples, exact)
            out[i, :, :, k] = _matrices(coefficients[:, None], n, metric)[:, :, 0]
    return out


def _coefficients(trials: np.ndarray, wavelet: Morlet, kept: range, exact: bool) -> np.ndarray:
    """As (trial and group, time, real or imaginary, lane), from no more of each trial than the wavelet reaches."""
    reach, length = wavelet.reach, kept[-1] - kept[0] + 1
    lanes = span_to_lanes(np.ascontiguousarray(trials), kept[0] - reach, length + 2 * reach)
    return without_carrier(wavelet, lanes, reach - kept[0], kept, exact)


def _matrices(coefficients: np.ndarray, n: int, metric: Metric) -> np.ndarray:
    """(channel, channel, segment) from coefficients[group, segment, term, real or imaginary, lane], which it spoils."""
    groups, segments, terms = coefficients.shape[:3]
    if metric == "envelope":
        amplitudes = np.hypot(coefficients[..., 0, :], coefficients[..., 1, :])
        coefficients[..., 0, :] = amplitudes - amplitudes.mean(axis=2, keepdims=True, dtype=float)
        coefficients[..., 1, :] = 0
    flat, edges = coefficients.reshape(groups, -1, 2, LANES), np.arange(segments + 1) * terms
    layout = synchrony.pair_layout(n)
    sums = aligned_empty(2 * segments, layout[-1], np.float32).reshape(segments, 1, 2, -1)
    if metric == "wpli":
        synchrony.lag_sums(flat, edges, layout, sums)
    else:
        synchrony.cross_spectra(flat, edges, metric in _OF_PHASE, layout, sums, 0)
    a, b = np.indices((n, n))
    pairs = synchrony.pair_offsets(n, np.minimum(a, b), np.maximum(a, b))
    if metric in _OF_PHASE:
        values = np.ascontiguousarray(synchrony.measures(sums, _OF_PHASE[metric], terms).T)[pairs]
        if metric == "wpli":  # A channel lags itself by rounding errors alone.
            values[a == b] = 0
        return values
    with np.errstate(invalid="ignore", divide="ignore"):
        scale, (low, high) = 1 / np.sqrt(sums[:, 0, 0, np.diagonal(pairs)]), np.zeros((2, layout[-1]), int)
        low[pairs], high[pairs] = np.minimum(a, b), np.maximum(a, b)
        sums *= (scale.take(low, axis=1) * scale.take(high, axis=1))[:, None, None]
    part = sums[:, 0, int(metric == "imcoh")]
    values = synchrony.measures(sums, synchrony.PLV, 1) if metric == "coh" else part
    values = np.ascontiguousarray(values.clip(-1, 1).T)[pairs]
    # The sums are of the later channel times the earlier one's conjugate.
    return values * np.sign(a - b).astype(np.float32)[..., None] if metric == "imcoh" else values
