import dask.array as da
import mne
import nibabel as nib
import numpy as np
import pytest
from mne.time_frequency import tfr_array_morlet

from ecogscale import sources
from ecogscale.sources import Inverse
from ecogscale.sources.forward import labelled
from ecogscale.sources.gamma import amplitude_sums, change
from ecogscale.spectral.wavelets import Morlet
from tests.builders import names, noise, recording

RNG = np.random.default_rng(0)
CONTACTS, PLACES = RNG.uniform(-35, 35, (20, 3)), RNG.uniform(-35, 35, (61, 3))
OFFSETS = CONTACTS[:, None] - PLACES
GAIN = labelled(
    2e5 * OFFSETS / np.linalg.norm(OFFSETS, axis=2, keepdims=True) ** 3, names(20), CONTACTS, PLACES
)
A, DATA = GAIN.values.reshape(20, -1), noise(20, 4000).astype(float)
COVARIANCE = np.cov(DATA)


@pytest.mark.parametrize(("ours", "theirs"), [("mne", "MNE"), ("dspm_dale", "dSPM")])
def test_it_agrees_with_mne_given_the_same_lead_field(ours, theirs):
    centring = np.eye(20) - 1 / 20  # MNE insists on an average reference.
    a, data = centring @ A, centring @ DATA[:, :50]
    with mne.use_log_level("error"):
        info = mne.create_info(names(20), 250, "eeg")
        info.set_montage(
            mne.channels.make_dig_montage(
                dict(zip(names(20), CONTACTS / 500, strict=True)), coord_frame="head"
            )
        )
        space = mne.setup_volume_source_space(pos={"rr": PLACES / 1000, "nn": np.tile([0, 0, 1.0], (61, 1))})
        forward = mne.make_forward_solution(info, None, space, mne.make_sphere_model((0, 0, 0), 0.1))
        evoked = mne.EvokedArray(DATA[:, :50], info).set_eeg_reference(projection=True).apply_proj()
        forward["sol"]["data"] = forward["_orig_sol"] = a.copy()
        inverse = Inverse(GAIN - GAIN.mean("channel"), centring @ COVARIANCE @ centring, diagonal=False)
        covariance = mne.Covariance(inverse.noise_covariance, names(20), [], [], 4000)
        operator = mne.minimum_norm.make_inverse_operator(
            evoked.info, forward, covariance, loose=1, depth=None
        )
        # MNE scales its sources so that the whitened AAᵀ has the trace of the identity.
        lambda2 = (
            inverse.regularisation
            * 19
            / np.trace(np.linalg.pinv(inverse.noise_covariance, rtol=1e-10) @ a @ a.T)
        )
        expected = mne.minimum_norm.apply_inverse(evoked, operator, lambda2, theirs).data
    np.testing.assert_allclose(inverse.apply(data, ours), expected, rtol=1e-4)


def test_it_is_the_papers_equation_and_lazy_over_time(no_compute):
    c = np.diag(np.diag(COVARIANCE))
    currents = A.T @ np.linalg.solve(A @ A.T + np.trace(A @ A.T) / np.trace(c) / 10 * c, DATA)
    expected, inverse = np.linalg.norm(currents.reshape(61, 3, -1), axis=1), Inverse(GAIN, COVARIANCE)
    made = recording(da.from_array(DATA, (7, 900))).isel(channel=slice(None, None, -1))
    with no_compute():
        lazy = inverse.apply(made)
    np.testing.assert_allclose(lazy, expected, rtol=1e-4)
    z = (expected - expected[:, :250].mean(1, keepdims=True)) / expected[:, :250].std(1, keepdims=True)
    np.testing.assert_allclose(inverse.apply(made, "dspm", baseline=(0, 1)), z, atol=1e-3)


def test_sloreta_finds_every_single_dipole():
    dipoles = np.einsum("cso,so->cs", GAIN.values, RNG.normal(size=(61, 3)))
    assert Inverse(GAIN, COVARIANCE).apply(dipoles * 1e-9, "sloreta").argmax(
        "source"
    ).values.tolist() == list(range(61))


@pytest.mark.parametrize("snr", [2.0, 20.0])
def test_gcv_finds_the_true_ratio(snr):
    rng = np.random.default_rng(1)
    data = A @ rng.normal(size=(183, 2000)) * np.sqrt(20 * snr / np.trace(A @ A.T)) + rng.normal(
        size=(20, 2000)
    )
    assert Inverse(GAIN, np.eye(20), snr="gcv", data=data).snr == pytest.approx(snr, rel=0.3)


