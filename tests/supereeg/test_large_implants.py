"""Beyond 72 electrodes, held-out cases are solved in single precision and kept. They must give the plain figures."""

from dataclasses import replace

import numpy as np
import pytest

import ecogscale as es
from ecogscale.kernels.regression import lanczos, solved_among
from ecogscale.supereeg import Model, cross_validate, fit, reconstruct
from ecogscale.supereeg.cases import Cases
from ecogscale.supereeg.experts import METHOD_VERSION, RECIPES
from ecogscale.supereeg.held_out import own_experts
from ecogscale.supereeg.model import fitted_of
from tests.builders import cohort_of, recording

IMPLANTS = {
    "large": es.simulate.implant(0, grids=1, strips=0, shafts=7),
    "small": es.simulate.implant(1)[:12],
}
SCORES, RADII = ["across", "within", "distance", "expected"], [0, 15, 30]


@pytest.fixture(scope="module", params=["none", "average"])
def cohort(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "c"
    made = es.simulate.Field(1).cohort(IMPLANTS, duration=20, sfreq=100, line_freq=None, spiking=0)
    if request.param == "none":
        return made.save(path)
    es.preprocess.clean(made, path, reference="average", harmonics=0)
    return es.Cohort.open(path)


@pytest.fixture(scope="module")
def model(cohort):
    return fit(cohort)


def test_every_accuracy_is_that_of_the_earlier_method_whose_stored_models_keep_it(model, tmp_path):
    assert len(model.electrodes.query("patient == 'large'")) > RECIPES[METHOD_VERSION].largest_plain
    ours = cross_validate(model, exclude_radius=RADII)[SCORES]
    earlier = Model.load(fitted_of(model).stored().assign_attrs(method_version=2))
    difference = (cross_validate(earlier, exclude_radius=RADII)[SCORES] - ours).abs().max()
    assert difference.max() < 1e-3
    assert difference["within"] > 1e-9

    model.save(tmp_path / "m")  # A loaded model has kept nothing.
    afresh = cross_validate(Model.load(tmp_path / "m"), exclude_radius=15)[SCORES]
    np.testing.assert_allclose(afresh, cross_validate(model, exclude_radius=15)[SCORES], atol=1e-6)


def test_really_deleting_the_neighbours_gives_the_figure(cohort, model):
    whole, target = cohort.recording("large"), 30
    whole = whole.isel(channel=whole["channel"].isin(model.electrodes["channel"]).values)
    distance = np.linalg.norm([whole[axis] - whole[axis][target] for axis in "xyz"], axis=0)
    place = whole.isel(channel=[target])
    estimate = reconstruct(model.without_patients("large"), whole.isel(channel=distance > 12), place)
    row = cross_validate(model, exclude_radius=12).iloc[target]
    assert np.corrcoef(estimate["signal"][0], place["signal"][0])[0, 1] == pytest.approx(
        row["across"], abs=1e-4
    )


def test_nothing_of_a_target_but_its_place_reaches_its_weights():
    xyz, target = IMPLANTS["large"][["x", "y", "z"]].to_numpy(), 30
    values = np.linalg.cholesky(es.simulate.Field().correlation(xyz, xyz) + 0.1 * np.eye(len(xyz)))
    changed, cases = values.copy(), Cases.around(xyz, RADII, np.array([target]))
    changed[target] = values[0]
    summary = fitted_of(Model.from_correlations({"p": (xyz, np.eye(len(xyz)))}, estimator="paper")).summaries[
        "p"
    ]
    weights = []
    for own in (values, changed):
        centred = own - own.mean(axis=0)
        std = np.linalg.norm(centred, axis=1)
        session = replace(summary.sessions[0], correlation=centred @ centred.T / std / std[:, None], std=std)
        [(_, _, found)] = own_experts(
            RECIPES[METHOD_VERSION], replace(summary, reference="average"), session, cases
        )
        weights.append(found / std)
    assert not weights[0][..., target].any()
    np.testing.assert_allclose(*weights, atol=1e-4)


@pytest.mark.parametrize("reference", [None, "average"])
def test_on_independent_noise_accuracy_is_zero(tmp_path, reference):
    rng = np.random.default_rng(0)
    cohort = cohort_of(
        tmp_path / "c", **{p: recording(rng.normal(size=(80, 500)) * 1e-5, seed=ord(p)) for p in "ab"}
    )
    if reference:
        es.preprocess.clean(cohort, tmp_path / "a", reference=reference, harmonics=0)
        cohort = es.Cohort.open(tmp_path / "a")
    table = cross_validate(cohort)
    assert np.abs(table[["across", "within", "distance"]].mean()).max() < 3.5 * np.sqrt(2 / 500 / 160)


def test_a_model_is_calibrated_once(cohort, model, monkeypatch):
    monkeypatch.setattr("ecogscale.supereeg.expectation._equations", None)
    assert (
        reconstruct(model, cohort.recording("small"), [[0, 0, 0]])
        .compute()["expected_accuracy"]
        .notnull()
        .all()
    )


def test_downdating_solves_among_the_present():
    rng = np.random.default_rng(0)
    k, vectors, present = (
        np.cov(rng.normal(size=(9, 30))),
        rng.normal(size=(40, 9)),
        rng.random((40, 9)) < 0.7,
    )
    present[0] = True
    for found, vector, own in zip(
        solved_among(np.linalg.inv(k), vectors, present), vectors, present, strict=True
    ):
        np.testing.assert_allclose(found[own], np.linalg.solve(k[np.ix_(own, own)], vector[own]))
        assert not found[~own].any()


@pytest.mark.parametrize("rank", [0, 3, 12])
def test_lanczos_stops_where_the_powers_run_out(rank):
    rng = np.random.default_rng(0)
    factor, vector = rng.normal(size=(12, rank)), rng.normal(size=12)
    k = factor @ factor.T + np.eye(12)
    basis, small = lanczos(k, vector, 20)
    np.testing.assert_allclose(vector @ basis.T @ np.linalg.pinv(small) @ basis, np.linalg.solve(k, vector))
