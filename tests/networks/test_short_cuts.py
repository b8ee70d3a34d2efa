"""The default kernels and `decimate` beside the plain ones, as a share of the null's deviation."""

import numpy as np
import pandas as pd
import pytest
from mne.time_frequency import tfr_array_morlet
from scipy.signal import lfilter

import ecogscale as es
from ecogscale.kernels import cross_spectra
from ecogscale.kernels.fourier import to_lanes
from ecogscale.kernels.simd import aligned_empty
from ecogscale.networks.presets import WHOLE_BRAIN_FREQS
from ecogscale.spectral.pyramid import Octaves, Pyramid, has_pyramid
from ecogscale.spectral.wavelets import Morlet
from tests.builders import noise, recording

SFREQ, TRIALS, CHANNELS = 500, 40, 8


@pytest.fixture(
    scope="module", params=[0, 10], ids=["apart", "under a common reference of ten times the signal"]
)
def cohort(request, tmp_path_factory):
    rng = np.random.default_rng(0)
    values = lfilter([1e-5], [1, -0.98], rng.normal(size=(CHANNELS + 1, SFREQ * (TRIALS + 5))))
    made = recording((values[1:] + request.param * values[0]).astype(np.float32), sfreq=SFREQ)
    events = pd.DataFrame(
        {"onset": 2.0 + np.arange(TRIALS), "trial_type": "WORD", "recalled": rng.random(TRIALS) < 0.5}
    )
    cohort = es.Cohort.create(tmp_path_factory.mktemp("short") / "c")
    cohort.add(made.assign_coords(region=("channel", list("aabbccdd"))), patient="01", events=events)
    return cohort


@pytest.mark.parametrize(
    ("function", "options"),
    [
        ("contrast", {"freqs": WHOLE_BRAIN_FREQS}),
        ("contrast", {"window": 0.4}),
        ("contrast", {"metric": "wpli"}),
        ("contrast", {"averaging": "sample"}),
        ("power_contrast", {}),
    ],
)
def test_every_frequency_errs_by_a_small_share_of_the_nulls_deviation(cohort, function, options):
    options = {
        "freqs": [3, 7, 16, 45, 70],
        "tmax": 0.8,
        "min_patients": 1,
        "min_trials": 5,
        "n_permutations": 40,
    } | options
    exact, default, decimated = (
        getattr(es.networks, function)(cohort, **options, **own).compute()
        for own in ({"exact": True}, {}, {"decimate": True})
    )
    for result, limit in ((default, 0.002), (decimated, 0.02)):
        errors = (result["null"] - exact["null"]) / exact["null"].std("permutation")
        by_freq = np.sqrt((errors**2).mean([dim for dim in errors.dims if dim != "freq"]))
        assert 0 < by_freq.max() < limit


@pytest.mark.parametrize(
    ("freq", "n_cycles", "sfreq"), [(3, 5, 500), (10, 4, 2048), (40, 7, 1000), (70, 5, 500), (9, 12, 128)]
)
def test_a_pyramid_gives_mnes_coefficients_without_their_carrier(freq, n_cycles, sfreq):
    wavelet, samples = Morlet(freq, n_cycles, sfreq), np.arange(-50, 200)
    values = noise(19, len(samples) + 2 * wavelet.reach)  # no more than the wavelet reaches
    assert has_pyramid(wavelet)
    found = Pyramid(wavelet, samples)(Octaves(to_lanes(values), wavelet.reach + 50))
    found = (found[:, :, 0] + 1j * found[:, :, 1]).transpose(0, 2, 1).reshape(-1, len(samples))[:19]
    expected = tfr_array_morlet(values[None].astype(float), sfreq, [freq], n_cycles)[
        0, :, 0, wavelet.reach : -wavelet.reach
    ]
    error = found * np.exp(2j * np.pi * freq / sfreq * samples) - expected
    assert error.std() < 1e-4 * expected.std()


def test_shared_halvings_give_each_wavelet_its_own_coefficients():
    lanes, samples = to_lanes(noise(3, 3000)), np.arange(-100, 300)
    pyramids = [
        Pyramid(Morlet(freq, cycles, 1000), samples)
        for freq, cycles in [(40, 5), (4, 5), (9, 7), (11, 5), (4, 5)]
    ]
    shared = Octaves(lanes, 1400)
    for pyramid in pyramids:
        np.testing.assert_array_equal(pyramid(shared), pyramid(Octaves(lanes, 1400)))


@pytest.mark.parametrize("over", ["trial", "time"])
@pytest.mark.parametrize("metric", ["plv", "ppc", "wpli", "coh", "imcoh", "envelope"])
def test_connectivity_errs_by_a_small_share_of_its_deviation(cohort, metric, over):
    """No two channels are coupled, save by the reference, so their values are draws from the null."""
    trials = es.features.epochs(cohort, "01", tmin=-1.5, tmax=2.0)
    options = {"freqs": [3, 7, 16, 45, 70, 120], "tmin": 0, "tmax": 0.8, "over": over}
    exact, default = (
        es.features.connectivity(trials, metric, exact=own, **options).compute() for own in (True, False)
    )
    apart, others = exact["channel_a"] != exact["channel_b"], [dim for dim in exact.dims if dim != "freq"]
    errors = np.sqrt(((default - exact) ** 2).where(apart).mean(others)) / exact.where(apart).std(others)
    assert 0 < errors.max() < 0.002


@pytest.mark.parametrize("metric", ["plv", "coh", "imcoh", "envelope"])
def test_rounding_turns_no_missing_value_into_a_number(cohort, metric):
    trials = es.features.epochs(cohort, "01", tmin=-0.5, tmax=0.5).compute()
    trials[3, 2, 250] = np.nan
    values = es.features.connectivity(trials, metric, freqs=[30], tmin=0, tmax=0.01).compute()
    is_lost = np.arange(CHANNELS) == 2
    np.testing.assert_array_equal(values.isnull().all(["freq", "time"]), is_lost | is_lost[:, None])


@pytest.mark.parametrize("unit", [True, False])
@pytest.mark.parametrize("length", [1, 2, 128, 129, 700])
def test_rounded_sums_of_identical_phasors_do_not_overflow(length, unit):
    angles, layout = np.linspace(0, 6, 16, dtype=np.float32), cross_spectra.pair_layout(16)
    coefficients = np.tile([np.cos(angles), np.sin(angles)], (1, length, 1, 1))
    out = aligned_empty(2, layout[-1], np.float32).reshape(1, 1, 2, -1)
    cross_spectra.rounded_cross_spectra(coefficients, np.array([0, length]), unit, layout, out, 0)
    a, b = np.triu_indices(16, 1)
    real, imaginary = out[0, 0][:, cross_spectra.pair_offsets(16, a, b)]
    np.testing.assert_allclose(
        np.angle((real + 1j * imaginary) * np.exp(1j * (angles[a] - angles[b]))), 0, atol=4e-4
    )
