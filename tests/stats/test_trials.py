"""The test of single trials over patients."""

import dask
import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from scipy.ndimage import gaussian_filter1d

import ecogscale as es
from ecogscale.stats import trial_test

TRIALS, TIMES = 60, 20


def patient(rng, effect=0.0, regions="aab"):
    """Region a has the effect from the sixth time to the tenth."""
    values = 2 * gaussian_filter1d(rng.normal(size=(TRIALS, len(regions), TIMES)), 1)
    speed, is_win = rng.normal(size=TRIALS), rng.random(TRIALS) < 0.4
    values[:, np.array(list(regions)) == "a", 5:10] += effect * is_win[:, None, None]
    trials = {
        "won": is_win,
        "outcome": np.where(is_win, "win", "loss"),
        "speed": speed,
        "block": np.arange(TRIALS) // 10,
    }
    coords = {name: ("trial", own) for name, own in trials.items()}
    coords |= {"region": ("channel", list(regions)), "time": np.arange(TIMES) / 10}
    return xr.DataArray(values, coords, ("trial", "channel", "time"), attrs={"units": "dB"})


def study(seed=0, effects=(1.0,) * 6):
    rng = np.random.default_rng(seed)
    return {f"{i:02d}": patient(rng, effect) for i, effect in enumerate(effects)}


def regression(own, channel):
    blocks = own["block"].values[:, None] == np.arange(6)
    design = np.column_stack([own["won"], own["speed"], blocks]).astype(float)
    return sm.OLS(own.values[:, channel, 7], design).fit()


def test_effects_and_t_are_those_of_least_squares_and_students_test():
    values = study()
    result = trial_test(
        values, "outcome", levels=("win", "loss"), covariates=["speed"], shuffle_within=["block"]
    )
    fits = [[regression(own, channel) for channel in (0, 1)] for own in values.values()]
    slopes = np.mean([[fit.params[0] for fit in own] for own in fits], axis=1)
    r = np.mean(
        [[fit.tvalues[0] / np.hypot(fit.tvalues[0], fit.df_resid**0.5) for fit in own] for own in fits],
        axis=1,
    )
    cell = result.sel(region="a").isel(time=7)
    expected = slopes.mean(), stats.sem(slopes), r.mean(), stats.ttest_1samp(r, 0).statistic
    assert [cell[name] for name in ("effect", "effect_se", "r", "t")] == pytest.approx(expected, rel=1e-4)
    assert (cell["n_patients"], cell["n_channels"], result["effect"].units) == (6, 12, "dB")
    alone = trial_test(
        {"00": values["00"]}, "won", covariates="speed", shuffle_within="block", min_patients=1
    )
    fit, cell = regression(values["00"], 2), alone.sel(region="b").isel(time=7)
    assert [cell["effect"], cell["effect_se"], cell["t"]] == pytest.approx(
        [fit.params[0], fit.bse[0], fit.tvalues[0]], rel=1e-4
    )
    assert cell["p"] == pytest.approx(fit.pvalues[0], abs=0.05)


def test_without_a_predictor_the_test_is_against_zero():
    values = study()["00"]
    result = trial_test({"00": values}, min_patients=1, n_permutations=4000).sel(region="b")
    theirs = stats.ttest_1samp(values[:, 2], 0)
    np.testing.assert_allclose(result["t"], theirs.statistic, atol=1e-4)
    np.testing.assert_allclose(result["p"], theirs.pvalue, atol=0.04)


@pytest.mark.parametrize("correction", ["max", "cluster"])
def test_a_planted_effect_is_found_where_it_is(correction):
    found = trial_test(study(effects=(1.5,) * 9), "won", correction=correction)["p_fwe"] <= 0.05
    assert found.sel(region="a")[5:10].all()
    assert found.sum() <= 6


@pytest.mark.parametrize("correction", ["max", "cluster"])
def test_effects_that_average_zero_over_patients_are_no_finding(correction):
    rng = np.random.default_rng(1)
    studies = (study(seed, 2 * rng.normal(size=6)) for seed in range(40))
    smallest = [
        trial_test(own, "won", n_permutations=99, correction=correction)["p_fwe"].min() for own in studies
    ]
    assert np.mean(np.array(smallest) <= 0.05) <= 0.125  # the most that a true 5 % gives in 99 runs of 100


def test_clusters_follow_times_and_never_cross_names():
    values = {p: own.expand_dims(band=["x", "y"], axis=2) for p, own in study(effects=(1.5,) * 8).items()}
    clusters = trial_test(values, "won", correction="cluster")["cluster"].sel(region="a")[:, 5:10].values
    assert clusters.min() > 0
    assert [len(set(own)) for own in (*clusters, clusters[:, 0])] == [1, 1, 2]


