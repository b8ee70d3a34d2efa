"""Effects in few channels or of mixed sign, labels in blocks, and values that cannot be tested against zero."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage, stats

import ecogscale as es
from ecogscale.stats.blocks import block_permutations, comes_in_blocks
from ecogscale.stats.clusters import Grid, as_z
from tests.builders import noise, recording

LABELS = np.arange(60) % 3 == 0


def patient(rng, sizes=(), labels=LABELS, drift=0.0, regions="aaaabbbb"):
    values = rng.normal(size=(len(labels), len(regions), 10))
    values += drift * rng.normal(size=(len(labels), len(regions), 1)).cumsum(axis=0)
    values[:, : len(sizes), 3:6] += np.multiply.outer(labels, np.array(sizes))[..., None]
    coords = {
        "hit": ("trial", labels),
        "onset": ("trial", np.arange(len(labels))),
        "region": ("channel", list(regions)),
        "channel": [f"A{i}" for i in range(len(regions))],
    }
    return xr.DataArray(values, coords, ("trial", "channel", "time"))


def run(values, predictor="hit", **options):
    return es.stats.trial_test(dict(enumerate(values)), predictor, n_permutations=199, quiet=True, **options)


@pytest.mark.parametrize("is_ordered", [(True, True), (False, True), (False, False)])
def test_the_largest_cluster_is_scipys(is_ordered):
    maps = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(50, 9, 14)), (0, 1, 1)).astype(
        np.float32
    )
    grid, cosines = Grid((9, 14), is_ordered), maps.reshape(50, -1).clip(-0.99, 0.99)
    expected = [grid.clusters(as_z(own, 40))[1].max() for own in cosines]
    np.testing.assert_allclose(grid.largest(cosines, 40), expected, rtol=1e-5)


@pytest.mark.parametrize("sizes", [[1.5], [10], [1.5, -1.5, 1.5, -1.5]])
def test_an_effect_in_some_channels_of_some_patients_is_found(sizes):
    rng = np.random.default_rng(0)
    found = run([patient(rng, sizes if i < 5 else ()) for i in range(10)]).sel(region=["a", "b"])
    assert (found["p_any"] <= 0.05).values.tolist() == [True, False]
    count = found["n_with_effect"][0].item()
    assert count in (5, 6)
    bound = stats.binomtest(count, 10, alternative="greater").proportion_ci().low
    assert found["prevalence"].values.tolist() == pytest.approx([(bound - 0.05) / 0.95, 0])


def test_p_any_is_fishers_for_one_region_and_holds_its_level_over_unequal_ones():
    rng, dims = np.random.default_rng(0), ("patient", "region", "permutation")
    scores = rng.random((6, 1, 20_000))
    scores[:, 0, 0] = 1 - np.array([0.02, 0.1, 0.3, 0.5, 0.6, 0.2])
    expected = stats.combine_pvalues(1 - scores[:, 0, 0]).pvalue
    assert es.stats.prevalence_test(xr.DataArray(scores, dims=dims))["p_any"] == pytest.approx(
        expected, abs=0.007
    )
    studies = rng.random((600, 6, 4, 100))
    studies[:, 2:, :2] = np.nan
    rate = np.mean(
        [es.stats.prevalence_test(xr.DataArray(own, dims=dims))["p_any"].min() <= 0.05 for own in studies]
    )
    assert 0.025 < rate < 0.075


def test_each_channel_can_be_tested_by_itself():
    rng = np.random.default_rng(0)
    values = {label: patient(rng, [3] * (label == "x"), regions="aab") for label in "xyz"}
    own = {p: v.assign_coords(region=p + " " + v["channel"].astype(object)) for p, v in values.items()}
    found = es.stats.trial_test(own, "hit", min_patients=1)
    assert found["n_patients"].values.tolist() == [1] * 9
    assert found["region"][found["p_fwe"].min("time") < 0.01].values.tolist() == ["x A0"]
    assert found["region"][found["p_any"] < 0.01].values.tolist() == ["x A0"]
    with pytest.warns(es.EcogscaleWarning, match="channels of one name are tested together"):
        es.stats.trial_test(
            {p: v.assign_coords(region=v["channel"]) for p, v in values.items()}, "hit", min_patients=1
        )


def test_blocks_are_told_and_moved_whole_within_their_strata():
    labels, strata = np.arange(96) // 12 % 2, np.arange(96) // 48
    assert comes_in_blocks(labels, strata)
    assert not any(
        comes_in_blocks(np.random.default_rng(seed).permutation(labels), strata) for seed in range(200)
    )
    orders = block_permutations(0, "a", labels, strata, slice(0, 200))
    assert (np.sort(orders) == np.arange(96)).all()
    assert (strata[orders] == strata).all()
    assert (np.diff(orders.reshape(200, 8, 12)) == 1).all()
    assert len(np.unique(labels[orders], axis=0)) == 36


def test_blocked_labels_over_a_drift_are_shuffled_as_blocks():
    rng, labels = np.random.default_rng(0), np.arange(96) // 12 % 2 == 0
    studies = [patient(rng, labels=labels, drift=0.3).isel(trial=rng.permutation(96)) for _ in range(30)]

    def errors(**options):
        return sum(run([own], min_patients=1, **options)["p_any"].min() <= 0.05 for own in studies)

    assert errors() <= 3 < 10 <= errors(shuffle_blocks=False)
    assert "whole blocks are shuffled" in run(studies[:1], min_patients=1).attrs["notes"][0]
    assert not run([patient(rng, labels=labels)], min_patients=1).attrs["notes"]


def test_a_drifting_predictor_gets_a_caveat_until_it_is_remedied():
    rng = np.random.default_rng(0)
    values = [patient(rng, labels=np.arange(60) / 30 + rng.normal(size=60), drift=0.3) for _ in range(5)]
    assert "drift" in run(values).attrs["caveats"][0]
    assert run(values, covariates=["onset"]).attrs["caveats"] == []


def test_skewed_values_of_mean_zero_give_no_effect_in_some_patients():
    rng = np.random.default_rng(0)

    def skewed():
        values = patient(rng)
        return values.copy(data=np.log(rng.exponential(size=values.shape)) + np.euler_gamma)

    assert sum(run([skewed() for _ in range(6)], None)["p_any"].min() <= 0.05 for _ in range(30)) <= 4


def trials_of(volts):
    cohort = es.Cohort.create(f"memory://offsets/{volts.mean()}", overwrite=True)
    events = pd.DataFrame({"onset": np.arange(2.0, 38, 2), "trial_type": "cue"})
    cohort.add(recording(volts, regions=list("aabb")), patient="a", events=events)
    return cohort, es.features.epochs(cohort, "a", tmin=-0.6, tmax=0.6)


@pytest.mark.parametrize("mode", ["ratio", "logratio", "percent", "zscore", "zlogratio"])
def test_biased_power_is_not_tested_against_zero(mode):
    power = es.features.power(trials_of(noise(4, 10_000))[1], [40], baseline=(-0.4, -0.1), mode=mode)
    with pytest.raises(es.EcogscaleError, match=f"mode {mode}, which does not average zero"):
        run([power.sel(time=slice(0, 0.4)).mean("time")], None, min_patients=1)
    assert run([power.mean("time")], "onset", min_patients=1)["p"].size == 2


def test_an_offset_changes_no_power():
    volts = noise(4, 10_000)
    plain, offset = (
        es.activity.analyse(trials_of(own)[0], bands={"gamma": (60, 90)}, tmax=0.4)["channel_effect"]
        for own in (volts, volts + 0.02)
    )
    np.testing.assert_allclose(offset, plain, atol=0.02)


def test_some_patients_answer_a_reward(data):
    values = {path.stem: xr.load_dataarray(path) for path in (data / "reward_learning").glob("*.nc")}
    found = es.stats.trial_test(values, "outcome", levels=["+1", "+0"], quiet=True).sel(
        region=["aINS", "dlPFC"]
    )
    assert (found["p_any"] < 0.01).all()
    assert (found["p_fwe"] > 0.05).all()
    assert found["n_with_effect"].values.tolist() == [3, 4]
