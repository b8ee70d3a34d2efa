"""The group's sLORETA maps, and their test against maps that are redone with flipped or shuffled trials."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import dask.array as da
import numpy as np

from ecogscale.sources.gamma import after_less_before
from ecogscale.sources.options import Options
from ecogscale.sources.trials import Sums, Trials
from ecogscale.stats.permutation import p_greater
from ecogscale.tasks import compute, from_tasks, shared, spans, task

EVOKED, GAMMA = "sloreta", "gamma_sloreta"
_NULL_BYTES = 1 << 26  # of the group's maps, in one task
_CACHED_BYTES = 1 << 19  # of them, standardised at a time
_SOURCES = 512  # at most, in one task


class GroupMaps:
    """`shares` gives each patient's weight at each source. They add up to one, or are all zero."""

    def __init__(
        self, patients: Sequence[Trials], shares: Mapping[str, np.ndarray], options: Options
    ) -> None:
        self._patients = [shared("trials", own) for own in patients]
        self._shares = np.array([shares[own.patient] for own in patients])
        self._options = options

    def tested(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The map, and its p against each labelling's largest over all sources and times."""
        options = self._options
        step = np.clip(_NULL_BYTES // (4 * (1 + options.n_permutations) * len(options.times)), 2, _SOURCES)
        tests = [
            task("flips", partial(_test, name, options, span, self._shares[:, span]), self._patients)
            for span in spans(self._shares.shape[1], int(step))
        ]
        maps, extremity, largest = zip(*compute("testing sources", tests), strict=True)
        p = p_greater(np.fmax.reduce(largest), np.concatenate(extremity)).astype(np.float32)
        p[:, ~options.is_tested] = 1
        counted = self._shares.sum(axis=0)[:, None] > 0
        return np.where(counted, np.concatenate(maps), np.nan), np.where(counted, p, np.nan)

    def of_each_patient(self, name: str) -> da.Array:
        """Lazily, as (patient, source, time)."""
        n_sources = self._shares.shape[1]
        maps = [task("map", partial(_own_map, name, self._options, n_sources), own) for own in self._patients]
        return from_tasks(
            name, maps, ((1,) * len(maps), (n_sources,), (len(self._options.times),)), np.float32
        )


def _maps(
    name: str, options: Options, sources: slice, count: int, shares: np.ndarray, patients: Sequence[Trials]
) -> np.ndarray:
    """The observed map and `count` null ones, as (source, labelling, time)."""
    total = Sums(shares.shape[1], 1 + count, len(options.times))
    add: Callable[[Trials, slice, np.ndarray, np.ndarray, Sums], None] = Trials.add_evoked
    if name == GAMMA:
        length = int(options.gamma_window / options.resolution + 1e-6)
        add = partial(Trials.add_gamma, windows=after_less_before(options.in_baseline, length))
    for trials, share in zip(patients, shares, strict=True):
        add(trials, sources, trials.labellings(options.seed, count), share, total)
    return total.values


def _own_map(name: str, options: Options, n_sources: int, trials: Trials) -> np.ndarray:
    parts = (
        _maps(name, options, span, 0, np.ones((1, span.stop - span.start)), [trials])
        for span in spans(n_sources, _SOURCES)
    )
    return np.concatenate(list(parts)).swapaxes(0, 1)


def _test(
    name: str, options: Options, sources: slice, shares: np.ndarray, patients: Sequence[Trials]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The observed map, how far it lies from the labellings' mean in their deviations, and each one's furthest."""
    maps = _maps(name, options, sources, options.n_permutations, shares, patients)
    observed, extremity = maps[:, 0].copy(), np.zeros_like(maps[:, 0])
    largest, first = np.full(maps.shape[1], -np.inf), int(options.is_tested.argmax())
    for span in spans(len(maps), max(1, _CACHED_BYTES // maps[0].nbytes)):
        z = np.ascontiguousarray(maps[span, :, first:].swapaxes(0, 1))
        z -= z.mean(axis=0)
        z /= np.sqrt(np.einsum("lst,lst->st", z, z) / len(z)) + np.finfo(np.float32).tiny
        if name == GAMMA:  # Power can also fall.
            np.abs(z, out=z)
        extremity[span, first:], largest = z[0], np.maximum(largest, z.max(axis=(1, 2)))
    return observed, extremity, largest
