"""Time courses and time–frequency maps of single trials' values, and of their tests."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import cycle

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ecogscale.drawing.style import CYCLE, GREY, axes, plain, scale
from ecogscale.errors import InputError, listing
from ecogscale.kernels.gaps import runs

_Values = xr.DataArray | Mapping[str, xr.DataArray]
_MOST_LEVELS = len(CYCLE)
_BAR_HEIGHT = 0.025  # of the axes


def trial_courses(
    values: _Values | xr.Dataset,
    by: str | None = None,
    *,
    levels: Sequence[Hashable] | None = None,
    result: xr.Dataset | None = None,
    region: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The mean over time in each condition, with a band of one standard error and a bar where a test is significant.

    Parameters
    ----------
    values : xarray.DataArray, mapping of them, or xarray.Dataset
        One patient's values over (trial, channel, time), whose band is over trials; or several patients', whose band
        is over patients. A result of `stats.trial_test` gives the course of its effect.
    by : str, optional
        The coordinate on trial that tells the conditions apart.
    levels : list, optional
        The conditions to draw. By default all are.
    result : xarray.Dataset, optional
        The test of those values, for the bar.
    region : str, optional
        Whose channels are averaged. By default all are.
    alpha : float
        The ``p_fwe`` at or under which the bar is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> trials = es.features.epochs(es.simulate.memory_cohort(1, lists=1), "01", trial_type="WORD")
    >>> len(es.plot.trial_courses(trials.isel(channel=0), "recalled").get_legend().texts)
    2
    """
    if isinstance(values, xr.Dataset):
        result, effect = values, _over(values, "effect", region, "time")
        error = _over(values, "effect_se", region, "time") if "effect_se" in values else 0 * effect
        courses, quantity = {"": (effect, error)}, _quantity(effect)
    else:
        patients = {"": values} if isinstance(values, xr.DataArray) else values
        courses = _courses(
            [own for one in patients.values() if (own := _of_region(one, region)) is not None], by, levels
        )
        quantity = _quantity(next(iter(patients.values())))
    ax = axes(ax)
    for (name, (mean, error)), colour in zip(courses.items(), cycle(CYCLE)):
        ax.fill_between(mean["time"], mean - error, mean + error, color=colour, alpha=0.25, linewidth=0)
        ax.plot(mean["time"], mean, color=colour, label=plain(name))
    ax.margins(x=0, y=0.08)
    if result is not None:
        p = _over(result, "p_fwe", region, "time")
        edges = _edges(p["time"].values)[runs(p.values <= alpha)]
        bars = [(start, stop - start) for start, stop in edges]
        ax.broken_barh(bars, (0.01, _BAR_HEIGHT), transform=ax.get_xaxis_transform(), color="black")
    if by:
        ax.legend(title=plain(by), frameon=False, fontsize=9)
    return _labelled(ax, quantity, region)


