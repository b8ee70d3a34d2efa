import dask
import dask.array as da
import numpy as np
import pytest

import ecogscale as es
from ecogscale.supereeg import Model
from tests.builders import cohort_of, noise, positions, recording
from tests.supereeg import literal

SIZES = {"a": 5, "b": 7, "c": 2, "d": 6}
SIGNALS = {patient: noise(n, 1000, seed) for seed, (patient, n) in enumerate(SIZES.items())}
XYZ = {patient: positions(n, seed) for seed, (patient, n) in enumerate(SIZES.items())}
XYZ["b"][3] = XYZ["b"][0]  # Real patients have contacts with equal coordinates.
PATIENTS = {patient: (XYZ[patient], np.corrcoef(SIGNALS[patient])) for patient in SIZES}
TARGETS = np.vstack([XYZ["a"], positions(4, 9), [[200, 0, 0], [201, 1, 0], [-160, 90, -120]]])


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    recordings = {patient: recording(SIGNALS[patient], xyz=XYZ[patient]) for patient in SIZES}
    return cohort_of(tmp_path_factory.mktemp("paper") / "c", **recordings)


@pytest.mark.parametrize("width", [20.0, 0.3, 500.0])
@pytest.mark.parametrize("chosen", ["abcd", "a", "c"])
def test_k_equals_the_literal_equations_near_and_far_in_any_order(width, chosen):
    expected = literal.correlation([PATIENTS[p] for p in chosen], TARGETS, TARGETS, width)
    for seed in range(2):
        orders = {p: np.random.default_rng(seed).permutation(SIZES[p]) for p in chosen[:: 1 - 2 * seed]}
        shuffled = {p: (XYZ[p][order], PATIENTS[p][1][np.ix_(order, order)]) for p, order in orders.items()}
        model = Model.from_correlations(shuffled, estimator="paper", width=width)
        np.testing.assert_allclose(model.correlation(TARGETS, TARGETS), expected, atol=1e-9, rtol=0)
        np.testing.assert_allclose(model.correlation(TARGETS[:4], TARGETS), expected[:4], atol=1e-9, rtol=0)


def test_k_is_lazy_and_does_not_depend_on_tiles(monkeypatch, no_compute):
    monkeypatch.setattr("ecogscale.supereeg.model._TILE", 5)
    monkeypatch.setattr("ecogscale.kernels.smoothing._GROUP", 8)
    with no_compute():
        k = Model.from_correlations(PATIENTS, estimator="paper").correlation(TARGETS, TARGETS)
    assert k.data.numblocks == (3, 3)
    np.testing.assert_allclose(k, literal.correlation(PATIENTS.values(), TARGETS, TARGETS), atol=1e-9)


def test_fit_from_signals(cohort):
    expected = literal.correlation(PATIENTS.values(), TARGETS, TARGETS)
    np.testing.assert_allclose(
        es.supereeg.fit(cohort, estimator="paper").correlation(TARGETS), expected, atol=1e-9
    )


@pytest.mark.parametrize(("weights", "share"), [("equal", 0.5), ("duration", 0.25)])
def test_sessions_are_averaged_as_fisher_z_where_both_channels_are_good(tmp_path, weights, share):
    first, second = noise(3, 1000, 1), noise(3, 3000, 2)
    cohort = cohort_of(tmp_path / "c", a=[recording(first), recording(second, good=[True, True, False])])
    expected = np.corrcoef(first)
    z = share * np.arctanh(expected[0, 1]) + (1 - share) * np.arctanh(np.corrcoef(second)[0, 1])
    expected[0, 1] = expected[1, 0] = np.tanh(z)
    model = es.supereeg.fit(cohort, estimator="paper", session_weights=weights)
    np.testing.assert_allclose(
        model.correlation(TARGETS),
        literal.correlation([(positions(3), expected)], TARGETS, TARGETS),
        atol=1e-9,
    )


