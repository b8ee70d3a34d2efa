from itertools import pairwise

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from ecogscale.preprocess.filters import NO_FILTER, Filtered
from ecogscale.preprocess.line_noise import notch
from ecogscale.store.signal import ArraySignal
from tests.builders import noise


def with_mains(sfreq, seconds=90, channels=3):
    n = round(sfreq * seconds)
    return noise(channels, n) + (2e-4 * np.sin(2 * np.pi * 60 * np.arange(n) / sfreq) + 1e-3).astype(
        np.float32
    )


def by_scipy(values, sfreq, down):
    sos = scipy.signal.butter(4, (59.5, 60.5), "bandstop", fs=sfreq, output="sos")
    filtered = scipy.signal.sosfiltfilt(sos, values.astype(float))
    return scipy.signal.resample_poly(filtered, 1, down, axis=-1, padtype="edge")


def in_pieces(signal, cuts):
    edges = [0, *sorted(cuts), signal.shape[1]]
    return np.hstack([signal.read(start, stop) for start, stop in pairwise(edges)])


@given(st.sampled_from([1, 2, 4]), st.sampled_from([1, 17]), st.lists(st.integers(0, 22500), max_size=4))
def test_any_pieces_equal_scipy_on_the_whole_recording(down, channels, cuts):
    values = with_mains(250 * down, channels=channels)
    ours = in_pieces(Filtered(ArraySignal(values), notch(60, 250 * down), float(down)), cuts)
    expected = by_scipy(values, 250 * down, down)
    assert np.abs(ours - expected).max() < 1e-5 * expected.std()


def test_each_side_of_a_gap_is_filtered_alone():
    values = with_mains(500)
    values[:, 20000:20400], values[:, 20404:20500], values[1, 30000:30100] = np.nan, np.nan, np.nan
    values[:, 20500:] += 0.01
    ours = in_pieces(Filtered(ArraySignal(values), notch(60, 500), 2.0), [9990, 16000])
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(values[:, ::2]))
    for row, start, stop in [(0, 0, 20000), (0, 20500, 45000), (1, 20500, 30000), (1, 30100, 45000)]:
        np.testing.assert_allclose(
            ours[row, start // 2 : stop // 2], by_scipy(values[row, start:stop], 500, 2), atol=1e-9
        )


@pytest.mark.parametrize("sfreq", [256.0, 499.7071, 512.0, 1024.0, 2048.0, 4800.0])
def test_any_rate_keeps_time_rejects_aliases_and_passes_an_offset(sfreq):
    seconds = np.arange(round(sfreq * 300)) / sfreq
    fast = np.sin(2 * np.pi * 200 * seconds) * (sfreq > 400)
    values = np.stack([np.sin(2 * np.pi * 31 * seconds) + fast, np.full(len(seconds), 1000.0)])
    resampled = Filtered(ArraySignal(values), NO_FILTER, sfreq / 250)
    ours = in_pieces(resampled, [777, 40001])
    assert ours.shape[1] in (75000, 75001)
    np.testing.assert_allclose(
        ours[0, 20:-20], np.sin(2 * np.pi * 31 * np.arange(ours.shape[1]) / 250)[20:-20], atol=3e-3
    )
    np.testing.assert_allclose(ours[1], 1000.0, rtol=1e-7)
    np.testing.assert_allclose(ours, resampled.read(0, ours.shape[1]), atol=1e-6)
