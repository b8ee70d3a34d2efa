"""The Dask graph that pools patients' contrasts, block by block, so that no null is ever whole in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import isqrt, prod
from operator import itemgetter

import dask.array as da
import numpy as np
import xarray as xr

from ecogscale.networks.measures.measure import Measure
from ecogscale.stats.permutation import p_two_sided, z_score
from ecogscale.tasks import even_chunks, from_tasks, shared, slices_of, spans, task, tree

# Of null in one task: a patient's own as it streams into the pool, or as it is stored, and the pool's.
_PATIENT_BYTES, _SUMMARY_BYTES, _POOL_BYTES = 1 << 25, 3 << 25, 5 << 25
_CELLS, _WINDOWS = 72, 6  # frequencies × windows in one task: enough to repay reading the trials
_PATIENTS = 4  # in one task, at least
_GROUPS = 8  # of patients, at most, where blocks are large: more would not fit the workers
_UNITS = 256  # tested at a time

# Along a summary's labellings: each kind of trial's own value, the observed contrast, and then the shuffles'.
TRUE, FALSE, OBSERVED, LEADING = range(4)

# Some patients' share of the pooled mean, and each one's observed value and null moments.
_Sum = tuple[np.ndarray, np.ndarray]


def pool_blocks(measure: Measure, own_units: int, pooled_units: int) -> list[tuple[int, ...]]:
    return _block_sizes(measure, min(_PATIENT_BYTES // own_units, _POOL_BYTES // pooled_units))


def summary_blocks(measure: Measure, own_units: int) -> list[tuple[int, ...]]:
    """These hold one patient's units alone. Where they span all the windows, power shares their wavelets."""
    n_windows, n_shuffles = len(measure.centres), measure.n_shuffles
    if n_freqs := _SUMMARY_BYTES // (4 * own_units * n_windows * (LEADING + n_shuffles)):
        return [even_chunks(len(measure.freq_sets), n_freqs), (n_windows,), (n_shuffles,)]
    return _block_sizes(measure, _SUMMARY_BYTES // own_units)


def _block_sizes(measure: Measure, unit_bytes: int) -> list[tuple[int, ...]]:
    """Chunks of frequencies, windows and shuffles.

    More shuffles first make a block narrower, because splitting the shuffles repeats the wavelets.
    """
    n_freqs, n_windows, n_shuffles = len(measure.freq_sets), len(measure.centres), measure.n_shuffles
    values, set_size = max(1, unit_bytes // 4), max(map(len, measure.freq_sets.values()))
    cells = values // (n_shuffles + LEADING)
    windows = even_chunks(n_windows, min(_WINDOWS, max(3, cells)))
    freqs = max(1, min(cells, _CELLS // set_size) // windows[0])
    return [even_chunks(n_freqs, freqs), windows, even_chunks(n_shuffles, max(1, values // windows[0]))]


@dataclass(frozen=True, eq=False)
class Contribution:
    contrast: xr.Variable  # of the patient's summary, which computes or reads only the part that is taken
    rows: np.ndarray  # of the patient's units that are pooled
    places: np.ndarray  # where those lie among the pooled units


@dataclass
class Pooled:
    observed: da.Array  # (unit, freq, window), like z and p
    z: da.Array
    p: da.Array
    true: da.Array  # each kind of trial's own value
    false: da.Array
    null: da.Array  # (unit, freq, window, permutation)
    patient_observed: da.Array  # (each patient's units in turn, freq, window), like patient_z
    patient_z: da.Array
    labellings: da.Array | None = None  # (as patient_z, labelling), if the null is drawn from them
    whole: da.Array | None = None  # and then what `Draws.tests_and_whole` gives of all the units


def _sum_patients(
    counts: np.ndarray, where: tuple[slice, ...], group: slice, patients: Sequence[Contribution]
) -> _Sum:
    freqs, windows, shuffles = where
    # Every block has as many entries before its shuffles as the first, but only that one's are used.
    labellings = slice(shuffles.start, shuffles.stop + LEADING)
    total, own = None, []
    for patient in patients[group]:
        block = np.moveaxis(patient.contrast[freqs, windows, :, labellings].values, 2, 0)[patient.rows]
        total = np.zeros((len(counts), *block.shape[1:]), np.float32) if total is None else total
        null = block[..., LEADING:]
        own.append(
            np.stack(
                [block[..., OBSERVED], null.sum(-1, dtype=float), np.square(null).sum(-1, dtype=float)], -1
            )
        )
        block /= counts[patient.places, None, None, None]
        total[patient.places] += block
    assert total is not None
    return total, np.concatenate(own)


def _add(parts: list[_Sum]) -> _Sum:
    return sum((part[0] for part in parts[1:]), parts[0][0]), np.concatenate([part[1] for part in parts])


def _statistics(blocks: list[_Sum]) -> np.ndarray:
    """Observed, z, p and each kind's own value along a last axis, from all the blocks of shuffles."""
    first = blocks[0][0]
    out = np.empty((*first.shape[:3], 3), np.float32)
    for units, cell in product(spans(len(out), _UNITS), np.ndindex(out.shape[1:3])):
        nulls = (block[units, *cell, LEADING:] for block, _ in blocks)
        values = np.column_stack([first[units, *cell, OBSERVED], *nulls])
        out[units, *cell] = np.column_stack([values[:, 0], z_score(values), p_two_sided(values)])
    return np.concatenate([out, first[..., [TRUE, FALSE]]], axis=-1)


def _patient_statistics(n: int, blocks: list[_Sum]) -> np.ndarray:
    observed, sums, squares = blocks[0][1][..., 0], *(sum(own[..., i] for _, own in blocks) for i in (1, 2))
    with np.errstate(invalid="ignore", divide="ignore"):
        z = (observed - sums / n) / np.sqrt((squares - sums**2 / n) / (n - 1))
    return np.stack([observed, z], axis=-1).astype(np.float32)


def _groups(n_patients: int, block_bytes: int) -> list[slice]:
    """Each group's sum is a whole block of the null, to be held, moved and added, so groups grow with the cohort."""
    size = -(-n_patients // _GROUPS) if block_bytes > _POOL_BYTES // 4 else 0
    return spans(n_patients, max(size, _PATIENTS, isqrt(n_patients)))


def streamed_mean(
    patients: Sequence[Contribution], counts: np.ndarray, chunks: list[tuple[int, ...]]
) -> Pooled:
    """The mean over patients of each unit, which `counts` of them sample."""
    groups = _groups(len(patients), 4 * len(counts) * prod(sizes[0] for sizes in chunks))
    # Dask holds tasks back until there is room only if they share one input, whose label no other task has.
    # Otherwise it deals them all out at once, and the faster worker's blocks pile up.
    everyone = shared("plans", patients)
    freqs, windows, shuffles = (slices_of(sizes) for sizes in chunks)
    nulls, statistics, own = [], [], []
    for cell in product(freqs, windows):
        blocks = []
        for span in shuffles:
            calls = (partial(_sum_patients, counts, (*cell, span), group) for group in groups)
            blocks.append(tree("pool", _add, [task("contrast", call, everyone) for call in calls], 2))
        nulls += [task("null", itemgetter(0), block) for block in blocks]
        statistics.append(task("statistics", _statistics, blocks))
        own.append(task("patients", partial(_patient_statistics, sum(chunks[2])), blocks))
    units, samples = (len(counts),), (sum(len(patient.rows) for patient in patients),)
    tests = from_tasks("tests", statistics, (units, *chunks[:2], (5,)), np.float32)
    each = from_tasks("each", own, (samples, *chunks[:2], (2,)), np.float32)
    padded = from_tasks(
        "nulls", nulls, (units, *chunks[:2], tuple(n + LEADING for n in chunks[2])), np.float32
    )
    null = padded.map_blocks(
        itemgetter((..., slice(LEADING, None))), chunks=(units, *chunks), meta=np.empty((0,) * 4, np.float32)
    )
    observed, z, p, true, false = (tests[..., i] for i in range(tests.shape[-1]))
    return Pooled(observed, z, p, true, false, null, each[..., 0], each[..., 1])
