"""Models of the supereeg toolbox, in files that are laid out as deepdish writes them."""

import pickle
import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest
from scipy.special import logsumexp

import ecogscale as es
from ecogscale.errors import EcogscaleError, EcogscaleWarning, InputError
from tests.builders import cohort_of, noise, positions, recording

h5py = pytest.importorskip("h5py")
hdf5plugin = pytest.importorskip("hdf5plugin")
hdf5plugin.register(force=True)  # in place of netCDF4's filters, if another test has imported that
Model = es.supereeg.Model

LOCS = np.array([[x, y, z] for x in (0, 20, 40) for y in (-30, -10, 10) for z in (0, 20)], dtype=float)
R = np.corrcoef(noise(len(LOCS), 200))
Z = np.arctanh(R - np.eye(len(R)))


def write(path, *, old=False, width=30.0, order=slice(None), log_weight=2.0, **replaced):
    """Fisher z as a sum of a positive and a negative part over a weight, or before version 0.2 as a plain sum."""
    weight = log_weight + np.add.outer(*[np.linspace(0, 1, len(Z))] * 2)
    numerator = np.log(Z.clip(0) + 0.3) + weight + 1j * (np.log(0.3 - Z.clip(None, 0)) + weight)
    arrays = {"numerator": numerator, "denominator": weight}
    if old:
        arrays = {"numerator": Z * weight, "denominator": weight}
    with h5py.File(path, "w") as file:
        for name, values in (arrays | replaced).items():
            file.create_dataset(name, data=values[order][:, order], **hdf5plugin.Blosc())
        file["locs/block0_items"], file["locs/block0_values"] = [np.bytes_("y")], LOCS[order, 1:2].astype(int)
        file["locs/block1_items"], file["locs/block1_values"] = np.array([b"x", b"z"]), LOCS[order, ::2]
        file["locs"].attrs["nblocks"] = 2
        file.attrs.update({"n_subs": 7, "meta": np.bytes_(b"not a pickle that would load")})
        if not old:
            file.attrs["rbf_width"] = width
    return path


def blurred(places, width):
    """The toolbox's correlations among sorted places, one pair at a time."""
    logs, k = -((places[:, None] - LOCS) ** 2).sum(axis=2) / width, np.eye(len(places))
    i, j = np.triu_indices(len(LOCS), 1)
    for a, b in combinations(range(len(places)), 2):
        if logs[a].max() == logs[b].max() == 0:
            z = Z[logs[a].argmax(), logs[b].argmax()]
        else:
            z = np.exp(logs[a, i] + logs[b, j] - logsumexp(logs[a, i] + logs[b, j])) @ Z[i, j]
        k[a, b] = k[b, a] = np.tanh(z)
    return k


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"width": 0.5},
        {"old": True},
        {"log_weight": -900.0},
        {"order": np.random.default_rng(0).permutation(18)},
    ],
)
def test_correlations_are_the_stored_ones_and_the_toolboxs_blur_of_them(tmp_path, layout):
    model = Model.load(write(tmp_path / "m.mo", **layout))
    assert R.min() < -0.1
    np.testing.assert_allclose(model.correlation(LOCS), R, atol=1e-10)
    places = np.unique(np.vstack([positions(9), LOCS[::4], [[-70, 60, 50], [-69, 60, 50]]]), axis=0)
    expected = blurred(places, layout.get("width", 20.0 if "old" in layout else 30.0))
    np.testing.assert_allclose(model.correlation(places), expected, atol=1e-10)
    np.testing.assert_allclose(model.correlation(places[::-3], places), expected[::-3], atol=1e-10)
    assert model.parameters["n_patients"] == 7
    assert "18 locations" in repr(model)


def test_a_reconstruction_is_the_toolboxs_and_claims_no_accuracy(tmp_path):
    signal, xyz = noise(5), positions(5)
    with pytest.warns(EcogscaleWarning, match="expected_accuracy are NaN"):
        result = es.supereeg.reconstruct(Model.load(write(tmp_path / "m.mo")), recording(signal), LOCS)
    places, at = np.unique(np.vstack([xyz, LOCS]), axis=0, return_inverse=True)
    k = blurred(places, 30.0)[np.ix_(at, at)]
    standard = (signal - signal.mean(1, keepdims=True)) / signal.std(1, keepdims=True)
    np.testing.assert_allclose(result["signal"], k[5:, :5] @ np.linalg.pinv(k[:5, :5]) @ standard, atol=1e-4)
    assert np.isnan(result[["variance", "expected_accuracy"]].to_array()).all()


def test_what_needs_patients_is_refused(tmp_path):
    model = Model.load(write(tmp_path / "m.mo"))
    ours = Model.from_correlations({"a": (LOCS, R)}, estimator="paper")
    for call in (
        lambda: es.supereeg.cross_validate(model),
        lambda: es.supereeg.cross_validate(ours, learn_from=model),
        lambda: es.supereeg.stability_over_patients(model),
        lambda: model.with_patients(ours),
        lambda: ours.with_patients(model),
        lambda: model.without_patients("a"),
        lambda: model.electrodes,
        lambda: model.save(tmp_path / "again"),
    ):
        with pytest.raises(InputError, match="keeps no patients"):
            call()
    ours.save(tmp_path / "ours.mo")
    assert Model.load(tmp_path / "ours.mo").patients == ["a"]


def test_bad_files_are_explained(tmp_path):
    (tmp_path / "pickle.mo").write_bytes(pickle.dumps({"numerator": Z}))
    (tmp_path / "cut.mo").write_bytes(write(tmp_path / "whole.mo").read_bytes()[:3000])
    h5py.File(tmp_path / "empty.mo", "w").close()
    write(tmp_path / "shape.mo", denominator=np.ones((3, 3)))
    write(tmp_path / "nan.mo", denominator=Z * np.nan)
    write(tmp_path / "width.mo", width=-1.0)
    messages = {"pickle": "never opened", "cut": "damaged", "empty": "lacks", "shape": "18 locations"}
    for name, message in (
        messages | {"nan": "no correlation", "width": "rbf_width", "no": "not exist"}
    ).items():
        with pytest.raises(EcogscaleError, match=f"{name}.mo.*{message}"):
            Model.load(tmp_path / f"{name}.mo")


def test_missing_correlations_count_as_zero_with_a_warning(tmp_path):
    weight = np.ones(Z.shape)
    weight[0] = weight[:, 0] = 0
    with pytest.warns(EcogscaleWarning, match="17 of 153"):
        model = Model.load(write(tmp_path / "m.mo", old=True, numerator=Z * weight, denominator=weight))
    np.testing.assert_array_equal(model.correlation(LOCS)[0], np.eye(18)[0])


def test_the_command_reconstructs_with_one(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    cohort_of("c", a=recording())
    write("m.mo")
    ran = cli("reconstruct", "c", "m.mo", "--patient", "a", "--grid", 30, "--stop", 0.1, "--out", "r.zarr")
    assert "are NaN" in ran.err
    assert np.isfinite(es.open_result("r.zarr")["signal"]).all()
    assert "keeps no patients" in cli("maps", "m.mo", "maps", status=1).err


def test_a_model_is_read_after_netcdf4_was_imported(tmp_path):
    program = "import sys, netCDF4, ecogscale; ecogscale.supereeg.Model.load(sys.argv[1])"
    subprocess.run([sys.executable, "-c", program, write(tmp_path / "model.mo")], check=True)
