from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from mne.time_frequency import tfr_array_morlet
from mne_connectivity import spectral_connectivity_epochs

import ecogscale as es
from ecogscale.kernels.synchrony import TILE_TRIALS, Contrasts
from ecogscale.networks.planning.epochs import SessionTrials
from ecogscale.stats.permutation import permutations
from ecogscale.store.location import Location
from ecogscale.store.summaries import Summaries
from tests.builders import noise, recording

ONSETS, LABELS = 2 + 2.0 * np.arange(41), np.arange(41) % 5 < 2
EVENTS = pd.DataFrame({"onset": ONSETS, "trial_type": "WORD", "recalled": LABELS})
FREQS = [6.0, 40.0]
OPTIONS = {"freqs": FREQS, "tmax": 0.6, "n_permutations": 20, "min_patients": 1}


def signal(n, seed=0):
    values = noise(n, 21500, seed)
    values[1:] += 0.7 * np.roll(values[0], 3)
    return values


def add(cohort, patient, values, regions, *, events=EVENTS, session="1", **options):
    cohort.add(recording(values, regions=regions, **options), patient=patient, session=session, events=events)
    return cohort


def epochs_of(values):
    return np.stack([values[:, start - 250 : start + 400] for start in (250 * ONSETS).astype(int)]).astype(
        float
    )


def coefficients(values):
    return tfr_array_morlet(epochs_of(values), 250, FREQS, 5)[..., 250:400].reshape(41, len(values), 2, 3, 50)


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    return add(
        es.Cohort.create(tmp_path_factory.mktemp("one") / "c"),
        "01",
        signal(19),
        [f"R{i:02}" for i in range(19)],
    )


@pytest.fixture(scope="module")
def several(tmp_path_factory):
    cohort = es.Cohort.create(tmp_path_factory.mktemp("several") / "c")
    for seed, regions in enumerate(["AABC", "ABB", "CAD", "ABCD", "BA", "DCBA"]):
        add(cohort, f"p{seed}", signal(len(regions), seed), list(regions))
    return cohort


@pytest.mark.parametrize("metric", ["plv", "wpli", "ppc", "wpli_debiased"])
def test_each_metric_equals_mne_connectivity(single, metric):
    def with_mne(chosen):
        options = {"mode": "cwt_morlet", "cwt_freqs": np.array(FREQS), "cwt_n_cycles": 5, "verbose": "error"}
        method = metric.replace("wpli_", "wpli2_")
        found = spectral_connectivity_epochs(
            epochs_of(signal(19))[chosen], method=method, sfreq=250, **options
        )
        return found.get_data("dense")[..., 250:400].reshape(19, 19, 2, 3, 50).mean(axis=-1)

    ours = es.networks.contrast(single, metric=metric, averaging="sample", exact=True, **OPTIONS)
    lower = np.tril_indices(19, -1)
    np.testing.assert_allclose(
        ours["observed"].values[lower], (with_mne(LABELS) - with_mne(~LABELS))[lower], atol=3e-6
    )


def test_chapter_3_and_its_null_equal_the_literal_definition(single, no_compute):
    with no_compute():
        ours = es.networks.contrast(single, exact=True, **OPTIONS)
    phase = np.angle(coefficients(signal(19)))
    phasors = np.exp(1j * np.angle(np.exp(1j * (phase[:, :, None] - phase[:, None])).mean(axis=-1)))
    labellings = [LABELS, *LABELS[permutations(0, "01", np.zeros(41), slice(0, 20))]]
    d = np.stack(
        [np.abs(phasors[chosen].mean(0)) - np.abs(phasors[~chosen].mean(0)) for chosen in labellings], -1
    )
    d[np.arange(19), np.arange(19)] = np.nan
    np.testing.assert_allclose(ours["observed"], d[..., 0], atol=2e-5)
    np.testing.assert_allclose(ours["null"], d[..., 1:], atol=2e-5)
    np.testing.assert_allclose(
        ours["z"], (d[..., 0] - d[..., 1:].mean(-1)) / d[..., 1:].std(-1, ddof=1), atol=1e-3
    )
    assert ours["window"].values.tolist() == [0.1, 0.3, 0.5]


def test_power_is_welchs_t_of_log_power(single):
    logs = np.log(np.abs(coefficients(signal(19))) ** 2).mean(axis=-1)
    expected = scipy.stats.ttest_ind(logs[LABELS], logs[~LABELS], equal_var=False).statistic
    np.testing.assert_allclose(es.networks.power_contrast(single, **OPTIONS)["observed"], expected, atol=1e-4)


