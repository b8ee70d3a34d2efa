"""Tasks that are joined with their reads."""

from collections import Counter

import dask
import dask.array as da
import numpy as np

from ecogscale.fusing import fetched, fused
from ecogscale.tasks import block_tasks, lazy_array, shared, task

VALUES = np.arange(48.0).reshape(6, 8)


def sums_of_columns(stored_columns):
    reads = Counter()

    def read(rows, columns):
        reads[rows.start, columns.start] += 1
        return VALUES[rows, columns]

    blocks = block_tasks(lazy_array("read", read, ((2, 2, 2), stored_columns), float).rechunk((6, 2))).ravel()
    gain = shared("gain", 10)
    return fused("sum", [task("sum", lambda a, b: a * b.sum(), gain, block) for block in blocks]), reads


def test_a_task_takes_in_the_reads_that_only_it_needs():
    tasks, reads = sums_of_columns((2, 2, 2, 2))
    assert len({key for one in tasks for key in one.dask}) == len(tasks) + 1  # and the gain
    assert dask.compute(*tasks) == tuple(10 * VALUES.reshape(6, 4, 2).sum(axis=(0, 2)))
    assert list(reads.values()) == [1] * 12


def test_a_block_that_several_need_is_still_read_once():
    tasks, reads = sums_of_columns((4, 4))
    assert dask.compute(*tasks) == tuple(10 * VALUES.reshape(6, 4, 2).sum(axis=(0, 2)))
    assert list(reads.values()) == [1] * 6


def test_uneven_blocks_are_fetched_into_their_places():
    np.testing.assert_array_equal(fetched("", da.from_array(VALUES, ((1, 5), (3, 1, 4)))), VALUES)
