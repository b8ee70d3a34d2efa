import numpy as np
import pytest
import xarray as xr

import ecogscale as es
from ecogscale.errors import InputError

TIMES = np.linspace(0, 1, 21)
RAMP = np.clip((TIMES - 0.23) / 0.4, 0, 1)  # half way at 0.43 s


def onset(effect, is_significant):
    result = xr.Dataset(
        {"effect": ("time", effect), "p_fwe": ("time", np.where(is_significant, 0.01, 0.5))}, {"time": TIMES}
    )
    return float(es.stats.onset_latency(result))


@pytest.mark.parametrize("size", [3, -0.1])
@pytest.mark.parametrize("edge", [0.25, 0.6])
def test_an_onset_depends_on_neither_the_size_nor_where_significance_begins(size, edge):
    assert onset(size * RAMP, edge < TIMES) == pytest.approx(0.43)


def test_an_earlier_bump_that_is_not_significant_is_no_onset():
    assert onset(RAMP + 5 * (TIMES == 0.1), TIMES > 0.3) == pytest.approx(0.43)


def test_what_is_not_significant_or_began_earlier_has_none():
    assert np.isnan(onset(RAMP, TIMES < 0))
    assert np.isnan(onset(1 + RAMP / 2, TIMES >= 0))
    with pytest.raises(InputError, match="dimension time"):
        es.stats.onset_latency(xr.Dataset({"effect": 1.0, "p_fwe": 0.0}))
