"""The power and phase of single trials, by Morlet wavelets."""

from collections.abc import Callable
from functools import partial
from typing import Literal, get_args

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.errors import check_choice
from ecogscale.features.frames import Transform, around, coords_on, for_wavelets, within
from ecogscale.schema import BIASED_MODE
from ecogscale.spectral.convolution import from_lanes
from ecogscale.spectral.pyramid import Direct, Octaves, without_carrier
from ecogscale.spectral.wavelets import Morlet
from ecogscale.tasks import even_chunks, unique_name

Mode = Literal["db", "mean", "ratio", "logratio", "percent", "zscore", "zlogratio"]
_Measure = Callable[[Morlet, Octaves, range, np.ndarray, int], None]  # It fills out[channel, row, sample].
_DIMS = ("trial", "channel", "freq", "time")
_BLOCK_BYTES = 1 << 24
_FEWEST_FREQS = 3  # that share the work of laying a trial out for the kernels


def power(
    trials: xr.DataArray,
    freqs: ArrayLike,
    n_cycles: ArrayLike = 5,
    *,
    baseline: tuple[float | None, float | None] | None = None,
    mode: Mode = "db",
    tmin: float | None = None,
    tmax: float | None = None,
    decim: int = 1,
    exact: bool = False,
) -> xr.DataArray:
    """Measure each trial's power by Morlet wavelets, which are defined and scaled as MNE's are.

    Parameters
    ----------
    trials : xarray.DataArray
        Signal over (trial, channel, time), as from `epochs`.
    freqs : array_like
        The wavelets' frequencies, in hertz.
    n_cycles : float or array_like
        The wavelets' width in cycles: one for all, or one for each frequency.
    baseline : tuple of float, optional
        An interval in seconds, among the times that are kept, to which each trial's power is related.
    mode : {"db", "mean", "ratio", "logratio", "percent", "zscore", "zlogratio"}
        How it is related. ``"db"`` is decibels less their mean over the baseline, which averages zero where nothing
        changes. The others are MNE's. Of single trials, those that divide are biased, so `stats.trial_test`
        does not test them against zero.
    tmin, tmax : float, optional
        The times to keep, in seconds. Within ``n_cycles / (2 * freq)`` seconds of a trial's ends the wavelet reaches
        past it and the values are distorted, so cut trials that are longer than you need.
    decim : int
        Keep one time in so many.
    exact : bool
        Apply each wavelet at the full rate. That is slower, and moves a coefficient by about 3e-5 of their usual size.

    Returns
    -------
    xarray.DataArray
        Lazy power over (trial, channel, freq, time), in V² unless there is a baseline.

    Examples
    --------
    >>> cohort = es.simulate.memory_cohort(1, lists=2)
    >>> trials = es.features.epochs(cohort, "01", trial_type="WORD", tmin=-1.0, tmax=1.5)
    >>> change = es.features.power(trials, [8, 40], baseline=(-0.5, -0.1), tmin=-0.5, tmax=1.0)
    >>> change.mean("trial").dims
    ('channel', 'freq', 'time')
    """
    check_choice("mode", mode, get_args(Mode))
    transform = Transform.of(trials, freqs, n_cycles, tmin, tmax, decim)
    values, units = (
        _measured(trials, transform, partial(_powers, exact)),
        f"{trials.attrs.get('units', 'V')}²",
    )
    if baseline is not None:
        kept = within(transform.times[transform.samples], baseline, "baseline")
        transform.warn_of_ends(transform.samples[kept.start : kept.stop], "The baseline")
        values = values.map_blocks(
            partial(_related, kept, mode), meta=np.empty((0,) * len(_DIMS), np.float32)
        )
        units = {"db": "dB", "mean": units}.get(mode, mode)
    labelled = _labelled("power", values, trials, transform, units)
    is_biased = baseline is not None and mode not in ("db", "mean")
    return labelled.assign_coords({BIASED_MODE: mode}) if is_biased else labelled


