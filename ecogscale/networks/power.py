"""A region's change in power."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ecogscale.errors import warn
from ecogscale.framework.analysis import Analysis
from ecogscale.networks.nulls.ensemble import Band, Ensemble, Interval
from ecogscale.networks.options import Options
from ecogscale.networks.presets import MTL_POWER_FREQS
from ecogscale.networks.statistics.edges import adjacency
from ecogscale.store.cohort import Cohort, survey_of
from ecogscale.store.location import PathLike
from ecogscale.store.summaries import Summaries


def run_on_power(
    analysis: Analysis[Options], cohort: Cohort, options: Options, summaries: PathLike | Summaries | None
) -> xr.Dataset:
    """The same contrast, with the same shuffles, of each channel's power."""
    return replace(analysis, summary_name="power").run(
        cohort, power_options(cohort, options), summaries=summaries
    )


def power_options(cohort: Cohort, options: Options) -> Options:
    """With the frequencies of power, and with the options that concern pairs reset."""
    return of_power(options, _power_freqs(cohort, options))


def of_power(options: Options, freqs: tuple[float, ...]) -> Options:
    unpaired = {"metric": "power", "averaging": "window", "shared_contacts": False, "power": False}
    return options.model_copy(update=unpaired | {"freqs": freqs})


def _power_freqs(cohort: Cohort, options: Options) -> tuple[float, ...]:
    """A preset's further frequencies must not shut out a recording that can bear those of synchrony."""
    if options.power_freqs != MTL_POWER_FREQS:
        return tuple(options.power_freqs or options.freqs)
    rates = [session.sfreq for own in survey_of(cohort).patients.values() for session in own]
    nyquist = min((rate / 2 for rate in rates if rate / 2 > options.freqs[-1]), default=np.inf)
    if nyquist <= MTL_POWER_FREQS[-1]:
        warn(f"Power stops below {nyquist:g} Hz, which is half the slowest recording's rate.")
    return tuple(float(freq) for freq in MTL_POWER_FREQS if freq < nyquist)


def core_network(
    power: xr.Dataset, band: Band = "high_gamma", interval: Interval = None, *, alpha: float = 0.01
) -> xr.Dataset:
    """Split the regions by their effect in power.

    Parameters
    ----------
    power : xarray.Dataset
        From `power_contrast`.
    band : str, float or tuple of float
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    alpha : float
        The false discovery rate at which a region has an effect.

    Returns
    -------
    xarray.Dataset
        Over region: the variables of `adjacency`, and two masks. ``outside`` marks the regions with no effect.
        ``core`` marks the significant ones, strongest first, but no more of them than are outside, so that the sets
        match in size.
    """
    Ensemble.of(power, regional=True)
    out = adjacency(power, band, interval)
    out["outside"] = out["q"] >= alpha
    rank = np.argsort(np.argsort(-np.nan_to_num(np.abs(out["z"].values))))
    out["core"] = (out["q"] < alpha) & (rank < (int(out["outside"].sum()) or len(rank)))
    return out
