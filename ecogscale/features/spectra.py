"""The spectra of single trials."""

from collections.abc import Callable
from functools import partial
from typing import Literal, get_args

import numpy as np
import xarray as xr

from ecogscale.errors import InputError, check_choice, check_positive
from ecogscale.features.frames import by_trial, coords_on, sampling_rate
from ecogscale.spectral import multitaper
from ecogscale.tasks import unique_name

Method = Literal["welch", "multitaper"]


def spectrum(
    trials: xr.DataArray,
    *,
    method: Method = "welch",
    fmin: float = 0.0,
    fmax: float | None = None,
    segment: float = 1.0,
    half_bandwidth: float = multitaper.HALF_BANDWIDTH,
) -> xr.DataArray:
    """Estimate each trial's power spectral density.

    Parameters
    ----------
    trials : xarray.DataArray
        Signal over (trial, channel, time), as from `epochs`. Select a part of the times first, if you want one.
    method : {"welch", "multitaper"}
        Welch's mean over half-overlapping Hann windows, as in SciPy, or Slepian tapers of the whole trial, as in MNE.
    fmin, fmax : float, optional
        The frequencies to keep, in hertz. By default all are kept.
    segment : float
        The length of Welch's windows, in seconds. A shorter trial is one window.
    half_bandwidth : float
        The tapers' product of time and half bandwidth. They smooth over this many hertz to each side in a trial
        of one second.

    Returns
    -------
    xarray.DataArray
        Lazy one-sided density in V²/Hz, over (trial, channel, freq).
    """
    check_choice("method", method, get_args(Method))
    check_positive("segment", segment)
    sfreq, length = sampling_rate(trials), trials.sizes["time"]
    if method == "welch":
        length = max(2, min(length, round(segment * sfreq)))
        estimate = partial(_welch, sfreq=sfreq, length=length)
    elif 0.5 <= half_bandwidth < length / 2:
        estimate = partial(multitaper.density, sfreq=sfreq, half_bandwidth=half_bandwidth)
    else:
        raise InputError(
            f"half_bandwidth must be from 0.5 to half the trials' {length} samples; got {half_bandwidth}."
        )
    freqs = np.fft.rfftfreq(length, 1 / sfreq)
    kept = (freqs.round(9) >= fmin) & (freqs.round(9) <= (np.inf if fmax is None else fmax))
    if not kept.any():
        raise InputError(
            f"No frequency lies from fmin to fmax; they are {freqs[1]:g} Hz apart, up to {freqs[-1]:g} Hz."
        )
    signal = by_trial(trials)
    values = signal.map_blocks(
        partial(_block, estimate, kept),
        chunks=(*signal.chunks[:2], (int(kept.sum()),)),
        meta=np.empty((0, 0, 0), np.float32),
        name=unique_name("spectrum"),
    )
    coords = coords_on(trials, "trial", "channel") | {
        "freq": xr.Variable("freq", freqs[kept], {"units": "Hz"})
    }
    attrs = trials.attrs | {"units": f"{trials.attrs.get('units', 'V')}²/Hz"}
    return xr.DataArray(values, coords, ("trial", "channel", "freq"), "spectrum", attrs)


def _welch(trials: np.ndarray, sfreq: float, length: int) -> np.ndarray:
    from scipy.signal import welch

    return welch(trials.astype(float), sfreq, nperseg=length)[1]


def _block(estimate: Callable[[np.ndarray], np.ndarray], kept: np.ndarray, trials: np.ndarray) -> np.ndarray:
    return estimate(trials)[..., kept].astype(np.float32)
