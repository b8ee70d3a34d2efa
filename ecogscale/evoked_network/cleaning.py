"""Trials as their peaks are measured: without the decay and the mains, and otherwise as recorded."""

from functools import cache

import numpy as np

from ecogscale.evoked_network import filters
from ecogscale.evoked_network.options import Options
from ecogscale.evoked_network.waves import Waves

_SWING = 4  # deviations of the baseline
_LEAST_SEEN = 0.1  # of a wave of the mains, for it to be fitted
_MAINS_LEFT = 0.7  # of the steps' energy at the end of the mean
_CLEAR = 3  # standard errors
_SMOOTH = 3  # times the sharpest bend in N1's interval
# A mean has a decay if it begins at this share of its largest early value. At a low rate N1 itself begins high.
_SHARE, _COARSE_SHARE = 0.2, 0.95


class Cleaner:
    """Made for one site's times, and called with each channel's (trial, time)."""

    def __init__(self, times: np.ndarray, options: Options) -> None:
        self.times, self.is_baseline = times, times <= options.baseline[1]
        self.early, self.start, self.stop = np.searchsorted(times, [options.n1[0] / 2, *options.n1])
        self.share = _COARSE_SHARE if filters.rings_into(times, options.n1[0]) else _SHARE
        self.waves = cache(lambda first: Waves(times[first:], first < self.start))
        # The mains is fitted around N1's interval, since an N1 has power at those frequencies too.
        self.is_quiet = self.is_baseline | (np.arange(len(times)) >= self.stop)
        mains = filters.mains_waves(times, constant=False)
        self.mains, self.fit = mains[self.start :], np.linalg.pinv(mains[self.is_quiet], _LEAST_SEEN)

    def __call__(self, trials: np.ndarray) -> np.ndarray:
        """The trials from the start of N1's interval."""
        background = np.median(trials[:, self.is_baseline].std(axis=1))
        starts = trials[:, self.start] - trials[:, self.start].mean()
        if (
            starts.std() > _SWING * background
        ):  # The decay differs between trials, as when polarity alternates.
            trials = trials - np.outer(starts, starts @ trials) / (starts @ starts)
        mean, later = trials.mean(axis=0), trials[:, self.start :]
        first = self.early if self._is_smooth(mean) else self.start
        least = max(
            _CLEAR * background / np.sqrt(len(trials)), self.share * np.abs(mean[first : self.stop + 1]).max()
        )
        if abs(mean[first]) > least:
            later = later - self.waves(first).decay(trials[:, first:])[self.start - first :]
        mean[self.start :] = later.mean(axis=0)
        mains = self.mains @ (self.fit @ mean[self.is_quiet])
        # Where there is none, the fit holds only what leaked from the response.
        tail = slice(len(mains) // 2, None)
        steps, left = (np.diff(own[tail]) for own in (mean[self.start :], mean[self.start :] - mains))
        return later - mains if left @ left < _MAINS_LEFT * steps @ steps else later

    def _is_smooth(self, mean: np.ndarray) -> bool:
        """Whether the pulse is over well before N1's interval, so that the decay is seen there alone."""
        bends, lead = np.abs(np.diff(mean[self.early : self.stop], 2)), self.start - self.early
        return bool(1 < lead < len(bends) and bends[: lead - 1].max() <= _SMOOTH * bends[lead - 1 :].max())
