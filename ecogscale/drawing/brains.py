"""Electrodes and maps on the template brain."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from ecogscale.anatomy.masking import Mask, signal_and_mask
from ecogscale.drawing.cortex import draw_on_cortex
from ecogscale.drawing.style import BLUE, add_scale, axes, label, require, scale
from ecogscale.drawing.volumes import smooth_volume
from ecogscale.errors import InputError, listing, warn
from ecogscale.schema import COMMON_SPACE, NATIVE_SPACES, XYZ

if TYPE_CHECKING:
    from nilearn.plotting.displays import BaseSlicer, OrthoProjector

_SIGNED = ("t", "effect", "dB")
_SLICES = (-16, 4, 24, 44)  # axial, in mm
_KEPT, _FADED_GREY = (
    0.2,
    0.68,
)  # a place that is expected to be poor keeps this share of its colour, on this grey


def brain_axes(ax: Axes | None) -> tuple[Axes, dict[str, object]]:
    """The axes, and the arguments that put one of nilearn's pictures in it beside a colour bar.

    nilearn adds axes of its own that no layout engine moves, so the figure's layout is settled first.
    """
    ax = axes(ax, (9, 2.8))
    figure = ax.figure.figure  # the root, also from within a subfigure
    if figure.get_layout_engine() is not None:
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
    box = Bbox(figure.transFigure.inverted().transform(ax.bbox.get_points()))
    ax.set_axis_off()
    return ax, {"figure": figure, "axes": (box.x0, box.y0, 0.88 * box.width, 0.94 * box.height)}


def glass_brain(ax: Axes | None) -> tuple[Axes, OrthoProjector]:
    from nilearn.plotting import plot_glass_brain

    ax, where = brain_axes(ax)
    return ax, plot_glass_brain(None, display_mode="lzr", colorbar=False, alpha=0.4, **where)


def electrodes(
    table: pd.DataFrame | xr.DataArray,
    colour: str | None = None,
    *,
    cortex: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Channels at their ``x``, ``y`` and ``z`` in MNI152, coloured by a number. Those in another space are left out.

    Parameters
    ----------
    table : pandas.DataFrame or xarray.DataArray
        Positions in millimetres, such as ``cohort.channels``; or a value for each channel, such as one moment of the
        ``channel_effect`` of `stats.trial_test`, which also gives the colours.
    colour : str, optional
        The column that gives the colours, which diverge from zero if it has both signs. By default all are alike.
    cortex : bool
        Draw the template's cortex, in place of a glass brain.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = es.plot.electrodes(es.simulate.Field().cohort(3).channels)
    >>> ax.figure.savefig("coverage.png")
    """
    if isinstance(table, xr.DataArray):
        table, colour = _by_channel(table)
    columns = XYZ if colour is None else [*XYZ, colour]
    require(table, columns, "a table of positions, such as cohort.channels")
    if colour is not None and not pd.api.types.is_numeric_dtype(table[colour]):
        raise InputError(f"colour must name a column of numbers; {colour!r} is not one.")
    shown = _in_common_space(table.dropna(subset=columns))
    colours, mapping = np.tile(to_rgba(BLUE), (len(shown), 1)), None
    if colour is not None:
        mapping = scale(shown[colour], signed=True if colour in _SIGNED else None)
        colours = np.asarray(mapping.to_rgba(shown[colour].to_numpy(dtype=float)))
    xyz, size = shown[XYZ].to_numpy(dtype=float), float(np.clip(8000 / max(len(shown), 1), 1.5, 25))
    if cortex:
        draw_on_cortex(ax := axes(ax, (9, 2.8)), xyz, colours, size)
    else:
        ax, display = glass_brain(ax)
        if len(shown):
            display.add_markers(xyz, colours, size, linewidths=0, clip_on=False)
    if mapping:
        add_scale(ax, mapping, label(colour))
    return ax


def _by_channel(values: xr.DataArray) -> tuple[pd.DataFrame, str]:
    if values.dims != ("channel",):
        raise InputError(
            f"The values must be over channel alone; got {values.dims}. Choose with .sel, or take a mean."
        )
    name = str(values.name or "value").removeprefix("channel_")
    columns = {
        str(key).removeprefix("channel_"): own.values for key, own in values.coords.items() if own.dims
    }
    name = f"{name} value" if name in columns else name
    return pd.DataFrame(
        {"space": values.attrs.get("space", COMMON_SPACE)} | columns | {name: values.values}
    ), name


def _in_common_space(table: pd.DataFrame) -> pd.DataFrame:
    """A table tells its spaces by a column, or as that of `Cohort.channels` does."""
    if "space" in table:
        spaces = table["space"]
    elif "patient" in table:
        spaces = table["patient"].map(table.attrs.get(NATIVE_SPACES, {}))
    else:
        return table
    if (is_native := spaces.notna() & (spaces != COMMON_SPACE)).any():
        warn(
            f"{is_native.sum()} channels are not drawn, as they are in {listing(spaces[is_native].unique())} and this "
            f"brain is in {COMMON_SPACE}. Ingest them with --affine."
        )
    return table[~is_native]