def test_pairs_pool_within_a_patient_and_then_over_patients(several, tmp_path):
    pairs = es.networks.contrast(
        add(es.Cohort.create(tmp_path / "c"), "p0", signal(4), list("abcd")), **OPTIONS
    )
    each = [es.networks.contrast(several.select(patients=p), **OPTIONS)["null"] for p in several.patients]
    expected = pairs["null"].sel(region_a=["a", "b"], region_b="c").mean("region_a")
    np.testing.assert_allclose(each[0].sel(region_a="A", region_b="B"), expected, atol=1e-6)

    pooled = es.networks.contrast(several, **OPTIONS | {"min_patients": 3})
    assert pooled["n_patients"].sel(region_a="B").values.tolist() == [5, 0, 3, 2]
    mean = xr.concat([one.reset_coords(drop=True) for one in each], "patient", join="outer").mean("patient")
    np.testing.assert_allclose(pooled["null"], mean.where(pooled["n_patients"] >= 3), atol=1e-6)


def test_no_result_depends_on_chunks_scheduler_or_storing(several, client, monkeypatch, tmp_path):
    expected = es.networks.contrast(several, **OPTIONS).compute()
    for name, value in {
        "_POOL_BYTES": 500,
        "_SUMMARY_BYTES": 300,
        "_GROUPS": 2,
        "_WINDOWS": 2,
        "_PATIENTS": 1,
    }.items():
        monkeypatch.setattr(f"ecogscale.networks.nulls.blocks.{name}", value)
    monkeypatch.setattr("ecogscale.networks.measures.contrasts._PASS_BYTES", 0)
    xr.testing.assert_allclose(es.networks.contrast(several, **OPTIONS).compute(), expected, atol=2e-4)
    with dask.config.set(scheduler=client):
        stored = es.networks.contrast(several, **OPTIONS, summaries=tmp_path / "s")
        xr.testing.assert_allclose(es.save_result(stored, tmp_path / "r").compute(), expected, atol=2e-4)
    assert not np.allclose(
        es.networks.contrast(several, **OPTIONS, seed=1)["null"][0, 1], expected["null"][0, 1]
    )


@pytest.mark.parametrize("metric", ["plv", "wpli_debiased"])
def test_trials_and_shuffles_may_come_in_batches(tmp_path, monkeypatch, metric):
    events = pd.DataFrame(
        {"onset": 2 + 0.5 * np.arange(161), "trial_type": "WORD", "recalled": np.arange(161) % 3 == 0}
    )
    cohort = add(es.Cohort.create(tmp_path / "c"), "01", signal(7), list("AABBCCD"), events=events)
    expected = es.networks.contrast(cohort, metric=metric, **OPTIONS).compute()
    monkeypatch.setattr("ecogscale.networks.measures.contrasts._BATCH", TILE_TRIALS)
    monkeypatch.setattr("ecogscale.kernels.synchrony._LABELLINGS", 8)
    with mock.patch.object(Contrasts, "add", autospec=True, side_effect=Contrasts.add) as added:
        xr.testing.assert_equal(es.networks.contrast(cohort, metric=metric, **OPTIONS).compute(), expected)
    assert max(len(call.args[1]) for call in added.call_args_list) == TILE_TRIALS


def test_summaries_spare_reading_the_recordings_for_each_block(several, monkeypatch, tmp_path):
    monkeypatch.setattr("ecogscale.networks.nulls.blocks._POOL_BYTES", 500)
    options, passes = OPTIONS | {"freqs": [6, 9, 20]}, []
    for summaries in (None, tmp_path):
        with mock.patch.object(
            SessionTrials, "_stretches", autospec=True, side_effect=SessionTrials._stretches
        ) as read:
            es.networks.contrast(several, **options, summaries=summaries).compute()
        passes.append(read.call_count / len(several.sessions))
    assert passes[0] >= 3
    assert passes[1] == 1


def test_a_new_patient_costs_one_patients_work(several, tmp_path):
    es.networks.contrast(several.select(patients=several.patients[1:]), **OPTIONS, summaries=tmp_path)
    store = Summaries(Location.of(tmp_path))
    es.networks.contrast(several, **OPTIONS, summaries=store)
    assert store.computed == [("synchrony", "p0")]