def trial_map(
    values: xr.DataArray | xr.Dataset,
    *,
    region: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """A map over frequency and time, with a line around what is significant.

    Parameters
    ----------
    values : xarray.DataArray or xarray.Dataset
        A result of `stats.trial_test`, whose effect is drawn; or values such as those of `features.power`, whose mean
        over trials and channels is.
    region : str, optional
        The region to draw.
    alpha : float
        The ``p_fwe`` at or under which cells are outlined.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    rows = "band" if "band" in values.dims else "freq"
    if isinstance(values, xr.Dataset):
        shown = _over(values, "effect", region, rows, "time")
    elif (own := _of_region(values, region)) is None:
        raise InputError(f"No channel is in the region {region!r}.")
    else:
        shown = _only(own.mean("trial", keep_attrs=True) if "trial" in own.dims else own, rows, "time")
    ax, across = axes(ax), _edges(shown["time"].values)
    upward = np.exp(_edges(np.log(shown[rows].values))) if rows == "freq" else np.arange(len(shown) + 1) - 0.5
    colours = scale(shown, signed=True if isinstance(values, xr.Dataset) else None)
    ax.pcolormesh(across, upward, shown, cmap=colours.cmap, rasterized=True).set_clim(colours.get_clim())
    ax.figure.colorbar(colours, ax=ax, label=_quantity(shown))
    if isinstance(values, xr.Dataset):
        inside = np.pad(_over(values, "p_fwe", region, rows, "time").values <= alpha, 1)
        row, column = np.nonzero(np.diff(inside, axis=0)[:, 1:-1])
        ax.hlines(upward[row], across[column], across[column + 1], "black", linewidth=1.2, capstyle="round")
        row, column = np.nonzero(np.diff(inside, axis=1)[1:-1])
        ax.vlines(across[column], upward[row], upward[row + 1], "black", linewidth=1.2, capstyle="round")
    if rows == "freq":
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_yticks(range(len(shown)), map(plain, shown[rows].values))
    return _labelled(ax, "frequency (Hz)" if rows == "freq" else "", region)


def _labelled(ax: Axes, quantity: str, region: str | None) -> Axes:
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set(xlabel="time (s)", ylabel=quantity, title=plain(region or ""))
    return ax


def _quantity(values: xr.DataArray) -> str:
    name = str(values.name or "value").replace("_", " ")
    return plain(f"{name} ({values.attrs['units']})" if values.attrs.get("units") else name)


def _edges(centres: np.ndarray) -> np.ndarray:
    steps = np.diff(centres) if len(centres) > 1 else np.array([0.1])
    return np.r_[centres[0] - steps[0] / 2, (centres[1:] + centres[:-1]) / 2, centres[-1] + steps[-1] / 2]


def _only(values: xr.DataArray, *dims: str) -> xr.DataArray:
    values = values.squeeze([dim for dim in values.dims if dim not in dims and values.sizes[dim] == 1])
    if set(values.dims) != set(dims):
        raise InputError(
            f"This picture needs values over {listing(dims)}, and these are over {listing(values.dims)}. Choose one of "
            "each other dimension with .sel, or take its mean."
        )
    return values.transpose(*dims).compute()


def _over(result: xr.Dataset, name: str, region: str | None, *dims: str) -> xr.DataArray:
    if name not in result:
        raise InputError(f"This picture takes a result of trial_test; what it was given lacks {name}.")
    values = result[name]
    if region is not None and "region" in values.dims:
        if region not in values["region"].values:
            raise InputError(
                f"The result has no region {region!r}; it has {listing(values['region'].values)}."
            )
        values = values.sel(region=region)
    return _only(values, *dims)


def _of_region(values: xr.DataArray, region: str | None) -> xr.DataArray | None:
    """The mean of its channels, if it has any."""
    if "channel" not in values.dims:
        return values
    if region is not None:
        values = values.isel(channel=values.coords.get("region", values["channel"]).values == region)
    return values.mean("channel", keep_attrs=True) if values.sizes["channel"] else None


def _courses(
    patients: list[xr.DataArray], by: str | None, levels: Sequence[Hashable] | None
) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    if not patients or not all(by is None or by in own.coords for own in patients):
        raise InputError(f"The values need channels in the region, and the coordinate {by!r} on trial.")
    patients = [_only(own, "trial", "time") for own in patients]
    if by and levels is None:
        levels = sorted({level for own in patients for level in own[by].to_series().dropna()})
    if levels is not None and len(levels) > _MOST_LEVELS:
        raise InputError(f"{by} has {len(levels)} values. Give up to {_MOST_LEVELS} of them as levels.")
    courses = {}
    for level in levels or [""]:
        chosen = [own.isel(trial=own[by].values == level) if by else own for own in patients]
        if not (chosen := [own.reset_coords(drop=True) for own in chosen if own.sizes["trial"]]):
            raise InputError(f"No trial has the {by} {level!r}.")
        units = chosen[0] if len(chosen) == 1 else xr.concat([own.mean("trial") for own in chosen], "trial")
        courses[str(level)] = units.mean("trial"), units.std("trial", ddof=1) / units.count("trial") ** 0.5
    return courses