def _limits(colours: ScalarMappable) -> dict[str, object]:
    return {"vmin": colours.norm.vmin, "vmax": colours.norm.vmax, "cmap": colours.cmap, "threshold": 1e-30}


def draw_map(
    values: xr.DataArray, ax: Axes | None, colours: ScalarMappable, **cuts: object
) -> tuple[Axes, BaseSlicer]:
    from nilearn.plotting import plot_stat_map

    ax, where = brain_axes(ax)
    options = _limits(colours) | cuts | where
    display = plot_stat_map(
        smooth_volume(values), colorbar=False, draw_cross=False, resampling_interpolation="nearest", **options
    )
    for cut in display.axes.values():
        for image in cut.ax.images:  # the template's too
            image.set_interpolation("bilinear")
    return ax, display


def _draw_slices(
    values: xr.DataArray, mask: Mask | None, ax: Axes | None, colours: ScalarMappable
) -> tuple[Axes, BaseSlicer]:
    if mask is None or not mask.poor.any():
        return draw_map(values, ax, colours, display_mode="z", cut_coords=_SLICES)
    faded = _KEPT * colours.cmap(np.linspace(0, 1, 256))[:, :3] + (1 - _KEPT) * _FADED_GREY
    faint = ScalarMappable(colours.norm, ListedColormap(faded))
    ax, display = draw_map(values, ax, faint, display_mode="z", cut_coords=_SLICES)
    good = values.where(~mask.poor.variable)
    if good.notnull().any():
        display.add_overlay(smooth_volume(good), interpolation="bilinear", **_limits(colours))
    return ax, display


def _explain(ax: Axes, values: xr.DataArray, mask: Mask | None) -> None:
    """Say above the slices what is faded, or that a reconstruction's signal came without its accuracy."""
    if mask is None and values.name != "signal":
        return
    note = (
        mask.note("faded to grey")
        if mask
        else "not faded by expected accuracy: give the whole reconstruction"
    )
    ax.text(0.88, 0.945, note, transform=ax.transAxes, ha="right", va="bottom", fontsize=8)


def brain_map(
    values: xr.DataArray | xr.Dataset, *, ax: Axes | None = None, min_accuracy: float | None = None
) -> Axes:
    """A map on a grid, such as density, information or variance, in axial slices of the template.

    Parameters
    ----------
    values : xarray.DataArray or xarray.Dataset
        One variable over location on a grid, or one moment of a whole reconstruction, such as
        ``result.isel(time=0)``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    min_accuracy : float, optional
        The expected accuracy, as a correlation, under which a place of a whole reconstruction is hidden. By default
        it is 0.1.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(values, XYZ, "one variable on a grid, such as result['variance']")
    values, mask = signal_and_mask(values, min_accuracy)
    if values.dims != ("location",):
        raise InputError(f"A map must be over location alone; got {values.dims}. Choose a time with .isel.")
    values = values.compute()
    colours = scale(values, signed=True if values.name in ("signal", "activity", *_SIGNED) else None)
    ax = _draw_slices(values, mask, ax, colours)[0]
    add_scale(ax, colours, label(values.name))
    _explain(ax, values, mask)
    return ax


def animation(
    activity: xr.DataArray | xr.Dataset,
    *,
    max_frames: int = 50,
    fps: float = 10.0,
    figure: Figure | None = None,
    min_accuracy: float | None = None,
) -> FuncAnimation:
    """Reconstructed activity on a grid, in evenly chosen frames with one colour scale.

    A whole reconstruction is faded, as by `brain_map`. Save the animation with ``.save("activity.gif")``, or
    show it in a notebook with ``.to_jshtml()``.

    Parameters
    ----------
    activity : xarray.DataArray or xarray.Dataset
        From `supereeg.reconstruct` on a grid, or its ``signal``.
    max_frames : int
        The most frames to draw.
    fps : float
        Frames a second.
    figure : matplotlib.figure.Figure, optional
        Where to draw. By default a new figure is made.
    min_accuracy : float, optional
        The expected accuracy, as a correlation, under which a place of a whole reconstruction is hidden. By default
        it is 0.1.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        The animation, which must be kept while it plays.
    """
    require(activity, [*XYZ, "time"], "the result of supereeg.reconstruct, or its signal")
    activity, mask = signal_and_mask(activity, min_accuracy)
    frames = activity.isel(time=slice(None, None, -(-activity.sizes["time"] // max_frames))).compute()
    ax = axes(None if figure is None else figure.add_subplot(), (9, 2.8))
    colours = scale(frames, signed=True)
    displays: list[BaseSlicer] = []
    ax.set_title(" ")
    add_scale(brain_axes(ax)[0], colours, label(activity.name))
    _explain(ax, activity, mask)

    def draw(index: int) -> list[Artist]:
        for display in displays:
            for own in (display.frame_axes, *(cut.ax for cut in display.axes.values())):
                own.remove()
        displays[:] = [_draw_slices(frames.isel(time=index), mask, ax, colours)[1]]
        ax.set_title(f"{frames['time'].values[index]:.3f} s")
        return []

    return FuncAnimation(ax.figure.figure, draw, frames.sizes["time"], interval=1000 / fps)