def test_averaging_into_bands_first_changes_nothing(several):
    options = OPTIONS | {"freqs": [4, 6, 8, 40]}
    first = es.networks.contrast(several, **options, bands={"fast": (30, 50), "slow": (4, 8)})
    later = es.networks.adjacency(es.networks.contrast(several, **options), (4, 8))
    xr.testing.assert_allclose(es.networks.adjacency(first, "slow"), later, atol=1e-4)


def test_bipolar_channels_that_share_a_contact_are_not_paired(tmp_path):
    line = np.column_stack([30 + 5.0 * np.arange(4), np.zeros((4, 2))])
    cohort = add(es.Cohort.create(tmp_path / "c"), "01", signal(4), list("ABCD"), xyz=line)
    es.preprocess.clean(cohort, tmp_path / "b", reference="bipolar")
    for shared, expected in ((False, [0, 0, 1]), (True, [0, 1, 1])):
        result = es.networks.contrast(es.Cohort.open(tmp_path / "b"), shared_contacts=shared, **OPTIONS)
        assert result["n_patients"].sel(region_a="A").values.tolist() == expected


def test_trials_at_gaps_and_edges_are_dropped_and_counted(tmp_path):
    values = signal(2)[:, :20600]
    values[1, 2400:2410] = np.nan  # in the buffer of the trial at 10 s
    cohort = add(es.Cohort.create(tmp_path / "c"), "01", values, ["A", "B"])
    with pytest.warns(es.EcogscaleWarning, match="dropped 1 of 41 trials that touch"):
        result = es.networks.contrast(cohort, **OPTIONS)
    assert result.attrs["n_trials"] == {"01": [16, 23]}
    assert np.isfinite(result["z"][0, 1]).all()


def test_any_two_kinds_of_trial_can_be_named(tmp_path):
    events = EVENTS.assign(cue=np.where(LABELS, "go", "stop"), trial_type=np.where(LABELS, "X", "Y"))
    cohort = add(es.Cohort.create(tmp_path / "c"), "01", signal(2), ["A", "B"], events=events)
    expected = es.networks.contrast(cohort, trial_type=["X", "Y"], **OPTIONS)["observed"]
    by_type = es.networks.contrast(cohort, trial_type=["Y", "X"], label=None, **OPTIONS)
    by_level = es.networks.contrast(
        cohort, trial_type=["X", "Y"], label="cue", levels=["go", "stop"], **OPTIONS
    )
    np.testing.assert_allclose(by_type["observed"], -expected, atol=1e-6)
    np.testing.assert_array_equal(by_level["observed"], expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_trials": 18}, "Too few trials: 17 true and 24 false"),
        ({"label": "trial_type", "levels": ["WORD", "OTHER"]}, "one value only"),
        ({"label": "onset"}, "not true and false"),
        ({"label": "recaled"}, "no column 'recaled'.*Did you mean 'recalled'"),
        ({"trial_type": "CUE"}, "No event has the trial_type 'CUE'; there are WORD"),
        ({"regions": "gyrus"}, "no column 'gyrus'"),
        ({"freqs": [4, 125]}, "Nyquist"),
        ({"buffer": 0.5}, "past the buffer"),
        ({"metric": "pli"}, "metric must be 'plv'"),
    ],
)
def test_what_cannot_work_is_refused_before_computing(single, no_compute, options, cause):
    with no_compute(), pytest.raises(ValueError, match=cause):
        es.networks.contrast(single, **OPTIONS | options)


def test_an_output_too_large_to_store_is_refused_before_computing(single, no_compute, tmp_path, monkeypatch):
    monkeypatch.setattr(Location, "free_bytes", lambda _: 10_000)
    with no_compute(), pytest.raises(es.EcogscaleError, match="would take about"):
        es.save_result(es.networks.contrast(single, **OPTIONS), tmp_path / "r")
    with no_compute(), pytest.raises(es.EcogscaleError, match="keep no summaries"):
        es.networks.contrast(single, **OPTIONS, summaries=tmp_path / "s")


def test_native_positions_do_not_move_a_regions_centre(tmp_path):
    cohort = es.Cohort.create(tmp_path / "cohort")
    for patient, space in (("1", "MNI152"), ("2", "ACPC")):
        own = recording(signal(2), sfreq=250.0, seed=int(patient), regions=["A", "B"], space=space)
        cohort.add(own, patient=patient, events=EVENTS)
    result = es.networks.contrast(cohort, **OPTIONS)
    np.testing.assert_array_equal(result["region_x"], cohort.recording("1")["x"])
