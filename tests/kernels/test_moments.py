import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from ecogscale.kernels.moments import channel_moments, combine, joint_moments
from ecogscale.kernels.products import apply_weights
from tests.builders import noise


@given(st.integers(2, 19), st.lists(st.integers(0, 3000), max_size=5), st.sampled_from([0.0, 0.3]))
def test_any_split_gives_numpys_correlation_and_scipys_kurtosis(n, cuts, offset):
    signal = noise(n, 3000) + np.float32(offset)  # 0.3 V is thousands of standard deviations
    signal[1, 700:1300], signal[0, 5] = np.nan, np.inf
    whole = signal[:, np.isfinite(signal).all(axis=0)].astype(float)
    blocks = np.split(signal, sorted(cuts), axis=1)

    joint = combine([joint_moments(block, np.arange(n)) for block in blocks])
    np.testing.assert_allclose(joint.correlation, np.corrcoef(whole), atol=1e-10)
    np.testing.assert_allclose(joint.kurtosis, scipy.stats.kurtosis(whole, axis=1), atol=1e-8)

    each = combine([channel_moments(block) for block in blocks])
    own = np.ma.masked_invalid(signal.astype(float))
    np.testing.assert_allclose(each.std, own.std(axis=1), rtol=1e-10)
    np.testing.assert_allclose(each.kurtosis, scipy.stats.mstats.kurtosis(own, axis=1), atol=1e-8)


def test_a_constant_channel_has_exactly_no_spread():
    block = np.full((2, 1001), 0.1, np.float32)
    for moments in (channel_moments, lambda b: joint_moments(b, np.arange(2))):
        assert not combine([moments(block), moments(block[:, :77]), moments(block * np.nan)]).sum2.any()


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 3, 65), (100, 130, 2100)])
def test_product_equals_numpys(shape):
    rng = np.random.default_rng(0)
    weights, signal = rng.normal(size=shape[:2]), rng.normal(size=shape[1:])
    signal[0, -1] = np.nan
    np.testing.assert_allclose(apply_weights(weights, signal), weights @ signal, atol=1e-4)
