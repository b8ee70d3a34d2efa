"""Reading one session's trials for the wavelets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecogscale.features.cutting import checked_whole, read_batches
from ecogscale.kernels.fourier import fill_lanes, to_lanes
from ecogscale.kernels.simd import LANES, aligned_empty
from ecogscale.store.signal import Signal


@dataclass(frozen=True, eq=False)
class Evoked:
    """A few successive trials of one kind and one stratum are a group, which has its own evoked response.

    A mean carries a share of each trial into all the others of its group. Over a whole kind, one trial's spike or one
    stratum's synchrony would then pass for an effect.
    """

    groups: np.ndarray  # of each trial that is used
    spent: (
        np.ndarray
    )  # for each group, the onset of a further trial that serves only to estimate its response

    @classmethod
    def of(
        cls, onsets: np.ndarray, labels: np.ndarray, strata: np.ndarray, size: int
    ) -> tuple["Evoked", np.ndarray]:
        """And which trials are used: all but the last of each group."""
        alike = pd.Series(onsets).groupby([strata, labels])
        count = alike.transform("size")
        keys = (
            alike.ngroup() * len(onsets) + alike.cumcount() * np.maximum((count / size).round(), 1) // count
        )
        used = keys.duplicated(keep="last").to_numpy()
        groups, kept = pd.factorize(keys[used])
        return cls(groups, pd.Series(onsets[~used], keys[~used])[kept].to_numpy()), used


@dataclass(frozen=True, eq=False)
class SessionTrials:
    signal: Signal
    sfreq: float
    rows: np.ndarray
    onsets: np.ndarray  # in samples, in order
    labels: np.ndarray
    mirrors: bool = False  # What follows an onset is the mirror image of what precedes it.
    evoked: Evoked | None = None  # where it is subtracted
    held: list[tuple[np.ndarray, int]] | None = None  # what `trials` gives, if it has been read already

    def bytes_of(self, first: int, last: int) -> int:
        """About what `holding` fills. Trials that overlap share their samples, unless each is changed."""
        apart = np.diff(self.onsets, append=np.inf)
        lengths = np.minimum(
            np.inf if self.mirrors or self.evoked else apart, np.full(len(apart), last - first)
        )
        return int(4 * len(self.rows) * lengths.sum())

    def holding(self, first: int, last: int) -> "SessionTrials":
        """All lie in one allocation, which goes back to the system whole. Many would scatter a worker's heap."""
        room = aligned_empty(
            len(self.onsets) * (last - first) * -(-len(self.rows) // LANES), LANES, np.float32
        )
        held: list[tuple[np.ndarray, int]] = []
        for block, onsets in self._stretches(first, last):
            own, room = np.split(room, [-(-len(block) // LANES) * block.shape[1]])
            stretch = fill_lanes(block[None], 0, own.reshape(-1, block.shape[1], LANES))
            held += [(stretch, onset) for onset in onsets]
        return replace(self, held=held)

    def trials(self, first: int, last: int) -> Iterator[tuple[np.ndarray, int]]:
        """For each trial, a stretch laid out in lanes that has its samples `first` to `last`, and its onset there."""
        if self.held:
            yield from self.held
            return
        for block, onsets in self._stretches(first, last):
            lanes = to_lanes(block)
            yield from ((lanes, onset) for onset in onsets)

    def _stretches(self, first: int, last: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As (channel, time), with the onsets in each. Trials that overlap share one."""
        if self.mirrors or self.evoked:
            yield from ((epoch, np.array([-first])) for epoch in self.epochs(first, last))
            return
        for block, offsets in read_batches(self.signal, self.rows, self.onsets + first, last - first):
            yield np.ascontiguousarray(checked_whole(block)), offsets - first

    def epochs(self, first: int, last: int) -> Iterator[np.ndarray]:
        """Each trial's samples `first` to `last`, as (channel, time)."""
        means = self._means(self.evoked, first, last) if self.evoked else np.zeros(1, np.float32)
        groups = self.evoked.groups if self.evoked else np.zeros(len(self.onsets), int)
        for group, epoch in zip(groups, self._cut(self.onsets, first, last), strict=True):
            yield np.ascontiguousarray(epoch - means[group], np.float32)

    def _cut(self, onsets: np.ndarray, first: int, last: int) -> Iterator[np.ndarray]:
        length = (min(last, 0) if self.mirrors else last) - first
        for block, offsets in read_batches(self.signal, self.rows, onsets + first, length):
            checked_whole(block)
            for offset in offsets:
                epoch = block[:, offset : offset + length]
                yield np.pad(epoch, ((0, 0), (0, last - first - length)), "symmetric")

    def _means(self, evoked: Evoked, first: int, last: int) -> np.ndarray:
        """Each group's mean response, with the spent trial weighted so that the others stay independent without it.

        Trials less their plain mean are anticorrelated and shrunken, the more so the fewer they are, which shuffles
        would take for an effect. With this weighting (Theil's BLUS residuals) they keep their variance and are
        uncorrelated.
        """
        means = np.zeros((len(evoked.spent), len(self.rows), last - first), np.float32)
        for group, epoch in zip(evoked.groups, self._cut(self.onsets, first, last), strict=True):
            means[group] += epoch
        for mean, onset, n in zip(means, evoked.spent, 1 + np.bincount(evoked.groups), strict=True):
            [spent] = self._cut(np.array([onset]), first, last)
            mean[...] = (mean + (1 + np.sqrt(n)) * spent) / (n + np.sqrt(n))
        return means
