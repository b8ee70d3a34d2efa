import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import dask
import mne
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import ecogscale as es
from ecogscale import sources
from ecogscale.anatomy.surfaces import icosphere, radii
from ecogscale.framework.scratch import temporary_summaries
from ecogscale.simulate.evoked import AUDITORY_CORTEX
from ecogscale.sources.analysis import analysis
from ecogscale.sources.assembly import CROSSING
from ecogscale.sources.epochs import EpochPlan
from ecogscale.sources.head import layers_of, solution_of
from ecogscale.sources.options import EpochOptions
from ecogscale.store.cohort import sessions_of
from ecogscale.store.location import Location
from ecogscale.store.session import checked_events, from_dataset
from ecogscale.store.signal import ArraySignal
from ecogscale.store.summaries import Summaries
from tests.builders import names, recording

QUICK = {
    "trial_type": "sound",
    "tmax": 0.4,
    "resolution": 0.01,
    "gamma_freqs": [80, 120],
    "n_permutations": 39,
}


@pytest.fixture(scope="module")
def path(coarse, tmp_path_factory):
    """Eight patients, simulated on a rotated mesh with a skull that conducts twice as well."""
    directions, faces = icosphere(162)
    directions = directions @ scipy.spatial.transform.Rotation.from_rotvec([0.2, 0.1, 0.3]).as_matrix()
    centre = coarse.head.inner_skull[0].mean(axis=0)
    meshes = [
        (centre + directions * radii(mesh, centre, directions)[:, None], faces)
        for mesh in layers_of(coarse.head)
    ]
    other = sources.Head(*meshes, conductivity=(0.33, 0.008, 0.33))

    def forward(contacts, place):
        return sources.lead_field(other, coarse.convert(contacts, "MNI152"), coarse.convert(place, "MNI152"))

    path = tmp_path_factory.mktemp("auditory") / "c"
    es.simulate.evoked_cohort(8, forward=forward).save(path)
    return path


@pytest.fixture(scope="module")
def result(path, coarse):
    return sources.analyse(
        es.Cohort.open(path), anatomy=coarse, **QUICK | {"gamma_freqs": range(60, 141, 20)}
    )


def peak(values):
    at = values.isel(values.argmax(...))
    return np.linalg.norm(np.array([at["x"], at["y"], at["z"]]) - AUDITORY_CORTEX), at["time"].item()


def test_the_group_peak_lies_at_the_source(result):
    (evoked, when), (gamma, gamma_when) = peak(result["dspm"]), peak(result["gamma"])
    assert (evoked < 10, gamma < 10) == (True, True), (evoked, gamma)
    assert [when, gamma_when] == pytest.approx([0.12, 0.25], abs=0.04)
    assert max(peak(result["sloreta"])[0], peak(result["gamma_sloreta"])[0]) < 6
    assert result["above_threshold"].sel(time=0.12).any()
    assert result["significant"].sel(time=0.12).any()
    assert not result["significant"].sel(time=slice(None, 0.03)).any()
    assert -4 < result["sensitivity_slope"].mean() < -2


def test_contacts_near_the_source_agree_with_the_other_patients(result):
    near = (
        np.linalg.norm(
            np.column_stack([result[f"channel_{axis}"] for axis in "xyz"]) - AUDITORY_CORTEX, axis=1
        )
        < 15
    )
    assert result["gamma_r"][near].median() > 0.8
    assert result["evoked_r"][near].median() > 0.8
    assert (
        result["explained_variance"][0, near].median() > result["explained_variance"][3, near].median() > 0.2
    )


@pytest.mark.parametrize("reference", ["average", "bipolar", "LDA1,LDA2,RDA1,RDA2"])
@pytest.mark.slow
def test_the_lead_field_follows_the_reference(path, coarse, tmp_path, reference):
    es.preprocess.clean(
        es.Cohort.open(path), tmp_path / "c", reference=reference, sfreq=None, max_kurtosis=None
    )
    options = QUICK | {
        "gamma_freqs": [],
        "resolution": 0.02,
        "method": "sloreta",
        "snr": "gcv",
        "weighted": True,
    }
    assert (
        peak(sources.analyse(es.Cohort.open(tmp_path / "c"), anatomy=coarse, **options)["amplitude"])[0] < 10
    )


