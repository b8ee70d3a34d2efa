import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from ecogscale import supereeg

TABLE = pd.DataFrame(
    {
        "patient": list("aaabbb"),
        "x": [0.0, 1, 100, 2, 50, 51],
        "y": 0.0,
        "z": 0.0,
        "across": [0.1, 0.2, 0.3, 0.6, 0.6, 0.6],
    }
)
PLACES = [[0, 0, 0], [50, 0, 0], [0, 90, 0]]


def test_density_and_information():
    a, b = np.arctanh([0.1, 0.2, 0.3]).mean(), np.arctanh(0.6)
    np.testing.assert_allclose(supereeg.density_map(TABLE, PLACES), [3 / 6, 2 / 6, 0])
    np.testing.assert_allclose(
        supereeg.information_map(TABLE, PLACES), [np.tanh((2 * a + b) / 3), 0.6, np.nan]
    )
    others = [1 / 3, 1 / 3, 0, 2 / 3, 0, 0]
    assert supereeg.density_against_accuracy(TABLE)["r"] == pytest.approx(
        np.corrcoef(others, TABLE["across"])[0, 1]
    )


def test_comparing_maps_shares_and_terms(tmp_path):
    grid = es.anatomy.grey_matter_grid(8)
    front, up = grid["y"].astype(float), grid["z"].astype(float)
    both = supereeg.compare_maps(front, front + up)
    assert both["r"] == pytest.approx(np.corrcoef(front, front + up)[0, 1])
    expected = (front >= front.quantile(0.9)) & (front + up >= (front + up).quantile(0.9))
    np.testing.assert_array_equal(both["intersection"], expected)

    atlas = es.anatomy.Atlas(es.anatomy.to_nifti(1 + (grid["x"] > 0)), {1: "sinister", 2: "dexter"})
    share = float((grid["x"] > 0)[expected].mean())
    assert supereeg.network_shares(both["intersection"], atlas).tolist() == pytest.approx(
        [1 - share, share, 0]
    )
    for name, values in (("vision", -front), ("working memory_association-test_z", front), ("motor", up)):
        es.anatomy.save_nifti(values, tmp_path / f"{name}.nii.gz")
    assert supereeg.top_terms(both["intersection"], tmp_path, n=2)["term"].tolist() == [
        "working memory",
        "motor",
    ]


def test_k_means_finds_planted_networks():
    xyz = np.column_stack([25.0 * np.arange(9), np.zeros((9, 2))])
    network = np.array([0, 1, 0, 2, 0, 1, 2, 1, 0])
    model = supereeg.Model.from_correlations(
        {"a": (xyz, 0.8 * np.equal.outer(network, network))}, estimator="paper"
    )
    assert supereeg.cluster_networks(model, xyz, k=3).values.tolist() == (network + 1).tolist()


def test_the_commands(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    implants = {str(i): es.simulate.implant(i, grids=0, strips=0, shafts=1) for i in range(4)}
    es.simulate.Field().cohort(implants, duration=20, sfreq=250, line_freq=None, spiking=0).save("c")
    printed = cli("crossval", "c", "--band", "theta", "--band", "theta_power", "--out", "t.tsv").out
    tests = supereeg.compare_bands(pd.read_csv("t.tsv", sep="\t"))
    assert "band_a" in printed
    assert tests["t"][0] == -tests["t"][1] > 3  # Power correlates as the square of what voltage does.
    cli("fit", "c", "m", "--band", "broadband")
    cli("reconstruct", "c", "m", "--patient", "0", "--grid", 20, "--out", "r.zarr")
    assert es.open_result("r.zarr").attrs["band"] == "broadband"
    cli("maps", "m", "maps", "--grid", 12, "--other", "m")
    assert set(np.unique(nib.load("maps/network.nii.gz").get_fdata())) == set(range(8))
    assert pd.read_csv("maps/agreement.tsv", sep="\t")["r"].tolist() == pytest.approx([1, 1])
    es.simulate.implant(5).to_csv("candidates.csv", index=False)
    cli("plan", "m", "candidates.csv", "--n", 2, "--shafts", "--out", "plan.tsv")
    assert pd.read_csv("plan.tsv", sep="\t")["group"].nunique() == 2
