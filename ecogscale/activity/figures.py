"""The pictures of activity: effects over time, their onsets, and evoked potentials."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import ecogscale as es
from ecogscale.activity.maps import MAP
from ecogscale.activity.summary import CHANNEL
from ecogscale.activity.terms import Term, terms_of

_MOST_ROWS, _MOST_WAVES, _WAVES_A_ROW = 30, 8, 4
_WIDTH, _MARGIN, _ROW = 10.0, 1.5, 0.2  # inches


def figures(result: xr.Dataset, evoked: xr.Dataset | None) -> dict[str, Figure]:
    dots = f"Dots mark a corrected p of at most {result.attrs['alpha']:g}, and a stroke the onset."
    names = zip(result[f"{CHANNEL}patient"].values, result[f"{CHANNEL}name"].values, strict=True)
    channels, made = [f"{patient}: {name}" for patient, name in names], {}
    for term in terms_of(result):
        of = f", for {term.name}" if term.name else ""
        if f"{MAP}p" in result:
            title, values = term.strongest_map()
            made[f"{title}."] = _on_the_brain(values)
        if "n_patients" in result:
            caption = f"{_which('regions', result.sizes['region'])}, over patients{of}. {dots}"
            made[caption] = _panels(term, "", [str(name) for name in result["region"].values])
        made[f"{_which('channels', len(channels))}, over trials{of}. {dots}"] = _panels(
            term, CHANNEL, channels
        )
    if evoked is not None:
        made["The clearest evoked potentials, with bands of one standard error. They are not tested."] = (
            _waves(evoked)
        )
    if f"{MAP}p" in result:
        coverage = result[f"{MAP}coverage"]
        caption = f"The number of patients who have a channel within {result.attrs['radius']:g} mm."
        made[caption] = _on_the_brain(coverage.where(coverage > 0).rename("patients"))
    return made


def _on_the_brain(values: xr.DataArray) -> Figure:
    figure = Figure(figsize=(_WIDTH, 2.6))
    es.plot.brain_map(values, ax=figure.subplots())
    return figure


def _which(rows: str, count: int) -> str:
    return f"The {_MOST_ROWS} strongest of {count} {rows}" if count > _MOST_ROWS else f"The {rows}"


def _panels(term: Term, prefix: str, names: list[str]) -> Figure:
    result, size = term.result, term.size(prefix).values
    effect, p = (result[f"{prefix}{name}"].values for name in ("effect", "p_fwe"))
    rows = np.sort(np.lexsort((-size.max(axis=(1, 2)), p.min(axis=(1, 2))))[:_MOST_ROWS])
    figure = Figure(figsize=(_WIDTH, _MARGIN + _ROW * max(len(rows), 6)), layout="constrained")
    axes = figure.subplots(1, result.sizes["band"], sharey=True, squeeze=False)[0]
    times, half, most = result["time"].values, result.attrs["window"] / 2, np.abs(effect[rows]).max()
    for band, ax in enumerate(axes):
        extent = (times[0] - half, times[-1] + half, len(rows) - 0.5, -0.5)
        image = ax.imshow(effect[rows, band], "RdBu_r", vmin=-most, vmax=most, extent=extent, aspect="auto")
        marked, when = np.nonzero(p[rows, band] <= result.attrs["alpha"])
        ax.scatter(times[when], marked, s=12, c="black", edgecolors="white", linewidths=0.5)
        onsets = result[f"{prefix}onset_latency"].values[rows, band]
        for colour, width in (("white", 3.5), ("black", 1.5)):
            ax.scatter(onsets, range(len(rows)), s=110, c=colour, marker="|", linewidths=width)
        ax.set_title(
            term.band_name(result["band"].values[band]).replace("_", " "), fontsize=10, parse_math=False
        )
        ax.set_xlabel("time (s)")
    axes[0].set_yticks(range(len(rows)), [names[row] for row in rows], fontsize=8, parse_math=False)
    figure.colorbar(image, ax=axes).set_label(term.effect_name, fontsize=8, parse_math=False, wrap=True)
    return figure


def _waves(evoked: xr.Dataset) -> Figure:
    clarity = (evoked["mean"] ** 2).mean(["condition", "time"]) / (evoked["se"] ** 2).mean(
        ["condition", "time"]
    )
    rows = np.sort(np.argsort(-clarity.values, kind="stable")[:_MOST_WAVES])
    count = -(-len(rows) // _WAVES_A_ROW)
    figure = Figure(figsize=(_WIDTH, 0.8 + 1.9 * count), layout="constrained")
    for number, row in enumerate(rows, 1):
        ax, own = figure.add_subplot(count, -(-len(rows) // count), number), evoked.isel(channel=row)
        for index, condition in enumerate(own["condition"].values):
            mean, error = (1e6 * own[name].values[index] for name in ("mean", "se"))
            ax.fill_between(
                own["time"], mean - error, mean + error, color=f"C{index}", alpha=0.25, linewidth=0
            )
            ax.plot(own["time"], mean, color=f"C{index}", linewidth=1, label=condition.replace("$", r"\$"))
        ax.axvline(0, color="grey", linewidth=0.8)
        ax.margins(x=0)
        ax.tick_params(labelsize=8)
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_title(f"{own['patient'].item()}: {own['name'].item()}", fontsize=9, parse_math=False)
    figure.legend(
        handles=ax.lines[:-1], loc="outside upper center", ncols=_WAVES_A_ROW, frameon=False, fontsize=9
    )
    figure.supxlabel("time (s)", fontsize=10)
    figure.supylabel("voltage less its baseline (µV)", fontsize=10)
    return figure
