"""Cross-spectra of all pairs of channels, and their contrast under many labellings of the trials."""

import numpy as np

from ecogscale.kernels.jit import kernel
from ecogscale.kernels.simd import (
    LANES,
    SUMS,
    absolute,
    add_pair_products,
    aligned_empty,
    as_float,
    fence,
    gather,
    load,
    maximum,
    paired,
    prefetch,
    sqrt,
    store,
    stream,
    zeros,
)

PLV, PPC, WPLI, WPLI_DEBIASED, WELCH = range(5)
_GROUP = 6  # trials whose subset sums are tabulated together
_TILE = 5  # groups whose tables fit the first cache
TILE_TRIALS, _TABLE = _GROUP * _TILE, _TILE << _GROUP
_LABELLINGS = 2048  # at a time, so that their sums stay in the second cache
_AHEAD = 2 * LANES  # features, from those that are read to those that are sent for
_TINY = 1e-36
# Phasors are rounded at the greatest length at which so many of their products still fit an int32.
_MOST_ROUNDED, _LARGEST_SUM, _LARGEST_INT16 = 128, 0.99 * 2**31, 32000.0
KINDS = 2  # of trial: the true and the false


def pair_layout(n_channels: int) -> np.ndarray:
    """Where each group of lanes begins in a row of cross-spectra; the last entry is the row's length."""
    partners = -(-n_channels // 4) * 4 - np.arange(0, n_channels, LANES)
    return np.r_[0, np.cumsum(partners * LANES)].astype(np.intp)


def pair_offsets(n_channels: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The place of each pair, with first < second, in a row of cross-spectra."""
    group, lane = np.divmod(first, LANES)
    return pair_layout(n_channels)[group] + (second - group * LANES) * LANES + lane


@kernel
def cross_spectra(
    coefficients: np.ndarray, edges: np.ndarray, unit: bool, layout: np.ndarray, out: np.ndarray, trial: int
) -> None:
    """Sum one trial's cross-spectra between `edges`, into out[segment, trial, real or imaginary, pair].

    With `unit`, the coefficients are first scaled to length one, in place.
    """
    groups, length = coefficients.shape[:2]
    z, width, row = coefficients.reshape(-1), out.shape[3], 2 * LANES
    if unit:
        for at in range(0, z.size, row):
            re, im = load(z, at, LANES), load(z, at + LANES, LANES)
            scale = 1.0 / sqrt(re * re + im * im + _TINY)
            store(z, at, re * scale)
            store(z, at + LANES, im * scale)
    for segment in range(len(edges) - 1):
        for group in range(groups):
            for i in range(0, (layout[group + 1] - layout[group]) // LANES, SUMS):
                r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = zeros(z, LANES)
                for t in range(edges[segment], edges[segment + 1]):
                    re = load(z, (group * length + t) * row, LANES)
                    im = load(z, (group * length + t) * row + LANES, LANES)
                    at = ((group + i // LANES) * length + t) * row + i % LANES
                    r0, i0 = _add_product(r0, i0, z, at, re, im)
                    r1, i1 = _add_product(r1, i1, z, at + 1, re, im)
                    if SUMS == 4:
                        r2, i2 = _add_product(r2, i2, z, at + 2, re, im)
                        r3, i3 = _add_product(r3, i3, z, at + 3, re, im)
                at = (segment * out.shape[1] + trial) * 2 * width + layout[group] + i * LANES
                _stream_sums(out, at, r0, i0)
                _stream_sums(out, at + LANES, r1, i1)
                if SUMS == 4:
                    _stream_sums(out, at + 2 * LANES, r2, i2)
                    _stream_sums(out, at + 3 * LANES, r3, i3)
    fence()


@kernel
def _stream_sums(out: np.ndarray, at: int, real: float, imaginary: float) -> None:
    stream(out, at, real)
    stream(out, at + out.shape[3], imaginary)


@kernel
def rounded_cross_spectra(
    coefficients: np.ndarray, edges: np.ndarray, layout: np.ndarray, out: np.ndarray, trial: int
) -> None:
    """As `cross_spectra` of unit phasors, but with those rounded to int16, which halves the work.

    The sums are not scaled back, so only their phase means anything.
    """
    (groups, length), width = coefficients.shape[:2], out.shape[3]
    z, sums = aligned_empty(groups * _MOST_ROUNDED, 2 * LANES, np.int32), aligned_empty(2, width, np.float32)
    for segment in range(len(edges) - 1):
        start, stop = edges[segment], edges[segment + 1]
        size = min(_LARGEST_INT16, np.sqrt(_LARGEST_SUM / min(stop - start, _MOST_ROUNDED)))
        for first in range(start, stop, _MOST_ROUNDED):
            count = min(_MOST_ROUNDED, stop - first)
            for group in range(groups):
                for t in range(count):
                    at = (group * length + first + t) * 2 * LANES
                    re, im = load(coefficients, at, LANES), load(coefficients, at + LANES, LANES)
                    scale = size / sqrt(re * re + im * im + _TINY)
                    re, im, at = re * scale, im * scale, (group * count + t) * 2 * LANES
                    store(z, at, paired(re, im))
                    store(z, at + LANES, paired(0.0 - im, re))
            _add_rounded(z.reshape(-1), count, layout, first == start, sums)
        for at in range(0, 2 * width, LANES):
            stream(out, (segment * out.shape[1] + trial) * 2 * width + at, load(sums, at, LANES))
    fence()


@kernel
def _add_rounded(z: np.ndarray, count: int, layout: np.ndarray, is_first: bool, sums: np.ndarray) -> None:
    """`z` is (group, sample, the phasor or that turned by a quarter, lane), and flat."""
    for group in range(len(layout) - 1):
        for i in range(0, (layout[group + 1] - layout[group]) // LANES, SUMS):
            r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = zeros(z, LANES)
            own, other = group * count * 2 * LANES, (group + i // LANES) * count * 2 * LANES + i % LANES
            for t in range(0, count * 2 * LANES, 2 * LANES):
                plain, turned, at = load(z, own + t, LANES), load(z, own + t + LANES, LANES), other + t
                r0, i0 = _add_pairs(r0, i0, z[np.uintp(at)], plain, turned)
                r1, i1 = _add_pairs(r1, i1, z[np.uintp(at + 1)], plain, turned)
                if SUMS == 4:
                    r2, i2 = _add_pairs(r2, i2, z[np.uintp(at + 2)], plain, turned)
                    r3, i3 = _add_pairs(r3, i3, z[np.uintp(at + 3)], plain, turned)
            at = layout[group] + i * LANES
            _keep_sums(sums, at, is_first, r0, i0)
            _keep_sums(sums, at + LANES, is_first, r1, i1)
            if SUMS == 4:
                _keep_sums(sums, at + 2 * LANES, is_first, r2, i2)
                _keep_sums(sums, at + 3 * LANES, is_first, r3, i3)


@kernel
def _add_pairs(real: int, imaginary: int, phasor: int, plain: int, turned: int) -> tuple:
    return add_pair_products(real, plain, phasor), add_pair_products(imaginary, turned, phasor)


@kernel
def _keep_sums(sums: np.ndarray, at: int, is_first: bool, real: int, imaginary: int) -> None:
    for place, value in ((at, as_float(real)), (at + sums.shape[1], as_float(imaginary))):
        store(sums, place, value if is_first else value + load(sums, place, LANES))


@kernel
def _add_product(real: float, imaginary: float, z: np.ndarray, at: int, re: float, im: float) -> tuple:
    a, b = z[np.uintp(at)], z[np.uintp(at + LANES)]
    return real + a * re + b * im, imaginary + b * re - a * im


@kernel
def lag_sums(coefficients: np.ndarray, edges: np.ndarray, layout: np.ndarray, out: np.ndarray) -> None:
    """As `cross_spectra` for one trial, but the two sums are of the imaginary parts and of their sizes."""
    length, z, width, row = coefficients.shape[1], coefficients.reshape(-1), out.shape[3], 2 * LANES
    for segment in range(len(edges) - 1):
        for group in range(len(coefficients)):
            for i in range((layout[group + 1] - layout[group]) // LANES):
                signed = size = nothing = zeros(z, LANES)
                for t in range(edges[segment], edges[segment + 1]):
                    own, at = (
                        (group * length + t) * row,
                        ((group + i // LANES) * length + t) * row + i % LANES,
                    )
                    lag = _add_product(
                        nothing, nothing, z, at, load(z, own, LANES), load(z, own + LANES, LANES)
                    )[1]
                    signed, size = signed + lag, size + absolute(lag)
                at = segment * 2 * width + layout[group] + i * LANES
                store(out, at, signed)
                store(out, at + width, size)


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