def test_cross_validation_equals_really_holding_out(cohort):
    table = es.supereeg.cross_validate(cohort, estimator="paper").set_index(["patient", "channel"])
    for patient, (xyz, r) in PATIENTS.items():
        for e in range(len(xyz)):
            rest, signal = np.arange(len(xyz)) != e, SIGNALS[patient].astype(float)
            row = table.loc[patient, f"A{e + 1}"]
            training = {"across": [PATIENTS[p] for p in SIZES if p != patient]}
            if rest.sum() > 1:
                training["within"] = [(xyz[rest], r[np.ix_(rest, rest)])]
            else:
                assert np.isnan(row["within"])
            for name, patients in training.items():
                estimate = literal.reconstruction(patients, xyz[rest], signal[rest], xyz[[e]])
                assert row[name] == pytest.approx(np.corrcoef(estimate, signal[e])[0, 1], abs=1e-7)


@pytest.mark.parametrize("chunks", [(7, 1000), (2, 130)])
def test_reconstruction_is_lazy_and_equals_equation_12(no_compute, monkeypatch, chunks):
    monkeypatch.setattr("ecogscale.supereeg.reconstruction._LOCATIONS", 5)
    monkeypatch.setattr("ecogscale.supereeg.reconstruction._SAMPLES", 300)
    values = SIGNALS["b"] + np.float32(0.01)
    values[:, 400:450] = np.nan
    present, model = np.isfinite(values[0]), Model.from_correlations(PATIENTS, estimator="paper")
    with no_compute():
        result = es.supereeg.reconstruct(
            model, recording(da.from_array(values, chunks), xyz=XYZ["b"]), TARGETS
        )
    expected = literal.reconstruction(PATIENTS.values(), XYZ["b"], values[:, present].astype(float), TARGETS)
    np.testing.assert_allclose(result["signal"][:, present], expected, atol=1e-4)
    assert np.isnan(result["signal"][:, ~present]).all()


def test_an_electrodes_own_place_gives_its_recording_with_no_variance(cohort):
    model, observed = es.supereeg.fit(cohort, estimator="paper"), cohort.recording("a")
    result = es.supereeg.reconstruct(model, observed, TARGETS, start=1, stop=2)
    standard = (observed["signal"] - observed["signal"].mean("time")) / observed["signal"].std("time")
    np.testing.assert_allclose(result["signal"][:5], standard[:, 250:500], atol=1e-4)
    np.testing.assert_allclose(result["time"], np.arange(250, 500) / 250)
    np.testing.assert_allclose(result["variance"][:5], 0, atol=1e-9)
    assert result["variance"][5:].max() > 0.1


def test_models_save_load_gain_and_lose_patients_exactly(cohort, tmp_path):
    def k(model):
        return model.correlation(TARGETS).values

    whole, part = (
        es.supereeg.fit(cohort.select(patients=list(p)), estimator="paper") for p in ("abcd", "bcd")
    )
    part.save(tmp_path / "m")
    loaded = Model.load(tmp_path / "m")
    np.testing.assert_array_equal(k(loaded.with_patients(cohort.select(patients="a"))), k(whole))
    np.testing.assert_array_equal(k(whole.without_patients("a")), k(loaded))
    assert loaded.electrodes.values.tolist() == part.electrodes.values.tolist()
    with pytest.raises(FileExistsError):
        whole.save(tmp_path / "m")
    with pytest.raises(ValueError, match="already has b"):
        part.with_patients(cohort)


def test_results_do_not_depend_on_the_scheduler(cohort, client):
    def results():
        model = es.supereeg.fit(cohort)
        signal = es.supereeg.reconstruct(model, cohort.recording("d"), TARGETS)["signal"].values
        return signal, es.supereeg.cross_validate(model)["across"], model.correlation(TARGETS).values

    with dask.config.set(scheduler="synchronous"):
        expected = results()
    with dask.config.set(scheduler=client):
        for ours, theirs in zip(results(), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_bipolar_and_referential_patients_are_not_pooled_unasked(tmp_path, no_compute):
    cohort = cohort_of(tmp_path / "c", a=recording(), b=recording(reference="bipolar"))
    with no_compute(), pytest.raises(ValueError, match="b are bipolar and a are not"):
        es.supereeg.fit(cohort)
    assert es.supereeg.fit(cohort, mix_references=True).patients == ["a", "b"]


def test_native_space_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match=r"b \(ACPC\)"):
        es.supereeg.fit(cohort_of(tmp_path / "c", a=recording(), b=recording(space="ACPC")))
