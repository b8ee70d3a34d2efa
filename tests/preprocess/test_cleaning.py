import numpy as np
import pandas as pd
import pytest
import scipy.signal

import ecogscale as es
from tests.builders import cohort_of, noise, recording

LINE = np.column_stack([np.arange(4) * 5.0 + 30, np.zeros(4), np.zeros(4)])


def cleaned(tmp_path, cohort, **options):
    es.preprocess.clean(cohort, tmp_path / "out", overwrite=True, **options)
    return es.Cohort.open(tmp_path / "out")


def spiking(rows, height=40, seed=0):
    values = noise(4, 5000, seed)
    values[rows, 2500] += height * values[rows].std(axis=1)
    return values


def test_planted_spikes_are_found_and_mains_removed(tmp_path):
    simulated = es.simulate.Field().cohort(2, duration=30, spiking=0.2)
    result = cleaned(tmp_path, simulated)
    assert (~result.channels["good"]).tolist() == simulated.channels["spiking"].tolist()
    assert result.sessions["sfreq"].tolist() == [250, 250]
    for cohort, rate, low, high in ((simulated, 500, 20, np.inf), (result, 250, 0, 0.5)):
        _, power = scipy.signal.welch(cohort.recording("01")["signal"].values, rate, nperseg=4 * rate)
        assert low < power[:, 240].mean() / power[:, 220:230].mean() < high


@pytest.mark.parametrize("mains", [50, 60, None])
def test_an_unknown_line_frequency_is_detected_and_said(tmp_path, mains):
    values = noise(4, 5000) + 3e-5 * np.sin(2 * np.pi * (mains or 0) * np.arange(5000) / 200)
    with pytest.warns(es.EcogscaleWarning, match=f"detected {mains} Hz" if mains else "neither 50 nor 60"):
        result = cleaned(tmp_path, cohort_of(tmp_path / "c", a=recording(values, sfreq=200))).recording("a")
    assert (result.attrs.get("line_freq"), result.sfreq) == (mains, 200)


def test_kurtosis_in_any_session_or_on_average(tmp_path):
    cohort = cohort_of(tmp_path / "c", a=[recording(spiking([1], 16)), recording(noise(4, 5000))])
    assert 10 < cohort.channels["kurtosis"][1] < 20
    assert cleaned(tmp_path, cohort).channels["good"].tolist() == [True, False, True, True] * 2
    assert cleaned(tmp_path, cohort, kurtosis_over="mean").channels["good"].all()


def test_a_patient_left_with_one_channel_drops_out_by_name(tmp_path):
    cohort = cohort_of(tmp_path / "c", a=recording(spiking([0, 1, 2])), b=recording())
    with pytest.warns(es.EcogscaleWarning) as caught:
        assert cleaned(tmp_path, cohort).patients == ["b"]
    assert any("patient a, session 1: dropped" in str(warning.message) for warning in caught)


def test_references_leave_out_bad_contacts(tmp_path):
    values = spiking([3])
    cohort = cohort_of(tmp_path / "c", a=recording(values, xyz=LINE))
    average = cleaned(tmp_path, cohort, harmonics=0, reference="average").recording("a")
    np.testing.assert_allclose(average["signal"], values - values[:3].mean(axis=0), atol=1e-9)

    bipolar = cleaned(tmp_path, cohort, harmonics=0, reference="bipolar").recording("a")
    np.testing.assert_array_equal(bipolar["signal"], values[:3] - values[1:])
    assert bipolar["channel"].values.tolist() == ["A1-A2", "A2-A3", "A3-A4"]
    assert bipolar["x"].values.tolist() == [32.5, 37.5, 42.5]
    assert bipolar["good"].values.tolist() == [True, True, False]


def test_a_failing_patient_does_not_stop_the_others(tmp_path):
    cohort = cohort_of(tmp_path / "c", a=recording(reference="bipolar"), b=recording())
    outcomes = es.preprocess.clean(cohort, tmp_path / "out", reference="average")
    assert outcomes["status"].tolist() == ["failed", "written"]


def test_events_keep_their_time(tmp_path):
    cohort, events = es.Cohort.create(tmp_path / "c"), pd.DataFrame({"onset": [0.5], "sample": [500]})
    cohort.add(recording(sfreq=1000), patient="a", events=events)
    assert cleaned(tmp_path, cohort).events("a").drop(columns="trial_type").to_dict("list") == {
        "onset": [0.5]
    }
