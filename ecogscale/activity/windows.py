"""A patient's trials, and their power in each band and window."""

from functools import partial

import numpy as np
import xarray as xr

import ecogscale as es
from ecogscale.activity.options import IS_CHOSEN, Options

_WAVELETS_AN_OCTAVE = 4
_HIGHEST = 0.4  # of the sampling rate; recorders' filters weaken what lies above
_SAMPLES_A_WINDOW = 16  # at least, and at least one for each cycle of the fastest wavelet


def cut_trials(patient: es.Cohort, options: Options) -> xr.DataArray:
    first, last = options.span
    margin = options.n_cycles / (2 * min(low for low, _ in options.bands.values()))
    trials = es.features.epochs(
        patient,
        patient.patients[0],
        trial_type=[*options.trial_type, *options.against] if options.trial_type else None,
        tmin=first - margin,
        tmax=last + margin,
        query=options.query,
        reject=options.reject,
        reject_sd=options.reject_sd,
        regions=options.regions,
        keep_epileptic=options.keep_epileptic,
        quiet=True,
    )
    if options.against:
        present = set(trials["trial_type"].values.astype(str))
        if absent := ", ".join(repr(name) for name in options.against if name not in present):
            trials.attrs["notes"].append(f"no trial is of these types that against names: {absent}")
        trials.coords[IS_CHOSEN] = "trial", ~np.isin(trials["trial_type"].values.astype(str), options.against)
    return trials


def band_power(trials: xr.DataArray, options: Options) -> xr.DataArray:
    """Lazy decibels over (trial, channel, band, time), where the baseline's windows come first."""
    starts, (first, last) = np.concatenate([options.baseline_starts, options.starts]), options.span
    sfreq, notes = trials.attrs["sfreq"], list(trials.attrs["notes"])
    bands = [_wavelets(name, band, sfreq, notes) for name, band in options.bands.items()]
    freqs = np.concatenate(bands)
    decim = max(1, int(sfreq / max(freqs.max(), _SAMPLES_A_WINDOW / options.window)))
    power = es.features.power(trials, freqs, options.n_cycles, tmin=first, tmax=last, decim=decim)
    since = (power["time"].values[:, None] - starts).round(9)
    in_window = (since >= 0) & (since < round(options.window, 9))
    if not in_window.any(axis=0).all():
        raise es.LeftOut(f"a window of {options.window:g} s holds no sample at {sfreq:g} Hz")
    found = power.data.map_blocks(
        partial(_decibels, (in_window / in_window.sum(axis=0)).astype(np.float32)),
        chunks=(*power.data.chunks[:-1], (len(starts),)),
        meta=np.empty((0,) * power.ndim, np.float32),
    ).rechunk({2: -1})
    means = found.map_blocks(
        partial(_band_means, np.cumsum([len(band) for band in bands[:-1]], dtype=int)),
        chunks=(*found.chunks[:2], (len(bands),), (len(starts),)),
        meta=np.empty((0,) * power.ndim, np.float32),
    )
    times = ("time", (starts + options.window / 2).round(9), {"units": "s"})
    coords = {name: own.variable for name, own in power.coords.items() if name not in ("freq", "time")}
    labelled = xr.DataArray(
        means,
        coords,
        ("trial", "channel", "band", "time"),
        attrs={"units": "dB", "notes": notes, "space": trials.attrs["space"]},
    )
    return labelled.assign_coords(band=list(options.bands), time=times)


def _wavelets(name: str, band: tuple[float, float], sfreq: float, notes: list[str]) -> np.ndarray:
    """At the centres of equal parts of the band, in octaves."""
    low, high = band[0], min(band[1], _HIGHEST * sfreq)
    if high <= low:
        raise es.LeftOut(
            f"the band {name} is too fast for recordings at {sfreq:g} Hz; choose lower bands (--band)"
        )
    if high < band[1]:
        notes.append(f"the band {name} stops at {high:g} Hz, since the recordings are at {sfreq:g} Hz")
    count = max(1, round(_WAVELETS_AN_OCTAVE * np.log2(high / low)))
    return np.geomspace(low, high, 2 * count + 1)[1::2]


def _decibels(windows: np.ndarray, power: np.ndarray) -> np.ndarray:
    means = power.reshape(-1, len(windows)) @ windows
    return 10 * np.log10(means).reshape(*power.shape[:-1], -1)


def _band_means(splits: np.ndarray, decibels: np.ndarray) -> np.ndarray:
    """The logarithm comes before this mean, or a band's lowest frequencies would outweigh the rest."""
    return np.stack([part.mean(axis=2) for part in np.split(decibels, splits, axis=2)], axis=2)
