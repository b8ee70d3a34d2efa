"""Each channel's change in power, and how many channels have one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from ecogscale.errors import InputError
from ecogscale.kernels.nulls import shares_reaching
from ecogscale.networks.measures.contrasts import PatientContrast
from ecogscale.networks.measures.log_power import LogPower
from ecogscale.networks.measures.measure import Measure
from ecogscale.networks.nulls.blocks import LEADING, OBSERVED
from ecogscale.networks.nulls.cells import band_limits
from ecogscale.networks.options import MOST_DIRECT
from ecogscale.networks.planning.plans import Plan, trial_counts
from ecogscale.networks.statistics.strength import against_null
from ecogscale.schema import XYZ
from ecogscale.stats.corrections import fdr
from ecogscale.stats.permutation import p_largest, z_score

_SIGNS = ("rise", "fall")


def of_channels(power: Measure) -> Measure:
    """Channels are tested in bands, and against their patient's own shuffles, which are never drawn in two stages."""
    shuffles = min(power.n_permutations, MOST_DIRECT) if power.is_drawn else power.n_permutations
    bands = power.bands or band_limits(xr.Dataset(coords={"freq": list(power.freqs)}))
    return replace(power, bands=bands, n_shuffles=shuffles, n_permutations=shuffles)


def tested(plan: Plan, measure: Measure, alpha: float, logs: LogPower | None) -> xr.Dataset:
    """A patient's summary."""
    # Each channel is a region of its own, numbered so that the units keep the channels' order.
    numbered = replace(plan, channels=plan.channels.assign(region=range(len(plan.channels))))
    contrast = PatientContrast(numbered, measure, logs)
    return _joined(plan, [_test_band(contrast, band, alpha) for band in range(len(measure.freq_sets))])


def _test_band(contrast: PatientContrast, band: int, alpha: float) -> xr.Dataset:
    """Every labelling is tested against all the others, so that the shuffles' counts arise as the observed do."""
    windows, labellings = (
        slice(0, len(contrast.measure.centres)),
        slice(OBSERVED, LEADING + contrast.measure.n_shuffles),
    )
    block = contrast.block(slice(band, band + 1), windows, slice(None), labellings)
    t = block[0].transpose(1, 0, 2)
    centred = np.nan_to_num(t - t.mean(axis=-1, keepdims=True))
    sizes = np.abs(centred).reshape(-1, t.shape[-1])
    p = shares_reaching(sizes, np.argsort(sizes)).reshape(t.shape)
    is_wanted = p.min(axis=1) <= alpha  # No other shuffle can have a discovery.
    is_wanted[:, 0], q = True, np.ones(p.shape)
    q.swapaxes(1, 2)[is_wanted] = fdr(p.swapaxes(1, 2)[is_wanted], axis=1)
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


def pooled(summaries: Mapping[str, xr.Dataset], measure: Measure) -> xr.Dataset:
    tests = [own.drop_vars("counts").compute() for own in summaries.values()]
    joined = xr.concat(tests, "channel", combine_attrs="drop")
    joined = joined.set_coords([name for name in joined if str(name).startswith("channel_")])
    joined["counts"] = sum(own["counts"].compute() for own in summaries.values())
    coords = {
        "sign": list(_SIGNS),
        "band": np.array(list(measure.freq_sets), object),
        "window": measure.centres,
    }
    return joined.assign_coords(coords).assign_attrs(
        measure.attrs, n_trials=trial_counts(summaries), n_channels=joined.sizes["channel"]
    )


def channel_counts(power: xr.Dataset) -> xr.Dataset:
    """How many channels' power rises and falls in the first kind of trial, from `channel_power` (figure 3.8d).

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
