"""From patients' source maps to the group's. The maps are summed on the workers, a few at a time."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from operator import add

import numpy as np
import xarray as xr

from ecogscale.anatomy.spaces import apply_affine, to_mni152
from ecogscale.errors import warn
from ecogscale.schema import XYZ
from ecogscale.sources.anatomy import common_sources, registration_of
from ecogscale.sources.context import Heads
from ecogscale.sources.inverse import against_baseline
from ecogscale.sources.options import Options
from ecogscale.sources.permutation import EVOKED, GAMMA, GroupMaps
from ecogscale.sources.trials import Trials
from ecogscale.stats.parametric import pearson, two_sided

Group = dict[str, xr.Dataset]  # of some patients' summaries
# Each map, its counterpart at the channels, their agreement, and the prefix of its statistics.
_MAPS = {"amplitude": ("evoked", "evoked_r", ""), "gamma": ("channel_gamma", "gamma_r", "gamma_")}
_TOTALS = ("total_weight", *(f"total_{name}" for name in _MAPS))
_BY_PATIENT = ("sensitivity", "snr", "distance", "sensitivity_slope", "snr_slope", "n_trials", "chosen_snr")
_BY_CHANNEL = ("explained_variance", "moved")
_CELLS = ("source", "time")
VISIBLE_MM = 30.0  # from a contact, beyond which a source can hardly be placed
_UNITS = {
    **dict.fromkeys((EVOKED, f"patient_{EVOKED}"), "noise deviations"),
    **dict.fromkeys((GAMMA, f"patient_{GAMMA}"), "× baseline power"),
    **dict.fromkeys(("dspm", "gamma_dspm"), "baseline deviations"),
    **dict.fromkeys(("distance", "moved"), "mm"),
    **dict.fromkeys(("p", "p_fwe", "gamma_p", "gamma_p_fwe"), "probability"),
    "gamma": "log10 of amplitude / baseline",
    "sensitivity": "(V / A·m)²",
    "snr": "1 / (A·m)²",
    "time": "s",
}


def combine(options: Options) -> Callable[[list[Group]], Group]:
    return partial(_summed, options)


def _summed(options: Options, groups: list[Group]) -> Group:
    """One group, in which one patient's summary carries the weighted sums of all their maps."""
    group = {
        patient: _weighed(summary, options) if "amplitude" in summary else summary
        for own in groups
        for patient, summary in own.items()
    }
    carriers = {patient: summary for patient, summary in group.items() if "total_weight" in summary}
    if len(carriers) > 1:
        first = next(iter(carriers))
        names = [name for name in _TOTALS if name in group[first]]
        totals = {name: reduce(add, (own.variables[name] for own in carriers.values())) for name in names}
        group |= {patient: summary.drop_vars(names) for patient, summary in carriers.items()}
        group[first] = group[first].assign(totals)
    return group


def _weight(summary: xr.Dataset, options: Options) -> np.ndarray:
    """How much a patient counts at each source."""
    weight = np.sqrt(summary["sensitivity"].values) if options.weighted else np.ones(summary.sizes["source"])
    if options.by_hemisphere:
        sides = common_sources()["side"].to_numpy(dtype=object)
        weight = weight * np.isin(sides, sides[summary["nearest_source"].values])
    return weight


def _weighed(summary: xr.Dataset, options: Options) -> xr.Dataset:
    """Each map as a sum over one patient, and as that patient's share at the sources nearest to the channels."""
    weight = _weight(summary, options)
    names = [name for name in _MAPS if name in summary]
    variables: dict[str, object] = {"total_weight": ("source", weight)}
    for name in names:
        values = summary[name].values * weight[:, None]
        variables[f"total_{name}"] = ("source", "time"), values
        variables[f"near_{name}"] = ("channel", "time"), values[summary["nearest_source"].values]
    return summary.drop_vars(names).assign(variables)


