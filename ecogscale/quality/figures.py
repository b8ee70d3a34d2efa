"""One patient's picture: every spectrum, when channels were faulty, and the bad ones beside their neighbours."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from ecogscale.quality.summary import ROWS

_BAD, _GOOD = "#D55E00", "#4d6273"
_WIDTH, _TOP, _ROW, _COLUMNS = 10.0, 3.0, 1.15, 3  # inches, and traces in a row
_MICRO = 1e6
_MOST_NAMED = 14
_LONG = 120  # seconds, of a recording for which it is shown when channels were faulty
_LETTER, _LANE = (
    0.022,
    0.27,
)  # of a trace's place: the width of a name's letter, and the height of each channel
_LONGEST_NAME, _MOST_SCALE = (
    16,
    2,
)  # letters; and times its neighbours' size, beyond which a trace is drawn smaller


def of_patient(result: xr.Dataset, patient: str) -> xr.Dataset:
    """Each channel once, from a recording in which it is bad if there is one."""
    own = result.isel({dim: result[f"{prefix}patient"].values == patient for dim, prefix in ROWS.items()})
    sessions, names = own["session"].values, own["name"].values
    reasons = dict(zip(zip(sessions, names, strict=True), own["reason"].values, strict=True))
    traced = zip(own["trace_session"].values, own["trace_channel"].values[:, 1], strict=True)
    long = set(sessions[own["seconds"].values >= _LONG])
    order = np.argsort(own["status"].values, kind="stable")
    own = own.assign(trace_reason=("marked", np.array([reasons[key] for key in traced], object)))
    return own.isel(
        channel=np.sort(order[~pd.Index(names[order]).duplicated()]),
        marked=~pd.Index(own["trace_channel"].values[:, 1]).duplicated(),
        span=np.array([session in long for session in own["span_session"].values], bool),
    ).assign_attrs(has_sessions=len(set(sessions)) > 1, longest=own["seconds"].values.max())


def size(own: xr.Dataset) -> tuple[float, float]:
    return _WIDTH, _TOP + _ROW * math.ceil(own.sizes["marked"] / _COLUMNS)


def patient(own: xr.Dataset, figure: Figure) -> None:
    height = figure.get_figheight()
    bottom, tall = 1 - (_TOP - 0.55) / height, (_TOP - 0.65) / height
    _spectra(own, figure.add_axes((0.07, bottom, 0.42 if own.sizes["span"] else 0.6, tall)))
    if own.sizes["span"]:
        _spans(own, figure.add_axes((0.68, bottom, 0.3, tall)))
    if own.sizes["marked"]:
        _traces(own, figure.add_axes((0, 0, 1, 1 - _TOP / height)))


def _spectra(own: xr.Dataset, ax: Axes) -> None:
    """Logarithms are drawn on plain axes, since logarithmic ones take most of the time of such a picture."""
    with np.errstate(divide="ignore"):
        across, power = np.log10(own["freq"].values), 10 * np.log10(own["spectrum"].values * _MICRO**2)
    is_bad, is_known = own["status"].values == "bad", np.isfinite(power)
    lines = np.stack(np.broadcast_arrays(across, power), axis=-1)
    for rows, colour, width, alpha in ((~is_bad, _GOOD, 0.6, 0.45), (is_bad, _BAD, 1.1, 1)):
        ax.add_collection(LineCollection(list(lines[rows]), colors=colour, linewidths=width, alpha=alpha))
    if is_known.any():
        top, low, high = (
            across[is_known.any(axis=0)][-1],
            power[is_known].min() - 2,
            power[is_known].max() + 2,
        )
        ticks = [freq for freq in (1, 3, 10, 30, 50, 100, 300, 1000) if np.log10(freq) <= top]
        ax.set_xticks(np.log10(ticks), list(map(str, ticks)))
        ax.set(xlim=(0, top or 1), ylim=(low, high))
        rows = np.flatnonzero(is_bad & is_known.any(axis=1))[:_MOST_NAMED]
        ends, place = {row: power[row, is_known[row]][-1] for row in rows}, -np.inf
        for row in sorted(ends, key=ends.__getitem__):
            place = max(ends[row], place + (high - low) / 18)
            ax.plot([top, 1.03 * top], [ends[row], place], color=_BAD, linewidth=0.4, clip_on=False)
            name = own["name"].values[row]
            ax.text(1.035 * top, place, name, color=_BAD, size=8, va="center", parse_math=False)
    ax.set(xlabel="frequency (Hz)", ylabel="power (dB re 1 µV²/Hz)")
    ax.spines[["top", "right"]].set_visible(False)


def _spans(own: xr.Dataset, ax: Axes) -> None:
    names = own["span_channel"].values
    names = names + ", " + own["span_session"].values if own.attrs["has_sessions"] else names
    unit, seconds = ("h", 3600) if own.attrs["longest"] > 3 * 3600 else ("min", 60)
    starts, stops = own["span_start"].values / seconds, own["span_stop"].values / seconds
    shown = pd.Series(stops - starts).groupby(names).sum().nlargest(_MOST_NAMED).index
    rows = shown.get_indexer(names)
    bars = [
        [(start, row - 0.4), (stop, row - 0.4), (stop, row + 0.4), (start, row + 0.4)]
        for start, stop, row in zip(starts, stops, rows, strict=True)
        if row >= 0
    ]
    ax.add_collection(PolyCollection(bars, color=_BAD, linewidths=0.5))
    ax.set_yticks(range(len(shown)), shown, fontsize=8, parse_math=False)
    ax.set(xlim=(0, own.attrs["longest"] / seconds), ylim=(max(len(shown), 5) - 0.5, -0.5))
    ax.set_xlabel(f"when channels were faulty ({unit})")
    ax.spines[["top", "right"]].set_visible(False)


def _traces(own: xr.Dataset, ax: Axes) -> None:
    """All on one set of axes, in units of a trace's place."""
    lines, colours = [], []
    traces = own["trace"].values.reshape(*own["trace"].shape[:2], -1)
    margin = _LETTER * (1 + min(_LONGEST_NAME, max(map(len, own["trace_channel"].values.flat))))
    for number, (values, names) in enumerate(zip(traces, own["trace_channel"].values, strict=True)):
        top, left = divmod(number, _COLUMNS)
        centred = np.array([row - _quantile(row, 0.5) for row in values])
        usual = max(_quantile(np.abs(row), 0.99) for row in centred[[0, 2]]) or 1.0
        where = f"session {own['trace_session'].values[number]}, " if own.attrs["has_sessions"] else ""
        title = f"{own['trace_reason'].values[number]} ({where}at {own['trace_start'].values[number]:.0f} s)"
        if (scale := round(_quantile(np.abs(centred[1]), 1) / usual)) > _MOST_SCALE:
            centred[1] /= scale
            title += f", drawn ÷ {scale}"
        ax.text(left + _LETTER, top + 0.1, title, size=8, va="center", parse_math=False)
        across = left + np.linspace(margin, 0.98, values.shape[1])
        for lane, (row, name) in enumerate(zip(centred, names, strict=True)):
            colour, middle = _BAD if lane == 1 else _GOOD, top + 0.3 + _LANE * lane
            lines.append(np.column_stack([across, middle - 0.4 * _LANE * row / usual]))
            colours.append(colour)
            label = name[-_LONGEST_NAME:]
            ax.text(
                across[0] - 0.01,
                middle,
                label,
                color=colour,
                size=7,
                ha="right",
                va="center",
                parse_math=False,
            )
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.5))
    ax.set(xlim=(0, _COLUMNS), ylim=(math.ceil(len(traces) / _COLUMNS), 0))
    ax.set_axis_off()


def _quantile(values: np.ndarray, share: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.quantile(known, share)) if len(known) else 0.0
