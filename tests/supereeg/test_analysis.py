"""SuperEEG as an `Analysis`, and the files that it and its commands write."""

import nibabel as nib
import numpy as np
import pytest

import ecogscale as es
from ecogscale.errors import DamagedError, EcogscaleWarning, InputError
from ecogscale.framework.folders import fill_folder
from ecogscale.store.folders import Folder, writing
from ecogscale.store.location import Location
from ecogscale.store.summaries import Summaries
from ecogscale.supereeg import summary
from ecogscale.supereeg.analysis import analysis
from ecogscale.supereeg.exports import save_reconstruction
from ecogscale.supereeg.options import Options
from tests.builders import cohort_of, recording


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    simulated = es.simulate.Field().cohort(3, duration=4, sfreq=100, line_freq=None, spiking=0)
    return simulated.save(tmp_path_factory.mktemp("analysis") / "c")


@pytest.fixture(scope="module")
def model(cohort):
    return es.supereeg.fit(cohort, estimator="paper")


def test_only_another_band_redoes_summaries(cohort, tmp_path):
    def redone(**options):
        store = Summaries(Location.of(tmp_path / "kept"))
        analysis.run(cohort, Options(**options), summaries=store)
        return store.computed

    everyone = [("correlations", patient) for patient in cohort.patients]
    assert redone(estimator="distance") == everyone
    assert redone(estimator="paper", width=9, session_weights="duration", mix_references=True, grid=8) == []
    assert redone(estimator="distance", band="theta") == everyone


def test_the_folder_holds_the_model_that_fit_gives(cohort, model, tmp_path):
    options = Options(estimator="paper", grid=20, reconstruct=[{"patient": "02", "stop": 0.1}])
    with writing(tmp_path / "out", "supereeg", overwrite=False) as folder:
        fill_folder(folder, analysis, cohort, options, None)
    folder = Folder.open(tmp_path / "out", "supereeg")
    stored = es.supereeg.Model.load(str(folder.place / "model.zarr"))
    assert es.supereeg.cross_validate(stored).equals(es.supereeg.cross_validate(model))
    assert (folder.attrs["width"], folder.attrs["band"]) == (20, "voltage")
    assert folder.result("reconstruction-1").sizes["time"] == 10


def test_the_analysis_goes_on_where_a_model_raises(tmp_path, monkeypatch):
    def damaged_in_b(sessions, notes, moments, summarised=summary._summarised):
        if sessions[0].patient == "b":
            raise DamagedError("A part is lost.")
        return summarised(sessions, notes, moments)

    monkeypatch.setattr(summary, "_summarised", damaged_in_b)
    cohort = cohort_of(tmp_path / "c", a=recording(), b=recording(), c=recording(space="ACPC"))
    with pytest.warns(EcogscaleWarning, match="A part is lost|native space ACPC"):
        attrs = analysis.run(cohort, Options(estimator="distance")).attrs
    assert (attrs["patients"], attrs["failed"], sorted(attrs["left_out"])) == (["a"], ["b"], ["b", "c"])
    with pytest.raises(DamagedError, match="A part is lost"):
        es.supereeg.fit(cohort.select(patients=["a", "b"]))


def test_maps_are_written_to_a_folder_that_is_not_local(model, tmp_path, cli):
    url = f"memory://{tmp_path.name}/maps"
    model.save(path := tmp_path / "model.zarr")
    cli("maps", path, url, "--other", path, "--networks", 2, "--grid", 20)
    folder = Folder.open(url, "maps")
    np.testing.assert_allclose(folder.table("agreement")["r"], [1, 1])
    assert folder.has("density_against_accuracy.tsv")
    assert all(
        folder.has(f"{name}.nii.gz") for name in ("density", "information", "most_informative", "network")
    )


def test_a_reconstruction_is_announced_and_saved_as_its_suffix_says(cohort, model, tmp_path):
    result = es.supereeg.reconstruct(model, cohort.recording("01"), es.anatomy.grey_matter_grid(20), stop=0.1)
    said = []

    def save(name):
        return save_reconstruction(
            result, tmp_path / name, min_accuracy=None, overwrite=False, inputs=(), announce=said.append
        )

    names = ["a.nii", "a_variance.nii", "a_expected_accuracy.nii"]
    assert save("a.nii") == [str(tmp_path / name) for name in names]
    assert nib.load(tmp_path / "a.nii").shape[3] == 10
    np.testing.assert_array_equal(es.open_result(*save("a.zarr"))["signal"], result["signal"])
    with pytest.raises(FileExistsError):
        save("a.nii")
    with pytest.raises(InputError, match="must end in"):
        save("a.txt")
    assert len(said) == 4  # the size of each file, and what is masked in it
    assert "× 10 samples" in said[0]
