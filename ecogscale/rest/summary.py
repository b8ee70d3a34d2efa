"""One patient's spectra, coherence and course."""

from functools import partial

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

import ecogscale as es
from ecogscale.rest.options import SEGMENT, Options
from ecogscale.rest.spectra import FREQS, USABLE, aperiodic, band_power, membership, shares
from ecogscale.rest.streaming import Sums, summed

XYZ = ("x", "y", "z")
MEASURES = ("power", "exponent", "offset", "peak_freq", "peak_height")  # of a channel, beside its spectrum
EVERY_REGION = "all"
_DISTANCES = np.array([0, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 140, 200])  # millimetres, between the bins


def summarise(patient: es.Cohort, options: Options) -> Delayed:
    stretches = es.features.epochs(
        patient,
        patient.patients[0],
        length=SEGMENT,
        trial_type=options.trial_type or None,
        reject=options.reject,
        regions=options.regions,
        keep_epileptic=options.keep_epileptic,
        quiet=True,
    )
    sfreq, top = stretches.attrs["sfreq"], max(high for _, high in options.bands.values())
    if top > USABLE * sfreq:
        raise es.LeftOut(
            f"the bands reach {top:g} Hz, which a rate of {sfreq:g} Hz would weaken. Use recordings of "
            f"{top / USABLE:.0f} Hz or more, or lower bands"
        )
    starts = stretches["onset"].values // options.period * options.period
    numbers, periods = pd.factorize(pd.MultiIndex.from_arrays([stretches["session"].values, starts]))
    channels = pd.DataFrame({name: stretches[name].values for name in ("channel", "region", *XYZ)})
    contacts = patient.channels.drop_duplicates("channel").reindex(columns=["channel", "anode", "cathode"])
    attrs = {name: stretches.attrs[name] for name in ("sfreq", "reference", "space", "notes")}
    attrs["seconds"] = SEGMENT * stretches.sizes["trial"]
    describe = partial(_described, channels.merge(contacts, "left"), periods, attrs, dict(options.bands))
    return dask.delayed(describe)(summed(stretches, numbers, options))


def _described(
    channels: pd.DataFrame,
    periods: pd.MultiIndex,
    attrs: dict,
    bands: dict[str, tuple[float, float]],
    total: np.ndarray,
) -> xr.Dataset:
    sums: Sums = total[0].sums
    is_live = (band_power(sums.density, bands) > 0).all(axis=1)
    if not is_live.any():
        raise es.LeftOut("every channel is flat")
    if flat := ", ".join(channels["channel"][~is_live]):
        attrs = attrs | {"notes": [*attrs["notes"], f"left out channels that are flat: {flat}"]}
    channels, spectra = channels[is_live].reset_index(drop=True), sums.density[is_live] / sums.count
    spectra[:, USABLE * attrs["sfreq"] < FREQS] = np.nan
    variables = {
        "spectrum": (("channel", "freq"), spectra.astype(np.float32)),
        "power": (("channel", "band"), shares(band_power(spectra, bands))),
        **{name: ("channel", values) for name, values in aperiodic(spectra, attrs["sfreq"]).items()},
    }
    coords = {
        name: ("channel", channels[name].to_numpy(float if name in XYZ else object))
        for name in ("channel", "region", *XYZ)
    }
    summary = xr.Dataset(variables, coords | {"freq": FREQS, "band": list(bands)}, attrs)
    course = np.array([shares(sums.course[number][is_live]) for number in range(len(periods))])
    cross = sums.cross[:, is_live][:, :, is_live]
    return summary.assign(_coupling(cross, channels, bands) | _course(course, periods, channels["region"]))


def _coupling(
    cross: np.ndarray, channels: pd.DataFrame, bands: dict[str, tuple[float, float]]
) -> dict[str, tuple]:
    """Means over the pairs of channels that share no contact, in each bin of distance and each pair of regions."""
    first, second = np.triu_indices(len(channels), 1)
    ends = pd.factorize(channels[["anode", "cathode"]].replace("", np.nan).to_numpy().ravel())[0].reshape(
        -1, 2
    )
    is_apart = ~((ends[first, :, None] == ends[second, None]) & (ends[second, None] >= 0)).any(axis=(1, 2))
    first, second, sizes = first[is_apart], second[is_apart], np.sqrt(np.einsum("fcc->fc", cross).real)
    coherency, members = cross[:, first, second] / (sizes[:, first] * sizes[:, second]), membership(bands)
    weights = (members[members.any(axis=1)] / members.sum(axis=0)).astype(np.float32)
    # Over (pair, band of coherence and then of its imaginary part).
    values = pd.DataFrame(np.hstack([np.abs(coherency).T @ weights, np.abs(coherency.imag).T @ weights]))
    xyz, regions = channels[list(XYZ)].to_numpy(float), channels["region"].to_numpy(object)
    bins = pd.cut(np.linalg.norm(xyz[first] - xyz[second], axis=1), _DISTANCES, include_lowest=True)
    by_distance = values.groupby(bins, observed=False).mean()
    pairs = np.sort(np.column_stack([regions[first], regions[second]]), axis=1)
    by_regions = values[pairs[:, 0] != ""].groupby(list(pairs[pairs[:, 0] != ""].T)).mean()
    variables: dict[str, tuple] = {"distance": ("distance", (_DISTANCES[1:] + _DISTANCES[:-1]) / 2)}
    for end, name in enumerate("ab"):
        variables[f"edge_{name}"] = "edge", np.array([pair[end] for pair in by_regions.index], object)
    for dim, means in (("distance", by_distance), ("edge", by_regions)):
        for name, own in zip(
            ("coherence", "imaginary"), np.split(means.to_numpy(float), 2, axis=1), strict=True
        ):
            variables[f"{dim}_{name}"] = (dim, "band"), own
    return variables


def _course(power: np.ndarray, periods: pd.MultiIndex, regions: pd.Series) -> dict[str, tuple]:
    """From (period, channel, band), a row for each period and region. One period alone is no course."""
    names = np.array([EVERY_REGION, *sorted(set(regions) - {""})], object)
    members = regions.to_numpy(object) == names[:, None]
    members[0] = True
    is_kept = np.full(len(periods), periods.get_level_values(1).nunique() > 1)
    power, periods = power[is_kept], periods[is_kept]
    with np.errstate(invalid="ignore"):
        means = members @ np.nan_to_num(power) / (members @ np.isfinite(power).astype(float))
    return {
        "course": (("moment", "band"), means.reshape(-1, power.shape[2]).astype(np.float32)),
        "moment_session": ("moment", np.repeat(periods.get_level_values(0).to_numpy(object), len(names))),
        "moment_start": ("moment", np.repeat(periods.get_level_values(1).to_numpy(float), len(names))),
        "moment_region": ("moment", np.tile(names, len(periods))),
    }
