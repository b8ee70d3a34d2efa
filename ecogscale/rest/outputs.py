"""The tables, the sentences and the pictures of the analysis of rest."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.rest.options import SEGMENT, Options
from ecogscale.rest.summary import MEASURES, XYZ

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVEL = 0.05
_FEWEST_NAMED = 3  # patients, of a region that a finding names if any has as many
_MOST_MAPS = 100
_METHODS = (
    f"Spectra and cross-spectra were estimated by Welch's method, in Hann windows of {SEGMENT:g} s that overlap by "
    "half. Relative power is each band's share of all the bands. The aperiodic exponent is the slope of log power "
    "against log frequency from 2 to 45 Hz, without the peaks. Coherence was averaged within bands, over the pairs of "
    "channels that share no contact. All were averaged within and then over patients."
)
_NORM_METHODS = (
    " Each band's log power, less the mean over bands, was compared with a Gaussian process over the norm's mirrored "
    "positions. A channel's Mahalanobis distance was ranked among those of normal patients who were each held out."
)


def outputs(out: es.Outputs[Options]) -> None:
    out.bands, out.title = out.attrs["bands"], "Rest"
    out.store("result")
    result = out.open("result").compute()
    out.tables(lambda: tables(result))
    out.figures(lambda: _figures(result))
    out.methods = _METHODS + _NORM_METHODS if "p" in result else _METHODS
    out.attention += result.attrs["pooling_notes"]
    if "p" in result:
        _show_deviations(out, deviations(result))
    out.findings.append(_finding(result))
    for name, caption in (
        ("regions", "Regions"),
        ("distance", "Coherence by distance"),
        ("edges", "Pairs of regions"),
    ):
        out.show(caption, name, folded=True)


def _figures(result: xr.Dataset) -> Mapping[str, "Figure"]:
    from ecogscale.rest.figures import figures  # Matplotlib is slow to import.

    return figures(result, deviations(result) if "p" in result else None)


def _table(
    result: xr.Dataset, prefix: str, names: tuple[str, ...], first: tuple[str, ...] = ()
) -> pd.DataFrame:
    """Of the cells that have the first of these variables, with the columns `first` and then the dimensions."""
    dims = result[f"{prefix}{names[0]}"].dims
    table = result[[f"{prefix}{name}" for name in names]].to_dataframe(dims).reset_index()
    table = table.dropna(subset=f"{prefix}{names[0]}").drop(columns=["channel", "moment"], errors="ignore")
    table = table.rename(columns=lambda name: name.removeprefix(prefix).removeprefix("moment_"))
    keys = [*first, *(dim for dim in dims if dim not in ("channel", "moment"))]
    return table.rename(columns={"name": "channel"})[[*keys, *names]].reset_index(drop=True)


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    coupling = ("coherence", "imaginary")
    edges = _table(
        result.drop_vars("n_patients").rename(edge_n_patients="n_patients"), "", (*coupling, "n_patients")
    )
    course = _table(result, "", ("course",), ("patient", "session", "start", "region"))
    made = {
        "regions": _table(result, "", (*MEASURES, "n_patients", "n_channels")),
        "patients": _table(result, "patient_", MEASURES),
        "channels": _table(result, "channel_", MEASURES, ("patient", "channel", "region", *XYZ)),
        "spectra": _table(result, "", ("spectrum",)),
        "distance": _table(result, "distance_", (*coupling, "n_patients")),
        "edges": edges[edges["region_a"] <= edges["region_b"]],
        "course": course.rename(columns={"course": "power"}),
    }
    made |= {"deviation": deviations(result)} if "p" in result else {}
    return {name: table for name, table in made.items() if len(table)}


def deviations(result: xr.Dataset) -> pd.DataFrame:
    columns = {name: result[f"channel_{name}"].values for name in ("patient", "name", "region", *XYZ)}
    columns |= {f"z_{band}": result["deviation"].sel(band=band).values for band in result["band"].values}
    table = pd.DataFrame(columns | {name: result[name].values for name in ("mahalanobis", "p", "nearest")})
    return table.rename(columns={"name": "channel"}).dropna(subset="p").reset_index(drop=True)


def _finding(result: xr.Dataset) -> str:
    text = f"The median channel's aperiodic exponent is {float(result['channel_exponent'].median()):.2f}."
    if not result.sizes["region"]:
        return text
    fewest = min(_FEWEST_NAMED, int(result["n_patients"].max()))
    power = result["power"].sel(region=result["n_patients"] >= fewest)
    among = f"Among the regions that {fewest} patients have, relative" if fewest > 1 else "Relative"
    named = [
        f"{band} in {own.idxmax()} ({own.max():.2f})"
        for band, own in power.transpose("region", "band").to_pandas().items()
    ]
    return f"{among} power is greatest for {', '.join(named)}. {text}"


def _show_deviations(out: es.Outputs[Options], table: pd.DataFrame) -> None:
    table = table.assign(**{"−log₁₀ p": -np.log10(table["p"])})
    is_rare = table["p"] <= LEVEL
    out.findings.append(
        f"{is_rare.sum()} of {len(table)} channels ({100 * is_rare.mean():.0f} %) differ from the norm at p ≤ {LEVEL}, "
        f"as {100 * LEVEL:.0f} % of normal channels do. This is a research measure, and no diagnosis."
    )
    out.show(
        "Channels that differ from the norm",
        table[is_rare].sort_values("mahalanobis", ascending=False).drop(columns="−log₁₀ p"),
    )
    labels = table["patient"] + ": " + table["channel"]
    out.brain("Deviation from the norm, −log₁₀ p", table.assign(label=labels, value=table["−log₁₀ p"]))
    counts = (
        is_rare.groupby(table["patient"]).agg(["sum", "size", "mean"]).sort_values("mean", ascending=False)
    )
    if len(counts) > _MOST_MAPS:
        out.lines.append(f"Only the {_MOST_MAPS} patients who differ most have a map of their own.")
    for patient, (rare, count, _) in counts[:_MOST_MAPS].iterrows() if out.is_report else ():
        heading = f"Patient {patient}: {rare:.0f} of {count:.0f} channels differ from the norm"
        own = table[table["patient"] == patient]
        out.picture(
            "Above 1.3, p is under 0.05.", es.plot.electrodes, own, "−log₁₀ p", size=(9, 3), under=heading
        )
