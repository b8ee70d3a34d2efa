"""One patient's tests of channels, and their trials' power in each region."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import special

import ecogscale as es
from ecogscale.activity.options import Options
from ecogscale.activity.windows import band_power

CHANNEL = "channel_"  # begins the name of all that concerns single channels
COLUMN = "event_"  # begins the name of an event's column in a summary, so that none clashes


def summarise(patient: es.Cohort, options: Options) -> xr.Dataset:
    power, notes = _usable(band_power(patient, options))
    change = _less_baseline(power, options)
    # Flipping signs needs symmetric values, which log power is not: it has a long tail, and spikes.
    tested = change if options.tested_column else _less_baseline(_normal_scores(power), options)
    [label] = patient.patients
    channels = test({label: tested.assign_coords(region=tested["channel"])}, options, min_patients=1)
    notes += [note.removeprefix(f"patient {label}: ") for note in channels.attrs["notes"]]
    caveats, scores = (
        channels.attrs["caveats"],
        channels["score"].sel(patient=label, region=power["channel"].values),
    )
    channels = (
        channels.drop_dims("patient")
        .drop_vars(["n_patients", "n_channels", "p_any", "n_with_effect", "prevalence"])
        .rename(region="channel")
        .sel(channel=power["channel"].values)
    )
    if not options.tested_column:
        channels["effect"] = change.mean("trial").variable
        channels["effect_se"] = change.std("trial", ddof=1).variable / np.sqrt(change.sizes["trial"])
    summary = channels.assign_coords({name: power[name].variable for name in ("region", "x", "y", "z")})
    summary = summary.rename({name: f"{CHANNEL}{name}" for name in [*summary, "region", "x", "y", "z"]})
    summary["change"], summary["tested"] = _by_region(change), _by_region(tested)
    regions, counts = _regions(power)
    summary = summary.assign(n_channels=("region", counts)).assign_coords(region=regions)
    largest = [scores.values[power["region"].values == region].max(axis=0) for region in regions]
    summary["score"] = ("region", "permutation"), np.reshape(largest, (-1, scores.sizes["permutation"]))
    columns = {
        name.casefold()
        for name in [
            "session",
            "onset",
            options.tested_column or "",
            *options.covariates,
            *options.shuffle_within,
        ]
    }
    events = {
        f"{COLUMN}{name}": own.variable
        for name, own in power.coords.items()
        if str(name).casefold() in columns
    }
    return summary.assign_coords(events).drop_attrs(deep=False).assign_attrs(notes=notes, caveats=caveats)


def test(values: Mapping[str, xr.DataArray], options: Options, min_patients: int) -> xr.Dataset:
    names = {
        "levels",
        "covariates",
        "shuffle_within",
        "shuffle_blocks",
        "n_permutations",
        "seed",
        "correction",
    }
    return es.stats.trial_test(
        values,
        options.tested_column,
        min_patients=min_patients,
        keep_scores=True,
        quiet=True,
        **options.model_dump(include=names),
    )


def _usable(power: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    is_whole = np.isfinite(power.values).all(axis=(0, 2, 3))
    if not is_whole.any():
        raise es.LeftOut("every channel is flat in some trial")
    flat = ", ".join(power["channel"].values[~is_whole])
    notes = [f"left out channels that are flat in some trial: {flat}"] if flat else []
    return power.isel(channel=is_whole), power.attrs["notes"] + notes


def _less_baseline(power: xr.DataArray, options: Options) -> xr.DataArray:
    count = len(options.baseline_starts)
    baseline = power.values[..., :count].mean(axis=-1, keepdims=True) if options.subtract_baseline else 0
    later = power.isel(time=slice(count, None))
    return later.copy(data=later.values - baseline)


def _normal_scores(power: xr.DataArray) -> xr.DataArray:
    """The values of each channel and band, in their order but with a normal distribution."""
    values = power.transpose("channel", "band", "trial", "time")
    rows = values.values.reshape(-1, values.sizes["trial"] * values.sizes["time"])
    scores, count = np.empty(rows.shape, np.float32), rows.shape[1]
    by_twice_the_rank = special.ndtri(np.arange(1, 2 * count + 1) / 2 / (count + 1))
    for own, row in zip(scores, rows, strict=True):
        order = np.argsort(row)
        ends = np.r_[0, 1 + np.flatnonzero(np.diff(row[order])), count]  # Ties share their mean rank.
        own[order] = np.repeat(by_twice_the_rank[ends[:-1] + ends[1:]], np.diff(ends))
    return values.copy(data=scores.reshape(values.shape)).transpose(*power.dims)


def _regions(values: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(values["region"].values[values["region"].values != ""], return_counts=True)


def _by_region(values: xr.DataArray) -> xr.Variable:
    regions, counts = _regions(values)
    weights = (values["region"].values[:, None] == regions) / counts
    means = np.einsum("tcbw,cr->trbw", values.values, weights.astype(np.float32), optimize=True)
    return xr.Variable(("trial", "region", "band", "time"), means, {"units": "dB"})
