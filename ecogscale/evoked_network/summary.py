"""One patient's responses: a row for each site and channel."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.evoked_network.options import Options
from ecogscale.evoked_network.responses import consistency, is_fading, peak, without_mains

PEAKS = ["n1_latency", "n1_size", "n2_latency", "n2_size"]
_READ_BYTES = 1 << 27  # of trials at a time
_ARTEFACT_SAMPLES = 4  # over which a recorder's filter spreads a pulse
_WAVE_RATE = 1000  # Hz, whatever the recording's own


def summarise(patient: es.Cohort, options: Options) -> xr.Dataset:
    [label], first, last = patient.patients, options.baseline[0], options.n2[1]
    chosen = options.model_dump(include={"trial_type", "query", "keep_epileptic"})
    trials = es.features.pulses(
        patient, label, tmin=first, tmax=last, regions=options.regions, quiet=True, **chosen
    )
    sites, notes = _sites(trials, options.min_pulses)
    if (sfreq := trials.attrs["sfreq"]) * options.n1[0] < _ARTEFACT_SAMPLES:
        notes.append(f"at {sfreq:g} Hz the pulse's artefact may ring on into n1, and latencies are coarse")
    grid = np.arange(round(first * _WAVE_RATE), round(last * _WAVE_RATE) + 1) / _WAVE_RATE
    tables, waves = [], []
    for name, own in _read(trials, sites):
        table, means = _responses(
            own, options, np.random.default_rng([options.seed, *f"{label} {name}".encode()])
        )
        tables.append(table.assign(site=name))
        strongest = int(table["consistency"].mask(table["is_fading"], -1).argmax())
        waves.append((name, table["channel"][strongest], np.interp(grid, own["time"], means[strongest])))
    if not tables:
        raise es.LeftOut("every good channel has a contact that was stimulated")
    table = pd.concat(tables, ignore_index=True)
    table["q"] = es.stats.fdr(table["p"])
    names, channels, values = zip(*waves, strict=True)
    variables = {name: ("pair", column.to_numpy()) for name, column in table.items()}
    return xr.Dataset(
        variables | {"wave": (("wave_site", "time"), np.array(values, np.float32), {"units": "V"})},
        {
            "wave_site": list(names),
            "wave_channel": ("wave_site", list(channels)),
            "time": ("time", grid, {"units": "s"}),
        },
        {"notes": trials.attrs["notes"] + notes},
    )


def _sites(trials: xr.DataArray, fewest: int) -> tuple[dict[str, np.ndarray], list[str]]:
    """The trials of each site. One that was stimulated with several currents counts once for each."""
    pulses = pd.DataFrame({name: trials[name].values for name in ("site", "amplitude")})
    currents = pulses.groupby("site")["amplitude"].transform("nunique", dropna=False)
    names = pulses["site"].where(
        currents == 1, pulses["site"] + pulses["amplitude"].map(" at {:g} mA".format)
    )
    sites = {str(name): own.index.to_numpy() for name, own in names.groupby(names, sort=False)}
    few = ", ".join(f"{name} ({len(own)})" for name, own in sites.items() if len(own) < fewest)
    sites = {name: own for name, own in sites.items() if len(own) >= fewest}
    if not sites:
        raise es.LeftOut(f"no site has {fewest} pulses of one current (--min-pulses): {few}")
    return sites, [f"left out sites that have fewer than {fewest} pulses: {few}"] if few else []


def _read(trials: xr.DataArray, sites: dict[str, np.ndarray]) -> Iterator[tuple[str, xr.DataArray]]:
    """Each site's trials in the channels that it does not touch. Sites are read together, as they may take turns."""
    counts = pd.Series({name: len(own) for name, own in sites.items()})
    for _, batch in counts.groupby(counts.cumsum() * trials[0].nbytes // _READ_BYTES):
        rows = np.sort(np.concatenate([sites[name] for name in batch.index]))
        loaded = trials.isel(trial=rows).compute()
        for name in batch.index:
            own = loaded.isel(trial=np.searchsorted(rows, sites[name]))
            if (is_free := ~own["stimulated"].values.any(axis=0)).any():
                yield name, own.isel(channel=is_free)


def _responses(
    trials: xr.DataArray, options: Options, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each channel, and its mean response."""
    times, signs = (
        trials["time"].values,
        es.stats.sign_flips(trials.sizes["trial"], options.n_permutations, rng),
    )
    before, after = times <= options.baseline[1], times >= options.n1[0]
    if not before.any() or after.sum() < 2:
        raise es.LeftOut(
            f"the baseline or the response is too brief for recordings at {trials.attrs['sfreq']:g} Hz"
        )
    values = trials.values.swapaxes(0, 1).astype(float)
    values -= values[..., before].mean(axis=-1, keepdims=True)
    means, negative, later = values.mean(axis=1), options.polarity == "negative", times[after]
    rows = [
        (
            *consistency(own, signs),
            is_fading(mean),
            *peak(mean, later, options.n1, negative),
            *peak(mean, later, options.n2, negative),
        )
        for own, mean in zip(without_mains(values[..., after], later), means[:, after], strict=True)
    ]
    site = trials.isel(trial=0)
    described = {name: site[name].values for name in ("channel", "region")} | {
        "site_region": site["site_region"].item(),
        "amplitude": site["amplitude"].item(),
        "distance": np.linalg.norm(
            [site[axis].values - site[f"site_{axis}"].item() for axis in "xyz"], axis=0
        ),
        "n_pulses": trials.sizes["trial"],
    }
    return pd.DataFrame(described).join(
        pd.DataFrame(rows, columns=["consistency", "p", "is_fading", *PEAKS])
    ), means
