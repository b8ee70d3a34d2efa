"""The Dask graph that pools patients' contrasts, block by block, so that no null is ever whole in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import isqrt
from operator import itemgetter

import dask.array as da
import numpy as np

from ecogscale.stats.permutation import p_two_sided, z_score
from ecogscale.tasks import even_chunks, from_tasks, shared, slices_of, spans, task, tree

_PATIENT_BYTES, _POOL_BYTES = 1 << 25, 5 << 25  # of null in one task
_CELLS, _WINDOWS = 72, 6  # frequencies × windows in one task: enough to repay reading the trials
_PATIENTS = 4  # in one task, at least
_UNITS = 256  # tested at a time

# (freqs, windows, shuffles) -> (unit, freq, window, 1 + shuffles)
Source = Callable[[slice, slice, slice], np.ndarray]


def block_sizes(
    own_units: int, pooled_units: int, set_size: int, shape: tuple[int, int, int]
) -> list[tuple[int, ...]]:
    """Chunks of frequencies, windows and shuffles.

    More shuffles first make a block narrower, because splitting the shuffles repeats the wavelets.
    """
    n_freqs, n_windows, n_shuffles = shape
    values = max(
        1, min(_PATIENT_BYTES // (4 * own_units), _POOL_BYTES // (4 * pooled_units))
    )  # for each unit
    cells = values // (n_shuffles + 1)
    windows = even_chunks(n_windows, min(_WINDOWS, max(3, cells)))
    freqs = max(1, min(cells, _CELLS // set_size) // windows[0])
    return [even_chunks(n_freqs, freqs), windows, even_chunks(n_shuffles, max(1, values // windows[0]))]


@dataclass(frozen=True, eq=False)
class Contribution:
    source: Source
    rows: np.ndarray  # of the patient's units that are pooled
    places: np.ndarray  # where those lie among the pooled units


@dataclass
class Pooled:
    observed: da.Array  # (unit, freq, window), like z and p
    z: da.Array
    p: da.Array
    null: da.Array  # (unit, freq, window, permutation)
    patient_observed: da.Array  # (each patient's units in turn, freq, window), like patient_z
    patient_z: da.Array


def _sum_patients(
    counts: np.ndarray, where: tuple[slice, ...], patients: Sequence[Contribution]
) -> tuple[np.ndarray, np.ndarray]:
    """The patients' share of the pooled mean, and each one's observed value and null moments."""
    total, own = None, []
    for patient in patients:
        block = patient.source(*where)[patient.rows]
        total = np.zeros((len(counts), *block.shape[1:]), np.float32) if total is None else total
        null = block[..., 1:]
        own.append(
            np.stack([block[..., 0], null.sum(-1, dtype=float), np.square(null).sum(-1, dtype=float)], -1)
        )
        block /= counts[patient.places, None, None, None]
        total[patient.places] += block
    assert total is not None
    return total, np.concatenate(own)


def _add(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    return sum((part[0] for part in parts[1:]), parts[0][0]), np.concatenate([part[1] for part in parts])


def _statistics(blocks: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Observed, z and p along a last axis, from all the blocks of shuffles."""
    out = np.empty((*blocks[0][0].shape[:3], 3), np.float32)
    for units, cell in product(spans(len(out), _UNITS), np.ndindex(out.shape[1:3])):
        values = np.hstack([block[units, *cell, min(i, 1) :] for i, (block, _) in enumerate(blocks)])
        out[units, *cell] = np.column_stack([values[:, 0], z_score(values), p_two_sided(values)])
    return out


def _patient_statistics(n: int, blocks: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    observed, sums, squares = blocks[0][1][..., 0], *(sum(own[..., i] for _, own in blocks) for i in (1, 2))
    with np.errstate(invalid="ignore", divide="ignore"):
        z = (observed - sums / n) / np.sqrt((squares - sums**2 / n) / (n - 1))
    return np.stack([observed, z], axis=-1).astype(np.float32)


def pool(patients: Sequence[Contribution], counts: np.ndarray, chunks: list[tuple[int, ...]]) -> Pooled:
    """The mean over patients of each unit, which `counts` of them sample."""
    # Each group's sum is a whole block of the null, to be moved and added, so groups grow with the cohort.
    groups = [
        shared("patients", patients[span])
        for span in spans(len(patients), max(_PATIENTS, isqrt(len(patients))))
    ]
    freqs, windows, shuffles = (slices_of(sizes) for sizes in chunks)
    nulls, statistics, own = [], [], []
    for cell in product(freqs, windows):
        blocks = [
            tree(
                "pool",
                _add,
                [task("contrast", partial(_sum_patients, counts, (*cell, span)), g) for g in groups],
                2,
            )
            for span in shuffles
        ]
        nulls += [task("null", itemgetter(0), block) for block in blocks]
        statistics.append(task("statistics", _statistics, blocks))
        own.append(task("patients", partial(_patient_statistics, sum(chunks[2])), blocks))
    units, samples = (len(counts),), (sum(len(patient.rows) for patient in patients),)
    tests = from_tasks("tests", statistics, (units, *chunks[:2], (3,)), np.float32)
    each = from_tasks("each", own, (samples, *chunks[:2], (2,)), np.float32)
    padded = from_tasks("nulls", nulls, (units, *chunks[:2], tuple(n + 1 for n in chunks[2])), np.float32)
    null = padded.map_blocks(itemgetter((..., slice(1, None))), chunks=(units, *chunks), meta=padded._meta)
    return Pooled(tests[..., 0], tests[..., 1], tests[..., 2], null, each[..., 0], each[..., 1])
