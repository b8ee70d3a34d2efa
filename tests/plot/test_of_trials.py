"""Pictures of single trials and their tests, and the bridges to other tools."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.store.cohort import sessions_of
from tests.builders import cohort_of, recording
from tests.stats.test_trials import study


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def test_courses_are_means_over_patients_with_their_errors_and_the_significant_stretch():
    values = study(effects=(2.0,) * 8)
    result = es.stats.trial_test(values, "won")
    ax = es.plot.trial_courses(values, "outcome", result=result, region="a")
    means = np.array([own.values[own["won"].values, :2].mean(axis=(0, 1)) for own in values.values()])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), means.mean(axis=0))
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        (means.mean(0) + stats.sem(means)).max()
    )
    [bar] = ax.collections[2].get_paths()
    assert [bar.vertices[:, 0].min(), bar.vertices[:, 0].max()] == pytest.approx([0.45, 0.95])
    np.testing.assert_allclose(
        es.plot.trial_courses(result, region="b").lines[0].get_ydata(), result["effect"][1]
    )
    with pytest.raises(InputError, match="these are over region, time"):
        es.plot.trial_courses(result)


def test_a_maps_outline_runs_around_its_significant_cells():
    p = xr.DataArray(np.ones((3, 4)), {"freq": [4.0, 8, 16], "time": np.arange(4.0)})
    p[1, 1:3] = 0.01
    ax = es.plot.trial_map(xr.Dataset({"effect": 1 - p, "p_fwe": p}))
    lines = np.concatenate([own.get_segments() for own in ax.collections[1:]])
    assert len(lines) == 6
    np.testing.assert_allclose(
        [lines.min(axis=(0, 1)), lines.max(axis=(0, 1))], [[0.5, 32**0.5], [2.5, 128**0.5]]
    )
    assert ax.collections[0].get_clim() == (-0.99, 0.99)


def test_a_signed_effect_diverges_on_the_cortex_and_native_positions_are_not_drawn():
    xyz = {"x": ("channel", [-50.0, 50]), "y": ("channel", [0.0, 0]), "z": ("channel", [20.0, 20])}
    ax = es.plot.electrodes(xr.DataArray([-3.0, 3], xyz, "channel", "t"), cortex=True)
    left, above, right = (own.get_facecolors() for own in ax.collections[1::2])
    assert (left[0, :3].argmax(), len(above), right[0, :3].argmax()) == (2, 2, 0)
    first, second = sessions_of(es.simulate.Field().cohort(2, duration=1))
    channels = es.Cohort([first, replace(second, space="ACPC")]).channels
    with pytest.warns(
        es.EcogscaleWarning, match=f"{len(second.channels)} channels are not drawn, as they are in ACPC"
    ):
        ax = es.plot.electrodes(channels.query("x == x"), cortex=True)
    assert len(ax.collections[3].get_offsets()) == len(first.channels)


def test_trials_become_epochs_with_their_metadata():
    trials = es.features.epochs(
        es.simulate.memory_cohort(1, lists=1), "01", trial_type="WORD", tmin=-0.2, tmax=0.5
    )
    epochs = es.to_mne(trials)
    np.testing.assert_allclose(epochs.times, trials["time"], atol=1e-9)
    np.testing.assert_array_equal(
        epochs["recalled == 1"].get_data(), trials.values[trials["recalled"].values == 1]
    )
    assert (epochs.event_id, epochs.ch_names) == ({"WORD": 1}, trials["channel"].values.tolist())
    assert epochs.get_montage() is not None


def test_a_band_may_be_given_by_its_limits(tmp_path):
    cohort = cohort_of(tmp_path / "c", a=recording())

    def extracted(band, **options):
        return es.preprocess.extract_band(cohort, band, **options).recording("a")["signal"].values

    np.testing.assert_array_equal(extracted((4, 8)), extracted("theta"))
    np.testing.assert_array_equal(
        extracted([12.0, 30], power=True, window=1), extracted("beta_power", window=1)
    )
    assert extracted("12.5_to_30_Hz_power in 2 s windows").shape == (4, 2)
    with pytest.raises(InputError, match="the lower first"):
        extracted((8, 4))


def test_a_table_is_not_saved_under_another_formats_name(tmp_path):
    with pytest.raises(InputError, match=r"not as \.mat"):
        es.save_table(pd.DataFrame({"a": [1]}), tmp_path / "x.mat")
    es.save_table(xr.DataArray([1.5], {"region": ["a"]}, name="t"), tmp_path / "x.csv")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"x.csv": "region,t\na,1.5\n"}
