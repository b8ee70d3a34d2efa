"""Bar charts of networks' tests. Each takes what the function of `ecogscale.networks` that it names returns."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ecogscale.drawing.style import BLUE, GREY, VERMILION, axes, plain, require
from ecogscale.errors import InputError, check_choice
from ecogscale.networks.nulls.cells import band_limits
from ecogscale.networks.pictures.figures import TIME
from ecogscale.spectral.bands import band_label

_MOST_BARS = 16
_ALPHA = 0.05
_BAND_WIDTH = 0.8  # that a band's bars take up together, where bands lie 1 apart


def _named(band: object, result: xr.Dataset) -> str:
    """With its limits, where the result tells them."""
    limits = band_limits(result) if "freqs" in result.attrs else result.attrs.get("band_limits", {})
    return plain(band_label(band, limits))


def against_chance(tests: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The bars of `network_synchrony`, `edge_counts` or `compare_hemispheres`, each with its shuffles' spread.

    Several bands' results may be joined along a dimension ``band``.

    Parameters
    ----------
    tests : xarray.Dataset
        From one of those three functions of `networks`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    source = "the result of networks.network_synchrony, edge_counts or compare_hemispheres"
    name, text = ("count", "significant edges") if "count" in tests else ("weight", "summed z")
    require(tests, [name, "null_mean", "null_std"], source)
    kind = "side" if "side" in tests.dims else "sign"
    if set(tests[name].dims) - {"band"} != {kind}:
        raise InputError(
            f"This picture takes {source}; what it was given spans {', '.join(map(str, tests.dims))}."
        )
    if "band" not in tests.dims:
        tests = tests.expand_dims(band=[str(tests.attrs.get("band") or "")])
    # The third entry of each is the difference of the first two.
    ax, places, width = axes(ax), np.arange(tests.sizes["band"]), _BAND_WIDTH / 2
    for i, colour in enumerate((VERMILION, BLUE)[: tests.sizes[kind]]):
        own, centres = tests.isel({kind: i}), places + (i - 0.5) * width
        ax.bar(centres, own[name].values, width, color=colour, label=own[kind].item())
        ax.errorbar(centres, own["null_mean"].values, own["null_std"].values, fmt="o", ms=3, color="black")
    ax.set_xticks(
        places, [_named(band, tests).replace(" (", "\n(") for band in tests["band"].values], fontsize=8
    )
    ax.set_ylabel(f"{text} (black: chance ± 1 SD)")
    ax.legend(frameon=False, fontsize=9, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def _strongest(ax: Axes | None, values: pd.Series, passed: pd.Series, text: str) -> Axes:
    """Bars for the values that lie furthest from zero, filled where they have passed their test."""
    shown, ax = values[values.dropna().abs().nlargest(_MOST_BARS).index].sort_values(), axes(ax, (6, 4))
    colours = np.where(shown > 0, VERMILION, BLUE)
    filled = np.where(passed[shown.index], colours, "white")
    ax.barh(range(len(shown)), shown, color=filled.tolist(), edgecolor=colours.tolist())
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_yticks(range(len(shown)), map(plain, shown.index), fontsize=9)
    ax.set_xlabel(text)
    return ax


def hubs_across_patients(hubs: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The t of `hubs_across_patients` for the regions that lie furthest from zero; hubs are filled.

    Parameters
    ----------
    hubs : xarray.Dataset
        From `networks.hubs_across_patients`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(hubs, ["t", "hub", "n_patients", "region"], "the result of networks.hubs_across_patients")
    table = hubs[["t", "hub", "n_patients"]].to_dataframe().dropna()
    table.index = pd.Index([f"{region} ({n:g})" for region, n in table["n_patients"].items()])
    return _strongest(ax, table["t"], table["hub"], "t over patients (filled: family-wise hubs)")


def regional_effects(regions: xr.Dataset, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """The strongest regions of `regional_power_synchrony`, or of `adjacency` or `across_patients` on power.

    Parameters
    ----------
    regions : xarray.Dataset
        From one of those three functions of `networks`.
    alpha : float
        The level at which a mark is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    source = "the result of networks.regional_power_synchrony, or of adjacency or across_patients on power"
    require(regions, ["q", "region"], source)
    measures = {"r": "r of power with synchrony", "z": "power, z", "t": "power, t over patients"}
    name = next((name for name in measures if name in regions), "z")
    require(regions, [name], source)
    test, wording = ("p_fwe", "family-wise p") if "p_fwe" in regions else ("q", "q")
    text = f"{measures[name]} (filled: {wording} ≤ {alpha:g})"
    return _strongest(ax, regions[name].to_series(), regions[test].to_series() <= alpha, text)


def channel_counts(counts: xr.Dataset, band: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one band's counts of channels over time, with the falls downwards.

    Parameters
    ----------
    counts : xarray.Dataset
        From `networks.channel_counts`.
    band : str, optional
        The band's name. By default it is the one with the highest count.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(
        counts, ["count", "null_mean", "p_fwe", "band", "window"], "the result of networks.channel_counts"
    )
    if band is None:
        band = counts["count"].max(["sign", "window"]).idxmax("band").item()
    check_choice("band", band, counts["band"].values.tolist())
    ax, times = axes(ax, (6, 3.6)), counts["window"].values
    width = 0.8 * (np.diff(times).min() if len(times) > 1 else 0.2)
    for sign, direction, colour in (("rise", 1, VERMILION), ("fall", -1, BLUE)):
        own = counts.sel(sign=sign, band=band)
        filled = np.where(own["p_fwe"] <= _ALPHA, colour, "white").tolist()
        ax.bar(times, direction * own["count"].values, width, color=filled, edgecolor=colour)
        ax.plot(times, direction * own["null_mean"].values, ":", color="black", lw=1)
    ax.axhline(0, color=GREY, lw=0.8)
    most = 1.1 * max(1, counts["count"].sel(band=band).max().item())
    ax.set(xlabel=TIME, ylabel="channels that fall  |  channels that rise", ylim=(-most, most))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(lambda count, _: f"{abs(count):g}")
    ax.set_title(
        f"{_named(band, counts)} power (filled: family-wise p ≤ {_ALPHA:g}; dotted: chance)", fontsize=10
    )
    return ax
