"""Connectivity between every two channels, over trials or within each."""

from functools import lru_cache, partial
from typing import Literal, get_args

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.errors import InputError, check_choice
from ecogscale.features.frames import Transform, around, coords_on, for_wavelets
from ecogscale.kernels import synchrony
from ecogscale.kernels.cross_spectra import (
    cross_spectra,
    lag_sums,
    pair_layout,
    pair_offsets,
    rounded_cross_spectra,
    scale_pairs,
)
from ecogscale.kernels.simd import LANES, aligned_empty
from ecogscale.spectral.pyramid import Direct, Pyramid, coarse_step, without_carrier
from ecogscale.spectral.wavelets import Morlet
from ecogscale.tasks import block_tasks, even_chunks, from_tasks, slices_of, spans, task

Metric = Literal["plv", "ppc", "wpli", "coh", "imcoh", "envelope"]
Over = Literal["trial", "time"]
_OF_PHASE = {"plv": synchrony.PLV, "ppc": synchrony.PPC, "wpli": synchrony.WPLI}
_BLOCK_BYTES = 5 << 24  # of one task's matrices
_COARSE_BYTES, _FINE_BYTES = 3 << 23, 1 << 21  # of coefficients at a time
_FEWEST_COARSE = 32  # samples at a time, since each stretch needs a margin of about as many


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
        As for `power`, and do not round the coefficients to 16 bits, which moves a value by about 1e-5.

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
    n, kept = signal.shape[1], transform.samples
    times = even_chunks(len(kept), max(1, _BLOCK_BYTES // (4 * n * n)))
    parts, blocks = list(block_tasks(signal).ravel()), []
    for wavelet in transform.wavelets:
        for span in slices_of(times):
            blocks.append(task("connectivity", partial(_at_times, wavelet, kept[span], metric, exact), parts))
    return from_tasks("connectivity", blocks, [(n,), (n,), (1,) * len(transform.wavelets), times], np.float32)


def _at_times(
    wavelet: Morlet, kept: range, metric: Metric, exact: bool, parts: list[np.ndarray]
) -> np.ndarray:
    """Every trial's coarse coefficients are held for a stretch of time, and refined for a few times at once."""
    if any(np.isnan(part[..., 0]).any() for part in parts):
        raise InputError(
            "Connectivity over trials needs every trial in every channel, but some are NaN. Use reject in place of "
            'reject_sd, or trials.dropna("trial").'
        )
    n = parts[0].shape[1]
    time_bytes = 8 * LANES * -(-n // LANES) * sum(map(len, parts))
    step = coarse_step(wavelet, kept.step, exact) or kept.step
    most = max(_FEWEST_COARSE, _COARSE_BYTES // time_bytes) * step // kept.step
    out = np.empty((len(kept), n, n), np.float32)
    for stretch in slices_of(even_chunks(len(kept), max(1, most))):
        route = without_carrier(wavelet, kept[stretch], exact)
        coarse = _coarse(route, parts, wavelet.reach, kept[stretch])
        for few in spans(len(kept[stretch]), max(2, _FINE_BYTES // time_bytes)):
            out[stretch][few] = _matrices(route.fine(coarse, few), n, metric, exact)
    return out.transpose(1, 2, 0)[:, :, None]


def _coarse(route: Pyramid | Direct, parts: list[np.ndarray], reach: int, kept: range) -> np.ndarray:
    """As (group, sample, trial, real or imaginary, lane)."""
    out, n_trials = None, sum(map(len, parts))
    for i, trial in enumerate(trial for part in parts for trial in part):
        own = route.coarse(around(trial, kept, reach))
        if out is None:
            room = aligned_empty(n_trials, own.size, np.float32)
            out = room.reshape(*own.shape[:2], n_trials, 2, LANES)
        out[:, :, i] = own
    assert out is not None
    return out


def _over_times(signal: da.Array, transform: Transform, metric: Metric, exact: bool) -> da.Array:
    n, n_freqs = signal.shape[1], len(transform.wavelets)
    most = max(1, _BLOCK_BYTES // (4 * n * n * n_freqs))
    sizes = tuple(part for size in signal.chunks[0] if size for part in even_chunks(size, most))
    parts = block_tasks(signal.rechunk({0: sizes})).ravel()
    blocks = [task("connectivity", partial(_within_trials, transform, metric, exact), part) for part in parts]
    return from_tasks("connectivity", blocks, [sizes, (n,), (n,), (n_freqs,)], np.float32)


def _within_trials(transform: Transform, metric: Metric, exact: bool, trials: np.ndarray) -> np.ndarray:
    n, kept, reach = trials.shape[1], transform.samples, max(own.reach for own in transform.wavelets)
    out = np.empty((len(trials), n, n, len(transform.wavelets)), np.float32)
    for i, trial in enumerate(trials):
        is_lost = np.isnan(trial[:, 0])
        signal = around(np.nan_to_num(trial) if is_lost.any() else trial, kept, reach)
        for k, wavelet in enumerate(transform.wavelets):
            coefficients = without_carrier(wavelet, kept, exact)(signal)
            out[i, :, :, k] = _matrices(coefficients[:, None], n, metric, exact)[0]
        out[i, is_lost] = out[i, :, is_lost] = np.nan
    return out


@lru_cache(maxsize=8)
def _pairs(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The layout of a row of cross-spectra, and each (channel, channel)'s place in it."""
    a, b = np.indices((n, n))
    return pair_layout(n), pair_offsets(n, np.minimum(a, b), np.maximum(a, b))


def _matrices(coefficients: np.ndarray, n: int, metric: Metric, exact: bool) -> np.ndarray:
    """(segment, channel, channel) from coefficients[group, segment, term, real or imaginary, lane], which it spoils."""
    groups, segments, terms = coefficients.shape[:3]
    if metric == "envelope":
        amplitudes = np.hypot(coefficients[..., 0, :], coefficients[..., 1, :])
        coefficients[..., 0, :] = amplitudes - amplitudes.mean(axis=2, keepdims=True, dtype=float)
        coefficients[..., 1, :] = 0
    flat, edges = coefficients.reshape(groups, -1, 2, LANES), np.arange(segments + 1) * terms
    layout, pairs = _pairs(n)
    sums = aligned_empty(2 * segments, layout[-1], np.float32).reshape(segments, 1, 2, -1)
    factors = np.ones((segments, groups * LANES), np.float32)
    if metric == "wpli":
        lag_sums(flat, edges, layout, sums)
    elif exact:
        cross_spectra(flat, edges, metric in _OF_PHASE, layout, sums, 0)
    else:
        factors = rounded_cross_spectra(flat, edges, metric in _OF_PHASE, layout, sums, 0)
    if metric not in _OF_PHASE:
        with np.errstate(invalid="ignore", divide="ignore"):
            factors[:, :n] = np.sign(factors[:, :n]) / np.sqrt(sums[:, 0, 0, np.diagonal(pairs)])
    scale_pairs(sums, layout, factors)
    if metric in _OF_PHASE:
        values = synchrony.measures(sums, _OF_PHASE[metric], terms)
    else:
        part = sums[:, 0, int(metric == "imcoh")]
        values = synchrony.measures(sums, synchrony.PLV, 1) if metric == "coh" else part
    matrices = values.clip(-1, 1).take(pairs, axis=1)
    if metric == "wpli":  # A channel lags itself by rounding errors alone.
        matrices[:, range(n), range(n)] = 0
    if metric == "imcoh":  # The sums are of the later channel times the earlier one's conjugate.
        matrices *= np.sign(np.subtract.outer(range(n), range(n)))
    return matrices