def test_explained_variance_equals_really_leaving_contacts_out():
    data, inverse = A @ RNG.normal(size=(183, 30)), Inverse(GAIN, COVARIANCE)
    ours = sources.explained_variance(inverse, data, shares=(1, 0.999, 0.5))
    for e in range(20):
        rest = np.arange(20) != e
        system = A[rest] @ A[rest].T + inverse.regularisation * np.diag(np.diag(COVARIANCE)[rest])
        error = data[e] - A[e] @ A[rest].T @ np.linalg.solve(system, data[rest])
        np.testing.assert_allclose(ours[:2, e], 1 - (error**2).sum() / (data[e] ** 2).sum(), atol=1e-8)
    assert ours[2].mean() < ours[0].mean()


def test_an_average_reference_gives_no_left_out_contact_away():
    white = RNG.normal(size=(20, 3000))
    inverse = Inverse(GAIN - GAIN.mean("channel"), np.eye(20), snr=1e6)
    assert sources.explained_variance(inverse, white - white.mean(axis=0)).max() < 0.01


def test_one_contacts_sensitivity_falls_with_the_fourth_power():
    found = sources.sensitivity(GAIN[:1], [[4.0]])
    assert [found["sensitivity_slope"], found["snr_slope"]] == pytest.approx([-4, -4])
    np.testing.assert_allclose(found["snr"], found["sensitivity"] / 4)


def test_gamma_equals_projecting_first_and_filtering_after():
    epochs, weights = DATA.reshape(20, 8, 500).transpose(1, 0, 2), Inverse(GAIN, COVARIANCE).weights()
    samples, currents = np.arange(100, 400, 3), weights.reshape(183, 20) @ epochs
    power = tfr_array_morlet(currents, 500, [80], 5, output="power")[:, :, 0, samples].reshape(8, 61, 3, -1)
    mean = np.sqrt(power.sum(axis=2)).mean(axis=0)
    sums = amplitude_sums(np.array_split(epochs, 2), weights, [Morlet(80, 5, 500)], samples, epochs.std())
    ours = change(sums, samples < 200)[: len(weights)]
    np.testing.assert_allclose(
        ours, np.log10(mean / mean[:, samples < 200].mean(axis=1, keepdims=True)), atol=1e-5
    )


def test_two_localisations_agree_less_as_they_differ_more(coarse):
    near, far = (
        sources.compare_positions(
            coarse.head, CONTACTS, CONTACTS + np.array([d, 0, 0]), 0.8 * PLACES, DATA[:, :20], COVARIANCE
        )
        for d in (0.2, 6)
    )
    assert near[["mean", "min", "max"]].tolist() == pytest.approx([0.2] * 3)
    assert near["map_r"] > 0.99 > far["map_r"]


@pytest.mark.parametrize("modality", ["mri", "ct"])
def test_a_shaft_is_drawn_onto_its_spots(modality, tmp_path, cli):
    direction, tilted = np.array([0.8, 0.6, 0.0]), np.array([0.8, 0.6, 0.02])
    steps, affine = 5.0 * np.arange(8)[:, None], np.diag([-1.0, 1, 1.2, 1]) + np.eye(4, k=3) * 90
    true = np.array([25.3, 24.6, 36.2]) + steps * direction
    world = nib.affines.apply_affine(affine, np.moveaxis(np.indices((90, 80, 60)), 0, -1))
    spots = sum(np.exp(-((world - contact) ** 2).sum(axis=-1) / 2.5) for contact in true)
    ventricle = np.linalg.norm(world - [45, 28, 26], axis=-1) < 7
    volume = (
        100
        + np.random.default_rng(0).normal(0, 4, spots.shape)
        + (70 * spots + 90 * ventricle) * (1 if modality == "ct" else -1)
    )
    nib.Nifti1Image(volume.astype("f4"), affine).to_filename(tmp_path / "image.nii")
    rough = true[0] + [4, -6, -5] + steps * tilted
    (tmp_path / "e.csv").write_text(
        "name,x,y,z\n" + "".join(f"A{i + 1},{x},{y},{z}\n" for i, (x, y, z) in enumerate(rough))
    )
    cli(
        "refine-contacts",
        tmp_path / "image.nii",
        tmp_path / "e.csv",
        "--out",
        tmp_path / "out.tsv",
        "--modality",
        modality,
    )
    assert (
        np.linalg.norm(np.loadtxt(tmp_path / "out.tsv", skiprows=1, usecols=(1, 2, 3)) - true, axis=1).max()
        < 0.5
    )
