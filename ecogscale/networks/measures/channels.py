"""Each channel's change in power, and how many channels have one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from pydantic import Field
from scipy.stats import false_discovery_control, rankdata

from ecogscale.anatomy.atlas import Atlas
from ecogscale.anatomy.options import regions_of
from ecogscale.anatomy.regions import Regions, as_regions
from ecogscale.errors import InputError
from ecogscale.framework.analysis import Analysis
from ecogscale.networks.measures.contrasts import PatientContrast
from ecogscale.networks.measures.log_power import LogPower
from ecogscale.networks.nulls.blocks import LEADING, OBSERVED
from ecogscale.networks.nulls.ensemble import bands_of, in_band
from ecogscale.networks.options import MOST_DIRECT, ContrastOptions, Options
from ecogscale.networks.planning.plans import Plan, plan_of, trial_counts, with_enough_contacts
from ecogscale.networks.power import power_options
from ecogscale.networks.preparing import prepare
from ecogscale.networks.statistics.strength import against_null
from ecogscale.schema import XYZ
from ecogscale.stats.permutation import p_largest, z_score
from ecogscale.store.cohort import Cohort
from ecogscale.store.location import PathLike
from ecogscale.store.summaries import Summaries
from ecogscale.tasks import task

_SIGNS = ("rise", "fall")
_ALPHA = 0.1  # the dissertation's


class _ChannelOptions(Options):
    alpha: Annotated[float, Field(gt=0, le=1)] = _ALPHA
    """The false discovery rate, over a channel's windows in one band, at which it is counted."""


def channel_power(
    cohort: Cohort,
    *,
    regions: str | Sequence[str] | Atlas | Regions = "region",
    alpha: float = _ALPHA,
    summaries: PathLike | Summaries | None = None,
    **options: object,
) -> xr.Dataset:
    """Each channel's Welch's t of log power between the two kinds of trial, averaged over each band's frequencies.

    It takes the options of `power_contrast`, and so has its channels and its shuffles. The bands are the named
    ones unless you give ``bands``; figure 3.8d of Solomon (2019) has 30 to 60 and 65 to 100 Hz.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    regions : str, list of str, Atlas or Regions
        How channels get their regions: a column of the electrode table, several of them, or an atlas.
    alpha : float
        The ``q`` at or under which a channel is counted as having an effect.
    summaries : path, optional
        A folder in which each patient's summary is kept, and from which it is reused.
    **options
        Those of `contrast`. The ones that concern pairs of channels are passed over.

    Returns
    -------
    xarray.Dataset
        Over (channel, band, window): ``t``, ``z`` against the shuffles, the two-sided ``p``, and ``q``, corrected
        over the channel's windows in that band. ``counts``, over (sign, band, window, labelling), is for
        `channel_counts`. Labelling 0 is the observed one, and the others are the shuffles.
    """
    chosen = dict(ContrastOptions(regions=as_regions(regions), **options))  # type: ignore[arg-type]
    return run_on_channels(cohort, _ChannelOptions(**chosen, alpha=alpha), summaries)


def run_on_channels(cohort: Cohort, options: Options, summaries: PathLike | Summaries | None) -> xr.Dataset:
    analysis = Analysis("channel_power", Options, _summarise, pool, prepare=prepare, plans_only=True)
    return analysis.run(cohort, channel_options(power_options(cohort, options)), summaries=summaries)


def channel_options(power: Options) -> _ChannelOptions:
    """Channels are tested against their patient's own shuffles, which are never drawn in two stages."""
    shuffles = min(power.n_permutations, MOST_DIRECT) if power.is_drawn else power.n_permutations
    own = {name: value for name, value in power if name in _ChannelOptions.model_fields}
    changes = {"bands": _bands(power), "n_permutations": shuffles, "patient_permutations": None}
    return _ChannelOptions.model_construct(None, **own | changes)


def _bands(options: Options) -> Mapping[str, tuple[float, float]]:
    if options.bands:
        return options.bands
    grid = xr.Dataset(coords={"freq": list(options.freqs)})
    members = {str(band): grid["freq"].values[in_band(grid, band)].tolist() for band in bands_of(grid)}
    return {band: (freqs[0], freqs[-1]) for band, freqs in members.items()}


