"""The Dask graph that gathers the patients' labellings, and draws the group's null from them."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from operator import itemgetter

import numpy as np
from scipy.sparse import csr_array

from ecogscale.kernels.draws import CELLS
from ecogscale.networks.measures.measure import Measure
from ecogscale.networks.nulls.blocks import FALSE, LEADING, OBSERVED, TRUE, Contribution, Pooled
from ecogscale.networks.nulls.draws import Draws
from ecogscale.tasks import even_chunks, from_tasks, shared, slices_of, task

_PART_BYTES = 1 << 25
_NULL_BYTES = 1 << 26  # in one task, where the null itself is asked for


def _cell_blocks(measure: Measure) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Chunks of the frequencies and of the windows that are drawn together."""
    windows = even_chunks(len(measure.centres), CELLS)
    return even_chunks(len(measure.freq_sets), CELLS // windows[0]), windows


def _gathered(
    freqs: slice, windows: slice, draws: Draws, scale: float, patients: Sequence[Contribution]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every sample's labellings, its own observed value and z, and each unit's own value of the two kinds of trial."""
    cells = len(draws.patients), freqs.stop - freqs.start, windows.stop - windows.start
    labellings = np.empty((*cells, patients[0].contrast.shape[-1] - OBSERVED), np.float32)
    kinds, own = np.empty((2, *cells, 2), np.float32)
    for patient, rows in zip(patients, slices_of([len(patient.rows) for patient in patients]), strict=True):
        block = np.moveaxis(patient.contrast[freqs, windows].values, 2, 0)[patient.rows]
        labellings[rows], kinds[rows] = scale * block[..., OBSERVED:], scale * block[..., [TRUE, FALSE]]
        observed, null = block[..., OBSERVED], block[..., LEADING:]
        with np.errstate(invalid="ignore", divide="ignore"):
            own[rows] = np.stack(
                [observed, (observed - null.mean(axis=-1)) / null.std(axis=-1, ddof=1)], axis=-1
            )
    means = csr_array((draws.shares[draws.order], draws.order, draws.starts)) @ kinds.reshape(len(kinds), -1)
    return labellings, own, means.reshape(-1, *kinds.shape[1:])


def _statistics(draws: Draws, gathered: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.concatenate([draws.tests(gathered[0]), gathered[2]], axis=-1)


def _null(span: slice, draws: Draws, gathered: tuple[np.ndarray, ...]) -> np.ndarray:
    return draws.only(slice(1 + span.start, 1 + span.stop)).values(gathered[0])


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
    nulls = even_chunks(measure.n_permutations, max(1, _NULL_BYTES // (4 * CELLS * len(counts))))
    blocks = [
        task("gather", partial(_gathered, freqs, span), draws, scale, everyone)
        for freqs, span in product(*map(slices_of, cells))
    ]
    units, samples = (len(counts),), (len(places),)
    tests = [task("statistics", _statistics, draws, block) for block in blocks]
    null = [task("null", partial(_null, span), draws, block) for block in blocks for span in slices_of(nulls)]
    labellings, each = (
        from_tasks(
            name,
            [task(name, itemgetter(i), block) for block in blocks],
            (samples, *cells, (last,)),
            np.float32,
        )
        for i, (name, last) in enumerate((("labellings", n_labellings), ("each", 2)))
    )
    # In parts, so that a mean over frequencies never has several blocks of a large study in one task.
    labellings = labellings.rechunk(
        {0: even_chunks(len(places), max(1, _PART_BYTES // (4 * CELLS * n_labellings)))}
    )
    statistics = from_tasks("tests", tests, (units, *cells, (5,)), np.float32)
    observed, z, p, true, false = (statistics[..., i] for i in range(statistics.shape[-1]))
    whole = from_tasks("nulls", null, (units, *cells, nulls), np.float32)
    return Pooled(observed, z, p, true, false, whole, each[..., 0], each[..., 1], labellings)
