"""Band power by region, spectra, coherence by distance, the course over hours, and deviations on the brain."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import ecogscale as es
from ecogscale.rest.summary import EVERY_REGION

_MOST_REGIONS, _MOST_SPECTRA, _MOST_COURSES = 40, 6, 6
_WIDTH, _MARGIN, _ROW = 10.0, 1.2, 0.19  # inches
_MICRO, _HOUR = 1e6, 3600


def figures(result: xr.Dataset, deviations: pd.DataFrame | None) -> dict[str, Figure]:
    made = {}
    if deviations is not None:
        made["How far each channel lies from the norm. Above 1.3, p is under 0.05."] = _deviations(deviations)
    if result.sizes["region"]:
        made["Relative power in the regions that most patients have."] = _regions(result)
    made["Spectra, and the coherence of two channels by their distance."] = _spectra_and_distance(result)
    if result.sizes["moment"]:
        made["Relative power over time, in the longest recordings."] = _courses(result)
    return made


def _band_name(result: xr.Dataset, band: str) -> str:
    low, high = result.attrs["bands"][band]
    return f"{band} ({low:g}–{high:g} Hz)".replace("$", r"\$")


def _most_sampled(result: xr.Dataset, count: int) -> np.ndarray:
    return np.sort(np.argsort(-result["n_patients"].values, kind="stable")[:count])


def _deviations(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(_WIDTH, 3.2))
    shown = table.assign(**{"−log₁₀ p": -np.log10(table["p"])}).sort_values("p", ascending=False)
    es.plot.electrodes(shown, "−log₁₀ p", ax=figure.subplots())
    return figure


def _regions(result: xr.Dataset) -> Figure:
    power = result["power"].isel(region=_most_sampled(result, _MOST_REGIONS))
    figure = Figure(figsize=(_WIDTH, _MARGIN + _ROW * max(len(power), 6)), layout="constrained")
    axes = figure.subplots(1, power.sizes["band"], sharey=True)
    for number, (ax, band) in enumerate(zip(axes, power["band"].values, strict=True)):
        ax.barh(range(len(power)), power.sel(band=band), color=f"C{number}")
        ax.set_title(_band_name(result, band), fontsize=9)
        ax.tick_params(labelsize=8)
    axes[0].set_yticks(range(len(power)), power["region"].values, parse_math=False)
    axes[0].set_ylim(len(power) - 0.5, -0.5)
    figure.supxlabel("share of the power in all the bands", fontsize=9)
    return figure


def _spectra_and_distance(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(_WIDTH, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    regions = result["spectrum"].isel(region=_most_sampled(result, _MOST_SPECTRA))
    spectra = {str(own["region"].item()): own for own in regions}
    for name, own in (
        spectra or {"the median channel": result["channel_spectrum"].median("channel")}
    ).items():
        left.loglog(own["freq"], _MICRO**2 * own, label=name.replace("$", r"\$"))
    left.xaxis.set_major_formatter("{x:g}")
    left.set(xlabel="frequency (Hz)", ylabel="power (µV²/Hz)")
    for band in result["band"].values:
        own = result["distance_coherence"].sel(band=band)
        right.plot(own["distance"], own, ".-", label=_band_name(result, band))
    right.set(xlabel="distance (mm)", ylabel="coherence", ylim=(0, None))
    for ax in (left, right):
        ax.legend(fontsize=8, frameon=False)
    return figure


def _courses(result: xr.Dataset) -> Figure:
    course = result["course"].isel(moment=result["moment_region"].values == EVERY_REGION)
    recordings = pd.DataFrame({name: course[f"moment_{name}"].values for name in ("patient", "session")})
    longest = sorted(recordings.groupby(["patient", "session"]).indices.items(), key=lambda own: -len(own[1]))
    longest = longest[:_MOST_COURSES]
    figure = Figure(figsize=(_WIDTH, _MARGIN + 1.2 * len(longest)), layout="constrained")
    axes = figure.subplots(len(longest), sharex=True, squeeze=False)[:, 0]
    for ax, ((patient, session), rows) in zip(axes, longest, strict=True):
        ax.plot(course["moment_start"][rows] / _HOUR, course[rows], ".-", markersize=3)
        ax.set_title(f"patient {patient}, session {session}", fontsize=9, loc="left", parse_math=False)
    names = [_band_name(result, band) for band in result["band"].values]
    figure.legend(axes[0].lines, names, loc="outside right upper", fontsize=8, frameon=False)
    axes[-1].set_xlabel("time (h)")
    figure.supylabel("relative power", fontsize=10)
    return figure