def _summarise(patient: Cohort, options: Options) -> xr.Dataset | Delayed:
    assert isinstance(options, _ChannelOptions)
    plan = with_enough_contacts(
        plan_of(patient, options, regions_of(options.regions) or Regions(), options.channels),
        options.min_contacts,
    )
    if plan.left_out:
        return xr.Dataset(attrs=plan.attrs)
    contrast = _of_channels(plan, options.model_copy(update={"regions": Regions(), "channels": None}), None)
    bands = [
        task("channel-power", partial(_test_band, contrast, band, options.alpha))
        for band in range(len(options.freq_sets))
    ]
    return task("channels", partial(_joined, plan), bands)


def _of_channels(plan: Plan, options: Options, logs: LogPower | None) -> PatientContrast:
    """Each channel is a region of its own, numbered so that the units keep the channels' order."""
    return PatientContrast(
        replace(plan, channels=plan.channels.assign(region=range(len(plan.channels)))), options, logs
    )


def tested(plan: Plan, power: Options, logs: LogPower) -> xr.Dataset:
    """A patient's summary, here and now."""
    options = channel_options(power)
    contrast = _of_channels(plan, options, logs)
    return _joined(
        plan, [_test_band(contrast, band, options.alpha) for band in range(len(options.freq_sets))]
    )


def _test_band(contrast: PatientContrast, band: int, alpha: float) -> xr.Dataset:
    """Every labelling is tested against all the others, so that the shuffles' counts arise as the observed do."""
    windows, labellings = (
        slice(0, len(contrast.options.centres)),
        slice(OBSERVED, LEADING + contrast.options.n_permutations),
    )
    block = contrast.block(slice(band, band + 1), windows, slice(None), labellings)
    t = block[0].transpose(1, 0, 2)
    centred = np.nan_to_num(t - t.mean(axis=-1, keepdims=True))
    p = rankdata(-np.abs(centred), "max", axis=-1) / t.shape[-1]
    q = false_discovery_control(p, axis=1)
    counts = [((q <= alpha) & (direction * centred > 0)).sum(axis=0) for direction in (1, -1)]
    columns = {"t": t[..., 0], "z": z_score(t), "p": p[..., 0], "q": q[..., 0]}
    tests = xr.Dataset({name: (("channel", "window"), column.copy()) for name, column in columns.items()})
    return tests.assign(counts=(("sign", "window", "labelling"), np.array(counts, np.int32)))


def _joined(plan: Plan, bands: list[xr.Dataset]) -> xr.Dataset:
    channels = plan.channels.assign(patient=plan.patient)
    described = {
        f"channel_{name}": ("channel", channels[name].to_numpy())
        for name in ("patient", "name", "region", *XYZ)
    }
    joined = xr.concat(bands, "band").transpose("channel", "sign", "band", ...)
    return joined.assign(described).assign_attrs(plan.attrs)


def pool(summaries: Mapping[str, xr.Dataset], options: Options) -> xr.Dataset:
    tests = [own.drop_vars("counts").compute() for own in summaries.values()]
    joined = xr.concat(tests, "channel", combine_attrs="drop")
    joined = joined.set_coords([name for name in joined if str(name).startswith("channel_")])
    joined["counts"] = sum(own["counts"].compute() for own in summaries.values())
    coords = {
        "sign": list(_SIGNS),
        "band": np.array(list(options.freq_sets), object),
        "window": options.centres,
    }
    return joined.assign_coords(coords).assign_attrs(
        n_trials=trial_counts(summaries), n_channels=joined.sizes["channel"]
    )


def channel_counts(power: xr.Dataset) -> xr.Dataset:
    """How many channels' power rises and falls in label-true trials, from `channel_power` (figure 3.8d).

    Parameters
    ----------
    power : xarray.Dataset
        From `channel_power`.

    Returns
    -------
    xarray.Dataset
        Over (sign, band, window): the ``count``, its ``share`` of all channels, the mean and deviation of the
        shuffles' counts, ``z``, ``p`` for so high a count, and ``p_fwe``, which is corrected over the whole table.
    """
    if not isinstance(power, xr.Dataset) or "counts" not in power:
        raise InputError("This needs the Dataset that channel_power returns.")
    dims = ("sign", "band", "window")
    counts = power["counts"].transpose(*dims, "labelling").values.astype(float)
    out = against_null(counts, "count", {dim: power[dim].values for dim in dims})
    out = out.assign(p_fwe=(dims, p_largest(counts)), share=out["count"] / power.attrs["n_channels"])
    return out.assign_attrs(power.attrs)
