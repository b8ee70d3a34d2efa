import numpy as np
import pytest
import scipy.signal

import ecogscale as es
from ecogscale.schema import as_positions
from ecogscale.store.cohort import sessions_of


def test_recordings_have_the_stated_correlations_and_a_1_over_f_spectrum():
    field = es.simulate.Field(3)
    made = field.cohort(1, duration=600, sfreq=200, line_freq=None, spiking=0).recording("01")
    values, apart = made["signal"].values, ~np.eye(made.sizes["channel"], dtype=bool)
    assert np.abs(np.corrcoef(values) - field.correlation(made, made))[apart].max() < 0.06
    freqs, power = scipy.signal.welch(values, 200, nperseg=400)
    assert np.polyfit(np.log(freqs[6:180]), np.log(power.mean(axis=0)[6:180]), 1)[0] == pytest.approx(
        -1, abs=0.03
    )
    truth = field.activity("01", "1", made, duration=600, sfreq=200).values
    assert truth.std() == pytest.approx(1, abs=0.02)
    assert np.corrcoef(truth[5], values[5])[0, 1] == pytest.approx(np.sqrt(0.85), abs=0.01)


def test_a_year_of_signal_is_lazy_and_any_span_is_the_same_however_it_is_read(no_compute):
    with no_compute():
        signal, again, other = (
            sessions_of(es.simulate.Field(seed).cohort(2, duration=3e7, spiking=0.3))[1].signal
            for seed in (0, 0, 1)
        )
    start = 10**10
    whole = signal.read(start, start + 3000)
    pieces = np.hstack([again.read(start, start + 1234), again.read(start + 1234, start + 3000)])
    np.testing.assert_allclose(whole, pieces, atol=1e-9)
    assert not np.allclose(whole, other.read(start, start + 3000), atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_implants_lie_on_the_brain_at_their_pitch(seed):
    table = es.simulate.implant(seed)
    grey = scipy.spatial.KDTree(as_positions(es.anatomy.grey_matter_grid(4), "grid"))
    assert grey.query(table[["x", "y", "z"]])[0].max() < 12
    steps = np.linalg.norm(table.groupby("group")[["x", "y", "z"]].diff(), axis=1)
    np.testing.assert_allclose(steps[(table["type"] == "SEEG") & np.isfinite(steps)], 5)
    assert 8 < np.nanmedian(steps[table["type"] == "ECOG"]) < 12
