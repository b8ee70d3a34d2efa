"""Effects over time, with a panel for each band."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ecogscale.activity.outputs import band_name, effect_name
from ecogscale.activity.summary import CHANNEL

_MOST_ROWS = 30
_WIDTH, _MARGIN, _ROW = 10.0, 1.5, 0.2  # inches


def figures(result: xr.Dataset) -> dict[str, Figure]:
    dots = f"Dots mark a corrected p of at most {result.attrs['alpha']:g}."
    found = {}
    if "region" in result.dims:
        caption = f"{_which('regions', result.sizes['region'])}, over patients. {dots}"
        found[caption] = _panels(result, "", [str(name) for name in result["region"].values])
    names = zip(result[f"{CHANNEL}patient"].values, result[f"{CHANNEL}name"].values, strict=True)
    caption = f"{_which('channels', result.sizes['channel'])}, over trials. {dots}"
    return found | {caption: _panels(result, CHANNEL, [f"{patient}: {name}" for patient, name in names])}


def _which(rows: str, count: int) -> str:
    return f"The {_MOST_ROWS} strongest of {count} {rows}" if count > _MOST_ROWS else f"The {rows}"


def _panels(result: xr.Dataset, prefix: str, names: list[str]) -> Figure:
    effect, t, p = (result[f"{prefix}{name}"].values for name in ("effect", "t", "p_fwe"))
    rows = np.sort(np.lexsort((-np.abs(t).max(axis=(1, 2)), p.min(axis=(1, 2))))[:_MOST_ROWS])
    figure = Figure(figsize=(_WIDTH, _MARGIN + _ROW * max(len(rows), 6)), layout="constrained")
    axes = figure.subplots(1, result.sizes["band"], sharey=True, squeeze=False)[0]
    times, half, most = result["time"].values, result.attrs["window"] / 2, np.abs(effect[rows]).max()
    for band, ax in enumerate(axes):
        extent = (times[0] - half, times[-1] + half, len(rows) - 0.5, -0.5)
        image = ax.imshow(effect[rows, band], "RdBu_r", vmin=-most, vmax=most, extent=extent, aspect="auto")
        marked, when = np.nonzero(p[rows, band] <= result.attrs["alpha"])
        ax.scatter(times[when], marked, s=12, c="black", edgecolors="white", linewidths=0.5)
        ax.set_title(
            band_name(result, result["band"].values[band]).replace("_", " "), fontsize=10, parse_math=False
        )
        ax.set_xlabel("time (s)")
    axes[0].set_yticks(range(len(rows)), [names[row] for row in rows], fontsize=8, parse_math=False)
    figure.colorbar(image, ax=axes).set_label(effect_name(result), fontsize=8, parse_math=False, wrap=True)
    return figure
