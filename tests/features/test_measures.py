"""Power, phase, spectra and connectivity, against MNE, mne-connectivity and SciPy."""

from functools import partial

import mne
import numpy as np
import pytest
import xarray as xr
from mne.time_frequency import psd_array_multitaper, tfr_array_morlet
from mne_connectivity import spectral_connectivity_epochs
from scipy.signal import welch

import ecogscale as es
from tests.builders import noise

SFREQ, FREQS, CYCLES = 200.0, np.array([5.0, 12.0, 70.0]), np.array([3.0, 5.0, 7.0])
TRIALS, CHANNELS, LENGTH = 12, 19, 401  # more channels than one vector holds
VALUES = noise(CHANNELS, TRIALS * LENGTH).reshape(CHANNELS, TRIALS, LENGTH).swapaxes(0, 1).copy()
VALUES[:, 1] += 2 * np.roll(VALUES[:, 0], 1, axis=-1)
TIMES = np.arange(LENGTH) / SFREQ - 1
SIGNAL = xr.DataArray(
    VALUES, {"time": TIMES, "kind": ("trial", np.arange(TRIALS) % 2)}, ("trial", "channel", "time")
)
COEFFICIENTS = tfr_array_morlet(VALUES.astype(float), SFREQ, FREQS, CYCLES, verbose=False)


@pytest.mark.parametrize(("tmin", "decim"), [(None, 1), (-0.5, 3), (0.25, 40)])
def test_power_and_phase_are_mnes(tmin, decim):
    theirs = COEFFICIENTS[..., (tmin or -1) - 1e-9 <= TIMES][..., ::decim]
    power, quick, phase = (
        f(SIGNAL, FREQS, CYCLES, tmin=tmin, decim=decim)
        for f in (partial(es.features.power, exact=True), es.features.power, es.features.phase)
    )
    assert float(np.sqrt(((np.sqrt(quick) - np.sqrt(power)) ** 2).mean() / power.mean())) < 4e-5
    assert power.dims == ("trial", "channel", "freq", "time")
    assert "kind" in power.coords
    np.testing.assert_allclose(
        np.sqrt(power.values) * np.exp(1j * phase.values), theirs, atol=1e-5 * theirs.std()
    )


@pytest.mark.parametrize("mode", ["mean", "ratio", "logratio", "percent", "zscore", "zlogratio", "db"])
def test_baselines_are_mnes(mode):
    theirs = np.abs(COEFFICIENTS) ** 2
    theirs, their_mode = (10 * np.log10(theirs), "mean") if mode == "db" else (theirs, mode)
    theirs = mne.baseline.rescale(theirs, TIMES.round(9), (-0.6, -0.1), their_mode, verbose=False)
    ours = es.features.power(SIGNAL, FREQS, CYCLES, baseline=(-0.6, -0.1), mode=mode, exact=True)
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3 * theirs.std())


def test_spectra_are_scipys_and_mnes():
    freqs, theirs = welch(VALUES.astype(float), SFREQ, nperseg=100)
    ours = es.features.spectrum(SIGNAL, segment=0.5, fmin=4, fmax=40)
    np.testing.assert_allclose(ours, theirs[..., (freqs >= 4) & (freqs <= 40)], rtol=1e-5)
    bandwidth = 2 * 4 * SFREQ / LENGTH
    theirs, freqs = psd_array_multitaper(
        VALUES.astype(float), SFREQ, bandwidth=bandwidth, normalization="full", verbose=False
    )
    ours = es.features.spectrum(SIGNAL, method="multitaper", half_bandwidth=4)
    np.testing.assert_allclose(ours["freq"], freqs)
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


@pytest.fixture(scope="module")
def theirs():
    methods = ["plv", "ppc", "wpli", "coh", "imcoh"]
    found = spectral_connectivity_epochs(
        VALUES.astype(float),
        None,
        methods,
        sfreq=SFREQ,
        mode="cwt_morlet",
        cwt_freqs=FREQS,
        cwt_n_cycles=CYCLES,
        verbose="error",
    )
    return {method: own.get_data("dense") for method, own in zip(methods, found, strict=True)}


