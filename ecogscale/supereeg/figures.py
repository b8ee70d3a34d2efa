"""Pictures of SuperEEG's models, reconstructions and accuracy."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ecogscale.anatomy.template import grey_matter_grid
from ecogscale.drawing.style import BLUE, DIVERGING, GREEN, GREY, ORANGE, PURPLE, axes, plain, require
from ecogscale.errors import InputError
from ecogscale.preprocess.bands import LIMITS
from ecogscale.schema import as_positions
from ecogscale.spectral.bands import band_label
from ecogscale.stats.parametric import fisher_z
from ecogscale.supereeg.model import Model
from ecogscale.supereeg.validation import check_one_band, cohort_accuracy

_MEASURES = {
    "across": ("with the cohort", BLUE, "-"),
    "within": ("the patient alone", ORANGE, "--"),
    "distance": ("distance baseline", GREY, ":"),
}
_BY_DISTANCE = {
    "across": ("reached", BLUE, "-"),
    "expected": ("expected", GREEN, "--"),
    "within": _MEASURES["within"],
    "distance": _MEASURES["distance"],
    "mean": ("mean of the other channels", PURPLE, "-."),
}
_DISTANCES = (0, 4, 8, 11, 15, 22, 30, 45, 65, np.inf)  # edges of bins, in mm
_FEWEST_IN_BIN = 5
_ACCURACY = "correlation of reconstruction and recording"


def _measures(table: pd.DataFrame) -> dict[str, tuple[str, str, str]]:
    require(table, ["patient", "across"], "the table of supereeg.cross_validate")
    return {name: style for name, style in _MEASURES.items() if name in table and table[name].notna().any()}


def model_matrix(model: Model, xyz: ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a model's correlations among some places.

    Parameters
    ----------
    model : Model
        From `supereeg.fit`.
    xyz : array_like, optional
        Positions in MNI152, in millimetres. By default they are a 16 mm grid, each hemisphere from back to front.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    places = as_positions(grey_matter_grid(16) if xyz is None else xyz, "xyz")
    if xyz is None:
        places = places[np.lexsort((places[:, 2], places[:, 1], places[:, 0] > 0))]
    matrix, ax = model.correlation(places).values, axes(ax, (5.2, 4.2))
    most = np.quantile(np.abs(matrix), 0.99) or 1.0
    image = ax.imshow(matrix, cmap=DIVERGING, vmin=-most, vmax=most, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="correlation", extend="both")
    text = "location (left, then right; back to front)" if xyz is None else "location"
    ax.set(xlabel=text, ylabel="location")
    return ax


def accuracy(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Histograms over electrodes of `cross_validate`'s accuracy and its baselines, with the cohort's means.

    Parameters
    ----------
    table : pandas.DataFrame
        From `supereeg.cross_validate`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    measures, ax = _measures(table), axes(ax)
    summary, bins = cohort_accuracy(table)["r"], np.linspace(-1, 1, 41).tolist()
    for name, (text, colour, line) in measures.items():
        text += f": r = {summary.get(name, np.nan):.3f}"
        ax.hist(table[name].dropna(), bins, histtype="step", color=colour, linestyle=line, lw=1.5, label=text)
    ax.set(xlabel=_ACCURACY, ylabel="electrodes", ylim=(0, 1.3 * ax.get_ylim()[1]))
    if measures:
        ax.legend(frameon=False, loc="upper left", fontsize=9)
    return ax


def accuracy_by_distance(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Reached and expected accuracy, with the baselines, against the distance to the nearest electrode.

    Parameters
    ----------
    table : pandas.DataFrame
        From `cross_validate`, best with several radii in `exclude_radius`. Its rows are binned by ``nearest`` (mm),
        and Fisher z is averaged over each patient's rows in a bin, then over patients. The shade is one standard
        error over patients. Bins of fewer than five rows are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(table, ["patient", "across", "nearest"], "the table of supereeg.cross_validate")
    check_one_band(table.filter(["band"]))
    rows = table[np.isfinite(table["nearest"]) & table["across"].notna()]
    if "channel" in rows:  # Radii that take away the same channels repeat a row.
        rows = rows.drop_duplicates(
            [name for name in ("patient", "channel", "nearest", "across") if name in rows]
        )
    rows = rows.assign(bin=np.digitize(rows["nearest"], _DISTANCES))
    rows = rows[rows.groupby("bin")["bin"].transform("size") >= _FEWEST_IN_BIN].reset_index(drop=True)
    if rows.empty:
        raise InputError(f"The table has no {_FEWEST_IN_BIN} accuracies at about the same distance.")
    names = [name for name in _BY_DISTANCE if name in rows and rows[name].notna().any()]
    patients = fisher_z(rows[names].astype(float)).groupby([rows["bin"], rows["patient"]]).mean()
    z, error = patients.groupby("bin").mean(), patients["across"].groupby("bin").sem()
    mm, ax = rows.groupby("bin")["nearest"].median(), axes(ax)
    ax.fill_between(
        mm, np.tanh(z["across"] - error), np.tanh(z["across"] + error), color=BLUE, alpha=0.15, lw=0
    )
    for name in names:
        text, colour, line = _BY_DISTANCE[name]
        weight = 2.2 if name in ("across", "expected") else 1.1
        ax.plot(mm, np.tanh(z[name]), color=colour, ls=line, lw=weight, marker="o", ms=2 * weight, label=text)
    ax.axhline(0, color="k", lw=0.5)
    ax.set(xlabel="distance to the nearest electrode (mm)", ylabel="accuracy (r)", xlim=(0, None))
    ax.legend(frameon=False, ncols=3, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def accuracy_by_band(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each patient's mean accuracy in each band of `cross_validate_bands`, and a bar at the cohort's.

    Parameters
    ----------
    table : pandas.DataFrame
        From `supereeg.cross_validate_bands`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(table, ["band"], "the table of supereeg.cross_validate_bands")
    measures, ax, bands = _measures(table), axes(ax), table["band"].unique()
    for position, band in enumerate(bands):
        own = table[table["band"] == band]
        summary = cohort_accuracy(own)["r"]
        for shift, (name, (text, colour, _)) in enumerate(measures.items()):
            x = position + 0.25 * (shift - (len(measures) - 1) / 2)
            means = np.tanh(np.arctanh(own[name]).groupby(own["patient"]).mean())
            ax.bar(x, summary.get(name, np.nan), 0.23, color=colour, label=None if position else text)
            ax.plot(np.full(len(means), x), means, "k.", ms=3, alpha=0.5)
    ax.set_xticks(range(len(bands)), [plain(band_label(band, LIMITS)).replace(" (", "\n(") for band in bands])
    ax.set(xlabel="band", ylabel="accuracy (r)")
    ax.legend(frameon=False, ncols=3, fontsize=9, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def traces(observed: xr.DataArray, reconstructed: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """One location's observed and reconstructed activity, each standardised.

    Parameters
    ----------
    observed : xarray.DataArray
        One location's signal over time.
    reconstructed : xarray.DataArray
        Its estimate at the same times.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes(ax, (9, 2.6))
    for trace, text, colour in ((observed, "observed", GREY), (reconstructed, "reconstructed", BLUE)):
        require(trace, ["time"], "two signals over time")
        values = trace.squeeze().values
        ax.plot(trace["time"], (values - np.nanmean(values)) / np.nanstd(values), c=colour, lw=1, label=text)
    ax.set(xlabel="time (s)", ylabel="activity (SD)")
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
    return ax
