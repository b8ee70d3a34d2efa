"""How much larger each region's evoked wave is in the first kind of trial, with the errors of that estimate.

Wavelets are linear, so the trials are first summed into a few folds, and only those are transformed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.kernels.simd import LANES, aligned_empty
from ecogscale.networks.measures.measure import Measure
from ecogscale.networks.measures.sampling import Grid, span_of
from ecogscale.networks.planning.epochs import SessionTrials
from ecogscale.networks.planning.plans import Plan
from ecogscale.schema import to_samples
from ecogscale.spectral.pyramid import Octaves
from ecogscale.spectral.wavelets import Morlet
from ecogscale.store.sliced import sliced
from ecogscale.tasks import from_tasks, task

_FOLDS = 8  # of each kind of trial
_FEWEST_TRIALS = 3  # of each kind in a session, so that two folds are left without any one
_STEPS = 3  # of a wavelet's own between samples, which makes 1.5 deviations of its envelope
_ERRORS = 8 * _FOLDS  # that a result keeps. Further patients' are added to those, being independent of them.


@dataclass(frozen=True, eq=False)
class EvokedWaves:
    """One patient's. Synchrony and power share the frequencies that both have."""

    plan: Plan
    _by_freq: dict[float, np.ndarray] = field(default_factory=dict)

    def variable(self, measure: Measure) -> xr.Variable:
        """For a summary: each sorted region's difference without each fold in turn."""
        shape = len(measure.freq_sets), len(measure.centres), self.plan.channels["region"].nunique(), _FOLDS
        dims, blocks = ("freq", "window", "own_region", "fold"), [(length,) for length in shape]
        return sliced(dims, partial(self._part, measure), blocks, np.float32, shape)

    def _part(self, measure: Measure, *where: slice) -> np.ndarray:
        sets = measure.freq_sets.values()
        if missing := sorted({freq for own in sets for freq in own} - set(self._by_freq)):
            self._by_freq.update(zip(missing, self._of_regions(measure, missing), strict=True))
        return np.array([np.mean([self._by_freq[f] for f in own], axis=0) for own in sets], np.float32)[where]

    def _of_regions(self, measure: Measure, freqs: list[float]) -> np.ndarray:
        """As (freq, window, region, fold). A session weighs by its trials."""
        _, region = np.unique(self.plan.channels["region"].to_numpy(dtype=object), return_inverse=True)
        total = np.zeros((len(freqs), len(measure.centres), _FOLDS, len(region)))
        for session in self.plan.sessions:
            if min(session.labels.sum(), (~session.labels).sum()) >= _FEWEST_TRIALS:
                total += _of_channels(session, measure, freqs) * len(session.labels) / len(self.plan.labels)
        return (total @ (np.eye(region.max() + 1) / np.bincount(region))[region]).swapaxes(2, 3)


def _of_channels(session: SessionTrials, measure: Measure, freqs: list[float]) -> np.ndarray:
    """As (freq, window, fold, channel)."""
    cuts = to_samples(measure.edges, session.sfreq)
    wavelets = [Morlet(freq, measure.n_cycles, session.sfreq) for freq in freqs]
    grids = [Grid.spaced(wavelet, cuts, _STEPS * wavelet.step) for wavelet in wavelets]
    first, last = span_of(grids)
    sums, counts = _fold_sums(session, first, last)
    signal = Octaves(sums, -first)
    differences = [_difference(grid.coefficients(signal), counts, grid.edges) for grid in grids]
    return np.array(differences)[..., : len(session.rows)]


def _fold_sums(session: SessionTrials, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """Sums as (kind and fold and group, time, lane), and their trials as (kind, fold). Each kind's go round."""
    groups, counts = -(-len(session.rows) // LANES), np.zeros((2, _FOLDS), int)
    room = aligned_empty(counts.size * groups * (last - first), LANES, np.float32)
    sums = room.reshape(*counts.shape, groups, last - first, LANES)
    sums.fill(0)
    for kind, (lanes, onset) in zip(session.labels.astype(int), session.trials(first, last), strict=True):
        fold = counts[kind].argmin()
        sums[kind, fold] += lanes[:, onset + first : onset + last]
        counts[kind, fold] += 1
    return sums.reshape(-1, last - first, LANES), counts


def _difference(coefficients: np.ndarray, counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Evoked power in true trials less that in false ones, without each fold, as (window, fold, channel).

    Only products of different folds count, so that neither noise nor induced activity adds to it.
    """
    sums = coefficients.reshape(*counts.shape, -1, *coefficients.shape[1:])
    own, others = _power(sums), _power(sums.sum(axis=1, keepdims=True) - sums)
    products = others - (own.sum(axis=1, keepdims=True) - own)
    n_products = (counts.sum(axis=1, keepdims=True) - counts) ** 2 - (
        (counts**2).sum(axis=1, keepdims=True) - counts**2
    )
    false, true = products / n_products.astype(np.float32)[:, :, None, None, None]
    scale = own.mean(axis=(0, 1, 3))[:, None]  # so that every channel and frequency counts alike
    means = np.add.reduceat(true - false, edges[:-1], axis=2) / np.diff(edges)[:, None]
    return np.moveaxis(means / np.where(scale > 0, scale, 1), 2, 0).reshape(len(edges) - 1, _FOLDS, -1)


def _power(values: np.ndarray) -> np.ndarray:
    return np.square(values[..., 0, :]) + np.square(values[..., 1, :])


def pooled(summaries: Mapping[str, xr.Dataset], regions: pd.Index) -> da.Array:
    """As (region, freq, window, term): the sum over patients, and then errors whose squares sum to its variance."""
    rows = [regions.get_indexer(np.unique(own["region"].values)) for own in summaries.values()]
    variables = [own.variables["evoked"] for own in summaries.values()]
    shape = len(regions), *variables[0].shape[:2], 1 + _ERRORS
    whole = task("evoked", partial(_summed, shape, rows), [task("evoked", own.to_numpy) for own in variables])
    return from_tasks("evoked", [whole], [(length,) for length in shape], np.float32)


def _summed(shape: tuple[int, ...], rows: Sequence[np.ndarray], patients: Sequence[np.ndarray]) -> np.ndarray:
    out = np.zeros(shape, np.float32)
    for number, (own_rows, values) in enumerate(zip(rows, patients, strict=True)):
        values, first = np.moveaxis(values, 2, 0), 1 + number * _FOLDS % _ERRORS
        mean = values.mean(axis=-1, keepdims=True)
        out[own_rows, ..., :1] += mean
        out[own_rows, ..., first : first + _FOLDS] += (values - mean) * np.sqrt(1 - 1 / _FOLDS)  # jackknife
    return out
