"""From patients' source maps to the group's. The maps are summed on the workers, a few at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ecogscale.anatomy.spaces import to_mni152
from ecogscale.schema import XYZ
from ecogscale.sources.anatomy import common_sources
from ecogscale.sources.inverse import against_baseline
from ecogscale.sources.patient import Method
from ecogscale.stats.parametric import pearson, two_sided
from ecogscale.tasks import task, tree

# Each map, its counterpart at the channels, their agreement, and the prefix of its statistics.
_MAPS = {"amplitude": ("evoked", "evoked_r", ""), "gamma": ("channel_gamma", "gamma_r", "gamma_")}


@dataclass
class Pool:
    sums: dict[str, np.ndarray]  # of the weights, and of each weighted map
    patients: dict[str, xr.Dataset]  # all else, and each weighted map at the sources nearest to the channels


def _alone(patient: str, weighted: bool, summary: xr.Dataset) -> Pool:
    weight = (
        np.sqrt(summary["sensitivity"].values[:, None]) if weighted else np.ones((summary.sizes["source"], 1))
    )
    sums = {name: summary[name].values * weight for name in _MAPS if name in summary}
    near = {name: (("channel", "time"), sums[name][summary["nearest_source"].values]) for name in sums}
    return Pool(sums | {"weight": weight}, {patient: summary.assign(near)})


def joined(pools: list[Pool]) -> Pool:
    sums: dict[str, Any] = {name: sum(pool.sums[name] for pool in pools) for name in pools[0].sums}
    return Pool(sums, {patient: part for pool in pools for patient, part in pool.patients.items()})


def pooled(weighted: bool, summaries: Mapping[str, Delayed]) -> Delayed:
    return tree(
        "pool", joined, [task("weigh", partial(_alone, p, weighted), s) for p, s in summaries.items()], 2
    )


def group_maps(pool: Pool, settings: Method, alpha: float) -> xr.Dataset:
    out, n = _patient_tables(pool.patients), int(settings.in_baseline.sum())
    for name in (name for name in _MAPS if name in pool.sums):
        (at_channels, agreement, prefix), total = _MAPS[name], pool.sums[name]
        mean = total / pool.sums["weight"]
        z = against_baseline(mean, settings.in_baseline)
        # The baseline has so few samples that a normal tail would be far too thin.
        p = np.minimum(1, two_sided(z * np.sqrt((n - 1) / (n + 1)), n - 1) * z.size)
        for key, values in {name: mean, f"{prefix}dspm": z, f"{prefix}p": p}.items():
            out[key] = ("source", "time"), values.astype(np.float32)
        out[f"{prefix}significant"] = ("source", "time"), p < alpha
        found = []
        for part in pool.patients.values():
            recorded = part[at_channels].values
            others = (total[part["nearest_source"].values] - part[name].values) * (len(pool.patients) > 1)
            found.append(pearson(np.abs(recorded) if name == "amplitude" else recorded, others)[0])
        out[agreement] = "channel", np.concatenate(found)
    common = common_sources()
    coords = dict(zip(XYZ, to_mni152(common, "MNI305").T, strict=True))
    coords |= {name: common[name].to_numpy(dtype=object) for name in ("structure", "side")}
    return out.assign_coords({name: ("source", values) for name, values in coords.items()})


def _patient_tables(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    labels, first = np.array(list(parts), object), next(iter(parts.values()))

    def stacked(name: str) -> xr.Variable:
        return xr.Variable(
            ("patient", *first[name].dims), np.stack([part.variables[name].values for part in parts.values()])
        )

    def end_to_end(name: str) -> xr.Variable:
        return xr.Variable(
            first[name].dims, np.hstack([part.variables[name].values for part in parts.values()])
        )

    names = ("sensitivity", "snr", "distance", "sensitivity_slope", "snr_slope", "n_trials", "chosen_snr")
    variables = {name: stacked(name) for name in names} | {
        n: end_to_end(n) for n in ("explained_variance", "moved")
    }
    coords: dict[str, Any] = {"patient": labels, "share": first["share"].values, "time": first["time"].values}
    coords["channel_patient"] = (
        "channel",
        np.repeat(labels, [part.sizes["channel"] for part in parts.values()]),
    )
    coords |= {"channel_name": end_to_end("channel")} | {
        f"channel_{a}": end_to_end(f"channel_{a}") for a in XYZ
    }
    return xr.Dataset(variables, coords)
