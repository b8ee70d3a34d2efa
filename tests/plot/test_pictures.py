import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nibabel.affines import apply_affine
from PIL import Image

import ecogscale as es
from ecogscale.drawing.volumes import smooth_volume
from ecogscale.errors import InputError
from tests.builders import positions

GRID = es.anatomy.grey_matter_grid(8)


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def pixels(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())[..., :3].astype(int)


def test_a_map_puts_the_left_on_the_left_and_stays_in_its_axes():
    figure, (other, ax) = plt.subplots(2, figsize=(8, 5), layout="constrained")
    other.set_axis_off()
    assert es.plot.brain_map((-np.sign(GRID["x"])).rename("signal"), ax=ax) is ax
    image = pixels(figure)
    assert (image[:240] == 255).all()
    first_slice = image[:, : int(0.22 * image.shape[1])]
    red, blue = (np.nonzero(sign * (first_slice[..., 0] - first_slice[..., 2]) > 50)[1] for sign in (1, -1))
    assert red.mean() < blue.mean() - 20
    assert ax.child_axes[0].get_ylabel() == "activity (SD)"


def test_a_reconstruction_is_faded_where_it_is_expected_to_be_poor():
    result = GRID.assign(signal=GRID["x"] * 0 + 1.0, expected_accuracy=xr.where(GRID["x"] < 0, 0.5, 0.05))

    def red(values, **options):
        ax = es.plot.brain_map(values, **options)
        first_slice = pixels(ax.figure)[:, :198]
        return np.nonzero(first_slice[..., 0] - first_slice[..., 1] > 60)[1], ax.texts[0].get_text()

    (left, note), (both, _) = red(result), red(result, min_accuracy=0)
    assert note.startswith(f"faded to grey where expected r < 0.1 ({int((GRID['x'] >= 0).sum())} of")
    assert 0.3 < len(left) / len(both) < 0.6
    assert left.max() < both.mean() + 5
    assert not len(red(result, min_accuracy=0.6)[0])
    unknown, note = red(result.assign(expected_accuracy=GRID["x"] * np.nan))
    assert len(unknown) == len(both)
    assert "unknown" in note


def test_accuracy_by_distance_counts_patients_equally_in_each_bin():
    table = pd.DataFrame({"patient": list("aaaab") * 2 + ["a", "b"]})
    table["nearest"] = [5, 5, 6, 7, 7, 31, 32, 33, 34, 35, 90, np.inf]
    table["exclude_radius"] = [0] * 5 + [30] * 7
    table["across"], table["expected"] = [0.2] * 4 + [0.8] + [0.1] * 5 + [0.9, np.nan], 0.3
    lines = {line.get_label(): line.get_xydata() for line in es.plot.accuracy_by_distance(table).lines}
    np.testing.assert_allclose(lines["reached"], [[6, np.tanh(np.arctanh([0.2, 0.8]).mean())], [33, 0.1]])
    np.testing.assert_allclose(lines["expected"][:, 1], 0.3)


def test_an_animation_has_evenly_chosen_frames_that_differ(tmp_path):
    activity = (GRID["y"] * xr.DataArray([1.0, 0, -1, 0], {"time": np.arange(4) / 10})).rename("signal")
    figure = plt.figure(figsize=(8, 2.5))
    es.plot.animation(activity, max_frames=2, figure=figure).save(tmp_path / "a.gif", writer="pillow")
    assert Image.open(tmp_path / "a.gif").n_frames == 2
    assert figure.axes[0].get_title() == "0.200 s"
    assert len(figure.axes) == 6  # The first frame's are gone.


def test_bars_by_band_stand_at_cohort_accuracy():
    table = pd.DataFrame({"patient": list("aaabbb") * 2, "band": ["$x_$"] * 6 + ["beta"] * 6})
    table["across"], table["distance"] = np.repeat([0.2, 0.6, 0.1, 0.1], 3), 0.05
    ax = es.plot.accuracy_by_band(table)
    expected = [np.tanh(np.arctanh([0.2, 0.6]).mean()), 0.05, 0.1, 0.05]
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], expected)
    ax.figure.canvas.draw()  # As a formula, that band's name would not parse.


def test_a_rose_counts_each_kind_of_trial():
    lags = xr.Dataset(
        {"lag": ("trial", [0.1, 0.1, 0.1, -3.0])}, {"label": ("trial", [True, True, False, False])}
    )
    ax = es.plot.phase_lags(lags)
    tall = [(round(bar.get_x(), 2), bar.get_height()) for bar in ax.patches if bar.get_height()]
    assert tall == [(0, 1), (-3.14, 0.5), (0, 0.5)]


@pytest.mark.parametrize(
    "draw", ["accuracy", "adjacency", "brain_map", "sensitivity", "activation", "phase_lags"]
)
def test_the_wrong_result_is_refused_by_name(draw):
    with pytest.raises(InputError, match="This picture takes"):
        getattr(es.plot, draw)(pd.DataFrame(positions()))


def test_a_smooth_volume_keeps_every_value_in_its_place_and_invents_none():
    values = xr.DataArray(GRID["x"].values / 10 + 20, GRID.coords, "location").where(GRID["y"] > 0)
    image, known = smooth_volume(values), values.dropna("location")
    places = apply_affine(np.linalg.inv(image.affine), np.c_[known["x"], known["y"], known["z"]])
    volume = image.get_fdata()
    np.testing.assert_allclose(volume[*places.round().astype(int).T], known, rtol=1e-5)
    x, y, _ = apply_affine(image.affine, np.argwhere(volume)).T
    assert y.min() >= known["y"].min() - 4
    assert np.median(np.abs(volume[volume != 0] - (x / 10 + 20))) < 1e-4  # A plane stays one.
