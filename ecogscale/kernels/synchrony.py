"""Cross-spectra of all pairs of channels, and their contrast under many labellings of the trials."""

import numpy as np

from ecogscale.kernels.jit import kernel
from ecogscale.kernels.simd import (
    LANES,
    absolute,
    aligned_empty,
    fence,
    gather,
    load,
    maximum,
    sqrt,
    store,
    stream,
    zeros,
)

PLV, PPC, WPLI, WPLI_DEBIASED, WELCH = range(5)
GROUP = 5  # trials whose subset sums are tabulated together
_TINY = 1e-36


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
            for i in range(0, (layout[group + 1] - layout[group]) // LANES, 4):
                r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = zeros(z, LANES)
                for t in range(edges[segment], edges[segment + 1]):
                    re, im = (
                        load(z, (group * length + t) * row, LANES),
                        load(z, (group * length + t) * row + LANES, LANES),
                    )
                    at = ((group + i // LANES) * length + t) * row + i % LANES
                    r0, i0 = _add_product(r0, i0, z, at, re, im)
                    r1, i1 = _add_product(r1, i1, z, at + 1, re, im)
                    r2, i2 = _add_product(r2, i2, z, at + 2, re, im)
                    r3, i3 = _add_product(r3, i3, z, at + 3, re, im)
                at = (segment * out.shape[1] + trial) * 2 * width + layout[group] + i * LANES
                for k, (real, imaginary) in enumerate(((r0, i0), (r1, i1), (r2, i2), (r3, i3))):
                    stream(out, at + k * LANES, real)
                    stream(out, at + k * LANES + width, imaginary)
    fence()


@kernel
def _add_product(real: float, imaginary: float, z: np.ndarray, at: int, re: float, im: float) -> tuple:
    a, b = z[np.uintp(at)], z[np.uintp(at + LANES)]
    return real + a * re + b * im, imaginary + b * re - a * im


@kernel
def _tabulate(features: np.ndarray, offsets: np.ndarray, metric: int, table: np.ndarray) -> None:
    """For each group of trials, the sum of the metric's terms over every subset of the group."""
    n_trials, _, width = features.shape
    size = table.shape[1]
    for trial in range(len(table) // 2**GROUP * GROUP):
        base, bit = trial // GROUP * 2**GROUP * size, 2 ** (trial % GROUP)
        own = base + bit * size
        if bit == 1:
            table[base // size] = 0
        if trial >= n_trials:
            table[own // size] = 0
        elif metric <= PPC:
            re = gather(features, offsets, 2 * trial * width, LANES)
            im = gather(features, offsets, (2 * trial + 1) * width, LANES)
            scale = 1.0 / sqrt(re * re + im * im + _TINY)
            store(table, own, re * scale)
            store(table, own + LANES, im * scale)
        else:
            store(table, own, gather(features, offsets, ((trial + 1) * features.shape[1] - 1) * width, LANES))
            value = load(table, own, LANES)
            store(table, own + LANES, absolute(value))
            store(table, own + size - LANES, absolute(value) if metric == WPLI else value * value)
        for term in range(0, size, LANES):
            value = load(table, own + term, LANES)
            for subset in range(1, bit):
                store(
                    table, own + subset * size + term, load(table, base + subset * size + term, LANES) + value
                )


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
def _subset_sums(table: np.ndarray, codes: np.ndarray) -> tuple:
    size = table.shape[1]
    a = b = c = zeros(table, LANES)
    for group in range(len(codes)):
        at = (group * 2**GROUP + np.intp(codes[group])) * size
        a, b = a + load(table, at, LANES), b + load(table, at + LANES, LANES)
        if size > 2 * LANES:
            c += load(table, at + 2 * LANES, LANES)
    return a, b, c


@kernel
def _add_contrasts(
    features: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    n_true: int,
    metric: int,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    n_false, everyone = len(features) - n_true, np.full(codes.shape[1], 2**GROUP - 1, codes.dtype)
    differences = aligned_empty(len(codes), LANES, np.float32)
    for first in range(0, len(offsets), LANES):
        _tabulate(features, offsets[np.minimum(first + np.arange(LANES), len(offsets) - 1)], metric, table)
        all_a, all_b, all_c = _subset_sums(table, everyone)
        for labelling in range(len(codes)):
            a, b, c = _subset_sums(table, codes[labelling])
            rest_a, rest_b, rest_c = all_a - a, all_b - b, all_c - c
            if metric == WELCH:
                spread = (b - a * a / n_true) / (n_true * (n_true - 1))
                spread += (rest_b - rest_a * rest_a / n_false) / (n_false * (n_false - 1))
                d = (a / n_true - rest_a / n_false) / sqrt(maximum(spread, _TINY))
            else:
                d = _measure(metric, a, b, c, n_true) - _measure(metric, rest_a, rest_b, rest_c, n_false)
            store(differences, labelling * LANES, d)
        for lane in range(min(LANES, len(offsets) - first)):
            target, weight = out[targets[first + lane]], weights[first + lane]
            for labelling in range(len(codes)):
                target[labelling] += weight * differences[labelling, lane]


class Contrasts:
    """A metric over the true trials less that over the others, for every labelling (row of `labels`).

    This is the product of labels and phasors. As labels are 0 or 1, it is done by looking up tabulated
    subset sums: a fifth of the operations, in an order that no chunking changes. The other trials' sum is
    the total less that. WELCH gives Welch's t of one real feature in place of a difference.
    """

    def __init__(self, labels: np.ndarray, metric: int) -> None:
        groups = -(-labels.shape[1] // GROUP)
        padded = np.zeros((len(labels), groups * GROUP), np.uint8)
        padded[:, : labels.shape[1]] = labels
        self._codes = padded.reshape(len(labels), groups, GROUP) @ (1 << np.arange(GROUP, dtype=np.uint8))
        self._n_true, self._metric = int(labels[0].sum()), metric
        # Sums of squares cancel, and so need float64.
        dtype = np.float64 if metric in (WPLI_DEBIASED, WELCH) else np.float32
        self._table = aligned_empty(groups << GROUP, (3 if metric == WPLI_DEBIASED else 2) * LANES, dtype)

    def add(
        self,
        features: np.ndarray,
        offsets: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Add the weighted contrast of features[trial, part, offset] to out[target, labelling]."""
        weights = weights.astype(np.float32)
        _add_contrasts(
            features, offsets, targets, weights, self._codes, self._n_true, self._metric, self._table, out
        )
