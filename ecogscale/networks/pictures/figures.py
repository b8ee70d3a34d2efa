"""Pictures of networks. Each takes what the function of `ecogscale.networks` that it names returns."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ecogscale.drawing.brains import glass_brain
from ecogscale.drawing.style import (
    BLUE,
    CYCLE,
    GREY,
    ORANGE,
    SEQUENTIAL,
    add_scale,
    axes,
    plain,
    require,
    scale,
)
from ecogscale.errors import InputError, listing
from ecogscale.stats.parametric import pearson

_POSITION = ["region_x", "region_y", "region_z"]
TIME = "time from the event (s)"
_NO_VALUE = "0.85"


def _heat_map(ax: Axes, z: np.ndarray, marked: np.ndarray, text: str) -> None:
    colours = scale(z, signed=True)
    ax.set_facecolor(_NO_VALUE)
    ax.imshow(colours.to_rgba(z), interpolation="nearest")
    rows, columns = np.nonzero(marked)
    ax.scatter(columns, rows, min(14, 400 / max(z.shape)), "white", edgecolors="black", lw=0.4)
    ax.figure.colorbar(colours, ax=ax, label=text)


def _count_map(ax: Axes, counts: np.ndarray, text: str) -> None:
    most = max(1, np.nan_to_num(counts).max())
    image = ax.imshow(counts, SEQUENTIAL, vmin=0, vmax=most, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=text, ticks=MaxNLocator(integer=True))


def _matrix_axes(ax: Axes | None, network: xr.Dataset) -> Axes:
    names = [plain(name) for name in network["region_a"].values]
    ax, size = axes(ax, (6, 5) if len(names) < 25 else (10, 9)), min(9, 400 / len(names))
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize=size)
    ax.set_yticks(range(len(names)), names, fontsize=size)
    return ax


def adjacency(network: xr.Dataset, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """The matrix of `adjacency`, with a dot on each edge whose family-wise p is under `alpha`.

    Parameters
    ----------
    network : xarray.Dataset
        From `networks.adjacency`.
    alpha : float
        The level at which a mark is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(network, ["z", "p_fwe", "region_a"], "the result of networks.adjacency")
    ax = _matrix_axes(ax, network)
    _heat_map(
        ax, network["z"].values, network["p_fwe"].values < alpha, f"z (dots: family-wise p < {alpha:g})"
    )
    return ax