@pytest.mark.parametrize("metric", ["plv", "ppc", "wpli", "coh", "imcoh"])
def test_connectivity_is_mne_connectivitys(metric, theirs):
    ours, lower = (
        es.features.connectivity(SIGNAL, metric, freqs=FREQS, n_cycles=CYCLES).values,
        np.tril_indices(CHANNELS, -1),
    )
    np.testing.assert_allclose(ours[lower], theirs[metric][lower], atol=2e-3)
    np.testing.assert_array_equal(ours.swapaxes(0, 1), -ours if metric == "imcoh" else ours)


def test_imaginary_coherence_is_positive_from_the_leader():
    assert es.features.connectivity(SIGNAL, "imcoh", freqs=[30])[0, 1].mean() > 0.3


def test_envelopes_and_measures_within_trials_are_the_equations():
    envelope = es.features.connectivity(SIGNAL, "envelope", freqs=FREQS, n_cycles=CYCLES)
    np.testing.assert_allclose(
        envelope[:, :, 1, 200], np.corrcoef(np.abs(COEFFICIENTS[:, :, 1, 200]).T), atol=1e-4
    )
    within = partial(
        es.features.connectivity, SIGNAL, freqs=FREQS, n_cycles=CYCLES, over="time", tmin=-0.5, tmax=0.5
    )
    own = COEFFICIENTS[3, :, 2, 100:301]
    phasors = own / np.abs(own)
    np.testing.assert_allclose(within("plv")[3, :, :, 2], np.abs(phasors @ phasors.conj().T) / 201, atol=1e-4)
    np.testing.assert_allclose(within("envelope")[3, :, :, 2], np.corrcoef(np.abs(own)), atol=1e-4)


@pytest.mark.parametrize(
    "measure",
    [
        partial(es.features.power, freqs=FREQS, baseline=(-0.4, 0)),
        partial(es.features.phase, freqs=FREQS),
        es.features.spectrum,
        partial(es.features.connectivity, metric="wpli", freqs=FREQS),
        partial(es.features.connectivity, metric="coh", freqs=[20], over="time"),
    ],
)
def test_nothing_is_computed_until_asked_and_chunks_do_not_matter(measure, no_compute, monkeypatch):
    whole = measure(SIGNAL).compute()
    monkeypatch.setattr("ecogscale.features.time_frequency._BLOCK_BYTES", 70_000)
    monkeypatch.setattr("ecogscale.features.coupling._BLOCK_BYTES", 500_000)
    with no_compute():
        parts = measure(SIGNAL.chunk(trial=5, channel=7, time=150).transpose("time", "trial", "channel"))
    xr.testing.assert_allclose(parts, whole, rtol=1e-5, atol=1e-4 * float(whole.std()))


def test_a_slice_of_the_times_has_its_own_rate():
    every_other = SIGNAL.assign_attrs(sfreq=SFREQ)[..., ::2]
    assert es.features.spectrum(every_other)["freq"].max() == SFREQ / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freqs": [100]}, "Nyquist"),
        ({"freqs": []}, "positive numbers"),
        ({"freqs": [5, 6], "n_cycles": [1, 2, 3]}, "one for each"),
        ({"freqs": [9], "baseline": (-3, 0)}, "baseline must lie from -1 to 1"),
        ({"freqs": [9], "mode": "z"}, "mode must be one of"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(es.EcogscaleError, match=message):
        es.features.power(SIGNAL, **options)


def test_a_baseline_that_the_ends_distort_is_warned_of():
    with pytest.warns(es.EcogscaleWarning, match="distorted at 5 Hz"):
        es.features.power(SIGNAL, [5, 70], baseline=(-0.9, -0.5))