def phase(
    trials: xr.DataArray,
    freqs: ArrayLike,
    n_cycles: ArrayLike = 5,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    decim: int = 1,
) -> xr.DataArray:
    """Measure each trial's phase by the wavelets of `power`.

    Parameters
    ----------
    trials : xarray.DataArray
        Signal over (trial, channel, time), as from `epochs`.
    freqs : array_like
        The wavelets' frequencies, in hertz.
    n_cycles : float or array_like
        The wavelets' width in cycles: one for all, or one for each frequency.
    tmin, tmax : float, optional
        The times to keep, in seconds.
    decim : int
        Keep one time in so many.

    Returns
    -------
    xarray.DataArray
        Lazy radians from −π to π over (trial, channel, freq, time). Zero is the peak of a wave.
    """
    transform = Transform.of(trials, freqs, n_cycles, tmin, tmax, decim)
    return _labelled("phase", _measured(trials, transform, _angles), trials, transform, "rad")


def _powers(exact: bool, wavelet: Morlet, signal: Octaves, samples: range, out: np.ndarray, row: int) -> None:
    without_carrier(wavelet, samples, exact).power_rows(signal, out, row)


def _angles(wavelet: Morlet, signal: Octaves, samples: range, out: np.ndarray, row: int) -> None:
    real, imaginary = np.ascontiguousarray(np.moveaxis(Direct(wavelet, samples)(signal), 2, 0))
    out[:, row] = from_lanes(np.arctan2(imaginary, real), len(out))


def _measured(trials: xr.DataArray, transform: Transform, measure: _Measure) -> da.Array:
    values, n_freqs = for_wavelets(trials), len(transform.wavelets)
    rows = max(1, _BLOCK_BYTES // (4 * values.shape[1] * len(transform.samples)))
    # A block of many trials and few frequencies is much the cheaper to average over trials.
    freqs = even_chunks(n_freqs, min(rows, max(_FEWEST_FREQS, rows // max(values.chunks[0]))))
    splits = (even_chunks(size, rows // freqs[0]) for size in values.chunks[0] if size)
    values = values.rechunk({0: tuple(size for split in splits for size in split)})
    chosen = da.arange(n_freqs, chunks=(freqs,))
    return da.blockwise(
        partial(_block, transform, measure),
        "tcfs",
        *(values, "tcs", chosen, "f"),
        align_arrays=False,
        adjust_chunks={"s": len(transform.samples)},
        meta=np.empty((0,) * len(_DIMS), np.float32),
        name=unique_name("wavelets"),
    )


def _block(transform: Transform, measure: _Measure, trials: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    wavelets, kept = [transform.wavelets[k] for k in chosen], transform.samples
    reach = max(wavelet.reach for wavelet in wavelets)
    out = np.empty((*trials.shape[:2], len(wavelets), len(kept)), np.float32)
    for trial, own in zip(trials, out, strict=True):
        signal = around(trial, kept, reach)
        for row, wavelet in enumerate(wavelets):
            measure(wavelet, signal, kept, own, row)
    return out


def _related(baseline: range, mode: Mode, values: np.ndarray) -> np.ndarray:
    if mode == "db":
        decibels = 10 * np.log10(values)
        return decibels - decibels[..., baseline.start : baseline.stop].mean(axis=-1, keepdims=True)
    from mne.baseline import rescale

    # In float32 the squares of such small powers would vanish.
    samples, span = np.arange(values.shape[-1]), (baseline[0], baseline[-1])
    return rescale(values.astype(float), samples, span, mode, copy=False, verbose=False).astype(np.float32)


def _labelled(
    name: str, values: da.Array, trials: xr.DataArray, transform: Transform, units: str
) -> xr.DataArray:
    coords = coords_on(trials, "trial", "channel") | transform.coords
    attrs = {key: value for key, value in trials.attrs.items() if key != "sfreq"} | {"units": units}
    return xr.DataArray(values, coords, _DIMS, name, attrs)
