import numpy as np
import xarray as xr
from dask.sizeof import sizeof

from ecogscale.store.sliced import sliced


def test_measuring_a_summary_does_not_read_it():
    asked, summary = [], xr.Dataset()

    def read(span):
        asked.append(span)
        return np.arange(span.start, span.stop, dtype=float)

    summary["large"] = sliced(["sample"], read, [(10**6,)], float)
    assert sizeof({"01": summary.assign_attrs(note="")}) < 10**4
    assert summary["large"][3:5].values.tolist() == [3, 4]
    assert asked == [slice(3, 5)]
