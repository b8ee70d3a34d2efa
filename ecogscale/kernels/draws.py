"""A group's null, drawn from its patients' own labellings, one unit and eight cells at a time.

`values` are (sample, cell, labelling), where a sample is one patient's contrast at one unit. A `plan` holds the samples
in the order of their units, where each unit's begin, each sample's patient, and each patient's labelling in every draw,
times `CELLS`.
The cells lie side by side in a vector, so a draw is one load and one addition for each patient.
"""

import numpy as np

from ecogscale.kernels.jit import kernel
from ecogscale.kernels.simd import (
    absolute,
    aligned_empty,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    transposed,
    widened,
    zeros,
)

CELLS = 8
_PATIENTS = 6  # whose tables fit the first cache
_TINY, _HUGE = 1e-36, 1e30


@kernel
def _draw(values: np.ndarray, plan: tuple, unit: int, first: int, table: np.ndarray, out: np.ndarray) -> bool:
    """The unit's mean over its patients in every draw, as out[draw, cell]. False if it has no values."""
    order, starts, patients, choices = plan
    count = starts[unit + 1] - starts[unit]
    if count == 0 or np.isnan(values[order[starts[unit]], first, 0]):
        return False
    for begin in range(starts[unit], starts[unit + 1], _PATIENTS):
        samples = order[begin : min(begin + _PATIENTS, starts[unit + 1])]
        for i in range(_PATIENTS):
            share = np.float32(1 / count if i < len(samples) else 0)
            _tabulate(values, samples[min(i, len(samples) - 1)], first, share, table[i])
        last = len(samples) - 1
        a, b = choices[patients[samples[0]]], choices[patients[samples[min(1, last)]]]
        c, d = choices[patients[samples[min(2, last)]]], choices[patients[samples[min(3, last)]]]
        e, f = choices[patients[samples[min(4, last)]]], choices[patients[samples[min(5, last)]]]
        t0, t1, t2, t3, t4, t5 = table[0], table[1], table[2], table[3], table[4], table[5]
        if begin == starts[unit]:
            out[:] = 0
        for draw in range(len(out)):
            total = load(t0, np.intp(a[draw]), CELLS) + load(t1, np.intp(b[draw]), CELLS)
            total += load(t2, np.intp(c[draw]), CELLS) + load(t3, np.intp(d[draw]), CELLS)
            total += load(t4, np.intp(e[draw]), CELLS) + load(t5, np.intp(f[draw]), CELLS)
            store(out, draw * CELLS, load(out, draw * CELLS, CELLS) + total)
    return True


@kernel
def _tabulate(values: np.ndarray, sample: int, first: int, share: float, table: np.ndarray) -> None:
    """A sample's part in its unit's mean, as table[labelling, cell]."""
    (_, cells, length), own = values.shape, values[sample]
    whole = length - length % CELLS
    for at in range(0, whole, CELLS):
        columns = transposed(_four_cells(own, first, at) + _four_cells(own, first + 4, at))
        for i in range(CELLS):
            store(table, (at + i) * CELLS, columns[i] * share)
    for labelling in range(whole, length):
        for cell in range(CELLS):
            table[labelling * CELLS + cell] = own[min(first + cell, cells - 1), labelling] * share


@kernel
def _four_cells(own: np.ndarray, first: int, at: int) -> tuple:
    last, length = len(own) - 1, own.shape[1]
    a, b = (
        load(own, min(first, last) * length + at, CELLS),
        load(own, min(first + 1, last) * length + at, CELLS),
    )
    c, d = (
        load(own, min(first + 2, last) * length + at, CELLS),
        load(own, min(first + 3, last) * length + at, CELLS),
    )
    return a, b, c, d


@kernel
def _scratch(values: np.ndarray, plan: tuple) -> tuple:
    return aligned_empty(_PATIENTS, values.shape[2] * CELLS, np.float32), aligned_empty(
        plan[3].shape[1], CELLS, np.float32
    )


@kernel
def _moments(drawn: np.ndarray, moments: np.ndarray) -> None:
    """Each cell's mean over the draws, and its sum of squares about that."""
    origin = widened(load(drawn, CELLS, CELLS))
    total = squares = origin * 0.0
    for at in range(0, drawn.size, CELLS):
        value = widened(load(drawn, at, CELLS)) - origin
        total, squares = total + value, squares + value * value
    store(moments, 0, origin + total / len(drawn))
    store(moments, CELLS, squares - total * total / len(drawn))


