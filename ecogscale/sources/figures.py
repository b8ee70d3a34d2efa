"""Pictures of source maps, such as the variables of `sources.analyse`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ecogscale.anatomy.surfaces import hull_faces
from ecogscale.drawing.brains import draw_map
from ecogscale.drawing.style import BLUE, CYCLE, GREY, ORANGE, add_scale, axes, label, plain, require, scale
from ecogscale.errors import InputError, check_choice
from ecogscale.schema import XYZ
from ecogscale.sources.anatomy import HEMISPHERES, template_cortex
from ecogscale.sources.export import hemisphere, to_grid
from ecogscale.sources.peaks import LOCATING, peak_of, seen

_TITLES = {"sloreta": "sLORETA", "gamma_sloreta": "gamma change", "dspm": "dSPM", "gamma_dspm": "gamma dSPM"}
_NAMED_COURSES = 6


def _at(values: xr.DataArray, time: float | None) -> tuple[xr.DataArray, str]:
    require(values, XYZ, "one map over sources, such as result['sloreta']")
    values = seen(values.compute())
    peak = _strongest(values)
    if "time" in values.dims:
        values = values.sel(time=peak["time"].item() if time is None else time, method="nearest")
    return values, _label(values) + (f"\nat {values['time'].item():.3g} s" if "time" in values.coords else "")


def _strongest(values: xr.DataArray) -> xr.DataArray:
    peak = peak_of(abs(values) if _is_signed(values) else values)
    if peak is None:
        raise InputError(f"The map {values.name} has no value at any source that a contact can see.")
    return peak


def _is_signed(values: xr.DataArray) -> bool:
    return str(values.name).endswith("gamma_sloreta")


def _colours(values: xr.DataArray) -> ScalarMappable:
    return scale(values, signed=_is_signed(values) or None)


def _label(values: xr.DataArray) -> str:
    if "units" not in values.attrs:
        return label(values.name)
    name = str(values.name).removeprefix("patient_")
    return plain(f"{_TITLES.get(name, name)} ({values.attrs['units']})")


def source_surface(
    values: xr.DataArray, time: float | None = None, *, figure: Figure | None = None
) -> Figure:
    """A map on both sides of both inflated hemispheres, at `time` or else at its peak. Unseen sources are grey.

    Parameters
    ----------
    values : xarray.DataArray
        One map of `sources.analyse`, over (source) or (source, time).
    time : float, optional
        The moment to draw, in seconds. By default it is that of the peak.
    figure : matplotlib.figure.Figure, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.
    """
    import matplotlib.pyplot as plt
    from nilearn.plotting import plot_surf

    values, text = _at(values, time)
    figure, colours = figure or plt.figure(figsize=(10, 2.4)), _colours(values)
    views = [(side, view) for side in HEMISPHERES for view in ("lateral", "medial")]
    for i, (side, view) in enumerate(views):
        ax = figure.add_axes((0.22 * i, 0, 0.22, 0.95), projection="3d")
        mesh = template_cortex("infl", side), hull_faces(template_cortex("sphere", side))
        limits = {"vmin": colours.norm.vmin, "vmax": colours.norm.vmax, "cmap": colours.cmap}
        own = hemisphere(values, side)[:, 0]
        plot_surf(mesh, own, hemi=side, view=view, axes=ax, figure=figure, colorbar=False, **limits)
        ax.set_title(f"{side} {view}", fontsize=9, y=0.95)
    figure.colorbar(colours, cax=figure.add_axes((0.9, 0.12, 0.012, 0.76))).set_label(text, fontsize=8)
    return figure


def source_slices(values: xr.DataArray, time: float | None = None, *, ax: Axes | None = None) -> Axes:
    """A map, with its deep sources, in three slices through its peak; at `time` or else at the peak's.

    Sources that no contact can see are left uncoloured.

    Parameters
    ----------
    values : xarray.DataArray
        One map of `sources.analyse`, over (source) or (source, time).
    time : float, optional
        The moment to draw, in seconds. By default it is that of the peak.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    values, text = _at(values, time)
    grid, colours = to_grid(values), _colours(values)
    peak = _strongest(grid)
    ax = draw_map(grid, ax, colours, display_mode="ortho", cut_coords=[peak[name].item() for name in XYZ])[0]
    add_scale(ax, colours, text)
    return ax


def source_courses(courses: xr.Dataset, name: str = "sloreta", *, ax: Axes | None = None) -> Axes:
    """A map's course in each region, the six strongest by name. Dots mark where a source in it is significant.

    Parameters
    ----------
    courses : xarray.Dataset
        From `sources.region_courses`.
    name : str
        ``"sloreta"`` or ``"gamma_sloreta"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    check_choice("name", name, LOCATING)
    require(courses, [name, "region"], "the result of sources.region_courses")
    values, ax = courses[name].dropna("region", how="all"), axes(ax)
    ranked = values.sortby(-abs(values).max("time"))
    for rest in ranked[_NAMED_COURSES:]:
        ax.plot(rest["time"], rest, c=GREY, lw=0.6, alpha=0.4)
    for course, colour in zip(ranked[:_NAMED_COURSES], CYCLE, strict=False):
        region = course["region"].item()
        passes = courses[LOCATING[name]].sel(region=region).values <= np.float32(courses.attrs["alpha"])
        ax.plot(course["time"], course, "o-", c=colour, ms=5, markevery=list(passes), label=plain(region))
    ax.set(xlabel="time (s)", ylabel=_label(values))
    ax.legend(frameon=False, fontsize=8)
    return ax


def sensitivity(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each source's sensitivity against its distance from the nearest contact, with the median in bins.

    Parameters
    ----------
    result : xarray.Dataset
        From `sources.analyse` or `sources.sensitivity`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(result, ["sensitivity", "distance"], "the result of sources.analyse or sources.sensitivity")
    x, y = (
        result[name].transpose(*result["distance"].dims).values.ravel()
        for name in ("distance", "sensitivity")
    )
    (x, y), ax = np.stack([x, y])[:, (x > 0) & (y > 0)], axes(ax)
    step = -(-len(x) // 20000)
    ax.loglog(x[::step], y[::step], ".", c=BLUE, ms=2, alpha=0.15, rasterized=True)
    bins = np.digitize(x, np.geomspace(x.min(), x.max(), 15))
    medians = np.array([(np.median(x[bins == i]), np.median(y[bins == i])) for i in np.unique(bins)])
    slope = float(result["sensitivity_slope"].mean())
    ax.plot(*medians.T, "o-", c=ORANGE, ms=4, label=f"median; the fitted slope is {slope:.2f}")
    ax.set(xlabel="distance to the nearest contact (mm)", ylabel="sensitivity, (V / A·m)²")
    ax.legend(frameon=False)
    return ax
