"""Measures of synchrony from cross-spectra, and their contrast under many labellings of the trials."""

import numpy as np

from ecogscale.kernels.jit import kernel
from ecogscale.kernels.simd import (
    LANES,
    absolute,
    aligned_empty,
    gather,
    load,
    maximum,
    prefetch,
    sqrt,
    store,
    zeros,
)

PLV, PPC, WPLI, WPLI_DEBIASED, WELCH = range(5)
_GROUP = 6  # trials whose subset sums are tabulated together
_TILE = 5  # groups whose tables fit the first cache
TILE_TRIALS, _TABLE = _GROUP * _TILE, _TILE << _GROUP
_LABELLINGS = 2048  # at a time, so that their sums stay in the second cache
_AHEAD = 2 * LANES  # features, from those that are read to those that are sent for
_TINY = 1e-36
KINDS = 2  # of trial: the true and the false


@kernel
def measures(sums: np.ndarray, metric: int, n: int) -> np.ndarray:
    """PLV, PPC or WPLI as (segment, pair), from sums[segment, 0, first or second, pair] of `n` terms."""
    width = sums.shape[3]
    out = np.empty((len(sums), width), np.float32)
    for segment in range(len(sums)):
        for pair in range(0, width, LANES):
            a, b = (
                load(sums, 2 * segment * width + pair, LANES),
                load(sums, (2 * segment + 1) * width + pair, LANES),
            )
            store(out, segment * width + pair, _measure(metric, a, b, b, n))
    return out


@kernel
def _fetch(features: np.ndarray, offsets: np.ndarray, row: int) -> float:
    """The features of a row at ascending offsets, of which the last may be repeated."""
    start = row * features.shape[2]
    prefetch(features, start + offsets[0] + _AHEAD)
    if offsets[LANES - 1] - offsets[0] == LANES - 1 and offsets[LANES - 2] < offsets[LANES - 1]:
        return load(features, start + offsets[0], LANES)
    return gather(features, offsets, start, LANES)


@kernel
def _terms(features: np.ndarray, first: int, offsets: np.ndarray, metric: int, terms: np.ndarray) -> None:
    """Fill terms[term, trial and lane] with what the metric sums over a tile's trials."""
    (n_trials, n_parts, _), size = features.shape, TILE_TRIALS * LANES
    for i in range(TILE_TRIALS):
        trial, own = first + i, i * LANES
        if trial >= n_trials:
            for term in range(len(terms)):
                store(terms, term * size + own, zeros(terms, LANES))
        elif metric <= PPC:
            re, im = _fetch(features, offsets, 2 * trial), _fetch(features, offsets, 2 * trial + 1)
            scale = 1.0 / sqrt(re * re + im * im + _TINY)
            store(terms, own, re * scale)
            store(terms, size + own, im * scale)
        else:
            store(terms, own, _fetch(features, offsets, (trial + 1) * n_parts - 1))
            value = load(terms, own, LANES)
            store(terms, size + own, absolute(value))
            store(terms, (len(terms) - 1) * size + own, absolute(value) if metric == WPLI else value * value)


@kernel
def _subsets(term: np.ndarray, at: int) -> tuple:
    a, b, c = load(term, at, LANES), load(term, at + LANES, LANES), load(term, at + 2 * LANES, LANES)
    return zeros(term, LANES), a, b, a + b, c, a + c, b + c, a + b + c


