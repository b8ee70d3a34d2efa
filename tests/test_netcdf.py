"""Plain ``to_netcdf`` works on what the library returns, whose attributes stay as they were."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecogscale as es
from tests.activity.test_activity import OPTIONS
from tests.builders import recording

ATTRS = {"a": None, "b": {"07": "why"}, "c": True, "d": [], "e": [[1, 2], [3]], "f": [1, "x"], "g": 1 << 70}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    cohort = es.Cohort.create(tmp_path_factory.mktemp("netcdf") / "cohort.zarr")
    events = pd.DataFrame(
        {"onset": 2 + 2.0 * np.arange(36), "trial_type": "sound", "is_loud": np.arange(36) % 2}
    )
    for number in range(3):
        signal = np.random.default_rng(number).normal(0, 2e-5, (4, 20000))
        cohort.add(recording(signal, regions=list("ABCA")), patient=f"{number:02d}", events=events)
    return cohort


def check(result, path):
    before = dict(result.attrs)
    result.to_netcdf(path)
    assert result.attrs == before
    back = xr.load_dataset(path) if isinstance(result, xr.Dataset) else xr.load_dataarray(path)
    for name, values in (result if isinstance(result, xr.Dataset) else result.coords).variables.items():
        if values.dtype.kind != "O" or not pd.isna(values.values).any():
            np.testing.assert_array_equal(back[name], values)
    if isinstance(result, xr.DataArray):
        np.testing.assert_array_equal(back, result)
    return back


def test_stored_attributes_keep_their_types_and_are_written_as_json(tmp_path):
    es.save_result(xr.Dataset({"z": ("i", [1.5, 2])}, attrs=ATTRS | {"n": [1, 2]}), tmp_path / "r")
    result = pickle.loads(pickle.dumps(es.open_result(tmp_path / "r").isel(i=[1]).compute()))
    assert (result.attrs["a"], type(result.attrs["b"]), result.attrs["c"]) == (None, dict, True)
    back = check(result, tmp_path / "r.nc")
    assert {name: json.loads(back.attrs[name]) for name in ATTRS} == ATTRS
    assert back.attrs["n"].dtype == np.int32


def test_a_result_is_a_plain_dataset_and_others_are_written_as_ever(tmp_path):
    given = xr.Dataset({"z": ("i", [1.5, 2])}, attrs={"a": None})
    xr.testing.assert_identical(es.save_result(given, tmp_path / "r").compute(), given)
    assert check(given.assign_attrs(a=["x", "y"], b=[]), tmp_path / "r.nc").attrs["a"] == ["x", "y"]


def test_odd_values(tmp_path):
    odd = {
        "c": [1 + 2j, 3j],
        "flag": np.array([True, None]),
        "a/b": np.array(["λ", None]),
        "is": [True, False],
    }
    es.for_netcdf(xr.Dataset({name: ("i", own) for name, own in odd.items()})).to_netcdf(tmp_path / "r.nc")
    back = xr.load_dataset(tmp_path / "r.nc")
    assert back["c"].values.tolist() == [[1, 2], [0, 3]]
    assert (back["a_b"].values.tolist(), back["is"].values.tolist()) == (["λ", ""], [True, False])
    np.testing.assert_array_equal(back["flag"], [1, np.nan])


def test_recordings_features_and_tests(cohort, tmp_path, no_compute):
    trials = es.features.epochs(cohort, "00", tmin=-0.5, tmax=1.0)
    with no_compute():
        es.for_netcdf(trials)
    spectrum = es.features.spectrum(trials)
    for result in (
        cohort.recording("00"),
        trials,
        trials.mean("trial", keep_attrs=True),
        spectrum,
        es.features.power(trials, [20]),
        es.features.phase(trials, [20]),
        es.features.connectivity(trials, freqs=[20]),
        es.stats.trial_test({"00": spectrum.isel(freq=[3])}, "is_loud", min_patients=1, n_permutations=19),
    ):
        check(result, tmp_path / "r.nc")


def test_analyses(cohort, tmp_path):
    model = es.supereeg.fit(cohort, estimator="paper")
    contrast = es.networks.analyse(
        cohort,
        freqs=[6, 7],
        tmax=0.4,
        trial_type="sound",
        label="is_loud",
        min_patients=2,
        n_permutations=20,
    )
    for result in (
        es.activity.analyse(cohort, **OPTIONS, min_patients=2),
        es.supereeg.analyse(cohort, estimator="paper"),
        es.supereeg.reconstruct(model, cohort.recording("00"), [[0, 0, 0]]),
        model.correlation([[0, 0, 0], [9, 9, 9]]),
        contrast,
        *(
            own(contrast, "theta")
            for own in (es.networks.hubs, es.networks.adjacency, es.networks.edge_counts)
        ),
    ):
        check(result, tmp_path / "r.nc")
