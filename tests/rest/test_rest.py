"""Spectra and coherence at rest, and channels against a norm."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal as scipy_signal
from scipy.spatial.distance import cdist

import ecogscale as es
from benchmarks.rest import explained, held_out
from ecogscale.rest.field import Field
from ecogscale.store.cohort import sessions_of
from ecogscale.store.signal import ArraySignal
from tests.builders import cohort_of, noise, positions, recording

SFREQ = 250


def coloured(rng, exponent, alpha=0.0, seconds=60):
    """Its spectrum is a power law, with a bump of `alpha` decades at 10 Hz."""
    freqs = np.fft.rfftfreq(seconds * SFREQ, 1 / SFREQ).clip(0.5)
    power = freqs**-exponent * 10 ** (alpha * np.exp(-((freqs - 10) ** 2) / 2))
    return 1e-4 * np.fft.irfft(np.fft.rfft(rng.normal(size=seconds * SFREQ)) * np.sqrt(power))


def test_spectra_and_coherence_are_scipys(tmp_path):
    values, xyz = noise(3, 40 * SFREQ), [[0, 0, 0], [7, 0, 0], [0, 45, 0]]
    result = es.rest.analyse(cohort_of(tmp_path / "c", a=recording(values, xyz=xyz, regions=list("aab"))))
    freqs, power = scipy_signal.welch(values.astype(float), SFREQ, nperseg=2 * SFREQ)
    np.testing.assert_allclose(result["channel_spectrum"][:, :200], power[:, 1:201], rtol=1e-4)
    is_alpha, is_any = (freqs >= 8) & (freqs < 13), (freqs >= 1) & (freqs < 47.5)
    alpha = result.sel(band="alpha")
    np.testing.assert_allclose(
        alpha["channel_power"], power[:, is_alpha].sum(1) / power[:, is_any].sum(1), rtol=1e-4
    )
    cross = scipy_signal.csd(values[:, None], values, SFREQ, nperseg=2 * SFREQ)[1]
    coherency = (cross / np.sqrt(power * power[:, None]))[..., is_alpha]
    for name, own in (
        ("coherence", np.abs(coherency).mean(-1)),
        ("imaginary", np.abs(coherency.imag).mean(-1)),
    ):
        far = own[2, :2].mean()
        np.testing.assert_allclose(alpha[name], [[own[0, 1], far], [far, np.nan]], rtol=1e-3)
        np.testing.assert_allclose(
            alpha[f"distance_{name}"].sel(distance=[7.5, 45]), [own[0, 1], far], rtol=1e-3
        )


def test_a_power_law_and_its_peak_are_recovered(tmp_path):
    rng = np.random.default_rng(0)
    values = np.array([coloured(rng, 1, 1, 240), coloured(rng, 2.5, 0.6, 240), coloured(rng, 1.5, 0, 240)])
    result = es.rest.analyse(cohort_of(tmp_path / "c", a=recording(values)))
    np.testing.assert_allclose(result["channel_exponent"], [1, 2.5, 1.5], atol=0.07)
    np.testing.assert_allclose(result["channel_peak_freq"], [10, 10, np.nan])


def test_the_course_follows_a_change_and_nothing_depends_on_blocks(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    values = np.array([np.r_[coloured(rng, 1), coloured(rng, 1, 1.5)] for _ in range(3)])
    values[:, 7000:7300], values[2] = np.nan, np.where(np.isnan(values[0]), np.nan, values[2])
    cohort = cohort_of(tmp_path / "c", a=recording(values, regions=list("aab")))
    result = es.rest.analyse(cohort, period=30)
    course = result["course"].sel(band="alpha", moment=result["moment_region"] == "all")
    assert course["moment_start"].values.tolist() == [0, 30, 60, 90]
    assert course[:2].max() < 0.2 < 0.5 < course[2:].min()
    for size in (1, 7 * 3 * 500):
        monkeypatch.setattr("ecogscale.rest.streaming._BLOCK_VALUES", size)
        monkeypatch.setattr("ecogscale.features.selection._BLOCK_BYTES", size)
        xr.testing.assert_allclose(es.rest.analyse(cohort, period=30), result, rtol=1e-4, atol=0)


def test_pairs_that_share_a_contact_are_not_coupled(tmp_path):
    cohort = cohort_of(
        tmp_path / "c",
        a=recording(
            coloured(np.random.default_rng(0), 1, 0, 240).reshape(4, -1), xyz=None, regions=["a"] * 4
        ),
    )
    es.preprocess.clean(cohort, tmp_path / "pairs", reference="bipolar", harmonics=0)
    assert es.rest.analyse(es.Cohort.open(tmp_path / "pairs"))["coherence"].max() < 0.2


def test_the_field_is_a_gaussian_process_without_each_patient():
    rng = np.random.default_rng(0)
    xyz, values, patients = rng.uniform(0, 60, (40, 3)), rng.normal(size=(40, 2)), np.arange(40) % 5
    among = 0.3 * np.exp(-cdist(xyz, xyz) / 40) + 1e6
    others = patients != 2
    whole = (among + 0.15 * (patients[:, None] == patients) + np.eye(40))[others][:, others]
    expected = values[~others] - among[~others][:, others] @ np.linalg.solve(whole, values[others])
    np.testing.assert_allclose(Field.fitted(xyz, values, patients).errors[~others], expected, atol=1e-4)


@pytest.fixture(scope="module")
def normal(tmp_path_factory):
    """Alpha grows towards the back of the head."""
    rng, recordings = np.random.default_rng(0), {}
    for patient in range(21):
        xyz = positions(8, patient) * [rng.choice([-1, 1]), 1, 1]
        values = [
            coloured(rng, rng.normal(1.5, 0.1), 0.6 - y / 40 + rng.normal(0, 0.1), 30) for y in xyz[:, 1]
        ]
        recordings[f"{patient:02}"] = recording(np.array(values), xyz=xyz)
    return cohort_of(tmp_path_factory.mktemp("norm") / "c.zarr", **recordings)


def test_the_command_finds_a_slow_channel_and_says_what_that_is_not(normal, tmp_path, cli):
    [session] = sessions_of(normal.select(patients="00"))
    values = session.signal.read(0, 30 * SFREQ)
    values[3] = coloured(np.random.default_rng(1), 2.8, 0, 30)
    es.Cohort([replace(session, signal=ArraySignal(values))]).save(tmp_path / "new.zarr")
    normal.select(patients=normal.patients[1:]).save(tmp_path / "normal.zarr")
    cli("rest", tmp_path / "normal.zarr", tmp_path / "norm")
    assert (
        "no diagnosis"
        in cli("rest", tmp_path / "new.zarr", tmp_path / "out", "--norm", tmp_path / "norm").out
    )
    table = pd.read_csv(tmp_path / "out/deviation.tsv", sep="\t")
    assert (table["mahalanobis"].idxmax(), table["p"][3]) == (3, pytest.approx(1 / 21))
    assert table["z_delta"][3] > 4
    assert table["p"].median() > 0.3
    # A member of the norm is scored without themselves.
    inside = es.rest.deviation(es.rest.analyse(normal), normal.select(patients="00"))
    np.testing.assert_allclose(inside["z_alpha"].drop(3), table["z_alpha"].drop(3), rtol=0.05)
    cli("report", tmp_path / "new.zarr", tmp_path / "out", "--out", tmp_path / "report.html")
    assert "Not drawn" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"reference": "bipolar"}, "are bipolar, but the norm's"), ({"sfreq": 100}, "100 Hz would weaken")],
)
def test_another_montage_or_too_slow_a_rate_is_refused(normal, tmp_path, options, message):
    es.preprocess.clean(normal.select(patients="00"), tmp_path / "other", **options)
    with pytest.raises(es.EcogscaleError, match=message):
        es.rest.deviation(es.rest.analyse(normal), es.Cohort.open(tmp_path / "other"))


def test_another_rate_that_holds_the_bands_changes_nothing(normal, tmp_path):
    norm, one = es.rest.analyse(normal.select(patients=normal.patients[1:])), normal.select(patients="00")
    es.preprocess.clean(one, tmp_path / "slower", sfreq=128, harmonics=0)
    scores = [
        es.rest.deviation(norm, own).filter(like="z_") for own in (one, es.Cohort.open(tmp_path / "slower"))
    ]
    np.testing.assert_allclose(*scores, atol=0.05)


@pytest.fixture(scope="module")
def atlas(data, tmp_path_factory):
    es.ingest(data / "atlas_wake", path := tmp_path_factory.mktemp("atlas") / "c.zarr")
    return es.rest.analyse(es.Cohort.open(path))


def test_the_real_maps(atlas):
    power = atlas["power"].to_pandas()
    assert power[["alpha", "beta"]].idxmax().tolist() == ["Cuneus", "Medial segment of precentral gyrus"]
    found = [
        *power[["alpha", "beta"]].max(),
        power["beta"]["Precentral gyrus"],
        power["delta"]["Hippocampus"],
    ]
    np.testing.assert_allclose(found, [0.49, 0.39, 0.31, 0.60], atol=0.015)
    assert atlas["peak_freq"].sel(region="Cuneus") == pytest.approx(9.1, abs=0.3)
    np.testing.assert_allclose(
        atlas["exponent"].sel(region=["Precentral gyrus", "Hippocampus"]), [1.41, 1.89], atol=0.1
    )


def test_real_exponents_are_specparams(atlas):
    with warnings.catch_warnings(action="ignore"):
        from fooof import FOOOFGroup

        spectra = atlas["channel_spectrum"].sel(freq=slice(2, 45))[::40]
        fits = FOOOFGroup(peak_width_limits=(1, 12), max_n_peaks=6, verbose=False)
        fits.fit(spectra["freq"].values, spectra.values.astype(float))
    differences = atlas["channel_exponent"].values[::40] - fits.get_params("aperiodic_params", "exponent")
    assert np.sqrt(np.mean(differences**2)) < 0.06


def test_real_patients_outside_the_norm_keep_its_level(atlas):
    scores = held_out(atlas, np.random.default_rng(0))
    assert 0.035 < (scores["p"] <= 0.05).mean() < 0.065
    assert (scores["largest"] > 2).mean() == pytest.approx(0.2, abs=0.03)
    by_regions, by_field = explained(atlas)
    assert by_field >= 1.25 * by_regions
