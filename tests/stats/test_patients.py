"""The test between patients."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.stats import patient_test
from ecogscale.stats.patients import _restricted


def study(seed=0, slope=0.08, count=40):
    """Hospitals differ in age and in level. Each region lacks a third of the patients."""
    rng = np.random.default_rng(seed)
    hospital = rng.integers(3, size=count)
    age = 30 + 8 * hospital + rng.normal(0, 10, count)
    values = rng.normal(size=(count, 6)) * (1 + hospital[:, None] / 3) + 2 * hospital[:, None]
    values[:, 0] += slope * age
    values[rng.random(values.shape) < 1 / 3] = np.nan
    traits = {
        "age": age,
        "hospital": np.array(list("ABC"))[hospital],
        "group": np.where(age > 38, "old", "young"),
    }
    coords = {name: ("patient", own) for name, own in traits.items()} | {
        "patient": [f"{i:02}" for i in range(count)]
    }
    return xr.DataArray(values, coords, ("patient", "region"))


def test_each_cell_is_a_regression_over_the_patients_who_have_it():
    values = study(slope=0.15)
    result = patient_test(values, "age", covariates=["hospital"])
    fits = [smf.ols("value ~ age + hospital", own.to_dataframe("value")).fit() for own in values.T]
    np.testing.assert_allclose(result["effect"], [fit.params["age"] for fit in fits])
    np.testing.assert_allclose(result["t"], [fit.tvalues["age"] for fit in fits])
    np.testing.assert_allclose(result["p"], [fit.pvalues["age"] for fit in fits], atol=0.06)
    assert result["n_patients"].values.tolist() == [fit.nobs for fit in fits]
    assert (result["p_fwe"] <= 0.05).values.tolist() == [True] + [False] * 5
    xr.testing.assert_identical(patient_test(values[::-1], "age", covariates=["hospital"]), result)


def test_groups_are_the_first_less_the_second():
    values = study()
    means = values.groupby("group").mean()
    np.testing.assert_allclose(
        patient_test(values, "group", levels=["young", "old"])["effect"], means[1] - means[0]
    )


def test_the_correction_holds_under_a_confound_that_is_named():
    def is_found(seed, **options):
        return patient_test(study(seed, 0), "age", n_permutations=99, **options)["p_fwe"].min() <= 0.05

    assert np.mean([is_found(seed, covariates=["hospital"]) for seed in range(200)]) <= 0.085
    assert np.mean([is_found(seed) for seed in range(20)]) > 0.5


def test_a_permutation_of_all_is_uniform_among_any_few():
    moves = np.array(list(permutations(range(5))))
    counts = np.unique(_restricted(moves, np.array([1, 0, 1, 0, 1], bool)), axis=0, return_counts=True)[1]
    assert counts.tolist() == [20] * 6


def test_what_is_lacking_is_said():
    values = study()
    values["age"].values[3] = values.values[4:, 5] = np.nan
    with pytest.warns(es.EcogscaleWarning) as told:
        result = patient_test(values, "age")
    assert ["covariate: 03" in str(told[0].message), "1 of 6 cells" in str(told[1].message)] == [True, True]
    assert np.isnan(result["p_fwe"].values).tolist() == [False] * 5 + [True]
    with pytest.raises(InputError, match="Did you mean 'age'"):
        patient_test(values, "agee")
    with pytest.raises(InputError, match="Give the two to compare"):
        patient_test(values, "hospital")


def test_it_takes_the_patients_of_a_network():
    contacts = es.simulate.implant(grids=0, strips=0, shafts=1)[:3].assign(region=list("abc"))
    theta, scores = es.simulate.Coupling(["a", "b"], (4, 8), amplitude=1), []
    for labels, couplings in (("12345", [theta]), ("6789X", [])):
        cohort = es.simulate.memory_cohort(
            dict.fromkeys(labels, contacts), couplings=couplings, lists=6, sfreq=200
        )
        scores.append(es.networks.contrast(cohort, freqs=[6], n_permutations=50, min_patients=3)["patient_z"])
    traits = pd.DataFrame({"coupled": np.arange(10) < 5}, list("123456789X"))
    table = es.to_table(
        patient_test(xr.concat(scores, "sample").mean("window"), "coupled", participants=traits)
    )
    assert len(table) == 3
    assert table.query("p_fwe <= 0.05")[["region_a", "region_b"]].values.tolist() == [["a", "b"]]


def test_real_alpha_rises_with_age_and_delta_falls(data):
    table = pd.read_csv(data / "normative/band_power.tsv", sep="\t")
    traits = table.groupby("patient")[["age", "hospital"]].first().to_xarray()
    bands = ["delta", "theta", "alpha", "beta", "gamma"]
    values = (
        table.set_index(["patient", "region"])[bands].to_xarray().to_dataarray("band").assign_coords(traits)
    )
    overall = patient_test(values.mean("region"), "age", covariates=["hospital"])
    np.testing.assert_allclose(overall["t"], [-5.0, -1.4, 6.9, 4.2, -0.5], atol=0.06)
    regions = patient_test(values, "age", covariates=["hospital"], quiet=True)
    signs = np.sign(regions["t"]).where(regions["p_fwe"] <= 0.05).mean("region")
    assert signs.sel(band=["delta", "alpha"]).values.tolist() == [-1, 1]
