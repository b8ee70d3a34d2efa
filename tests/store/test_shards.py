import numpy as np
import pytest
import zarr

from ecogscale.store.arrays import StoredArray, array_metadata
from ecogscale.store.location import Location


@pytest.mark.parametrize("dtype", ["float32", ">f8", "complex64", "int16", "bool"])
def test_zarr_reads_our_shards_with_their_short_ends(tmp_path, dtype):
    values = np.random.default_rng(0).integers(0, 3, (13, 5, 7)).astype(dtype).T
    metadata = array_metadata(values.shape, dtype, "abc", shard=(4, 5, 12), chunk=(2, 5, 3))
    array = StoredArray(Location.of(tmp_path), metadata)
    for i, k in np.ndindex(2, 2):
        array.write_shard((i, 0, k), values[4 * i : 4 * i + 4, :, 12 * k : 12 * k + 12])
    array.finish()
    np.testing.assert_array_equal(zarr.open_array(tmp_path)[:], values)
    np.testing.assert_array_equal(zarr.open_array(tmp_path)[3:, 1, 11:], values[3:, 1, 11:])