@kernel
def _tabulate(term: np.ndarray, table: np.ndarray) -> None:
    """For each group of a tile's trials, one term's sum over every subset: those of its two halves, in pairs."""
    for group in range(_TILE):
        low, at = _subsets(term, group * _GROUP * LANES), (group << _GROUP) * LANES
        for high in _subsets(term, (group * _GROUP + _GROUP // 2) * LANES):
            for i in range(len(low)):
                store(table, at + i * LANES, high + low[i])
            at += len(low) * LANES


@kernel
def _measure(metric: int, a: float, b: float, c: float, n: int) -> float:
    if metric == PLV:
        return sqrt(a * a + b * b) * (1.0 / n)
    if metric == PPC:
        return (a * a + b * b - n) * (1.0 / (n * (n - 1)))
    if metric == WPLI:
        return absolute(a) / maximum(b, _TINY)
    return (a * a - c) / maximum(b * b - c, 1e-300)


@kernel
def _accumulate(table: np.ndarray, codes: np.ndarray, sums: np.ndarray) -> None:
    """Add to each labelling's sum of one term the entries of the table that its codes pick."""
    for labelling in range(len(codes)):
        value = load(sums, labelling * LANES, LANES)
        for group in range(_TILE):
            value += load(table, np.intp(codes[labelling, group]), LANES)
        store(sums, labelling * LANES, value)


@kernel
def _add_differences(
    sums: np.ndarray,
    metric: int,
    n_true: int,
    n_false: int,
    targets: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Labelling 0 of `sums` takes every trial; the others' contrasts go to the lanes' rows of `out`."""
    second = sums.shape[1]
    last = (len(sums) - 1) * sums.shape[1]
    differences = np.empty((64, LANES), np.float32)
    all_a, all_b, all_c = load(sums, 0, LANES), load(sums, second, LANES), load(sums, last, LANES)
    for first in range(0, out.shape[1], len(differences)):
        count = min(len(differences), out.shape[1] - first)
        for i in range(count):
            at = (1 + first + i) * LANES
            a, b, c = load(sums, at, LANES), load(sums, second + at, LANES), load(sums, last + at, LANES)
            rest_a, rest_b, rest_c = all_a - a, all_b - b, all_c - c
            if metric == WELCH:
                spread = (b - a * a / n_true) / (n_true * (n_true - 1))
                spread += (rest_b - rest_a * rest_a / n_false) / (n_false * (n_false - 1))
                d = (a / n_true - rest_a / n_false) / sqrt(maximum(spread, _TINY))
            else:
                d = _measure(metric, a, b, c, n_true) - _measure(metric, rest_a, rest_b, rest_c, n_false)
            store(differences, i * LANES, d)
        for lane in range(len(targets)):
            target, weight = out[targets[lane], first : first + count], weights[lane]
            for i in range(count):
                target[i] += weight * differences[i, lane]


@kernel
def _add_kinds(
    sums: np.ndarray,
    metric: int,
    n_true: int,
    n_false: int,
    targets: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """The true and the false trials' own measures under labelling 1 of `sums`; for WELCH, their means."""
    second, last = sums.shape[1], (len(sums) - 1) * sums.shape[1]
    a, b, c = load(sums, LANES, LANES), load(sums, second + LANES, LANES), load(sums, last + LANES, LANES)
    rest_a, rest_b, rest_c = (
        load(sums, 0, LANES) - a,
        load(sums, second, LANES) - b,
        load(sums, last, LANES) - c,
    )
    values = np.empty((KINDS, LANES), np.float32)
    if metric == WELCH:
        store(values, 0, a / n_true)
        store(values, LANES, rest_a / n_false)
    else:
        store(values, 0, _measure(metric, a, b, c, n_true))
        store(values, LANES, _measure(metric, rest_a, rest_b, rest_c, n_false))
    for lane in range(len(targets)):
        for kind in range(KINDS):
            out[targets[lane], kind] += weights[lane] * values[kind, lane]


@kernel
def _add_contrasts(
    features: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    design: tuple,
    scratch: tuple,
    carried: np.ndarray,
    kinds: np.ndarray,
    out: np.ndarray,
) -> None:
    (metric, n_true, n_trials, first_trial), (terms, table) = design, scratch
    lanes = np.empty(LANES, np.intp)
    for first in range(0, len(offsets), LANES):
        for lane in range(LANES):
            lanes[lane] = offsets[min(first + lane, len(offsets) - 1)]
        sums = carried[first // LANES % len(carried)]
        if first_trial == 0:
            for at in range(0, sums.size, LANES):
                store(sums, at, zeros(sums, LANES))
        for trial in range(0, len(features), TILE_TRIALS):
            _terms(features, trial, lanes, metric, terms)
            for term in range(len(terms)):
                _tabulate(terms[term], table)
                _accumulate(table, codes[(first_trial + trial) // TILE_TRIALS], sums[term])
        if first_trial + len(features) == n_trials:
            own = slice(first, first + LANES)
            _add_differences(sums, metric, n_true, n_trials - n_true, targets[own], weights[own], out)
            _add_kinds(sums, metric, n_true, n_trials - n_true, targets[own], weights[own], kinds)


class Contrasts:
    """A metric over the true trials less that over the others, for every labelling (row of `labels`).

    This is the product of labels and phasors. As labels are 0 or 1, it is done by looking up tabulated
    subset sums: a sixth of the operations, in an order that no chunking changes. The other trials' sum is
    the total less that. WELCH gives Welch's t of one real feature in place of a difference.

    The features at `offsets` are averaged within their `targets`.
    """

    def __init__(self, labels: np.ndarray, metric: int, offsets: np.ndarray, targets: np.ndarray) -> None:
        self._design = metric, int(labels[0].sum()), labels.shape[1]
        # Whole vectors come first, and are read without gathering.
        order = np.lexsort((offsets, np.bincount(offsets // LANES)[offsets // LANES] < LANES))
        self._offsets, self._targets = offsets[order], targets[order]
        self._shares = 1 / np.bincount(targets)[self._targets]
        parts = np.array_split(labels, -(-len(labels) // _LABELLINGS))
        self._codes = [_codes(np.vstack([np.ones_like(part[:1]), part])) for part in parts]
        # Sums of squares cancel, and so need float64.
        dtype = np.float64 if metric in (WPLI_DEBIASED, WELCH) else np.float32
        self._terms = aligned_empty(3 if metric == WPLI_DEBIASED else 2, TILE_TRIALS * LANES, dtype)
        self._table = aligned_empty(_TABLE, LANES, dtype)
        self._sums: dict[tuple[int | None, int], np.ndarray] = {}
        self.carried_bytes = len(offsets) * len(labels) * len(self._terms) * self._table.itemsize

    def add(
        self, features: np.ndarray, weight: float, out: np.ndarray, first: int = 0, slot: int = 0
    ) -> None:
        """Add the contrast of features[trial, part, offset], times `weight`, to out[target, KINDS + labelling].

        The columns before those take each kind of trial's own measure under the first labelling.

        The trials may come in batches, each a multiple of TILE_TRIALS that begins at trial `first`. Their sums
        then wait for the last in a `slot`, which takes `carried_bytes`.
        """
        whole, weights, done = (
            len(features) == self._design[2],
            (weight * self._shares).astype(np.float32),
            KINDS,
        )
        for part, codes in enumerate(self._codes):
            key, count = (None if whole else slot, part), codes.shape[1] - 1
            if key not in self._sums:
                shape = 1 if whole else -(-len(self._offsets) // LANES), len(self._terms), (count + 1) * LANES
                self._sums[key] = aligned_empty(
                    shape[0] * shape[1], shape[2], self._table.dtype.type
                ).reshape(shape)
            own = np.ascontiguousarray(out[:, done : done + count])
            pairs, design = (self._offsets, self._targets, weights), (*self._design, first)
            kinds = np.zeros((len(out), KINDS), np.float32)
            _add_contrasts(
                features, *pairs, codes, design, (self._terms, self._table), self._sums[key], kinds, own
            )
            if part == 0:
                out[:, :KINDS] += kinds
            out[:, done : done + count], done = own, done + count


def _codes(labels: np.ndarray) -> np.ndarray:
    """(tile, labelling, group): where in a term's table the sum of the group's true trials lies."""
    padded = np.pad(labels.astype(np.uint8), ((0, 0), (0, -labels.shape[1] % TILE_TRIALS)))
    subsets = padded.reshape(len(labels), -1, _TILE, _GROUP) @ (1 << np.arange(_GROUP, dtype=np.uint8))
    places = (subsets + (np.arange(_TILE, dtype=np.uint16) << _GROUP)) * np.uint16(LANES)
    return np.ascontiguousarray(places.swapaxes(0, 1))
