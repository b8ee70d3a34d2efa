"""What each channel does after one site's pulses. Trials are over (channel, trial, time), less their baselines."""

import numpy as np
import pandas as pd

from ecogscale.evoked_network import filters
from ecogscale.evoked_network.cleaning import Cleaner
from ecogscale.evoked_network.consistency import consistency
from ecogscale.evoked_network.decays import without_decays
from ecogscale.evoked_network.options import Options
from ecogscale.evoked_network.peaks import peak, tested_n1

PEAKS = ["n1_latency", "n1_size", "n2_latency", "n2_size"]
_TESTS = ["consistency", "p", "best"]
_WORTH_MEASURING = 0.1  # the greatest p of a channel whose peaks are measured
_LARGE = 10  # deviations of the baseline
_HUGE = 1e-3  # volts; a decay that is still so large when N1's interval begins can hide a response
_NEARLY = 0.95  # of its largest value, at which a fading response begins


def robust(
    values: np.ndarray, times: np.ndarray, options: Options, signs: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each channel, and its mean response without any decay."""
    after = times >= options.n1[0]
    later, trials, means = times[after], values[..., after], values.mean(axis=1)
    table = pd.DataFrame(
        [consistency(own, signs) for own in without_decays(values, times, options.n1[0])], columns=_TESTS
    )
    background = np.median(values[..., times <= options.baseline[1]].std(axis=-1), axis=-1)
    sizes = np.median(np.abs(trials), axis=1)
    is_fading = (sizes[:, 0] > _LARGE * background) & (sizes[:, 0] >= _NEARLY * sizes.max(axis=1))
    is_huge = is_fading & (sizes[:, 0] > _HUGE)
    # No exponentials fit the plateau of an amplifier at its limit, or the ringing of a slow recorder's filter.
    is_clipped = is_fading & ((trials[..., 0] == trials[..., 1]).mean(axis=1) > 0.5)
    is_ringing = is_huge & _begins_largest(means[:, after]) & filters.rings_into(times, options.n1[0])
    is_spoilt = is_clipped | is_ringing
    peaks = np.full((len(values), len(PEAKS)), np.nan)
    measured = np.flatnonzero((table["p"] <= max(_WORTH_MEASURING, 1 / len(signs))) & ~is_spoilt)
    cleaned = Cleaner(times, options)
    for channel in measured:
        own = cleaned(values[channel])
        means[channel, after] = mean = own.mean(axis=0)
        n2 = peak(mean, later, options.n2, options.polarity == "negative")
        peaks[channel] = *tested_n1(own, later, options, signs), *n2
    table[PEAKS] = peaks
    return table.assign(is_fading=is_huge, is_spoilt=is_spoilt), means


def _begins_largest(means: np.ndarray) -> np.ndarray:
    return np.abs(means).argmax(axis=1) == 0


def plain(
    values: np.ndarray, times: np.ndarray, options: Options, signs: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each channel, and its mean response. One that is largest at its very start is taken for a decay."""
    after, negative = times >= options.n1[0], options.polarity == "negative"
    later, means = times[after], values.mean(axis=1)
    trials = filters.without(values[..., after], filters.mains_waves(later, aliases=True))
    rows = [
        (
            *consistency(own, signs),
            *peak(mean, later, options.n1, negative),
            *peak(mean, later, options.n2, negative),
        )
        for own, mean in zip(trials, means[:, after], strict=True)
    ]
    is_spoilt = _begins_largest(means[:, after])
    return pd.DataFrame(rows, columns=[*_TESTS, *PEAKS]).assign(is_fading=False, is_spoilt=is_spoilt), means
