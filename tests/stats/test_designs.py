"""Three levels or more, formulas, places, and each patient's effect."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from statsmodels.stats.anova import AnovaRM, anova_lm

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.stats import trial_test

TRIALS = 72


def patient(rng):
    """Region a follows the cue, and the interaction of valence and hit."""
    trials = pd.DataFrame(
        {
            "cue": rng.choice(list("xyz"), TRIALS),
            "valence": rng.choice(["gain", "loss"], TRIALS),
            "hit": rng.random(TRIALS) < 0.5,
        }
    )
    values = rng.normal(size=(TRIALS, 3))
    values[:, :2] += (
        1.5 * (trials["cue"] == "y") + 2 * ((trials["valence"] == "gain") == trials["hit"])
    ).to_numpy()[:, None]
    xyz = np.array([[-30.0, 0, 0], [-34, 0, 0], [30, 0, 0]]) + rng.uniform(-2, 2, (3, 3))
    coords = {name: ("trial", own.to_numpy()) for name, own in trials.items()}
    coords |= {"region": ("channel", list("aab"))} | {
        axis: ("channel", xyz[:, i]) for i, axis in enumerate("xyz")
    }
    return xr.DataArray(values, coords, ("trial", "channel"))


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(0)
    return {str(i): patient(rng) for i in range(8)}


def cell_means(values, *factors):
    rows = [own[:, :2].mean("channel").to_dataframe("value").assign(patient=p) for p, own in values.items()]
    return pd.concat(rows).groupby(["patient", *factors], as_index=False)["value"].mean()


def test_three_levels_give_the_f_of_repeated_measures(values):
    result = trial_test(values, "cue")
    expected = AnovaRM(cell_means(values, "cue"), "value", "patient", ["cue"]).fit().anova_table
    assert result["F"].sel(region="a") == pytest.approx(expected["F Value"].item(), rel=1e-4)
    assert "t" not in result
    assert (result["p_fwe"] <= 0.05).values.tolist() == [True, False]


def test_a_formula_gives_each_terms_test(values):
    result = trial_test(values, "valence * hit")
    expected = AnovaRM(cell_means(values, "valence", "hit"), "value", "patient", ["valence", "hit"]).fit()
    assert result["term"].values.tolist() == ["valence", "hit", "valence:hit"]
    np.testing.assert_allclose(result["t"].sel(region="a") ** 2, expected.anova_table["F Value"], rtol=1e-3)
    assert np.argwhere(result["p_fwe"].values <= 0.05).tolist() == [[2, 0]]
    assert result["effect"].sel(term="valence:hit", region="a") == pytest.approx(4, abs=0.5)


def test_one_patients_f_is_that_of_least_squares(values):
    own = values["0"][:, :1]
    fit = smf.ols("value ~ C(cue, Sum) * C(valence, Sum)", own.to_dataframe("value")).fit()
    result = trial_test({"0": own}, "cue * valence", min_patients=1)
    np.testing.assert_allclose(result["F"][:, 0], anova_lm(fit, typ=3)["F"][1:4], rtol=1e-3)


@pytest.mark.parametrize(
    "formula",
    [
        "open('made', 'w')",
        "hit + I(open('made', 'w'))",
        "{open('made', 'w')} + hit",
        "C(hit).x * cue",
        "hit ~ cue",
    ],
)
def test_no_formula_runs_code(values, formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="may only join"):
        trial_test(values, formula)
    assert not list(tmp_path.iterdir())


def test_a_place_is_a_region_of_the_channels_around_it(values):
    places = [[0, 60, 0], [-32, 0, 0], [30, 0, 0]]
    by_region = trial_test(values, "cue", levels=["y", "x"], quiet=True)
    with dask.config.set(scheduler="synchronous"):
        by_place = trial_test(
            dict(reversed(values.items())), "cue", levels=["y", "x"], places=places, radius=10, quiet=True
        )
    assert by_place["x"].values.tolist() == [-32, 30]
    for name in ("effect", "t", "p", "p_fwe", "p_any", "n_channels"):
        np.testing.assert_allclose(by_place[name], by_region[name], rtol=1e-3)  # A map keeps 16 bits.


def test_effects_are_kept_for_a_mixed_model(values):
    result = trial_test(values, "hit", keep_effects=True)
    differences = {
        p: own[own["hit"]].mean("trial") - own[~own["hit"]].mean("trial") for p, own in values.items()
    }
    channels, patients = es.to_table(result["channel_effect"]), es.to_table(result["patient_effect"])
    np.testing.assert_allclose(channels["channel_effect"], np.concatenate(list(differences.values())))
    expected = channels.groupby(["channel_patient", "channel_region"])["channel_effect"].mean()
    np.testing.assert_allclose(patients["patient_effect"], expected)
    assert len(es.to_table(result)) == 2


def test_the_real_f_and_interaction(data):
    values = {}
    for path in (data / "reward_learning").glob("*.nc"):
        own = xr.load_dataarray(path).sel(time=slice(0.25, 1)).mean("time")
        outcome = own["outcome"].values
        values[path.stem] = own.assign_coords(
            loss=("trial", np.char.startswith(outcome, "-")), hit=("trial", np.char.endswith(outcome, "1"))
        )
    assert trial_test(values, "outcome", quiet=True)["F"].sel(
        region=["aINS", "dlPFC"]
    ).values == pytest.approx([16.1, 5.46], rel=0.005)
    interaction = trial_test(values, "loss * hit", quiet=True).sel(term="loss:hit", region="aINS")
    assert [interaction["effect"], interaction["t"]] == pytest.approx([0.394, 2.76], rel=0.005)
