"""Formulas and whole-brain maps, through the command."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from tests.builders import recording

SFREQ, PLACE = 250, np.array([-40.0, -20, 8])
FLAGS = ("--band", "gamma=60,90", "--window", 0.2, "--tmax", 0.8, "--n-permutations", 199)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Near one place, the signal doubles from 0.2 to 0.6 s in trials that are both loud and high."""
    cohort = es.Cohort.create(path := tmp_path_factory.mktemp("maps") / "cohort.zarr")
    for number in range(8):
        rng, onsets = np.random.default_rng(number), 2 + 2 * np.arange(48)
        signal, kinds = rng.normal(0, 2e-5, (4, 100 * SFREQ)), rng.permutation(48) % 6
        for start in onsets[kinds == 0] * SFREQ:
            signal[:2, start + 50 : start + 150] *= 2
        xyz = PLACE * [[1, 1, 1], [1, 1, 1], [-1, 1, 1], [-1, 1, 1]] + rng.uniform(-4, 4, (4, 3))
        events = pd.DataFrame({"onset": onsets, "trial_type": "sound", "loud": kinds < 3})
        events["pitch"] = np.array(["high", "low", "middle"])[kinds % 3]
        cohort.add(recording(signal, xyz=xyz, regions=list("aabb")), patient=str(number), events=events)
    return path


def test_a_map_is_significant_around_its_source_alone(path, tmp_path, cli):
    chosen = ("--query", "pitch == 'high'", "--predictor", "loud", "--grid", 8)
    assert "places (p ≤ 0.05" in cli("activity", path, tmp_path / "out", *FLAGS, *chosen).out
    image, coverage = (
        nib.load(tmp_path / f"out/{name}.nii.gz") for name in ("map_gamma_significant", "coverage")
    )
    hits = np.argwhere(image.get_fdata())
    assert np.linalg.norm(nib.affines.apply_affine(image.affine, hits[:, :3]) - PLACE, axis=1).max() < 20
    assert np.median(image.get_fdata()[tuple(hits[np.isin(hits[:, 3], (1, 2))].T)]) == pytest.approx(
        6, abs=0.7
    )
    assert coverage.get_fdata().max() == 8
    cli("report", path, tmp_path / "out", "--out", tmp_path / "report.html")
    assert "where it is significant" in (tmp_path / "report.html").read_text()


def test_a_map_against_the_baseline_is_in_decibels(path):
    options = {"bands": {"gamma": (60, 90)}, "window": 0.2, "tmax": 0.8, "n_permutations": 99, "grid": 12}
    result = es.activity.analyse(
        es.Cohort.open(path), query="loud and pitch == 'high'", keep_effects=True, **options
    )
    during = result.isel(band=0, time=1)
    assert during["map_effect"].where(during["x"] < 0).median() == pytest.approx(6, abs=0.7)
    assert during["patient_effect"].mean("patient").values == pytest.approx([6, 0], abs=0.7)


@pytest.mark.parametrize(
    ("predictor", "terms"), [("loud * pitch", ["loud", "pitch", "loud:pitch"]), ("pitch", [])]
)
def test_designs_reach_every_table(path, tmp_path, cli, predictor, terms):
    printed = cli("activity", path, tmp_path / "out", *FLAGS, "--predictor", predictor, "--grid", 16).out
    for term in terms or [predictor]:
        assert f"Power follows {term} in 1 of 2 regions" in " ".join(printed.split())
    regions, patients, channels = (
        pd.read_csv(tmp_path / f"out/{name}.tsv", sep="\t") for name in ("regions", "patients", "channels")
    )
    assert regions["F"].notna().all()
    assert len(channels) == 2 * len(patients) == 16 * len(regions) == 128 * max(1, len(terms))
    assert (tmp_path / f"out/map_{'loud-pitch_' if terms else ''}gamma_F.nii.gz").exists()
