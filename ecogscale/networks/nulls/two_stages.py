"""The Dask graph that gathers the patients' labellings, and draws the group's null from them."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from scipy.sparse import csr_array

from ecogscale.kernels.draws import CELLS
from ecogscale.kernels.nulls import take_labellings
from ecogscale.networks.measures.measure import Measure
from ecogscale.networks.nulls.blocks import FALSE, OBSERVED, TRUE, Contribution, Pooled
from ecogscale.networks.nulls.draws import WHOLE, Draws
from ecogscale.tasks import even_chunks, from_tasks, shared, slices_of, spans, task

_PART_BYTES = 3 << 23
_NULL_BYTES = 1 << 26  # in one task, where the null itself is asked for
_READ_BYTES = 1 << 27

_Cells = tuple[slice, slice]  # frequencies and windows


class _Gathered(NamedTuple):
    """Each is over (sample or unit, freq, window, entry)."""

    labellings: np.ndarray
    each: np.ndarray  # a sample's own observed value and z
    kinds: np.ndarray  # a unit's own value of the two kinds of trial


def _cell_blocks(measure: Measure) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Chunks of the frequencies and of the windows that are drawn together."""
    windows = even_chunks(len(measure.centres), CELLS)
    return even_chunks(len(measure.freq_sets), CELLS // windows[0]), windows


def _readings(cells: tuple[tuple[int, ...], ...], cell_bytes: int) -> list[list[slice]]:
    """The frequencies and the windows that are read together: as many blocks as fit, since each costs a request."""
    freqs, windows = cells
    rows = _READ_BYTES // (cell_bytes * freqs[0] * sum(windows))
    if not rows:
        return [slices_of(freqs), slices_of(windows)]
    return [spans(sum(freqs), rows * freqs[0]), [slice(0, sum(windows))]]


def _gathered(
    freqs: slice, windows: slice, draws: Draws, scale: float, patients: Sequence[Contribution]
) -> _Gathered:
    cells = len(draws.patients), freqs.stop - freqs.start, windows.stop - windows.start
    labellings = np.empty(
        (cells[0], cells[1] * cells[2], patients[0].contrast.shape[-1] - OBSERVED), np.float32
    )
    own = np.empty((*labellings.shape[:2], 2 + OBSERVED), np.float32)
    for patient, rows in zip(patients, slices_of([len(patient.rows) for patient in patients]), strict=True):
        block = np.require(patient.contrast[freqs, windows].values, np.float32, ["C", "W"])
        take_labellings(
            block.reshape(-1, *block.shape[2:]), patient.rows, OBSERVED, labellings[rows], own[rows]
        )
    if np.isnan(scale):
        labellings.fill(np.nan)
    kinds = scale * own[..., [2 + TRUE, 2 + FALSE]].reshape(len(own), -1)
    means = csr_array((draws.shares[draws.order], draws.order, draws.starts)) @ kinds
    return _Gathered(*(part.reshape(len(part), *cells[1:], -1) for part in (labellings, own[..., :2], means)))


def _part(name: str, cells: _Cells, gathered: _Gathered) -> np.ndarray:
    return np.ascontiguousarray(getattr(gathered, name)[:, *cells])


def _statistics(cells: _Cells, draws: Draws, gathered: _Gathered) -> tuple[np.ndarray, np.ndarray]:
    tests, whole = draws.tests_and_whole(gathered.labellings[:, *cells])
    return np.concatenate([tests, gathered.kinds[:, *cells]], axis=-1), whole


def _null(cells: _Cells, span: slice, draws: Draws, gathered: _Gathered) -> np.ndarray:
    return draws.only(slice(1 + span.start, 1 + span.stop)).values(gathered.labellings[:, *cells])


def _within(span: slice, readings: list[slice]) -> tuple[int, slice]:
    """The reading that holds a span, and where."""
    i = next(i for i, reading in enumerate(readings) if span.stop <= reading.stop)
    return i, slice(span.start - readings[i].start, span.stop - readings[i].start)


def drawn_mean(
    patients: Sequence[Contribution], labels: Sequence[str], counts: np.ndarray, measure: Measure
) -> Pooled:
    """As `streamed_mean`. `labels` names each sample's patient."""
    places, n_labellings = np.concatenate([patient.places for patient in patients]), 1 + measure.n_shuffles
    numbers = np.arange(measure.n_permutations)
    draws = shared(
        "draws", Draws.of(measure.seed, np.array(labels, object), places, len(counts), n_labellings, numbers)
    )
    everyone, scale = shared("plans", patients), 1.0 if np.isfinite(counts).all() else np.nan
    cells = _cell_blocks(measure)
    readings = _readings(cells, 4 * len(places) * n_labellings)
    gathered = [
        [task("gather", partial(_gathered, freqs, span), draws, scale, everyone) for span in readings[1]]
        for freqs in readings[0]
    ]
    located = (
        [_within(span, own) for span in slices_of(sizes)] for sizes, own in zip(cells, readings, strict=True)
    )
    blocks = [(gathered[i][j], (freqs, windows)) for (i, freqs), (j, windows) in product(*located)]

    def array(name: str, tasks: list[Delayed], first: int, last: tuple[int, ...]) -> da.Array:
        return from_tasks(name, tasks, ((first,), *cells, last), np.float32)

    def of_samples(name: str, last: int) -> da.Array:
        return array(
            name, [task(name, partial(_part, name, at), own) for own, at in blocks], len(places), (last,)
        )

    tested = [task("statistics", partial(_statistics, at), draws, own) for own, at in blocks]
    tests, whole = ([task("tests", itemgetter(i), own) for own in tested] for i in range(2))
    statistics = array("tests", tests, len(counts), (5,))
    observed, z, p, true, false = (statistics[..., i] for i in range(statistics.shape[-1]))
    nulls = even_chunks(measure.n_permutations, max(1, _NULL_BYTES // (4 * CELLS * len(counts))))
    null = [
        task("null", partial(_null, at, span), draws, own) for own, at in blocks for span in slices_of(nulls)
    ]
    each = of_samples("each", 2)
    # In parts, so that a mean over frequencies never has several blocks of a large study in one task.
    parts = even_chunks(len(places), max(1, _PART_BYTES // (4 * CELLS * n_labellings)))
    return Pooled(
        *(observed, z, p, true, false, array("nulls", null, len(counts), nulls), each[..., 0], each[..., 1]),
        of_samples("labellings", n_labellings).rechunk({0: parts}),
        array("whole", whole, len(WHOLE), (1 + measure.n_permutations,)),
    )