@pytest.mark.parametrize("remedy", [{"covariates": ["block"]}, {"shuffle_within": ["block"]}, {}])
def test_a_drift_is_removed_by_either_remedy(remedy):
    values = {
        p: (own + own["block"]).assign_coords(late=own["speed"] + own["block"])
        for p, own in study(2, [0] * 6).items()
    }
    assert (trial_test(values, "late", **remedy)["p_fwe"].min() > 0.05) == bool(remedy)


def test_levels_in_any_spelling_and_their_order():
    values = study()
    plain = trial_test(values, "won")["t"]
    for predictor, levels, sign in [
        ("won", ("true", "false"), 1),
        ("won", (0, 1), -1),
        ("outcome", None, -1),
        ("outcome", (["win", "draw"], "loss"), 1),
    ]:
        np.testing.assert_allclose(
            trial_test(values, predictor, levels=levels, n_permutations=20)["t"], sign * plain, rtol=1e-5
        )


def test_order_chunks_and_workers_do_not_matter(client, monkeypatch, tmp_path):
    values = study()
    plain = trial_test(values, "speed", correction="cluster")
    others = {p: own.transpose("time", ...).chunk(trial=7, time=9) for p, own in reversed(values.items())}
    with dask.config.set(scheduler=client):
        xr.testing.assert_allclose(trial_test(others, "speed", correction="cluster"), plain)
    monkeypatch.setattr("ecogscale.stats.clusters._BLOCK_VALUES", 3000)
    xr.testing.assert_allclose(trial_test(values, "speed", correction="cluster"), plain)
    es.save_result(plain, tmp_path / "result.zarr")
    xr.testing.assert_allclose(es.open_result(tmp_path / "result.zarr"), plain)


def test_what_is_left_out_is_said():
    values = study(effects=(1.0,) * 7)
    values["00"][3, 0, 4] = values["01"][:, 1] = np.nan
    values["02"] = values["02"].assign_coords(won=("trial", np.ones(TRIALS, bool)))
    values["03"] = values["03"].assign_coords(region=("channel", ["a", "", "rare"]))
    with pytest.warns(es.EcogscaleWarning) as told:
        result = trial_test(values, "won")
    text = " ".join(str(warning.message) for warning in told)
    for part in (
        "lack some trials are tested on the rest: 0",
        "missing values in every trial: 1",
        "no region: 1",
        "not tested: rare",
    ):
        assert part in text
    assert list(result.attrs["left_out"]) == ["02"]
    assert result["n_patients"].values.tolist() == [6, 5]
    assert np.isfinite(result["t"]).all()


def test_constant_values_are_no_effect():
    result = trial_test({p: own * 0 + 3 for p, own in study().items()}, "won")
    assert (result["p"] == 1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictor": "sped"}, "Did you mean 'speed'"),
        ({"predictor": "outcome", "levels": ("win", "lose")}, "their outcome is"),
        ({"predictor": "outcome", "levels": ("win", "win")}, "two different values"),
        ({"predictor": "block", "shuffle_within": ["block"]}, "does not vary"),
        ({"predictor": "won", "covariates": ["outcome"]}, "does not vary"),
        ({"predictor": "won", "min_patients": 7}, "Lower min_patients"),
        ({"shuffle_within": ["block"]}, "need a predictor"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(es.EcogscaleError, match=message):
        trial_test(study(), **options)


def test_patients_must_have_the_same_times():
    values = study()
    with pytest.raises(es.EcogscaleError, match="00 and 01 differ along time"):
        trial_test(values | {"01": values["01"].assign_coords(time=values["01"]["time"] + 0.05)}, "won")


def test_real_high_gamma_is_greater_after_a_loss(data):
    values = {path.stem: xr.load_dataarray(path) for path in (data / "reward_learning").glob("*.nc")}
    means = {patient: own.sel(time=slice(0.25, 1)).mean("time") for patient, own in values.items()}
    options = {"predictor": "outcome", "shuffle_within": ["block"]}
    loss = trial_test(means, levels=("-1", "-0"), n_permutations=5000, **options).sel(
        region=["aINS", "dlPFC"]
    )
    assert loss["n_patients"].values.tolist() == [8, 7]
    assert (loss["effect"] > 0).all()
    assert (loss["p_fwe"] < 0.05).all()
    assert (
        trial_test(means, levels=("+1", "+0"), **options)["p_fwe"].sel(region=["aINS", "dlPFC"]) > 0.05
    ).all()
    in_time = trial_test(values, levels=("-1", "-0"), correction="cluster", **options).sel(
        region=["aINS", "dlPFC"]
    )
    assert (in_time["p_fwe"].sel(time=slice(0.25, 1)).min("time") < 0.05).all()
    assert (in_time["p_fwe"].sel(time=slice(None, 0)) > 0.05).all()
    assert es.stats.onset_latency(in_time).values == pytest.approx([0.20, 0.25], abs=0.02)