def test_a_noisy_channel_is_kept_out_of_the_mean_that_is_projected_out(path, coarse):
    session = sessions_of(es.Cohort.open(path))[0]
    values = session.signal.read(0, session.signal.shape[1])
    values[5] += np.random.default_rng(0).normal(0, 100 * values.std(), values.shape[1])
    noisy = es.Cohort([replace(session, signal=ArraySignal(values), stored_at=None, origin={})])
    without = es.Cohort([session.marking(np.arange(len(values)) == 5, "noisy")])
    found, expected = (
        sources.analyse(own, anatomy=coarse, **QUICK | {"gamma_freqs": []}) for own in (noisy, without)
    )
    assert "left out faulty channels: LDA6 (noisy)" in " ".join(found.attrs["notes"])
    assert np.corrcoef(found["dspm"].values.ravel(), expected["dspm"].values.ravel())[0, 1] > 0.999


def test_a_reference_that_the_lead_field_cannot_follow_is_refused(path, coarse, tmp_path):
    one = es.Cohort.open(path).select(patients=es.Cohort.open(path).patients[0])
    es.preprocess.clean(one, tmp_path / "c", reference="laplacian", sfreq=None, max_kurtosis=None)
    with pytest.raises(es.EcogscaleError, match="laplacian reference, which the lead field cannot follow"):
        sources.analyse(es.Cohort.open(tmp_path / "c"), anatomy=coarse, **QUICK)


def test_a_head_is_solved_once_and_the_command_exports(path, result, cli, tmp_path):
    options = ("--trial-type", "sound", "--vertices", 162, "--tmax", 0.4, "--resolution", 0.01, "--no-gamma")
    cli("sources", path, tmp_path / "out", *options, "--n-permutations", 19, "--summaries", tmp_path / "s")
    expected = result["dspm"].values
    np.testing.assert_allclose(
        mne.read_source_estimate(tmp_path / "out/dspm").data, expected[:5124], atol=0.05, rtol=1e-3
    )
    np.testing.assert_allclose(
        nib.load(tmp_path / "out/rh.dspm.func.gii").darrays[32].data,
        expected[2562:5124, 32],
        atol=0.05,
        rtol=1e-3,
    )
    image = nib.load(tmp_path / "out/dspm.nii.gz")
    top = nib.affines.apply_affine(
        image.affine, np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
    )
    assert np.linalg.norm(top - AUDITORY_CORTEX) < 15
    assert len(pd.read_csv(tmp_path / "out/channels.tsv", sep="\t")) == result.sizes["channel"]
    assert sources.to_mne(result["dspm"], deep=True).data.shape == expected.shape

    store, one = Summaries(Location.of(tmp_path / "s")), es.Cohort.open(path).select(patients="01")
    options = QUICK | {"gamma_freqs": [80], "resolution": 0.05}
    sources.analyse(one, anatomy=sources.Anatomy.template(vertices=162), summaries=store, **options)
    assert store.computed == [("sources", "01")]


def test_a_large_cohort_is_stored_patient_by_patient_with_the_same_result(path, coarse, monkeypatch):
    two = es.Cohort.open(path).select(patients=["01", "02"])
    options = QUICK | {"anatomy": coarse, "gamma_freqs": [80], "resolution": 0.05}
    held = sources.analyse(two, **options)
    monkeypatch.setattr(sys.modules[sources.analyse.__module__], "_PATIENTS_IN_MEMORY", 1)
    monkeypatch.setattr("ecogscale.sources.summary._FEW_PATIENTS", 1)
    stored = sources.analyse(two, **options)
    assert {"sub-01", "sub-02"} <= {place.name for place in Path(temporary_summaries().root.url).iterdir()}
    for name in ("sloreta", "gamma", "gamma_p_fwe", "patient_sloreta"):
        np.testing.assert_array_equal(stored[name], held[name])


