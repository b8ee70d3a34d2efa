"""Power in bands, on planted and on real responses."""

import re

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import ecogscale as es
from ecogscale.activity.outputs import findings, tables
from tests.builders import recording

SFREQ, GAIN = 250, 2.0
BANDS = {"alpha": (8, 13), "gamma": (60, 90)}
OPTIONS = {"bands": BANDS, "window": 0.2, "tmax": 0.8, "baseline": (-0.8, -0.2), "n_permutations": 199}


def add_patient(cohort, number):
    """In loud trials, the first two channels are GAIN times as large from 0.2 to 0.6 s."""
    rng, onsets = np.random.default_rng(number), 2.0 + 2 * np.arange(40)
    signal, is_loud = rng.normal(0, 2e-5, (4, 84 * SFREQ)), rng.permutation(40) < 20
    for start in np.round((onsets[is_loud] + 0.2) * SFREQ).astype(int):
        signal[:2, start : start + round(0.4 * SFREQ)] *= GAIN
    events = pd.DataFrame({"onset": onsets, "trial_type": "sound", "kind": np.where(is_loud, "loud", "soft")})
    cohort.add(
        recording(signal, regions=["near", "near", "far", None]), patient=f"{number:02d}", events=events
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    cohort = es.Cohort.create(path := tmp_path_factory.mktemp("activity") / "cohort.zarr")
    for number in range(5):
        add_patient(cohort, number)
    return path


@pytest.mark.parametrize(
    "question", [{"query": "kind == 'loud'"}, {"predictor": "kind", "levels": ["loud", "soft"]}]
)
def test_a_planted_gain_is_found_in_decibels(path, question, tmp_path):
    cohort, options = es.Cohort.open(path), es.activity.Options(**OPTIONS, **question)
    result = es.activity.analyse(cohort, options)
    gamma, during = result.sel(band="gamma"), [False, True, True, False]
    np.testing.assert_allclose(
        gamma["effect"].sel(region="near"), 20 * np.log10(GAIN) * np.array(during), atol=0.7
    )
    assert (gamma["p_fwe"].sel(region="near")[during] <= 0.05).all()
    assert (result["p_fwe"].sel(region="far") > 0.05).all()
    assert result["n_channels"].values.tolist() == [5, 10]
    assert float(gamma["onset_latency"].sel(region="near")) == pytest.approx(0.2, abs=0.02)
    assert result["onset_latency"].sel(region="far").isnull().all()
    is_near = (gamma["channel_region"] == "near").values
    assert (gamma["channel_p_fwe"][is_near, during] <= 0.05).all()
    assert (gamma["channel_p_fwe"][~is_near] <= 0.05).any("time").sum() <= 1
    assert float(gamma["channel_effect"][is_near, during].mean()) == pytest.approx(
        float(gamma["effect"].sel(region="near")[during].mean()), rel=1e-4
    )
    for _ in range(2):
        xr.testing.assert_allclose(es.activity.analyse(cohort, options, summaries=tmp_path), result)


def test_the_command_and_a_run_write_the_same_tables(path, cli, tmp_path, no_pictures):
    flags = ["--trial-type=sound", "--predictor=kind", "--level=loud", "--level=soft", "--band=gamma=60,90"]
    assert "Power follows kind in 1 of 2 regions" in cli("activity", path, tmp_path / "out", *flags).out
    es.export(tmp_path / "out", tmp_path / "paper")
    assert "does not describe" not in "".join(
        own.read_text("utf-8") for own in tmp_path.glob("paper/*/*.json")
    )
    table = "trial_type = 'sound'\npredictor = 'kind'\nlevels = ['loud', 'soft']\nbands.gamma = [60, 90]"
    (tmp_path / "study.toml").write_text(f"output = 'run'\ncohort = '{path}'\n[activity]\n{table}")
    with no_pictures():
        cli("run", tmp_path / "study.toml")
    for name in ("regions.tsv", "channels.tsv"):
        assert (tmp_path / "out" / name).read_text() == (tmp_path / "run/activity" / name).read_text()
    page = (tmp_path / "run/report.html").read_text()
    assert "gamma (60–90 Hz) in near" in page
    assert "Morlet wavelets of 5 cycles" in page


def test_too_few_patients_still_have_their_channels_tested(path):
    with pytest.warns(es.EcogscaleWarning) as told:
        result = es.activity.analyse(es.Cohort.open(path).select(patients=["00", "01"]))
    text = " ".join(str(warning.message) for warning in told)
    assert "high_gamma stops at 100 Hz" in text
    assert "Lower min_patients" in text
    assert dict(result.sizes) == {"channel": 8, "band": 4, "time": 10}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--predictor knid", "Did you mean 'kind'"),
        ("--band ripple=150,200", "too fast for recordings at 250 Hz"),
        ("--baseline -0.2,0.2", "must not overlap"),
        ("--level a --level b", "need a predictor"),
    ],
)
def test_mistakes_are_explained(path, cli, tmp_path, flags, message):
    assert message in cli("activity", path, tmp_path / "out", "--patient", "00", *flags.split(), status=1).err


