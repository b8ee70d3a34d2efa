"""Which channels are faulty, judged against the recording's other channels.

Sound channels differ widely: in the MNI Open iEEG Atlas, by up to 18 dB in size from their patient's median. So
every limit lies beyond nearly all of those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecogscale.preprocess.measuring import Period, median_of, outermost

MAINS = "heavy mains"
FEWEST_CHANNELS = 3  # among which one can stand out
# Decibels from the median channel.
_LARGE, _NOISY, _FAINT, _DEAD, _HUMMING = 19.0, 20.0, -18.0, -26.0, 15.0
_FLATTER, _RAISED = (
    9.5,
    5.0,
)  # Fast power that is raised is noise too, if it is out of proportion to the size.
_LINE_HERTZ = 100.0  # A line holds the power of so wide a band around it.
_MAINS_SHARE, _GROSS_MAINS = 0.1, 10.0  # of the channel's own power, and of the median channel's
_CLIPPED, _GROSSLY_CLIPPED, _FEWEST_CLIPPED = 0.005, 0.05, 10  # shares of the samples, and a count of them
_TRANSIENTS = 5  # a minute, and in all
_RARER = 5  # times by which the median channel must have less clipping, or fewer transients
_SAME, _BRIDGED, _CLOSER = (
    1e-5,
    0.02,
    20,
)  # of the variance that the most alike channel leaves, and times less
_UNLIKE, _ALIKE = 0.25, 0.7  # its best correlation, and the median channel's
_OFTEN = 0.2  # of the time, for which a fault makes a channel bad


class Fault(NamedTuple):
    reason: str
    has: np.ndarray
    is_gross: np.ndarray | bool = True  # It would spoil an average.


@dataclass(frozen=True, eq=False)
class Levels:
    """Each over (channel, period), where a whole recording is one period."""

    size: np.ndarray
    fast: np.ndarray
    mains: np.ndarray
    flat: np.ndarray  # shares of the time
    clipped: np.ndarray


@dataclass(frozen=True, eq=False)
class Verdict:
    periods: Sequence[Period]
    correlations: np.ndarray  # summed over the periods
    peers: np.ndarray  # the channels that set the standard
    names: Sequence[str]
    segment: int  # samples

    def _each(self, field: str) -> np.ndarray:
        return np.stack([getattr(period, field) for period in self.periods], axis=-1).astype(float)

    def typical(self, values: np.ndarray) -> np.ndarray:
        """The median over the peers, unless they are too few."""
        among = np.where(values[self.peers] >= 0, values[self.peers], np.nan).T
        return np.where(np.isfinite(among).sum(axis=-1) >= FEWEST_CHANNELS, median_of(among), np.nan)

    def decibels(self, power: np.ndarray) -> np.ndarray:
        return 10 * np.log10(power / self.typical(power))

    @cached_property
    def segments(self) -> np.ndarray:
        return self._each("segments").sum(axis=-1)

    @cached_property
    def course(self) -> Levels:
        segments = self._each("segments")
        extremes, amounts = self._each("extremes"), self._each("at_extremes")
        furthest = outermost([(period.extremes, period.at_extremes) for period in self.periods])[0]
        clipped = (amounts * (extremes == furthest[..., None])).sum(axis=0) / segments
        flat = self._each("flat") / segments
        # Where most channels stand still, nothing was recorded.
        flat = np.maximum(flat - np.nan_to_num(self.typical(flat)), 0)
        return Levels(self._each("size"), self._each("fast"), self._each("mains"), flat, clipped)

    @cached_property
    def whole(self) -> Levels:
        weights = self._each("segments") / self.segments[:, None]
        levels = {field.name: getattr(self.course, field.name) for field in fields(Levels)}
        shares = {name: np.nansum(levels.pop(name) * weights, axis=-1) for name in ("flat", "clipped")}
        medians = {name: median_of(values) for name, values in levels.items()}
        return Levels(**{name: values[:, None] for name, values in (shares | medians).items()})

    @cached_property
    def transients(self) -> np.ndarray:
        """In each minute."""
        return 60 * self._each("transients").sum(axis=-1) / self.segments

    @cached_property
    def alike(self) -> np.ndarray:
        """The size of each channel's correlation with each other one that is a peer."""
        scale = np.sqrt(np.diag(self.correlations))
        alike = np.nan_to_num(np.abs(self.correlations / scale / scale[:, None])) * self.peers
        np.fill_diagonal(alike, 0)
        return alike.clip(max=1)

    def _of_levels(self, levels: Levels, segments: np.ndarray) -> list[Fault]:
        power = levels.size**2
        size, fast = self.decibels(power), self.decibels(levels.fast)
        is_line = (levels.mains >= _LINE_HERTZ * levels.fast) & (levels.mains >= _MAINS_SHARE * power)
        least_clipped = np.maximum(_RARER * self.typical(levels.clipped), _CLIPPED)
        is_clipped = levels.clipped >= np.maximum(least_clipped, _FEWEST_CLIPPED / (segments * self.segment))
        is_hiss = (fast >= _RAISED) & (self.decibels(levels.fast / power) >= _FLATTER)
        return [
            Fault("flat", levels.flat >= 1 / 2),
            Fault("nearly flat", size <= _FAINT, size <= _DEAD),
            Fault(
                MAINS,
                is_line & (self.decibels(levels.mains) >= _HUMMING),
                levels.mains >= _GROSS_MAINS * self.typical(power),
            ),
            Fault("clipped", is_clipped, (levels.clipped >= _GROSSLY_CLIPPED) | (size >= _LARGE)),
            Fault("noisy", (fast >= _NOISY) | is_hiss, fast >= _NOISY),
            Fault("far larger than the others", size >= _LARGE),
        ]

    @cached_property
    def in_periods(self) -> list[Fault]:
        return self._of_levels(self.course, self._each("segments"))

    @cached_property
    def bad_share(self) -> np.ndarray:
        """Of each channel's time."""
        is_bad = np.any([fault.has for fault in self.in_periods], axis=0)
        return (is_bad * self._each("segments")).sum(axis=-1) / self.segments

    def judged(self) -> tuple[np.ndarray, np.ndarray]:
        """Why each channel is faulty, which is empty if it is not; and whether it would spoil an average."""
        reasons, is_gross = np.full(len(self.names), "", object), np.zeros(len(self.names), bool)

        def find(reason: str | np.ndarray, has: np.ndarray) -> None:
            reasons[:] = np.where(has & (reasons == ""), reason, reasons)

        for fault in self._of_levels(self.whole, self.segments[:, None]):
            find(fault.reason, fault.has[:, 0])
            is_gross |= (fault.has & fault.is_gross)[:, 0]
        for fault in self.in_periods:
            share, gross_share = (
                (has * self._each("segments")).sum(axis=-1) / self.segments
                for has in (fault.has, fault.has & fault.is_gross)
            )
            is_repeated = fault.has.sum(axis=-1) > 1
            find(
                np.array([f"{fault.reason} for {100 * own:.0f} % of the time" for own in share], object),
                is_repeated & (share >= _OFTEN),
            )
            is_gross |= is_repeated & (gross_share >= _OFTEN)

        # Two channels that share a fault, such as the mains, are alike for that reason.
        alike = self.alike * (reasons == "")
        likeness = alike.max(axis=1)
        left = 1 - likeness**2
        usual = np.quantile(left[self.peers], 0.75) if self.peers.any() else np.nan
        twins = np.array([f"a copy of {self.names[row]}" for row in alike.argmax(axis=1)], object)
        find(twins, (left <= _SAME) | (left <= min(_BRIDGED, usual / _CLOSER)))
        least = max(_TRANSIENTS, _RARER * float(self.typical(self.transients)))
        is_often = (self.transients >= least) & (self.transients * self.segments / 60 >= _TRANSIENTS)
        find("frequent large transients", is_often & (self.peers.sum() >= FEWEST_CHANNELS))
        find(
            "unlike all the others",
            (likeness > 0) & (likeness <= _UNLIKE) & (self.typical(likeness) >= _ALIKE),
        )
        return reasons, is_gross