def test_few_patients_with_many_trials_are_stored_too(path):
    cohort = es.Cohort.open(path)
    usual, fine = (analysis.options(trial_type="sound", resolution=step) for step in (0.01, 0.0001))
    assert not analysis.needs_disk(cohort, usual)
    assert analysis.needs_disk(cohort, fine)
    assert not analysis.needs_disk(cohort, fine.model_copy(update={"trial_type": ["absent"]}))


def test_a_solved_head_is_in_one_task_whatever_the_number_of_patients(path, coarse):
    sample, carriers = solution_of(coarse.head).ravel("K")[:512].tobytes(), []

    def scheduler(work, keys, **_):
        graph = work if isinstance(work, dict) else dict(work.__dask_graph__())
        carriers.extend(key for key, node in graph.items() if sample in cloudpickle.dumps(node))
        return dask.get(graph, keys)

    two = es.Cohort.open(path).select(patients=["01", "02"])
    with dask.config.set(scheduler=scheduler):
        sources.analyse(two, anatomy=coarse, **QUICK | {"gamma_freqs": [], "resolution": 0.05})
    assert len(carriers) == 1


def test_patients_who_cannot_be_modelled_are_named(path, coarse):
    a, b, c, *_ = sessions_of(es.Cohort.open(path))
    a = replace(a, channels=a.channels.assign(x=np.where(a.channels.index == 0, 105, a.channels["x"])))
    cohort = es.Cohort([a, replace(b, space="ACPC"), replace(c, sfreq=200.0)])
    found = sources.analyse(cohort, anatomy=coarse, **QUICK | {"resolution": 0.05})
    assert [
        "native space ACPC" in found.attrs["left_out"]["02"],
        "Nyquist" in found.attrs["left_out"]["03"],
    ] == [True] * 2
    assert any(
        note.endswith(f"15 mm outside the inner skull: {a.channels['name'][0]}")
        for note in found.attrs["notes"]
    )


def test_a_new_freesurfer_folder_redoes_only_its_patient(path, coarse, tmp_path, monkeypatch):
    own = replace(coarse, name="own")
    monkeypatch.setattr(sources.Anatomy, "template", lambda **_: coarse)
    monkeypatch.setattr(sources.Anatomy, "from_freesurfer", lambda *_, **__: own)
    (subjects := tmp_path / "subjects").mkdir()
    options = analysis.options(subjects_dir=subjects, **QUICK | {"gamma_freqs": []})

    def analysed():
        store = Summaries(Location.of(tmp_path / "kept"))
        with pytest.warns(es.EcogscaleWarning, match="have no folder"):
            found = analysis.run(es.Cohort.open(path).select(patients=["01", "02"]), options, summaries=store)
        return found, store.computed

    before, computed = analysed()
    assert [step for step, _ in computed] == ["head", "sources", "sources"]
    (transforms := subjects / "sub-02/mri/transforms").mkdir(parents=True)
    (transforms / "talairach.xfm").write_text("Linear_Transform = 1 0 0 0  0 1 0 0  0 0 1 0;")
    after, computed = analysed()
    assert (computed, after.attrs["anatomy"]) == ([("sources", "02")], {"01": "template", "02": "own"})
    assert after.equals(before)


def test_a_head_that_cannot_be_solved_fails_only_its_patients(path, coarse, tmp_path, monkeypatch):
    other = replace(coarse, head=sources.Head(*layers_of(coarse.head), conductivity=(0.3, 0.01, 0.3)))
    monkeypatch.setattr("subprocess.run", lambda *_, **__: SimpleNamespace(returncode=CROSSING))
    options = QUICK | {"gamma_freqs": [], "anatomy": {"01": other, "02": coarse}}
    for kept in (None, tmp_path):
        found = sources.analyse(es.Cohort.open(path).select(patients=["01", "02"]), summaries=kept, **options)
        assert (found.attrs["patients"], found.attrs["failed"]) == (["02"], ["01"])
        assert "surfaces cross" in found.attrs["left_out"]["01"]


