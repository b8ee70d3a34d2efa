"""Each channel's mean voltage in each condition."""

import re
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.activity.options import IS_CHOSEN, Options

EVOKED = "evoked"
_STEP, _MOST_STEPS = 0.004, 1000  # seconds between the times that all patients share, unless there were more
_MOST_CONDITIONS = 8
_ALL = "all trials"
_TRUTHS = {"true": "1", "false": "0"}


def _times(options: Options) -> np.ndarray:
    first, last = options.span
    step = max(_STEP, (last - first) / _MOST_STEPS)
    return (first + step * np.arange(int(round((last - first) / step, 6)) + 1)).round(9)


def single_waves(trials: xr.DataArray, options: Options) -> xr.DataArray:
    """Lazy: the trials less their baselines, with as many samples averaged as lie in one step."""
    own, times = trials["time"].values, _times(options)
    count = max(1, int(round((times[-1] - times[0]) / max(len(times) - 1, 1) * trials.attrs["sfreq"], 6)))
    start, stop = np.searchsorted(own, [times[0], times[-1]]) + np.array([-count, 2 * count])
    start = max(start, 0)
    kept = slice(start, start + (min(stop, len(own)) - start) // count * count)
    low, high = np.searchsorted(own, options.baseline)
    centres = own[kept].reshape(-1, count).mean(axis=1)
    whole = trials.data.rechunk({2: -1})
    waves = whole.map_blocks(
        partial(_averaged, kept, count, slice(low, max(high, low + 1))),
        chunks=(*whole.chunks[:2], (len(centres),)),
        meta=np.empty((0, 0, 0), np.float32),
    )
    coords = {name: one.variable for name, one in trials.coords.items() if name != "time"}
    return xr.DataArray(
        waves, coords | {"time": centres}, trials.dims, attrs={"space": trials.attrs["space"]}
    )


def _averaged(kept: slice, count: int, baseline: slice, volts: np.ndarray) -> np.ndarray:
    sums = sum(volts[..., kept][..., offset::count] for offset in range(count))
    return sums / count - volts[..., baseline].mean(axis=-1, keepdims=True)


def summarise_waves(waves: xr.DataArray, options: Options) -> xr.Dataset:
    notes: list[str] = []
    conditions, times = _conditions(waves, options, notes), _times(options)
    names = sorted(conditions.dropna().unique())
    moments = [_moments(waves.values[(conditions == name).to_numpy()]) for name in names]
    means, errors, counts = (np.stack(own, axis=1) for own in zip(*moments, strict=True))
    place = np.interp(times, waves["time"].values, np.arange(waves.sizes["time"]))
    before, after, share = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1

    def at_times(values: np.ndarray) -> xr.Variable:
        between = values[..., before] * (1 - share) + values[..., after] * share
        return xr.Variable(("channel", "condition", "time"), between.astype(np.float32), {"units": "V"})

    coords = {name: waves[name].variable for name in ("region", "x", "y", "z")}
    return xr.Dataset(
        {"mean": at_times(means), "se": at_times(errors), "n_trials": (("channel", "condition"), counts)},
        coords
        | {
            "name": ("channel", waves["channel"].values.astype(object)),
            "space": ("channel", np.full(waves.sizes["channel"], waves.attrs["space"], object)),
            "condition": np.array(names, object),
            "time": ("time", times, {"units": "s"}),
        },
        {"notes": notes},
    )


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean over the trials that each channel has, its standard error, and their number. `values` are spent."""
    has = ~np.isnan(values[..., 0])
    values[~has], count = 0, has.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = values.sum(axis=0) / count[:, None].astype(np.float32)
        values -= mean
        values[~has] = 0
        return mean, np.sqrt(np.einsum("ict,ict->ct", values, values) / (count * (count - 1))[:, None]), count


def _conditions(trials: xr.DataArray, options: Options, notes: list[str]) -> pd.Series:
    """Each trial's, or nothing. A predictor with many values, such as a response time, makes none."""
    if options.against:
        names = [", ".join(options.against), ", ".join(options.trial_type) or "the other trials"]
        return pd.Series(np.take(names, trials[IS_CHOSEN].values.astype(int)))
    formula = options.predictor or ""
    words = {
        word.casefold() for word in (formula, *re.findall(r"\w++(?!\()", formula), *formula.split("`")[1::2])
    }
    columns = {
        name: pd.Series(own.values).map(_text, na_action="ignore").replace("", None)
        for name, own in trials.coords.items()
        if own.dims == ("trial",) and str(name).casefold() in words
    }
    levels, conditions = {_text(level).casefold() for level in options.levels or ()}, None
    if formula and not columns:
        notes.append(
            f"the events have no column that {formula!r} names, so evoked potentials are of all trials"
        )
    elif levels and not any(levels & {text.casefold() for text in own.dropna()} for own in columns.values()):
        notes.append("no trial has any of the levels, so evoked potentials pass over them")
    for name, own in columns.items():
        is_level = own.map(lambda text: str(text).casefold() in levels)
        if 0 < (own := own.where(is_level) if is_level.any() else own).nunique() <= _MOST_CONDITIONS:
            named = f"{name} = " + own.astype(object)
            conditions = named if conditions is None else conditions + ", " + named
    if conditions is None or not 0 < conditions.nunique() <= _MOST_CONDITIONS:
        return pd.Series(_ALL, range(trials.sizes["trial"]))
    return conditions


def _text(value: object) -> str:
    """Alike for patients whose tables hold a number as an integer, a float, a truth value or text."""
    return _TRUTHS.get(str(value).casefold()) or re.sub(r"^([-+]?\d+)\.0$", r"\1", str(value))


def pool_waves(summaries: Mapping[str, xr.Dataset], _options: Options) -> xr.Dataset:
    parts = [
        own.assign_coords(patient=("channel", np.full(own.sizes["channel"], patient, object)))
        for patient, own in summaries.items()
    ]
    pooled = xr.concat(
        parts, "channel", "all", "minimal", "override", join="outer", fill_value={"n_trials": 0}
    )
    names = pooled["condition"].values
    if len(names) > _MOST_CONDITIONS or (len(names) > 1 and _ALL in names):
        pooled = _as_one_condition(pooled)
    return pooled.drop_attrs(deep=False)


def _as_one_condition(pooled: xr.Dataset) -> xr.Dataset:
    """For a predictor that has few values in some patients alone."""
    counts, total = pooled["n_trials"], pooled["n_trials"].sum("condition")
    mean = (pooled["mean"] * counts).sum("condition") / total
    within, between = pooled["se"] ** 2 * counts * (counts - 1), (pooled["mean"] - mean) ** 2 * counts
    error = ((within.sum("condition") + between.sum("condition")) / (total * (total - 1))) ** 0.5
    volts = {
        name: own.astype(np.float32).assign_attrs(units="V") for name, own in (("mean", mean), ("se", error))
    }
    return xr.Dataset(volts | {"n_trials": total}).expand_dims(condition=np.array([_ALL], object), axis=1)
