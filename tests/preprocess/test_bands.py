import numpy as np
import pytest
import scipy.signal
import statsmodels.api as sm
from mne.time_frequency import tfr_array_morlet

import ecogscale as es
from ecogscale.preprocess.bands import BANDS
from ecogscale.store.cohort import session_of
from tests.builders import cohort_of, noise, recording

VALUES = noise(2, 20000)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    holed = VALUES.copy()
    holed[:, 9000:9100] = np.nan
    return cohort_of(tmp_path_factory.mktemp("bands") / "c", whole=recording(VALUES), holed=recording(holed))


def signal(cohort, band, patient="whole"):
    return session_of(es.preprocess.extract_band(cohort, band), patient, None).signal


@pytest.mark.parametrize("band", BANDS)
def test_voltage_and_hilbert_power_equal_scipys(cohort, band):
    expected = scipy.signal.sosfiltfilt(
        scipy.signal.butter(2, BANDS[band], "bandpass", fs=250, output="sos"), VALUES
    )
    assert np.abs(signal(cohort, band).read(0, 20000) - expected).max() < 1e-5 * expected.std()
    power = (
        np.abs(scipy.signal.hilbert(expected * scipy.signal.windows.tukey(20000, 0.2)))[:, 5000:15000] ** 2
    )
    assert np.abs(signal(cohort, f"{band}_power").read(5000, 15000) - power).max() < 1e-3 * power.max()


def test_broadband_equals_mnes_wavelets_with_statsmodels_robust_fit(cohort):
    freqs, times = np.geomspace(2, 100, 50), np.arange(500, 1500, 40)
    power = tfr_array_morlet(VALUES[None, :, :2000].astype(float), 250, freqs, 4, output="power")[
        0, ..., times
    ]
    design = sm.add_constant(np.log(freqs))
    expected = [
        [sm.RLM(np.log(spectrum), design).fit().fittedvalues.mean() for spectrum in at] for at in power
    ]
    np.testing.assert_allclose(signal(cohort, "broadband").read(0, 2000)[:, times].T, expected, atol=3e-4)


@pytest.mark.parametrize("band", ["theta_power", "broadband"])
def test_pieces_equal_the_whole_and_gaps_stay_as_they_are(cohort, band):
    derived = signal(cohort, band, "holed")
    whole = derived.read(0, 20000)
    pieces = np.hstack([derived.read(0, 4321), derived.read(4321, 9050), derived.read(9050, 20000)])
    np.testing.assert_allclose(pieces, whole, atol=1e-3 * np.nanstd(whole))
    assert np.flatnonzero(np.isnan(whole[0])).tolist() == list(range(9000, 9100))