def coverage(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw how many patients sample each edge, with those that have too few to be tested in grey.

    Parameters
    ----------
    result : xarray.Dataset
        From `networks.contrast`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(result, ["n_patients", "region_a"], "the result of networks.contrast")
    ax, counts = _matrix_axes(ax, result), result["n_patients"].values
    ax.set_facecolor(_NO_VALUE)
    tested = np.where(counts >= result.attrs.get("min_patients", 1), counts, np.nan)
    _count_map(ax, tested, "patients (grey: too few)")
    return ax


def edges_across_patients(network: xr.Dataset, across: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each edge's z from `adjacency` against its t from `across_patients`.

    Parameters
    ----------
    network : xarray.Dataset
        From `networks.adjacency`.
    across : xarray.Dataset
        From `networks.across_patients`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(network, ["z", "region_a"], "the result of networks.adjacency")
    require(across, ["t", "region_a"], "the result of networks.across_patients as its second argument")
    both = xr.align(network["z"], across["t"])
    z, t = (own.values[np.triu_indices(len(own), 1)] for own in both)
    ax = axes(ax, (5, 4))
    ax.axhline(0, color=GREY, lw=0.8)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.scatter(z, t, 16, BLUE, alpha=0.7)
    ax.set(xlabel="z against the shuffles", ylabel="t over patients")
    ax.set_title(f"r = {pearson(z, t)[0]:.2f}", fontsize=10)
    return ax


def connectome(
    network: xr.Dataset, hubs: xr.Dataset | None = None, *, threshold: float = 2.5, ax: Axes | None = None
) -> Axes:
    """The edges of `adjacency` beyond `threshold` in z on a glass brain, with those of `hubs` large and black.

    Parameters
    ----------
    network : xarray.Dataset
        From `networks.adjacency`.
    hubs : xarray.Dataset, optional
        From `networks.hubs`.
    threshold : float
        The z beyond which an edge is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(network, ["z", "region_a", *_POSITION], "the result of networks.adjacency")
    xyz = np.column_stack([network[name] for name in _POSITION])
    placed = np.isfinite(xyz).all(axis=1)
    if not placed.any():
        raise InputError("No region has a position in MNI152, so draw the matrix with plot.adjacency.")
    is_hub = np.zeros(len(xyz), dtype=bool)
    if hubs is not None:
        require(hubs, ["hub"], "the result of networks.hubs as its second argument")
        is_hub = np.isin(network["region_a"], hubs["region"].values[hubs["hub"].any("sign")])
    z = np.nan_to_num(network["z"].values)[placed][:, placed]
    np.fill_diagonal(z, 0)
    colours, (ax, display) = scale(z, signed=True), glass_brain(ax)
    if (np.abs(z) >= threshold).any():
        display.add_graph(
            z * (np.abs(z) >= threshold),
            xyz[placed],
            node_size=0,
            edge_cmap=colours.cmap,
            edge_vmin=colours.norm.vmin,
            edge_vmax=colours.norm.vmax,
            edge_kwargs={"linewidth": 2},
            colorbar=False,
        )
    for chosen, colour, size in ((~is_hub, GREY, 15), (is_hub, "black", 70)):
        if (chosen & placed).any():
            display.add_markers(xyz[chosen & placed], colour, size)
    add_scale(ax, colours, f"z, beyond ±{threshold:g}")
    return ax


def time_frequency(
    synchrony: xr.Dataset, sign: str = "net", *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """One sign's z from `time_frequency_map`, with a dot wherever the uncorrected p is under `alpha`.

    Parameters
    ----------
    synchrony : xarray.Dataset
        From `networks.time_frequency_map`.
    sign : str
        ``"synchronous"``, ``"asynchronous"`` or ``"net"``.
    alpha : float
        The level at which a mark is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(synchrony, ["z", "p", "freq", "window", "sign"], "the result of networks.time_frequency_map")
    shown = synchrony.sel(sign=sign)
    dots = f" (dots: p < {alpha:g})" if alpha else ""
    return _time_frequency(axes(ax), shown["z"], shown["p"] < alpha, f"{sign} synchrony, z{dots}")


def _time_frequency(ax: Axes, z: xr.DataArray, marked: xr.DataArray, text: str) -> Axes:
    _heat_map(ax, z.transpose("freq", "window").values, marked.transpose("freq", "window").values, text)
    return _label_cells(ax, z)


def _label_cells(ax: Axes, z: xr.DataArray) -> Axes:
    ax.set(aspect="auto", ylim=(-0.5, z.sizes["freq"] - 0.5))  # The lowest frequency is at the foot.
    for axis, name in ((ax.xaxis, "window"), (ax.yaxis, "freq")):
        ticks = np.arange(0, z.sizes[name], -(-z.sizes[name] // 12))
        axis.set_ticks(ticks, [f"{value:.3g}" for value in z[name].values[ticks]])
    ax.set(xlabel=TIME, ylabel="frequency (Hz)")
    return ax


def effect_map(cells: xr.Dataset, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """The z of `edge_map`, `power_map` or `brain_wide_map`, with a dot wherever the family-wise p is under `alpha`.

    Parameters
    ----------
    cells : xarray.Dataset
        Over (freq, window), from one of those three functions of `networks`.
    alpha : float
        The level at which a mark is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(cells, ["z", "freq", "window"], "the result of networks.edge_map, power_map or brain_wide_map")
    marked, text = xr.zeros_like(cells["z"], bool), "z"
    if alpha and "p_fwe" in cells:
        marked, text = cells["p_fwe"] < alpha, f"z (dots: family-wise p < {alpha:g})"
    ax = _time_frequency(axes(ax), cells["z"], marked, text)
    ax.set_title(plain(cells.attrs.get("title", "")), fontsize=10)
    return ax


def effect_course(course: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The z of `edge_time_course` or `power_time_course`, with its marked runs shaded.

    Parameters
    ----------
    course : xarray.Dataset
        From one of those two functions of `networks`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(course, ["z", "marked", "window"], "the result of networks.edge_time_course or power_time_course")
    ax, times = axes(ax, (6, 3.4)), course["window"].values
    half = np.diff(times).min() / 2 if len(times) > 1 else 0.0
    for time in times[course["marked"].values.astype(bool)]:
        ax.axvspan(time - half, time + half, color=ORANGE, alpha=0.25, lw=0)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.plot(times, course["z"].values, "o-", color=BLUE, ms=4)
    ax.set(xlabel=TIME, ylabel="z (shaded: a run of uncorrected p)")
    ax.set_title(plain(course.attrs.get("title", "")), fontsize=10)
    return ax


def lobe_time_courses(lobes: xr.Dataset, sign: str = "net", *, ax: Axes | None = None) -> Axes:
    """The mean z of `lobe_time_courses`, with the number of regions that stand out written in each cell.

    Parameters
    ----------
    lobes : xarray.Dataset
        From `networks.lobe_time_courses`.
    sign : str
        ``"synchronous"``, ``"asynchronous"`` or ``"net"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(
        lobes, ["mean_z", "n_significant", "n_regions", "lobe"], "the result of networks.lobe_time_courses"
    )
    shown, ax = lobes.sel(sign=sign).transpose("lobe", "window"), axes(ax, (7, 4))
    z, counts = shown["mean_z"].values, shown["n_significant"].values
    _heat_map(ax, z, np.zeros(z.shape, bool), f"{sign} strength, mean z")
    for row, column in np.argwhere(counts > 0):
        box = {"boxstyle": "circle,pad=0.15", "fc": "white", "lw": 0}
        ax.text(column, row, f"{counts[row, column]:g}", ha="center", va="center", fontsize=8, bbox=box)
    sizes = shown["n_regions"].broadcast_like(shown["mean_z"]).max("window").values
    names = [f"{plain(lobe)} ({n:g})" for lobe, n in zip(shown["lobe"].values, sizes, strict=True)]
    ticks = np.arange(0, z.shape[1], -(-z.shape[1] // 9))
    ax.set_xticks(ticks, [f"{time:.3g}" for time in shown["window"].values[ticks]])
    ax.set_yticks(range(len(names)), names, fontsize=9)
    ax.set(aspect="auto", xlabel=TIME)
    return ax


def conditions(network: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each edge's connectivity in one kind of trial against the other, from `adjacency`.

    Parameters
    ----------
    network : xarray.Dataset
        From `networks.adjacency`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(network, ["connectivity_true", "connectivity_false", "z"], "the result of networks.adjacency")
    upper, ax = np.triu_indices(network.sizes["region_a"], 1), axes(ax, (5, 4))
    true, false, z = (
        network[name].values[upper] for name in ("connectivity_true", "connectivity_false", "z")
    )
    colours = scale(z, signed=True)
    ax.scatter(false, true, 22, colours.to_rgba(z), edgecolors=GREY, lw=0.4)
    ax.axline((np.nanmean(false),) * 2, slope=1, color=GREY, lw=0.8)
    ax.figure.colorbar(colours, ax=ax, label="z of the difference")
    ax.set(xlabel="connectivity, label false", ylabel="connectivity, label true")
    return ax


def power_synchrony(both: xr.Dataset, core: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
    """Each region and window of `power_synchrony`, with the two sets of `core_network` apart if that is given.

    Parameters
    ----------
    both : xarray.Dataset
        From `networks.power_synchrony`.
    core : xarray.Dataset, optional
        From `networks.core_network`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(both, ["strength", "power", "region"], "the result of networks.power_synchrony")
    ax, groups = axes(ax, (5, 4)), {"all regions": both}
    if core is not None:
        require(core, ["core", "outside"], "the result of networks.core_network as its second argument")
        chosen = {name: core["region"].values[core[name].values] for name in ("core", "outside")}
        groups = {name: both.isel(region=np.isin(both["region"], own)) for name, own in chosen.items()}
    for (name, own), colour, marker in zip(groups.items(), (ORANGE, BLUE), "os", strict=False):
        power, strength = own["power"].values.ravel(), own["strength"].values.ravel()
        if len(power):
            text = f"{name}: r = {pearson(power, strength)[0]:.2f}"
            ax.scatter(power, strength, 12, colour, marker=marker, alpha=0.7, label=text)
    ax.set(xlabel="power, z", ylabel="net strength, z")
    ax.legend(frameon=False, fontsize=9, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def time_courses(
    strength: xr.Dataset, regions: Sequence[str] | None = None, *, sign: str = "net", ax: Axes | None = None
) -> Axes:
    """Regions' z over time, from `node_strength`; by default the five that lie furthest from chance.

    Parameters
    ----------
    strength : xarray.Dataset
        From `networks.node_strength`.
    regions : list of str, optional
        The regions to draw.
    sign : str
        ``"synchronous"``, ``"asynchronous"`` or ``"net"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(strength, ["z", "region", "window", "sign"], "the result of networks.node_strength")
    z, ax = strength["z"].sel(sign=sign).transpose("region", "window").to_pandas(), axes(ax, (7, 3.6))
    regions = [regions] if isinstance(regions, str) else regions
    if unknown := set(regions or ()) - set(z.index):
        raise InputError(f"There is no region {listing(unknown)}; there are {listing(z.index)}.")
    regions = list(regions or z.mean(axis=1).abs().dropna().nlargest(5).index)
    lines = [
        ax.plot(z.loc[region], c=CYCLE[i % len(CYCLE)], marker="os^vD"[i % 5], ms=4)[0]
        for i, region in enumerate(regions)
    ]
    ax.axhspan(-1.96, 1.96, color="0.92", zorder=0)
    ax.set(xlabel=TIME, ylabel=f"{sign} strength, z (grey: ±1.96)")
    ax.legend(lines, map(plain, regions), frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def oscillation_counts(counts: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The map of `oscillation_counts`.

    Parameters
    ----------
    counts : xarray.Dataset
        From `networks.oscillation_counts`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(counts, ["count", "freq", "window"], "the result of networks.oscillation_counts")
    ax, values = axes(ax), counts["count"].transpose("freq", "window")
    _count_map(ax, values.values, "channels that oscillate more")
    return _label_cells(ax, values)


def phase_lags(lags: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a rose of the phase lags in each kind of trial.

    Parameters
    ----------
    lags : xarray.Dataset
        From `networks.phase_lags`.
    ax : matplotlib.axes.Axes, optional
        Where to draw, which must be polar. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(lags, ["lag", "label"], "the result of networks.phase_lags")
    ax = axes(ax, (4.4, 4.4), projection="polar")
    if ax.name != "polar":
        raise InputError("A rose needs axes made with projection='polar'.")
    edges = np.linspace(-np.pi, np.pi, 19)
    for kind, colour, hatch in ((True, BLUE, None), (False, ORANGE, "///")):
        own = lags["lag"].values[lags["label"].values == kind]
        text = f"label {str(kind).lower()}: {len(own)} trials, PLV {abs(np.exp(1j * own).mean()):.2f}"
        shares = np.histogram(own, edges)[0] / len(own)
        ax.bar(
            edges[:-1], shares, np.diff(edges), align="edge", color=colour, alpha=0.6, hatch=hatch, label=text
        )
    ax.set_xlabel("phase lag; the radius is the share of trials")
    ax.set_yticks(ax.get_yticks()[1:-1:2])
    ax.legend(frameon=False, fontsize=9, loc="lower center", bbox_to_anchor=(0.5, 1.06))
    return ax