def pool(summaries: Mapping[str, xr.Dataset], options: Options, context: Heads) -> xr.Dataset:
    [totals] = [summary for summary in summaries.values() if "total_weight" in summary]
    out = _patient_tables(summaries).assign_coords(_channel_positions(summaries, context))
    weights = {patient: _weight(summary, options) for patient, summary in summaries.items()}
    out = out.assign(_tested_maps(summaries, weights, options))
    for name in (name for name in _MAPS if f"total_{name}" in totals):
        out = out.assign(_papers_maps(name, totals, summaries, options))
    near = (out["distance"].values <= VISIBLE_MM) & (np.array(list(weights.values())) > 0)
    out = out.assign(n_patients_near=("source", near.sum(axis=0)))
    out = out.assign_coords(
        visible=("source", near.any(axis=0))
    )  # so that it goes with each map into pictures
    for name, units in _units(options).items():
        if name in out:
            out[name].attrs["units"] = units
    common = common_sources()
    coords = dict(zip(XYZ, to_mni152(common, "MNI305").T, strict=True))
    coords |= {name: common[name].to_numpy(dtype=object) for name in ("structure", "side")}
    return out.assign_coords({name: ("source", values) for name, values in coords.items()}).assign_attrs(
        baseline=options.quiet,
        reject=options.reject or None,
        gamma_freqs=options.wavelet_freqs,
        anatomy={patient: summary.attrs["anatomy"] for patient, summary in summaries.items()},
    )


def _tested_maps(
    summaries: Mapping[str, xr.Dataset], weights: Mapping[str, np.ndarray], options: Options
) -> dict[str, object]:
    if options.alpha < 1 / (1 + options.n_permutations):
        warn(
            f"With {options.n_permutations} permutations nothing can reach alpha = {options.alpha:g}, which is a "
            f"family-wise rate. Raise n_permutations to {math.ceil(1 / options.alpha)}, or see paper_threshold."
        )
    total = np.sum(list(weights.values()), axis=0)
    shares = {patient: weight / np.where(total > 0, total, 1) for patient, weight in weights.items()}
    group = GroupMaps([Trials.of(*item) for item in summaries.items()], shares, options)
    variables: dict[str, object] = {}
    for name in (EVOKED, GAMMA) if options.wavelet_freqs else (EVOKED,):
        prefix, (values, p) = name.removesuffix(EVOKED), group.tested(name)
        maps = {EVOKED: values, "p_fwe": p, "p": p, "significant": p <= np.float32(options.alpha)}
        variables |= {prefix + key: (_CELLS, own) for key, own in maps.items()}
        variables[f"patient_{name}"] = ("patient", *_CELLS), group.of_each_patient(name)
    return variables


def _papers_maps(
    name: str, totals: xr.Dataset, summaries: Mapping[str, xr.Dataset], options: Options
) -> dict[str, object]:
    (at_channels, agreement, prefix), total = _MAPS[name], totals[f"total_{name}"].values
    weight, n = totals["total_weight"].values[:, None], int(options.in_baseline.sum())
    mean = total / np.where(weight > 0, weight, np.nan)
    z = against_baseline(mean, options.in_baseline)
    nominal = np.minimum(1, two_sided(z * np.sqrt((n - 1) / (n + 1)), n - 1) * z.size)
    agreements = []
    for part in summaries.values():
        recorded = part[at_channels].values
        others = total[part["nearest_source"].values] - part[f"near_{name}"].values
        agreements.append(pearson(np.abs(recorded) if name == "amplitude" else recorded, others)[0])
    return {
        name: (_CELLS, mean.astype(np.float32)),
        f"{prefix}dspm": (_CELLS, z.astype(np.float32)),
        f"{prefix}above_threshold": (_CELLS, nominal < options.paper_threshold),
        agreement: ("channel", np.concatenate(agreements)),
    }


def _units(options: Options) -> dict[str, str]:
    return _UNITS | {"amplitude": "A·m" if options.method in ("mne", "dspm") else _UNITS[EVOKED]}


def _channel_positions(parts: Mapping[str, xr.Dataset], context: Heads) -> dict[str, tuple[str, np.ndarray]]:
    """In MNI152, by today's registration: correcting that need not redo a summary."""
    places = [
        apply_affine(registration_of(context.anatomies[p]), parts[p]["scanner_xyz"].values) for p in parts
    ]
    return {f"channel_{a}": ("channel", values) for a, values in zip(XYZ, np.vstack(places).T, strict=True)}


def _patient_tables(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    labels, first = np.array(list(parts), object), next(iter(parts.values()))

    def joined(name: str, join: Callable[[list[np.ndarray]], np.ndarray] = np.hstack) -> np.ndarray:
        return join([part.variables[name].values for part in parts.values()])

    variables = {name: (("patient", *first[name].dims), joined(name, np.stack)) for name in _BY_PATIENT}
    variables |= {name: (first[name].dims, joined(name)) for name in _BY_CHANNEL}
    owners = np.repeat(labels, [part.sizes["channel"] for part in parts.values()])
    coords = {"patient": labels, "share": first["share"].values, "time": first["time"].values}
    channels = {"channel_patient": ("channel", owners), "channel_name": ("channel", joined("channel"))}
    return xr.Dataset(variables, coords | channels)