def epochs_of(values, *, types=None, labels=None, **changes):
    made = recording(values, types=types, channels=labels or names(len(values)), line_freq=50)
    events = pd.DataFrame({"onset": 20 + 2.0 * np.arange(40), "trial_type": "sound"})
    settings = EpochOptions(trial_type="sound", **changes)
    session = replace(from_dataset(made), events=checked_events(events))
    return EpochPlan([session], settings, 40.0).evoked(session.channels["name"][session.good].tolist())


def trials(evoked):
    return np.concatenate(list(evoked.epochs.batches()))


def test_epochs_are_notched_detrended_corrected_and_screened(monkeypatch):
    monkeypatch.setattr("ecogscale.sources.epochs._BATCH_VALUES", 8000)
    seconds, quiet = np.arange(30000) / 250, np.random.default_rng(0).normal(size=(3, 30000))
    loud = quiet + 5 * np.sin(2 * np.pi * 50 * seconds) + 3 * seconds
    loud[1, 5600] += 12  # in the second trial
    found, plain = epochs_of(loud), epochs_of(quiet)
    assert found.notes == ("rejected 1 of 40 trials that pass 6 standard deviations",)
    np.testing.assert_allclose(found.mean, trials(found).mean(axis=0), atol=1e-6)
    assert np.abs(trials(found) - np.delete(trials(plain), 1, axis=0)).max() < 0.2
    expected = scipy.signal.detrend(quiet[:, 4950:5251])
    assert (
        np.std(
            trials(plain)[0, :, plain.epochs.core] - (expected - expected[:, :50].mean(axis=1, keepdims=True))
        )
        < 0.2
    )
    np.testing.assert_allclose(plain.noise_covariance, np.eye(3), atol=0.08)


@pytest.mark.parametrize(
    "outside", [{"EOG": "EOG"}, {"Fp1": "EEG", "Cz": "EEG", "Oz": "EEG"}], ids=["eog", "scalp"]
)
def test_ica_removes_the_ocular_component(outside):
    rng = np.random.default_rng(0)
    blinks = np.convolve(rng.random(30000) < 0.004, 12 * np.hanning(60), "same")
    brain = rng.laplace(size=(8, 30000))
    inside = np.eye(8)[:, :7] @ brain[:7] + np.outer(np.linspace(1, 0.3, 8), blinks)
    eyes = np.outer([3, 0.5, 0.1][: len(outside)], blinks) + rng.laplace(size=(len(outside), 30000))
    options = {
        "types": ["SEEG"] * 8 + list(outside.values()),
        "labels": names(8) + list(outside),
        "reject": None,
    }
    dirty, clean = (epochs_of(np.vstack([inside, eyes]), ica=ica, **options) for ica in (False, True))
    assert "removed the ocular component" in clean.notes[0]
    assert trials(clean)[:, 7].std() < 0.1 * trials(dirty)[:, 7].std()
    np.testing.assert_allclose(trials(clean), clean.epochs.projector @ trials(dirty), atol=1e-3)
    assert (
        np.corrcoef(trials(clean)[:, 0].ravel(), trials(epochs_of(brain, reject=None))[:, 0].ravel())[0, 1]
        > 0.98
    )


def test_an_unknown_trial_type_is_answered_with_those_of_every_session():
    sessions = [
        replace(
            from_dataset(recording()),
            events=checked_events(pd.DataFrame({"onset": [1.0], "trial_type": kind})),
        )
        for kind in ("sound", "flash")
    ]
    settings = EpochOptions(trial_type="word", tmax=0.5, reject=None, min_trials=2)
    with pytest.raises(ValueError, match="there are flash, sound"):
        EpochPlan(sessions, settings, None)
