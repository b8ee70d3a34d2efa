"""One patient's tests of channels, and their trials' power in each region."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import dask
import numpy as np
import xarray as xr
from scipy import special

import ecogscale as es
from ecogscale.activity.evoked import EVOKED, single_waves, summarise_waves
from ecogscale.activity.options import Options
from ecogscale.activity.windows import band_power, cut_trials

CHANNEL = "channel_"  # begins the name of all that concerns single channels
COLUMN = "event_"  # begins the name of an event's column in a summary, so that none clashes
_LACKING = "channels that lack some trials"  # Cutting the trials has counted those already.


def summarise(patient: es.Cohort, options: Options, parts: Sequence[str]) -> Iterator[tuple[str, xr.Dataset]]:
    trials = cut_trials(patient, options)
    lazy = [
        single_waves(trials, options) if part == EVOKED else band_power(trials, options) for part in parts
    ]
    for part, values in zip(parts, dask.compute(*lazy), strict=True):
        if part == EVOKED:
            yield part, summarise_waves(values, options)
        else:
            yield part, _of_power(patient.patients[0], values, options)


def _of_power(label: str, power: xr.DataArray, options: Options) -> xr.Dataset:
    power, notes = _usable(power)
    change = _less_baseline(power, options)
    # Flipping signs needs symmetric values, which log power is not: it has a long tail, and spikes.
    tested = change if options.tested_column else _less_baseline(_normal_scores(power), options)
    channels = test({label: tested.assign_coords(region=tested["channel"])}, options, 1, keep_scores=True)
    notes += [
        note.removeprefix(f"patient {label}: ") for note in channels.attrs["notes"] if _LACKING not in note
    ]
    has = np.isin(power["channel"].values, channels["region"].values)
    power, change, tested = (own if has.all() else own.isel(channel=has) for own in (power, change, tested))
    attrs, channels = channels.attrs, channels.rename(region="channel").sel(channel=power["channel"].values)
    scores = channels["score"].sel(patient=label).transpose("channel", ...)
    channels = channels.drop_dims("patient").drop_vars(
        ["n_patients", "n_channels", "p_any", "n_with_effect", "prevalence"]
    )
    if not options.tested_column:
        channels["effect"] = change.mean("trial").variable
        channels["effect_se"] = (change.std("trial", ddof=1) / np.sqrt(change.count("trial"))).variable
    summary = channels.assign_coords({name: power[name].variable for name in ("region", "x", "y", "z")})
    summary = summary.rename({name: f"{CHANNEL}{name}" for name in [*summary, "region", "x", "y", "z"]})
    summary["change"] = _by_region(change, centred=True)
    summary["tested"] = (
        summary["change"].variable if options.tested_column else _by_region(tested, centred=False)
    )
    if options.grid:
        summary["by_channel"] = tested.dims, tested.values, {"units": "dB", "space": power.attrs["space"]}
    regions, counts = _regions(power)
    summary = summary.assign(n_channels=("region", counts)).assign_coords(region=regions)
    largest = [scores.values[power["region"].values == region].max(axis=0) for region in regions]
    summary["score"] = (
        ("region", *scores.dims[1:]),
        np.reshape(largest, (-1, *scores.shape[1:])).astype(np.float32),
    )
    variables = attrs.get("variables") or (
        {options.tested_column: attrs["levels"]} if options.tested_column else {}
    )
    columns = {
        name.casefold()
        for name in [
            "session",
            "onset",
            *variables,
            *options.covariates,
            *options.shuffle_within,
        ]
    }
    events = {
        f"{COLUMN}{name}": own.variable
        for name, own in power.coords.items()
        if str(name).casefold() in columns
    }
    return (
        summary.assign_coords(events)
        .drop_attrs(deep=False)
        .assign_attrs(notes=notes, caveats=attrs["caveats"], variables=variables, space=power.attrs["space"])
        .assign_attrs(n_trials=attrs["n_trials"][label])
    )


def test(
    values: Mapping[str, xr.DataArray], options: Options, min_patients: int, **further: object
) -> xr.Dataset:
    names = {
        "levels",
        "covariates",
        "shuffle_within",
        "shuffle_blocks",
        "n_permutations",
        "seed",
        "correction",
    }
    keywords = options.model_dump(include=names)
    keywords.update(further, min_patients=min_patients, quiet=True)
    return es.stats.trial_test(values, options.tested_column, **keywords)


def as_trials(values: xr.DataArray, on_channel: Mapping[str, np.ndarray]) -> xr.DataArray:
    """A summary's variable as `test` takes it, with its second dimension for the channels."""
    coords = {
        str(name).removeprefix(COLUMN): own.variable
        for name, own in values.coords.items()
        if own.dims == ("trial",) or name in ("band", "time")
    }
    coords |= {name: xr.Variable("channel", own) for name, own in on_channel.items()}
    names = xr.Variable("channel", values[values.dims[1]].values)
    return xr.DataArray(
        values.data, coords | {"channel": names}, ("trial", "channel", "band", "time"), attrs=values.attrs
    )


def _usable(power: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    is_whole = ~np.isinf(power.values).any(axis=(0, 2, 3))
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
    scores = np.full(rows.shape, np.nan, np.float32)
    by_twice_the_rank = cache(lambda count: special.ndtri(np.arange(1, 2 * count + 1) / 2 / (count + 1)))
    for own, row, count in zip(scores, rows, np.isfinite(rows).sum(axis=1).tolist(), strict=True):
        order = np.argsort(row)[:count]
        ends = np.r_[0, 1 + np.flatnonzero(np.diff(row[order])), count]  # Ties share their mean rank.
        own[order] = np.repeat(by_twice_the_rank(count)[ends[:-1] + ends[1:]], np.diff(ends))
    return values.copy(data=scores.reshape(values.shape)).transpose(*power.dims)


def _regions(values: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(values["region"].values[values["region"].values != ""], return_counts=True)


def _by_region(values: xr.DataArray, *, centred: bool) -> xr.Variable:
    """The mean of the channels that each trial has. With `centred`, the level of one that it lacks still counts."""
    regions, counts = _regions(values)
    weights = ((values["region"].values[:, None] == regions) / counts).astype(np.float32)

    def averaged(own: np.ndarray) -> np.ndarray:
        return np.einsum("tcbw,cr->trbw", own, weights, optimize=True)

    is_lost = np.isnan(values.values[:, :, :1, :1])
    if not is_lost.any():
        means = averaged(values.values)
    else:
        levels = centred * np.nanmean(values.values, axis=0, keepdims=True)
        with np.errstate(invalid="ignore"):
            means = averaged(np.where(is_lost, 0, values.values - levels)) / averaged(np.float32(1) - is_lost)
        means += averaged(levels)
    return xr.Variable(("trial", "region", "band", "time"), means, {"units": "dB"})
