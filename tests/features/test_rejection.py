"""Trials that are rejected in one channel alone."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import ecogscale as es
from ecogscale.errors import InputError
from tests.builders import recording

SFREQ, TRIALS = 250, 40


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Trials 3 and 7 have an artefact in the second channel. In loud ones the first two channels are doubled."""
    cohort = es.Cohort.create(tmp_path_factory.mktemp("rejection") / "c.zarr")
    for patient in range(5):
        rng, onsets = np.random.default_rng(patient), 2 + 2 * np.arange(TRIALS)
        signal, is_loud = rng.normal(0, 2e-5, (3, 84 * SFREQ)), rng.permutation(TRIALS) < 20
        for start in onsets[is_loud] * SFREQ:
            signal[:2, start + 50 : start + 150] *= 1.4
        signal[1, onsets[[3, 7]] * SFREQ + 100] += 5e-3
        events = pd.DataFrame({"onset": onsets, "trial_type": "sound", "loud": is_loud})
        cohort.add(recording(signal, regions=["a", "a", "b"]), patient=str(patient), events=events)
    return cohort


def test_an_outlier_is_missing_in_its_own_channel_and_in_all_that_follows(cohort):
    with pytest.warns(es.EcogscaleWarning, match="missing in one channel: A2 2"):
        trials = es.features.epochs(cohort, "0", tmin=-0.5, tmax=1, reject_sd=5)
    power = es.features.power(trials, [40], tmin=0, tmax=0.5)
    plain = es.features.power(es.features.epochs(cohort, "0", tmin=-0.5, tmax=1), [40], tmin=0, tmax=0.5)
    for values in (trials, power, es.features.spectrum(trials)):
        is_missing = np.isnan(values.values).reshape(TRIALS, 3, -1)
        assert np.argwhere(is_missing.any(axis=2)).tolist() == [[3, 1], [7, 1]]
        assert is_missing[[3, 7], 1].all()
    np.testing.assert_allclose(power, plain.where(power.notnull()), rtol=1e-4)
    within = es.features.connectivity(trials, "coh", freqs=[40], over="time")
    assert np.isnan(within.values[3, :, :, 0]).tolist() == [[0, 1, 0], [1, 1, 1], [0, 1, 0]]
    with pytest.raises(InputError, match="Use reject in place of"):
        es.features.connectivity(trials, "coh", freqs=[40]).compute()


def test_each_channel_is_tested_on_the_trials_that_it_has(cohort):
    trials = {p: es.features.epochs(cohort, p, tmin=0.2, tmax=0.6, reject_sd=5) for p in cohort.patients}
    values = {p: np.log(own.std("time", skipna=False)).compute() for p, own in trials.items()}
    fits = [
        [
            sm.OLS(own.values[:, i], sm.add_constant(own["loud"].values * 1.0), missing="drop").fit()
            for i in (0, 1)
        ]
        for own in values.values()
    ]
    result = es.stats.trial_test(values, "loud").sel(region="a")
    r = [
        np.mean([fit.tvalues[1] / np.hypot(fit.tvalues[1], fit.df_resid**0.5) for fit in own]) for own in fits
    ]
    assert result["effect"] == pytest.approx(
        np.mean([[fit.params[1] for fit in own] for own in fits]), rel=1e-4
    )
    assert result["r"] == pytest.approx(np.mean(r), rel=1e-4)
    assert result["t"] == pytest.approx(stats.ttest_1samp(r, 0).statistic, rel=0.2)


@pytest.mark.parametrize("question", [{"predictor": "loud"}, {"query": "loud"}])
def test_activity_keeps_the_other_channels_trials(cohort, question):
    options = {"bands": {"gamma": (60, 90)}, "window": 0.2, "tmax": 0.8, "n_permutations": 199}
    result = es.activity.analyse(cohort, reject_sd=5, **options, **question).squeeze("band")
    assert result["effect"].sel(region="a")[1:3].values == pytest.approx([2.9, 2.9], abs=0.7)
    assert result["n_channels"].values.tolist() == [10, 5]
    assert (result["p_fwe"].min("time") <= 0.05).values.tolist() == [True, False]
    assert result["channel_effect"].notnull().all()


def test_real_trials_survive_in_the_channels_that_are_quiet(data, tmp_path):
    folder = data / "auditory"
    es.ingest(folder, tmp_path / "c", patient="01", events=folder / "epoch_Auditory.csv")
    kept = es.features.epochs(es.Cohort.open(tmp_path / "c"), "01", reject_sd=5).notnull().all("time")
    assert kept.sizes["trial"] == 72
    assert kept.sum("trial").min() >= 65
