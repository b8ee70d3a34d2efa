"""The cohort's contrast and its null, lazily, from the patients' summaries."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.anatomy.regions import named_side
from ecogscale.errors import warn
from ecogscale.networks.context import CHANNELS, OSCILLATIONS, POWER, SUBNETWORK, SYNCHRONY, Study
from ecogscale.networks.measures import channels, evoked, oscillations
from ecogscale.networks.measures.measure import Measure
from ecogscale.networks.nulls.blocks import Contribution, pool_blocks, streamed_mean
from ecogscale.networks.nulls.two_stages import drawn_mean
from ecogscale.networks.options import Options
from ecogscale.networks.planning.plans import trial_counts, warn_of_confounds
from ecogscale.preprocess.references import check_references
from ecogscale.schema import XYZ
from ecogscale.tasks import even_chunks

_SQUARE_BYTES = 1 << 24
_OWN_DIMS = ("sample", "freq", "window")


def pool(summaries: Mapping[str, xr.Dataset], options: Options, context: Study) -> xr.Dataset:
    return _contrast(SYNCHRONY, summaries, options, context)


def further_pools(options: Options) -> dict[str, Callable[..., xr.Dataset]]:
    pools: dict[str, Callable[..., xr.Dataset]] = {}
    if options.power:
        pools |= {POWER: _power, CHANNELS: _channels}
    if options.oscillations:
        pools |= {OSCILLATIONS: _oscillations, SUBNETWORK: partial(_contrast, SUBNETWORK)}
    return pools


def _power(summaries: Mapping[str, xr.Dataset], options: Options, context: Study) -> xr.Dataset:
    return _contrast(POWER, _within(summaries, "power_"), options, context)


def _channels(summaries: Mapping[str, xr.Dataset], _options: Options, context: Study) -> xr.Dataset:
    own = {
        patient: summary.drop_vars(["region", "side", "xyz"], errors="ignore")
        for patient, summary in _within(summaries, "tested_").items()
    }
    return channels.pooled(own, context.measures[CHANNELS]).assign_attrs(alpha=context.channel_alpha)


def _oscillations(summaries: Mapping[str, xr.Dataset], _options: Options, context: Study) -> xr.Dataset:
    return oscillations.pooled(summaries, context.oscillations)


def _within(summaries: Mapping[str, xr.Dataset], prefix: str) -> dict[str, xr.Dataset]:
    """A summary that `Study.former_key` led to holds this part under names that begin with the prefix."""
    parts = dict(summaries)
    for patient, summary in summaries.items():
        if names := [name for name in summary if str(name).startswith(prefix)]:
            part = summary[names]
            part = part.rename(
                {name: str(name).removeprefix(prefix) for name in (*part.variables, *part.dims)}
            )
            parts[patient] = summary[["region", "side", "xyz"]].assign(part)
    return parts


def _contrast(part: str, summaries: Mapping[str, xr.Dataset], options: Options, context: Study) -> xr.Dataset:
    """Average each unit, which is an edge or for power a region, over the patients who sample it."""
    measure = context.measures[part]
    if not options.mix_references:
        check_references((patient, own.attrs["reference"]) for patient, own in summaries.items())
    sampled = {patient: list(map(tuple, own["ends"].values.tolist())) for patient, own in summaries.items()}
    tally = Counter(unit for own in sampled.values() for unit in own)
    units, counts = _pooled_units(tally, measure.min_patients)
    place, contributions, samples = {unit: i for i, unit in enumerate(units)}, [], []
    for patient, own in sampled.items():
        if rows := [row for row, unit in enumerate(own) if unit in place]:
            places = np.array([place[own[row]] for row in rows])
            contrast = summaries[patient].variables["contrast"]
            contributions.append(Contribution(contrast, np.array(rows), places))
            samples += [(patient, *own[row]) for row in rows]
    if measure.is_drawn:
        pooled = drawn_mean(contributions, [patient for patient, *_ in samples], counts, measure)
    else:
        pooled = streamed_mean(
            contributions, counts, pool_blocks(measure, max(map(len, sampled.values())), len(units))
        )

    described = _describe_regions(summaries)
    dims = ("region",) if measure.is_power else ("region_a", "region_b")
    spread = partial(_spread, _positions(described.index, units), len(described))
    n_patients, ends = np.zeros((len(described),) * len(dims), int), _positions(described.index, list(tally))
    n_patients[ends] = n_patients[ends[::-1]] = list(tally.values())
    cells = (*dims, "freq", "window")
    quantity = "power" if measure.is_power else "connectivity"
    z = spread(pooled.z)
    variables = {
        "observed": (cells, spread(pooled.observed)),
        "z": (cells, z),
        "p": (cells, spread(pooled.p)),
        "null": ((*cells, "permutation"), spread(pooled.null)),
        f"{quantity}_true": (cells, spread(pooled.true)),
        f"{quantity}_false": (cells, spread(pooled.false)),
        "patient_z": (_OWN_DIMS, pooled.patient_z),
        "n_patients": (dims, n_patients),
    }
    if measure.is_power:
        variables["patient_t"] = _OWN_DIMS, pooled.patient_observed
    if pooled.labellings is not None:
        variables["labellings"] = (*_OWN_DIMS, "labelling"), pooled.labellings
        variables["whole_network"] = ("sum", "freq", "window", "draw"), pooled.whole
    if all("evoked" in own for own in summaries.values()):
        # xarray wants a dimension chunked alike in all variables.
        chunks = z.chunks
        waves = evoked.pooled(summaries, described.index).rechunk((chunks[0], *chunks[-2:], -1))
        variables["evoked"] = (dims[0], "freq", "window", "term"), waves
    attrs = measure.attrs | {
        "n_trials": trial_counts(summaries),
        "regions": repr(context.regions),
        "mirror_at_onset": options.mirrors,
        "confounds": warn_of_confounds(summaries),
        # Summaries that an earlier release kept tell of neither blocks nor evoked waves.
        "is_checked": all("unshuffled_blocks" in own.attrs for own in summaries.values()),
    }
    return xr.Dataset(variables, _coordinates(described, dims, samples, measure), attrs)


def _pooled_units(
    tally: Counter[tuple[str, ...]], min_patients: int
) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """The units that have enough patients, and how many. If none has, one unit of NaN gives the result its shape."""
    if units := sorted(unit for unit, count in tally.items() if count >= min_patients):
        return units, np.array([tally[unit] for unit in units], np.float32)
    warn(
        f"All is NaN: min_patients is {min_patients}, but at most {max(tally.values())} share an edge or region."
    )
    return [min(tally)], np.array([np.nan], np.float32)


def _coordinates(
    regions: pd.DataFrame, dims: tuple[str, ...], samples: list[tuple[str, ...]], measure: Measure
) -> dict[str, object]:
    coords: dict[str, object] = dict.fromkeys(dims, regions.index.to_numpy(dtype=object))
    for name, column in regions.items():
        coords[f"region_{name}"] = dims[0], column.to_numpy()
    for name, labels in zip(("patient", *dims), np.array(samples, object).T, strict=True):
        coords[f"sample_{name}"] = "sample", labels
    coords["freq"] = "freq", [float(np.mean(own)) for own in measure.freq_sets.values()], {"units": "Hz"}
    coords["window"] = "window", measure.centres, {"units": "s"}
    if measure.is_drawn:
        coords["permutation"] = np.arange(measure.n_permutations)
    if measure.bands:
        coords["band"] = "freq", np.array(list(measure.freq_sets), dtype=object)
    return coords


def _describe_regions(summaries: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """Each region's centre in MNI152, and its side if its name or nine in ten of its channels say so."""
    region, side, xyz = (
        np.concatenate([summary.variables[name].values for summary in summaries.values()])
        for name in ("region", "side", "xyz")
    )
    grouped = pd.DataFrame(xyz, columns=XYZ).assign(region=region, side=side).groupby("region")
    table, sides = grouped[XYZ].mean(), []
    for name, found in grouped["side"]:
        shares = found.value_counts(normalize=True)
        sides.append(named_side(str(name)) or (shares.index[0] if shares.iloc[0] >= 0.9 else ""))
    return table.assign(side=np.array(sides, dtype=object))


def _positions(regions: pd.Index, units: list[tuple[str, ...]]) -> tuple[np.ndarray, ...]:
    return tuple(regions.get_indexer(list(names)) for names in zip(*units, strict=True))


def _spread(index: tuple[np.ndarray, ...], n: int, values: da.Array) -> da.Array:
    """From a list of units to all regions, or to both triangles of all pairs, in blocks of modest size."""
    if values.ndim == 4:
        most = max(1, _SQUARE_BYTES // (4 * n ** len(index) * values.chunks[2][0]))
        whole = values.chunks[1][0] * values.chunks[3][0] <= most
        values = values.rechunk({1: values.chunks[1] if whole else 1, 3: even_chunks(values.shape[3], most)})
    return values.map_blocks(
        partial(_fill, index, n),
        chunks=((n,),) * len(index) + values.chunks[1:],
        new_axis=list(range(len(index) - 1)),
        meta=np.empty((0,) * (values.ndim + len(index) - 1), np.float32),
    )


def _fill(index: tuple[np.ndarray, ...], n: int, block: np.ndarray) -> np.ndarray:
    out = np.full((n,) * len(index) + block.shape[1:], np.nan, np.float32)
    out[index] = out[index[::-1]] = block
    return out
