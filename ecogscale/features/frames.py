"""A user's array of trials, checked, with the wavelets and the times that are asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.errors import InputError, check_count, listing, warn
from ecogscale.kernels.fourier import span_to_lanes
from ecogscale.kernels.moments import offsets
from ecogscale.spectral.pyramid import Octaves
from ecogscale.spectral.wavelets import Morlet, check_below_nyquist
from ecogscale.tasks import unique_name

DIMS = ("trial", "channel", "time")
_MOST_OFFSET = 0.5  # of a trial's range, beyond which zero hardly lies within it
_SLACK = 1e-3  # of a sample


def sampling_rate(trials: xr.DataArray) -> float:
    """From the times, since attributes outlive a slicing that makes them wrong."""
    if not isinstance(trials, xr.DataArray) or set(trials.dims) != set(DIMS) or "time" not in trials.coords:
        got = listing(trials.dims) if isinstance(trials, xr.DataArray) else type(trials).__name__
        raise InputError(
            "trials must be a DataArray over trial, channel and time, with times in seconds, as "
            f"es.features.epochs gives; got {got}."
        )
    steps = np.diff(trials["time"].values.astype(float))
    if not trials.size or not len(steps) or steps.min() <= 0 or np.ptp(steps) > 10 * _SLACK * steps.mean():
        raise InputError(
            f"trials must hold samples at evenly spaced, rising times; got {dict(trials.sizes)}."
        )
    return float(f"{1 / steps.mean():.10g}")


def by_trial(trials: xr.DataArray) -> da.Array:
    """As float32 (trial, channel, time), in blocks of whole trials."""
    values = trials.transpose(*DIMS).data
    if not isinstance(values, da.Array):
        values = da.from_array(values, ("auto", -1, -1), name=False)
    return values.astype(np.float32).rechunk({1: -1, 2: -1})


def coords_on(trials: xr.DataArray, *dims: str) -> dict[str, xr.Variable]:
    return {str(name): own.variable for name, own in trials.coords.items() if set(own.dims) <= set(dims)}


@dataclass(frozen=True, eq=False)
class Transform:
    wavelets: tuple[Morlet, ...]
    samples: range  # of each trial, at which coefficients are taken
    times: np.ndarray  # of all its samples

    @classmethod
    def of(
        cls,
        trials: xr.DataArray,
        freqs: ArrayLike,
        n_cycles: ArrayLike,
        tmin: float | None,
        tmax: float | None,
        decim: int,
    ) -> "Transform":
        sfreq, hertz, cycles = (
            sampling_rate(trials),
            _positive("freqs", freqs),
            _positive("n_cycles", n_cycles),
        )
        check_count("decim", decim)
        check_below_nyquist(hertz, sfreq, "these trials")
        if len(cycles) not in (1, len(hertz)):
            raise InputError(f"n_cycles must be one number, or one for each of {len(hertz)} frequencies.")
        times = trials["time"].values.astype(float)
        pairs = zip(hertz.tolist(), np.broadcast_to(cycles, hertz.shape).tolist(), strict=True)
        wavelets = tuple(Morlet(freq, count, sfreq) for freq, count in pairs)
        found = cls(wavelets, within(times, (tmin, tmax), "tmin and tmax")[::decim], times)
        if short := [one.freq for one in wavelets if 2 * one.margin >= len(times)]:
            warn(
                f"The trials are too short for the wavelets at {listing(short)} Hz, so their ends distort every "
                "value there. Cut longer trials, or use fewer cycles."
            )
        return found

    @property
    def coords(self) -> dict[str, xr.Variable]:
        return {
            "freq": xr.Variable("freq", [wavelet.freq for wavelet in self.wavelets], {"units": "Hz"}),
            "time": xr.Variable("time", self.times[self.samples], {"units": "s"}),
        }

    def warn_of_ends(self, samples: range, what: str) -> None:
        room = min(samples[0], len(self.times) - 1 - samples[-1])
        if reached := [wavelet for wavelet in self.wavelets if wavelet.margin > room]:
            widest = max(reached, key=lambda wavelet: wavelet.margin)
            warn(
                f"{what} lies so near an end of the trials that it is distorted at "
                f"{listing([f'{wavelet.freq:g}' for wavelet in reached])} Hz. Cut trials that reach "
                f"{widest.margin / widest.sfreq:.2g} s beyond it."
            )


def within(times: np.ndarray, interval: Sequence[float | None], name: str) -> range:
    """The samples from one time to another. None stands for an end."""
    if len(interval) != 2:
        raise InputError(f"{name} must be two times, in seconds; got {interval!r}.")
    step = times[1] - times[0] if len(times) > 1 else 0.0
    first, last = (end if time is None else time for time, end in zip(interval, times[[0, -1]], strict=True))
    inside = np.flatnonzero((times >= first - _SLACK * step) & (times <= last + _SLACK * step))
    if not len(inside) or first < times[0] - step or last > times[-1] + step:
        raise InputError(
            f"{name} must lie from {times[0]:g} to {times[-1]:g} s, in order; got {tuple(interval)}."
        )
    return range(inside[0], inside[-1] + 1)


def for_wavelets(trials: xr.DataArray) -> da.Array:
    """As `by_trial`, but with any channel that lies far from zero centred.

    Trials are padded with zeros, as MNE pads them, and the step at each end would ring at every frequency.
    """
    return by_trial(trials).map_blocks(
        _centred, meta=np.empty((0, 0, 0), np.float32), name=unique_name("centred")
    )


def _centred(trials: np.ndarray) -> np.ndarray:
    trials = np.require(trials, requirements=["C", "W"])
    means = offsets(trials.reshape(-1, trials.shape[2]), _MOST_OFFSET)
    return trials - means.reshape(*trials.shape[:2], 1) if means.any() else trials


def around(trial: np.ndarray, kept: range, reach: int) -> Octaves:
    """No more of a trial than wavelets reach from the samples that are kept, with zeros beyond its ends."""
    first, count = kept[0] - reach, kept[-1] - kept[0] + 2 * reach + 1
    return Octaves(span_to_lanes(np.ascontiguousarray(trial)[None], first, count), -first)


def _positive(name: str, values: ArrayLike) -> np.ndarray:
    try:
        numbers = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not len(numbers) or not (np.isfinite(numbers) & (numbers > 0)).all():
        raise InputError(f"{name} must be one or more positive numbers; got {values!r}.")
    return numbers