@kernel
def drawn_values(values: np.ndarray, plan: tuple, out: np.ndarray) -> None:
    """Fill out[unit, cell, draw]."""
    table, drawn = _scratch(values, plan)
    for first in range(0, values.shape[1], CELLS):
        for unit in range(len(out)):
            if _draw(values, plan, unit, first, table, drawn):
                for cell in range(min(CELLS, values.shape[1] - first)):
                    row = out[unit, first + cell]
                    for draw in range(len(row)):
                        row[draw] = drawn[draw, cell]


@kernel
def _standardise(drawn: np.ndarray, moments: np.ndarray) -> None:
    """Each draw against all the others."""
    mean, squares, n = load(moments, 0, CELLS), load(moments, CELLS, CELLS), len(drawn)
    scale, gain = np.float32(n / (n - 1)), np.float32(n / (n - 1) * np.sqrt(n - 2))
    for at in range(0, drawn.size, CELLS):
        centred = load(drawn, at, CELLS) - mean
        store(drawn, at, centred * gain / sqrt(maximum(squares - centred * centred * scale, _TINY)))


@kernel
def _add_signed(z: np.ndarray, sums: np.ndarray) -> None:
    positive, negative = sums[0], sums[1]
    for at in range(0, z.size, CELLS):
        own = load(z, at, CELLS)
        store(positive, at, load(positive, at, CELLS) + maximum(own, 0.0))
        store(negative, at, load(negative, at, CELLS) - minimum(own, 0.0))


@kernel
def drawn_tests(values: np.ndarray, plan: tuple, tie: float, out: np.ndarray, whole: np.ndarray) -> None:
    """Fill out[unit, cell] with the first draw's value, its z against the others, and its two-sided p.

    Unless it is empty, whole[cell // CELLS, sum, draw, cell % CELLS] gains every unit's positive z-scores, its
    negative ones, and its values.
    """
    table, drawn = _scratch(values, plan)
    moments, counts, n = np.empty((2, CELLS), np.float32), np.empty(CELLS, np.float32), len(drawn)
    for first in range(0, values.shape[1], CELLS):
        for unit in range(len(out)):
            if _draw(values, plan, unit, first, table, drawn):
                _moments(drawn, moments)
                mean, count = load(moments, 0, CELLS), zeros(drawn, CELLS)
                least = absolute(load(drawn, 0, CELLS) - mean) * (1 - tie)
                for at in range(0, drawn.size, CELLS):
                    excess = absolute(load(drawn, at, CELLS) - mean) - least
                    count += minimum(maximum(excess * _HUGE + 1.0, 0.0), 1.0)
                store(counts, 0, count)
                for cell in range(min(CELLS, values.shape[1] - first)):
                    centred = drawn[0, cell] - moments[0, cell]
                    others = max(moments[1, cell] - centred**2 * n / (n - 1), 0.0) / (n - 2)
                    out[unit, first + cell, 0] = drawn[0, cell]
                    out[unit, first + cell, 1] = centred * n / (n - 1) / np.sqrt(others)
                    out[unit, first + cell, 2] = counts[cell] / n
                if len(whole):
                    sums = whole[first // CELLS]
                    totals = sums[2]
                    for at in range(0, drawn.size, CELLS):
                        store(totals, at, load(totals, at, CELLS) + load(drawn, at, CELLS))
                    _standardise(drawn, moments)
                    _add_signed(drawn, sums)


@kernel
def add_drawn_sums(values: np.ndarray, plan: tuple, first: int, members: tuple, out: np.ndarray) -> None:
    """Add each unit's positive and negative z-scores, in the cells from `first` on, to out[group, sign, draw, cell].

    Each draw is standardised against all the others. `members` are the units' groups, as a sparse matrix's rows.
    """
    (table, drawn), (starts, groups) = _scratch(values, plan), members
    moments = np.empty((2, CELLS), np.float32)
    for unit in range(len(starts) - 1):
        if starts[unit] < starts[unit + 1] and _draw(values, plan, unit, first, table, drawn):
            _moments(drawn, moments)
            _standardise(drawn, moments)
            for member in range(starts[unit], starts[unit + 1]):
                _add_signed(drawn, out[groups[member]])
