"""Pictures of SuperEEG's models, reconstructions and accuracy."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ecogscale.anatomy.nifti import to_nifti
from ecogscale.plot.style import BLUE, DIVERGING, GREY, ORANGE, SEQUENTIAL, axes, plain
from ecogscale.schema import XYZ
from ecogscale.supereeg.validation import cohort_accuracy


def electrodes(table: pd.DataFrame, colour: str, *, ax: Axes | None = None) -> Axes:
    """Electrodes on a glass brain, coloured by a column of their table."""
    from nilearn.plotting import plot_markers

    ax, shown = axes(ax, (8, 3)), table.dropna(subset=[*XYZ, colour])
    plot_markers(shown[colour], shown[XYZ], node_size=8, node_cmap=SEQUENTIAL, display_mode="lzr", axes=ax)
    ax.set_title(plain(colour))
    return ax


def brain_map(values: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """A map on a grid, in axial slices of the template."""
    from nilearn.plotting import plot_stat_map

    ax, signed = axes(ax, (8, 2.6)), bool(values.min() < 0)
    plot_stat_map(
        to_nifti(values.fillna(0)),
        display_mode="z",
        cut_coords=[-16, 4, 24, 44],
        cmap=DIVERGING if signed else SEQUENTIAL,
        symmetric_cbar=signed,
        resampling_interpolation="nearest",
        axes=ax,
    )
    ax.set_title(plain(values.name))
    return ax


def accuracy(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Histograms of cross-validated accuracy over electrodes."""
    ax, summary = axes(ax), cohort_accuracy(table)
    for name, colour in (("across", BLUE), ("within", ORANGE), ("distance", GREY)):
        if name in table and table[name].notna().any():
            label = f"{name}: r = {summary['r'][name]:.2f}"
            ax.hist(
                table[name].dropna(),
                np.linspace(-1, 1, 41).tolist(),
                histtype="step",
                color=colour,
                label=label,
            )
    ax.set(xlabel="correlation of reconstruction and recording", ylabel="electrodes")
    ax.legend(frameon=False, loc="upper left")
    return ax


def traces(observed: xr.DataArray, reconstructed: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """One location's observed and reconstructed activity, each standardised."""
    ax = axes(ax)
    for trace, label, colour in ((observed, "observed", GREY), (reconstructed, "reconstructed", BLUE)):
        values = trace.squeeze().values
        ax.plot(
            trace["time"], (values - np.nanmean(values)) / np.nanstd(values), color=colour, lw=1, label=label
        )
    ax.set(xlabel="time (s)", ylabel="activity (standard deviations)")
    ax.legend(frameon=False, ncols=2)
    return ax
