"""The tests of regions and of places over patients, beside every patient's channels."""

import warnings
from collections import Counter
from collections.abc import Mapping

import numpy as np
import xarray as xr

import ecogscale as es
from ecogscale.activity.maps import tested_places
from ecogscale.activity.options import Options
from ecogscale.activity.summary import CHANNEL, as_trials, test


def pool(summaries: Mapping[str, xr.Dataset], options: Options) -> xr.Dataset:
    summaries, strays = _of_one_design(summaries)
    channels = xr.concat(
        [_channels(*one) for one in summaries.items()], "channel", "all", "minimal", "override"
    )
    try:
        regions, notes = _regions({p: own for p, own in summaries.items() if own.sizes["region"]}, options)
    except es.LeftOut as reason:
        regions, notes = (
            xr.Dataset(),
            [f"{'No region is' if options.grid else 'Only channels are'} tested. {reason}"],
        )
    places, said = xr.Dataset(), list[str]()
    try:
        places, said = tested_places(summaries, options) if options.grid else (places, said)
    except es.LeftOut as reason:
        strays.append(f"There is no map. {reason}")
    own_caveats = [caveat for own in summaries.values() for caveat in own.attrs["caveats"]]
    caveats = list(dict.fromkeys([*regions.attrs.get("caveats", []), *places.attrs.get("caveats", [])]))
    for note in dict.fromkeys([*notes, *strays, *said, *caveats, *own_caveats]):
        warnings.warn(note, es.EcogscaleWarning, stacklevel=2)
    result = xr.merge([regions, places, channels], join="exact", compat="override").drop_attrs(deep=False)
    for prefix in (prefix for prefix in ("", CHANNEL) if f"{prefix}p_fwe" in result):
        tested = xr.Dataset({name: result[f"{prefix}{name}"] for name in ("effect", "p_fwe")})
        result[f"{prefix}onset_latency"] = es.stats.onset_latency(tested, options.alpha)
    if options.keep_effects:
        result["patient_effect"] = patient_effects(result)
    return result.assign_attrs(
        n_trials={patient: own.attrs["n_trials"] for patient, own in summaries.items()},
        region_notes=notes,
        pooling_notes=strays,
        caveats=caveats,
        channel_caveats=list(dict.fromkeys([*caveats, *own_caveats])),
        variables=next(iter(summaries.values())).attrs.get("variables", {}),
    )


def patient_effects(result: xr.Dataset) -> xr.DataArray:
    """The mean effect of each patient's channels in each region that is tested, or else in any."""
    effects, owners = result[f"{CHANNEL}effect"].transpose("channel", ...), result[f"{CHANNEL}patient"].values
    own_regions = result[f"{CHANNEL}region"].values
    regions = (
        result["region"].values if "region" in result.dims else np.unique(own_regions[own_regions != ""])
    )
    patients = np.array(list(dict.fromkeys(owners)), object)
    means = np.full((len(patients), len(regions), *effects.shape[1:]), np.nan)
    for row, patient in enumerate(patients):
        own, members = effects.values[owners == patient], own_regions[owners == patient] == regions[:, None]
        has = members.any(axis=1)
        means[row, has] = np.tensordot(members[has] / members[has].sum(axis=1, keepdims=True), own, 1)
    coords = {"patient": patients, "region": regions} | {dim: effects[dim] for dim in effects.dims[1:]}
    return xr.DataArray(means, coords, list(coords), "effect", {"units": "dB"})


def _of_one_design(summaries: Mapping[str, xr.Dataset]) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Each patient's own trials decide which levels they are tested for, and only the same can be pooled."""
    designs = {
        patient: str(own.attrs["variables"])
        for patient, own in summaries.items()
        if own.attrs.get("variables")
    }
    counts = Counter(designs.values())
    usual = max(counts, key=lambda design: (counts[design], len(design)), default="")
    strays = {patient: design for patient, design in designs.items() if design != usual}
    notes = [
        f"Patient {p} is left out: their trials have the levels {own}, and not {usual}."
        for p, own in strays.items()
    ]
    return {patient: own for patient, own in summaries.items() if patient not in strays}, notes


def _channels(patient: str, summary: xr.Dataset) -> xr.Dataset:
    own = summary[[name for name in summary if str(name).startswith(CHANNEL)]]
    names = {"patient": np.full(own.sizes["channel"], patient, object), "name": own["channel"].values}
    names["space"] = np.full(own.sizes["channel"], summary.attrs.get("space", "MNI152"), object)
    return own.drop_vars("channel").assign_coords(
        {f"{CHANNEL}{key}": ("channel", names[key]) for key in names}
    )


def _regions(summaries: Mapping[str, xr.Dataset], options: Options) -> tuple[xr.Dataset, list[str]]:
    if not summaries:
        raise es.LeftOut(
            "No channel has a region. Give a column of the electrode table (--regions), or an --atlas."
        )
    # Each region stands as one channel.
    values = {p: as_trials(own["tested"], {"region": own["region"].values}) for p, own in summaries.items()}
    result = test(values, options, options.min_patients)
    regions = result["region"]
    used = [
        own.drop_dims("channel").reindex(region=regions)
        for p, own in summaries.items()
        if p in result.attrs["patients"]
    ]
    # What was just tested are regions' means, which hide what a single channel does.
    scores = xr.concat([own["score"] for own in used], "patient")
    result = result.assign(es.stats.prevalence_test(scores).data_vars)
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
