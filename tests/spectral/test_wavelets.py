import numpy as np
import pytest
import statsmodels.api as sm
from mne.time_frequency import tfr_array_morlet

from ecogscale.kernels.robust import robust_lines
from ecogscale.spectral.wavelets import Morlet
from tests.builders import noise


@pytest.mark.parametrize(
    ("freq", "n_cycles", "sfreq"),
    [(3, 5, 500), (8, 6, 256), (21, 4, 250), (47, 5, 499.7071), (120, 5, 500), (100, 4, 250)],
)
def test_coefficients_equal_mnes(freq, n_cycles, sfreq):
    values, wavelet = noise(19, 2500), Morlet(freq, n_cycles, sfreq)
    expected = tfr_array_morlet(values[None].astype(float), sfreq, [freq], n_cycles, zero_mean=True)[0, :, 0]
    expected = expected[:, wavelet.reach : -wavelet.reach]
    assert np.abs(wavelet.transform(values) - expected).max() < 3e-6 * np.abs(expected).max()


@pytest.mark.parametrize("n", [7, 24, 50])
def test_robust_lines_equal_statsmodels(n):
    rng, x = np.random.default_rng(n), np.linspace(0.7, 4.6, n)
    y = -20 - 2 * x[:, None] + rng.standard_t(2, (n, 21))
    expected = np.array([sm.RLM(column, sm.add_constant(x - x.mean())).fit().params for column in y.T])
    np.testing.assert_allclose(np.column_stack(robust_lines(x, y)), expected, atol=5e-4)
