"""The test of regions over patients, beside every patient's channels."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

import ecogscale as es
from ecogscale.activity.options import Options
from ecogscale.activity.summary import CHANNEL, COLUMN, test


def pool(summaries: Mapping[str, xr.Dataset], options: Options) -> xr.Dataset:
    channels = xr.concat(
        [_channels(*one) for one in summaries.items()], "channel", "all", "minimal", "override"
    )
    try:
        regions, notes = _regions({p: own for p, own in summaries.items() if own.sizes["region"]}, options)
    except es.LeftOut as reason:
        regions, notes = xr.Dataset(), [f"Only channels are tested. {reason}"]
    own_caveats = [caveat for own in summaries.values() for caveat in own.attrs["caveats"]]
    caveats = regions.attrs.get("caveats", [])
    for note in dict.fromkeys([*notes, *caveats, *own_caveats]):
        warnings.warn(note, es.EcogscaleWarning, stacklevel=2)
    return (
        regions.merge(channels, join="exact", compat="override")
        .drop_attrs(deep=False)
        .assign_attrs(
            region_notes=notes, caveats=caveats, channel_caveats=list(dict.fromkeys([*caveats, *own_caveats]))
        )
    )


def _channels(patient: str, summary: xr.Dataset) -> xr.Dataset:
    own = summary[[name for name in summary if str(name).startswith(CHANNEL)]]
    names = {"patient": np.full(own.sizes["channel"], patient, object), "name": own["channel"].values}
    return own.drop_vars("channel").assign_coords(
        {f"{CHANNEL}{key}": ("channel", names[key]) for key in names}
    )


def _regions(summaries: Mapping[str, xr.Dataset], options: Options) -> tuple[xr.Dataset, list[str]]:
    if not summaries:
        raise es.LeftOut(
            "No channel has a region. Give a column of the electrode table (--regions), or an --atlas."
        )
    result = test(
        {patient: _trials(own) for patient, own in summaries.items()}, options, options.min_patients
    )
    regions = result["region"]
    used = [
        own.drop_dims("channel").reindex(region=regions)
        for p, own in summaries.items()
        if p in result.attrs["patients"]
    ]
    # What was just tested are regions' means, which hide what a single channel does.
    scores = xr.concat([own["score"] for own in used], "patient")
    result = result.drop_dims("patient").assign(es.stats.prevalence_test(scores).data_vars)
    result["n_channels"] = (
        xr.concat([own["n_channels"] for own in used], "patient").sum("patient").astype(int)
    )
    if not options.tested_column:
        # What was tested is normal scores, but the effect is wanted in decibels.
        changes = [own["change"].reset_coords(drop=True) for own in used]
        units = (
            xr.concat([own.mean("trial") for own in changes], "unit")
            if len(used) > 1
            else changes[0].rename(trial="unit")
        )
        result["effect"] = units.mean("unit").assign_attrs(units="dB")
        result["effect_se"] = (units.std("unit", ddof=1) / np.sqrt(units.count("unit"))).assign_attrs(
            units="dB"
        )
    # What a patient lost has been said with their channels.
    return result, [note for note in result.attrs["notes"] if not note.startswith("patient ")]


def _trials(summary: xr.Dataset) -> xr.DataArray:
    """Each region stands as one channel."""
    values = summary["tested"]
    coords = {
        str(name).removeprefix(COLUMN): own.variable
        for name, own in values.coords.items()
        if own.dims == ("trial",)
    }
    coords |= {"region": xr.Variable("channel", values["region"].values), "band": values["band"].variable}
    dims = ("trial", "channel", "band", "time")
    return xr.DataArray(values.values, coords | {"time": values["time"].variable}, dims, attrs=values.attrs)
