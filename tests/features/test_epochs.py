"""Choosing and cutting trials."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.signal import welch

import ecogscale as es
from tests.builders import noise, recording

SFREQ = 250
EVENTS = pd.DataFrame(
    {
        "onset": [0.1, 2.0, 4.002, 6.0, 8.0, 10.0, 11.9],
        "trial_type": ["word", "word", "word", "tone", "word", "word", "word"],
        "list": [1, -1, 1, 1, 2, 2, 2],
        "time": list("abcdefg"),
    }
)


@pytest.fixture(scope="module")
def signal():
    values = noise(4, 12 * SFREQ)
    values[1, 8 * SFREQ + 10] = 5e-3
    values[:, 10 * SFREQ + 20 : 10 * SFREQ + 30] = np.nan
    return values


@pytest.fixture(scope="module")
def cohort(signal, tmp_path_factory):
    cohort = es.Cohort.create(tmp_path_factory.mktemp("epochs") / "cohort.zarr")
    own = recording(signal, regions=["a", "a", None, "b"], good=[True, True, True, False])
    cohort.add(own, patient="01", events=EVENTS)
    cohort.add(own, patient="02", events=EVENTS)
    cohort.add(
        recording(2 * signal, good=[False, True, True, True]), patient="02", session="2", events=EVENTS
    )
    cohort.add(own, patient="03")
    return cohort


def test_trials_are_mnes_and_are_lazy_and_labelled(cohort, signal, no_compute):
    with no_compute(), pytest.warns(es.EcogscaleWarning) as told:
        trials = es.features.epochs(cohort, "01", trial_type="word", tmin=-0.2, tmax=0.4, query="list > 0")
    raw = mne.io.RawArray(signal[:3], mne.create_info(3, SFREQ, "seeg"), verbose=False)
    theirs = mne.Epochs(raw, np.array([[1001, 0, 1], [2000, 0, 1]]), None, -0.2, 0.4, None, verbose=False)
    np.testing.assert_array_equal(trials, theirs.get_data(verbose=False))
    np.testing.assert_allclose(trials["time"], theirs.times)
    assert trials["list"].values.tolist() == [1, 2]
    assert trials["event_time"].values.tolist() == ["c", "e"]
    assert trials["region"].values.tolist() == ["a", "a", ""]
    assert trials.attrs["dropped"] == {"edge": 2, "gap": 1}
    assert "dropped 1 of 5 trials that touch a gap" in str(told[-1].message)


def test_a_large_trial_is_rejected(cohort):
    trials = es.features.epochs(cohort, "01", tmin=-0.2, tmax=0.4, reject=1e-3)
    assert trials["onset"].values.tolist() == [2.0, 4.002, 6.0]
    assert trials.attrs["dropped"]["amplitude"] == 1


def test_sessions_follow_one_another_in_the_channels_that_they_share(cohort):
    trials = es.features.epochs(cohort, "02", trial_type="tone")
    assert trials["session"].values.tolist() == ["1", "2"]
    assert trials["channel"].values.tolist() == ["A2", "A3"]
    np.testing.assert_array_equal(2 * trials[0], trials[1])
    assert "A1, A4" in trials.attrs["notes"][0]
    assert es.features.epochs(cohort, "02", trial_type="tone", session="2").shape[:2] == (1, 3)


@pytest.mark.parametrize(
    ("patient", "options", "message"),
    [
        ("01", {"trial_type": "wrod"}, "Did you mean 'word'"),
        ("01", {"query": "lists > 0"}, "Did you mean 'list'"),
        ("01", {"query": "list >"}, "cannot be read"),
        ("01", {"query": "list + 1"}, "true or false"),
        ("01", {"query": "list > 'a'"}, "does not fit the types"),
        ("01", {"query": "list > 9"}, "No event meets"),
        ("01", {"query": "list.to_csv('written')"}, "may only compare"),
        ("01", {"tmin": 1, "tmax": 0}, "tmin must be earlier"),
        ("01", {"tmax": 20}, "no trial left"),
        ("03", {}, "There are no events"),
        ("04", {}, "04"),
    ],
)
def test_mistakes_are_explained(cohort, patient, options, message):
    with pytest.raises(es.EcogscaleError, match=message):
        es.features.epochs(cohort, patient, **options)


def test_rest_is_cut_end_to_end_between_gaps(tmp_path):
    signal = noise(3, 2600)
    signal[:, 1100:1230] = np.nan
    events = pd.DataFrame({"onset": [0.4, 6.0], "duration": [2.5, 3.0], "trial_type": ["closed", "open"]})
    cohort = es.Cohort.create(tmp_path / "rest")
    cohort.add(recording(signal), patient="01", events=events)
    rest = es.features.epochs(cohort, "01", length=2.0)
    starts = [0, 500, 1230, 1730]
    np.testing.assert_array_equal(rest, [signal[:, start : start + 500] for start in starts])
    np.testing.assert_allclose(rest["onset"], np.divide(starts, 250))
    expected = welch(rest.values.astype(float), 250, nperseg=250)[1]
    np.testing.assert_allclose(es.features.spectrum(rest), expected, rtol=1e-4)
    coupling = es.features.connectivity(rest, "coh", freqs=[20], over="time", tmin=0.2, tmax=1.8)
    assert np.isfinite(coupling).all()
    closed = es.features.epochs(cohort, "01", trial_type="closed", length=1.0)
    assert closed["onset"].values.tolist() == [0.4, 1.4]
    with pytest.raises(es.LeftOut, match="No stretch of 6 s"):
        es.features.epochs(cohort, "01", length=6.0)
    with pytest.raises(es.EcogscaleError, match="goes without tmin"):
        es.features.epochs(cohort, "01", length=1.0, tmin=0)


def test_trials_can_be_locked_to_a_later_time(tmp_path):
    signal, cohort = noise(3, 2600), es.Cohort.create(tmp_path / "task")
    events = pd.DataFrame({"onset": [1.0, 3.0, 5.0, 9.0], "RT": [0.4, np.nan, 0.8, 1.3], "word": "a"})
    cohort.add(recording(signal), patient="01", events=events)
    trials = es.features.epochs(cohort, "01", lock="rt", tmin=-0.2, tmax=0.2)
    np.testing.assert_array_equal(trials, [signal[:, zero - 50 : zero + 51] for zero in (350, 1450)])
    assert trials["onset"].values.tolist() == [1, 5]
    assert (trials.attrs["dropped"]["unlocked"], trials.attrs["dropped"]["edge"]) == (1, 1)
    for lock, message in (("word", "holds no number"), ("rtt", "have the columns")):
        with pytest.raises(es.LeftOut, match=message):
            es.features.epochs(cohort, "01", lock=lock)
