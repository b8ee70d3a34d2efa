"""nilearn's interactive views of the template brain, each as a page of its own."""

import html
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex

from ecogscale.drawing.style import GREY, scale
from ecogscale.drawing.volumes import smooth_volume
from ecogscale.schema import XYZ

_MOST_POINTS, _MOST_LABELS = 40_000, 24
_RAMP_STEPS = 16


class View(NamedTuple):
    name: str
    page: str
    limits: list[str]  # of its colours
    colours: list[str]


def _view(name: str, page: str, colours: ScalarMappable) -> View:
    ramp = [to_hex(colour) for colour in colours.cmap(np.linspace(0, 1, _RAMP_STEPS))]
    return View(name, page, [f"{limit:.3g}" for limit in colours.get_clim()], ramp)


def points_view(name: str, points: pd.DataFrame, edges: np.ndarray | None) -> View:
    """`points` have x, y, z, ``label`` and ``value``. `edges` is a matrix among them, with zero for no edge."""
    from nilearn.plotting import view_connectome, view_markers

    if (step := -(-len(points) // _MOST_POINTS)) > 1:
        name, points = f"{name} (one in {step})", points[::step]
    values, xyz = points["value"].to_numpy(float), points[XYZ].to_numpy(float)
    # nilearn draws a label as markup, and puts it into a script as it is.
    labels = (
        [html.escape(str(text), quote=False) for text in points["label"]]
        if len(xyz) <= _MOST_LABELS
        else None
    )
    if edges is not None and not edges.any():
        edges = None
    colours = scale(values) if edges is None else scale(edges, signed=True)
    shades = [
        to_hex(own) if known else GREY
        for own, known in zip(colours.to_rgba(values), np.isfinite(values), strict=True)
    ]
    size = float(np.clip(80 / np.sqrt(len(xyz)), 2, 8))
    if edges is not None:
        view = view_connectome(
            edges,
            xyz,
            None,
            colours.cmap,
            node_color=shades,
            node_size=size,
            colorbar=False,
            node_labels=labels,
        )
    else:
        view = view_markers(xyz, shades, size, labels)
    return _view(name, view.get_standalone(), colours)


def slices_view(name: str, values: xr.DataArray) -> View:
    """A map on a grid, in three slices that start at its peak."""
    from nilearn.plotting import view_img

    colours, peak = scale(values), values.isel(abs(values).argmax(...))
    low, high = colours.get_clim()
    with warnings.catch_warnings(action="ignore"):  # of its own resampling and rounding
        view = view_img(
            smooth_volume(values, voxel_mm=2.0),  # The page holds every voxel.
            cut_coords=[peak[axis].item() for axis in XYZ],
            colorbar=False,
            threshold=1e-30,
            black_bg=False,
            cmap=colours.cmap,
            symmetric_cmap=low == -high,
            vmin=low,
            vmax=high,
            resampling_interpolation="nearest",
        )
    return _view(name, view.get_standalone(), colours)
