"""Pictures of what `stimulation.analyse` returns."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ecogscale.drawing.style import CYCLE, GREY, axes, plain, require, scale
from ecogscale.errors import check_choice
from ecogscale.spectral.bands import band_label
from ecogscale.stimulation.tables import channel_table, site_table

_SOURCE = "the result of stimulation.analyse"
_UNITS = {"coherence": "coherence with the site (logit)", "envelope": "envelope correlation with the site"}


def response(
    result: xr.Dataset, site: str, band: str = "theta", network: str = "coherence", *, ax: Axes | None = None
) -> Axes:
    """One site's channels: their response against their connectivity with it, coloured by distance.

    Parameters
    ----------
    result : xarray.Dataset
        From `stimulation.analyse`.
    site : str
        One of the result's sites.
    band : str
        The band's name.
    network : str
        The network's name, such as ``"coherence"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(result, ["coefficient", "site"], _SOURCE)
    for name, value in (("site", site), ("band", band), ("network", network)):
        check_choice(name, value, result[name].values.tolist())
    table, ax = channel_table(result), axes(ax)
    shown = table[(table["site"] == site) & (table["excluded"] == "")].dropna(subset=[network, f"t_{band}"])
    x, y, colours = shown[network], shown[f"t_{band}"], scale(shown["distance"])
    ax.scatter(x, y, 22, colours.to_rgba(shown["distance"].to_numpy()))
    if x.nunique() > 1:
        ends = np.array([x.min(), x.max()])
        ax.plot(ends, np.polyval(np.polyfit(x, y, 1), ends), c=GREY, ls="--")
    ax.figure.colorbar(colours, ax=ax, label="distance from the site (mm)")
    z = result["z"].sel(site=site, band=band, network=network).values
    ax.set(
        xlabel=_UNITS.get(network, "connectivity with the site"),
        ylabel=f"change in power (t),\n{plain(band_label(band, result.attrs.get('bands', {})))}",
    )
    ax.set_title(f"{plain(site)}: activation z = {z:.2f}", fontsize=10)
    return ax


def activation(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Every site's network-mediated activation in each band and network, and a bar at their mean.

    Parameters
    ----------
    result : xarray.Dataset
        From `stimulation.analyse`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(result, ["coefficient", "site"], _SOURCE)
    table, ax = site_table(result), axes(ax)
    bands, networks = list(table["band"].unique()), table["network"].unique()
    for shift, network in enumerate(networks):
        own = table[table["network"] == network]
        x = own["band"].map(bands.index) + 0.27 * (shift - (len(networks) - 1) / 2)
        means = own["z"].groupby(x).mean()
        ax.bar(means.index, means, 0.25, color=CYCLE[shift], label=network)
        ax.plot(x, own["z"], "k.", ms=3, alpha=0.5)
    ax.axhline(0, c="black", lw=0.6)
    labels = (band_label(band, result.attrs.get("bands", {})) for band in bands)
    ax.set_xticks(range(len(bands)), [plain(label).replace(" (", "\n(") for label in labels])
    ax.set(xlabel="band of the response", ylabel="network-mediated activation (z)")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