def test_evoked_potentials_are_mnes(path):
    cohort = es.Cohort.open(path).select(patients=["01"])
    evoked = es.activity.evoked_potentials(cohort, **OPTIONS, predictor="kind")
    raw, events = es.to_mne(cohort.recording("01")), cohort.events("01")
    assert evoked["condition"].values.tolist() == ["kind = loud", "kind = soft"]
    for kind, own in events.groupby("kind"):
        samples = np.outer(own["onset"] * SFREQ, [1, 0, 0]).astype(int)
        epochs = mne.Epochs(raw, samples, tmin=-0.8, tmax=0.8, baseline=(-0.8, -0.202), verbose=False)
        mine = evoked.sel(condition=f"kind = {kind}")
        np.testing.assert_allclose(mine["time"], epochs.times, atol=1e-9)
        np.testing.assert_allclose(mine["mean"], epochs.average().data, atol=1e-9)
        np.testing.assert_allclose(mine["se"], stats.sem(epochs.get_data()), rtol=1e-4)
        assert (mine["n_trials"] == 20).all()


def test_patients_at_different_rates_share_the_times_of_a_planted_wave(tmp_path):
    def wave(seconds):
        return 1e-4 * np.exp(-(((seconds - 0.3) / 0.05) ** 2))

    cohort, onsets = es.Cohort.create(tmp_path / "cohort.zarr"), 2.0 + 2 * np.arange(12)
    for sfreq in (256, 1000, 2048):
        signal = np.random.default_rng(0).normal(0, 1e-7, (2, 28 * sfreq))
        signal[0] += 1e-3 + wave(np.arange(28 * sfreq) / sfreq % 2)
        events = pd.DataFrame({"onset": onsets, "trial_type": "sound"})
        cohort.add(es.make_recording(signal, sfreq=sfreq), patient=str(sfreq), events=events)
    mean = es.activity.evoked_potentials(cohort, **OPTIONS)["mean"].sel(condition="all trials")
    np.testing.assert_allclose(mean[::2], np.tile(wave(mean["time"].values), (3, 1)), atol=3e-7)
    np.testing.assert_allclose(mean[1::2], 0, atol=3e-7)


def cohort_with(folder, columns, signal=None):
    cohort, onsets = es.Cohort.create(folder / "cohort.zarr"), 2.0 + 2 * np.arange(36)
    for number, own in enumerate(columns):
        values = np.random.default_rng(number).normal(0, 2e-5, (2, 76 * SFREQ)) * (
            1 if signal is None else signal
        )
        events = pd.DataFrame(
            {"onset": onsets, "trial_type": "sound"} | {k: np.resize(v, 36) for k, v in own.items()}
        )
        cohort.add(recording(values, regions=["a", "a"]), patient=str(number), events=events)
    return cohort


def test_conditions_mean_the_same_in_every_patient(tmp_path):
    shared = {"outcome": ["hit", "miss", ""], "c": [0, 1, 1, 0]}
    cohort = cohort_with(
        tmp_path,
        [shared | {"seen": [True, False], "rating": range(8)}, shared | {"seen": [1, 0], "rating": range(9)}],
    )

    def evoked(predictor):
        return es.activity.evoked_potentials(cohort, **OPTIONS, predictor=predictor)

    assert evoked("outcome")["condition"].values.tolist() == ["outcome = hit", "outcome = miss"]
    assert evoked("C(seen)")["condition"].values.tolist() == ["seen = 0", "seen = 1"]
    xr.testing.assert_allclose(evoked("rating"), evoked(None), atol=1e-10)
    with pytest.warns(es.EcogscaleWarning, match="no column that 'sene' names"):
        evoked("sene")


def test_an_onset_belongs_to_the_effect_that_is_named(tmp_path):
    """A steady fall has the greater t, and a later rise that differs between trials is larger."""
    seconds = np.arange(76 * SFREQ) / SFREQ
    rise = np.random.default_rng(0).uniform(1.5, 8, 38)[(seconds // 2).astype(int)]
    gain = np.select([abs(seconds % 2 - 0.25) < 0.15, abs(seconds % 2 - 0.75) < 0.15], [0.4, rise], 1)
    options = {"bands": {"gamma": (60, 90)}, "n_permutations": 99, "min_patients": 1}
    result = es.activity.analyse(cohort_with(tmp_path, [{}], gain), **options)
    effect, peak, onset = re.search(
        r"\((\S+) dB at (\S+) s, with its onset at (\S+) s", findings(result)[0]
    ).groups()
    assert float(effect) > 0
    assert float(peak) > float(onset) == pytest.approx(0.6, abs=0.02)
    assert (tables(result)["onsets"]["effect"] > 0).tolist() == [True, True]
    late = es.activity.analyse(es.Cohort.open(tmp_path / "cohort.zarr"), **options, tmin=0.7)
    assert tables(late)["onsets"]["onset_latency"].isna().tolist() == [True, True]


def test_real_channels_answer_the_sound_after_the_face(data, tmp_path):
    folder, place = data / "auditory", tmp_path / "cohort.zarr"
    tables = {"electrodes": folder / "electrodes.csv", "events": folder / "epoch_Auditory.csv"}
    es.ingest(folder, place, patient="01", **tables)
    cohort, words = es.Cohort.open(place), ("drive", "known", "last", "meant")
    options = {"bands": {"high_gamma": (70, 150)}, "baseline": (-1, -0.5)}
    kinds = {"trial_type": [f"{word}_av" for word in words], "against": [f"{word}_v" for word in words]}
    sound = es.activity.analyse(cohort, **options, **kinds, tmax=0.5, window=0.5).squeeze()
    assert sound["channel_name"].values[sound["channel_p_fwe"] <= 0.05].tolist() == ["14", "15"]
    onsets = es.activity.analyse(cohort, **options, tmin=-0.4, window=0.05)["channel_onset_latency"].squeeze()
    assert onsets[:2].values == pytest.approx(0.1, abs=0.03)
    assert (onsets[4:] < 0).all()  # These are visual, and the face moves before the sound.
