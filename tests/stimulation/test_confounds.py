"""Mains, saturation and other trains make no response, whether or not the recording is preprocessed."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import ecogscale as es
from ecogscale import stimulation
from ecogscale.preprocess.cleaning import filter_session
from ecogscale.preprocess.mains_fit import MainsFitted
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.preprocess.trains import blank_trains, every_train
from ecogscale.store.cohort import sessions_of
from ecogscale.store.session import Session, channel_table, checked_events
from ecogscale.store.signal import ArraySignal

SFREQ, CHANNELS, TRAINS = 500.0, 20, 30
TIME = np.arange(round((3.1 * TRAINS + 4) * SFREQ)) / SFREQ
ONSETS = 2 + 3.1 * np.arange(TRAINS) + np.random.default_rng(0).uniform(0, 0.2, TRAINS)
EVENTS = pd.DataFrame({"onset": ONSETS, "duration": 0.5, "trial_type": "stim", "site": "A1-A2"})
BANDS = {"theta": (5, 8), "gamma": (30, 50), "high": (50, 110)}


def after(start, stop, onsets=ONSETS):
    since = TIME - onsets[:, None] - 0.5
    return ((since >= start) & (since < stop)).any(axis=0)


def noise(seed=0):
    return 5e-6 * np.random.default_rng(seed).normal(size=(CHANNELS, len(TIME)))


def mains(freq):
    return sum(100e-6 / k * np.sin(2 * np.pi * k * freq * TIME + k) for k in (1, 2, 3))


def sessions(values, line_freq=60.0, events=EVENTS, rest=0):
    x, y, z = np.random.default_rng(0).uniform(-40, 40, (3, CHANNELS))
    table = channel_table({"name": [f"A{i + 1}" for i in range(CHANNELS)], "x": x, "y": y, "z": z})
    resting = ArraySignal((noise(1) + rest)[:, :12000].astype("f4"))
    first = Session("a", "1", "rest", SFREQ, resting, table, line_freq=line_freq)
    signal = ArraySignal(values.astype("f4"))
    return [first, replace(first, session="2", task="x", signal=signal, events=checked_events(events))]


def analysed(own, path=None, reference=None, **options):
    cohort = es.Cohort(own)
    if path:
        es.preprocess.clean(cohort, path, reference=reference)
        cohort = es.Cohort.open(path)
    return stimulation.analyse(cohort, bands=BANDS, envelope=False, n_permutations=9, **options)


def mean_t(result):
    return result["channel_t"].mean("channel").values


@pytest.mark.parametrize("preprocessed", [False, True])
@pytest.mark.parametrize(("declared", "true"), [(60, 60.08), (50, 49.9), (None, 50.03)])
def test_mains_neither_makes_nor_hides_a_response(declared, true, preprocessed, tmp_path):
    for gain in (0, 0.1):
        values = noise() * (1 + gain * after(0, 1))
        expected = mean_t(analysed(sessions(values, round(true) if preprocessed else declared)))
        found = analysed(sessions(values + mains(true), declared), preprocessed and tmp_path / str(gain))
        np.testing.assert_allclose(mean_t(found), expected, atol=0.3)
        assert expected[2] > 3 if gain else abs(expected).max() < 0.8  # 3.3 standard errors


def test_the_first_releases_notch_is_fitted_out_and_named():
    rest, stimulated = sessions(noise() + mains(60.03))
    step = {"step": "preprocess", "filtered": True, "blank_stimulation": True}
    old = replace(filter_session(blank_trains(stimulated), PreprocessOptions(harmonics=3)), steps=(step,))
    assert abs(mean_t(analysed([rest, old], fit_mains=False))).max() > 3
    result = analysed([rest, old])
    assert abs(mean_t(result)).max() < 0.8
    assert "earlier release" in str(result.attrs["notes"])


def test_fitted_mains_does_not_depend_on_chunks_and_leaves_the_rest():
    values = noise()[:2, :6000]
    values[:, 2100:2300] = values[0, 2900:3000] = np.nan
    hum = 100e-6 * np.sin(2 * np.pi * 60.05 * TIME[:6000])
    signal = MainsFitted(ArraySignal((values + hum).astype("f4")), SFREQ, (60.0,), 1.0)
    whole = signal.read(0, 6000)
    np.testing.assert_allclose(
        np.hstack([signal.read(i, i + 375) for i in range(0, 6000, 375)]), whole, atol=1e-9
    )
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(values))
    assert np.nanstd(whole - values) < 0.15 * np.nanstd(values)


def test_mains_makes_no_network_at_rest():
    cohort = es.Cohort(sessions(noise(), 50.0, rest=mains(50.05)))
    for options in ({"coherence_band": (40, 50)}, {"network": "envelope"}):
        network = stimulation.baseline_network(cohort, "a", **options).values
        assert network[np.triu_indices(CHANNELS, 1)].mean() < 0.15


@pytest.mark.parametrize("route", ["raw", "unchanged", "bipolar", "average"])
def test_saturated_windows_are_dropped_and_counted(route, tmp_path):
    values = noise()
    values[9, after(0, 0.2, ONSETS[:8])] = 3e-3
    values[14, after(0, 0.2, ONSETS[: 8 if route == "average" else 25])] = -3e-3
    result = analysed(sessions(values), route != "raw" and tmp_path / "c", route)
    table = (
        stimulation.channel_table(result).assign(n=result["channel_saturated"].values).set_index("channel")
    )
    expected = {"bipolar": {"A9-A10": 8, "A10-A11": 8, "A5-A15": 25, "A14-A15": 25, "A15-A16": 25}}
    expected["average"] = dict.fromkeys(table.index[2:], 8)
    assert table["n"][table["n"] > 0].to_dict() == expected.get(route, {"A10": 8, "A15": 25})
    assert (table["excluded"] == "saturated").tolist() == (table["n"] == 25).tolist()
    assert table["t_theta"].abs().max() < 3.5
    assert "saturated" in str(result.attrs["notes"])


def test_a_site_that_saturates_every_channel_is_left_out():
    with pytest.raises(ValueError, match="saturation"):
        analysed(sessions(np.where(after(0, 0.2), 3e-3, noise())))


@pytest.mark.parametrize("other", [{"trial_type": "stim_b"}, {"trial_type": "pulses"}, {"site": None}])
def test_windows_touch_no_train_of_another_type(other):
    events = pd.concat([EVENTS, EVENTS[:12].assign(onset=ONSETS[:12] + 0.8, **other)])
    assert analysed(sessions(noise(), events=events), trial_type="stim")["n_trials"].item() == TRAINS - 12


def test_events_within_or_at_the_end_of_a_train_are_no_trains():
    others = [
        EVENTS.assign(onset=ONSETS + lag, trial_type=kind)
        for kind, lag in (("WORD", 0.2), ("STIM_OFF", 0.51))
    ]
    np.testing.assert_array_equal(
        every_train(checked_events(pd.concat([EVENTS, *others]))())["onset"], ONSETS
    )


def test_trains_that_preprocessing_did_not_blank_are_refused(tmp_path):
    with pytest.raises(ValueError, match="did not know for trains"):
        analysed(sessions(noise(), events=EVENTS.assign(trial_type="zap")), tmp_path / "c", trial_type="zap")


def test_the_spectrogram_is_scipys_and_shows_a_planted_rhythm():
    values = noise() + 5e-6 * after(0, 1) * np.sin(2 * np.pi * 20 * TIME)
    found = stimulation.spectrogram(es.Cohort(sessions(values + mains(60))), "a", "A2-A1", "A7")
    assert (found["difference"].idxmax().item(), found.attrs["n_trials"]) == (20, TRAINS)
    assert abs(found["difference"].sel(freq=slice(30, None))).max() < 4
    first = np.rint((ONSETS + 0.55) * SFREQ).astype(int)[:, None]
    density = scipy.signal.periodogram(values[6, first + np.arange(200)], SFREQ, "hann", 500)[1]
    expected = 10 * np.log10(density[:, 3:41]).mean(axis=0)
    np.testing.assert_allclose(found["power"].sel(time=0.25, freq=slice(3, 40)), expected, atol=0.1)
    with pytest.raises(ValueError, match=r"sites are .*A1-A2"):
        stimulation.spectrogram(es.Cohort(sessions(values)), "a", "A3-A4", "A7")


def test_real_pulses_raise_no_kurtosis(data, tmp_path):
    es.ingest(data / "formats/mef3_stimulation", tmp_path / "raw")
    es.preprocess.clean(es.Cohort.open(tmp_path / "raw"), tmp_path / "clean")
    assert sessions_of(es.Cohort.open(tmp_path / "clean"))[0].good.sum() == 11


def test_white_matter_is_told_from_an_images_values():
    result = analysed(sessions(noise())).assign_coords({f"site_{axis}": ("site", [0.0]) for axis in "xyz"})

    def distance(*values):
        image = nib.Nifti1Image(np.reshape(values, (-1, 1, 1)).astype("f4"), np.eye(4))
        return stimulation.white_matter(result, image)["distance"].item()

    assert distance(0, 1, 104, 110, 110, 250) == 2  # wm.mgz
    assert distance(3, 42, 17, 2, 41, 255) == 3  # aseg
    assert distance(1007, 2035, 2, 41) == distance(1007, 2035, 3007, 5001) == 2
    assert distance(0.1, 0.4, 0.9) == distance(0, 0, 7) == 2
    for unknown in ((0, 1, 2, 3), range(200), (0.5, 17.2, 803.1)):
        with pytest.raises(ValueError, match="cannot be told"):
            distance(*unknown)
