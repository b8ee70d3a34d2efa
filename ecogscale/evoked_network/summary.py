"""One patient's responses: a row for each site and channel."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.evoked_network.consistency import refined
from ecogscale.evoked_network.filters import rings_into
from ecogscale.evoked_network.markers import LEAST_RATE, aligned, described
from ecogscale.evoked_network.options import Options
from ecogscale.evoked_network.responses import plain, robust

_READ_BYTES = 1 << 27  # of trials at a time
_WAVE_RATE = 1000  # Hz, whatever the recording's own
_USUAL_RATE = 0.05  # of false discoveries
_Part = tuple[str, xr.DataArray, dict[str, np.ndarray]]  # its title, its trials, and those of each site


def summarise(patient: es.Cohort, options: Options) -> xr.Dataset:
    [label], first, last = patient.patients, options.baseline[0], options.n2[1]
    grid = np.arange(round(first * _WAVE_RATE), round(last * _WAVE_RATE) + 1) / _WAVE_RATE
    parts, notes = _parts(patient, options)
    repeats = Counter(name for _, _, sites in parts for name in sites)
    tables, waves, moved, unmoved = [], [], {}, {}
    for title, trials, sites in parts:
        for name, own in _read(
            trials, {f"{n} {title}" if repeats[n] > 1 else n: rows for n, rows in sites.items()}
        ):
            if options.method == "robust":
                own, moved[name], unmoved[name] = aligned(own, options)
            own = own.isel(channel=~own["stimulated"].values.any(axis=0))
            table, means = _responses(
                own, options, np.random.default_rng([options.seed, *f"{label} {name}".encode()])
            )
            tables.append(table.assign(site=name))
            strongest = int(table["consistency"].mask(table["is_spoilt"], -1).argmax())
            waves.append((name, table["channel"][strongest], np.interp(grid, own["time"], means[strongest])))
    if not tables:
        raise es.LeftOut("every good channel has a contact that was stimulated")
    table = pd.concat(tables, ignore_index=True)
    if options.method == "robust":
        table["p"] = refined(table)
    table = table.drop(columns="best").assign(q=es.stats.fdr(table["p"]))
    notes += described(moved, unmoved) + _too_few(table, options)
    names, channels, values = zip(*waves, strict=True)
    variables = {name: ("pair", column.to_numpy()) for name, column in table.items()}
    return xr.Dataset(
        variables | {"wave": (("wave_site", "time"), np.array(values, np.float32), {"units": "V"})},
        {
            "wave_site": list(names),
            "wave_channel": ("wave_site", list(channels)),
            "time": ("time", grid, {"units": "s"}),
        },
        {"notes": list(dict.fromkeys(notes))},
    )


def _parts(patient: es.Cohort, options: Options) -> tuple[list[_Part], list[str]]:
    """Recordings of another task, such as under anaesthesia, or at another rate are analysed apart."""
    [label], first, last = patient.patients, options.baseline[0], options.n2[1]
    chosen = options.model_dump(include={"trial_type", "query", "keep_epileptic"})
    groups = patient.sessions.groupby(["task", "sfreq"])["session"].agg(list)
    found, notes, refusals = {}, [], {}
    for (task, sfreq), sessions in groups.items():
        try:
            trials = es.features.pulses(
                patient,
                label,
                tmin=first,
                tmax=last,
                session=sessions,
                regions=options.regions,
                quiet=True,
                **chosen,
            )
            sites, few = _sites(trials, options.min_pulses)
        except es.LeftOut as reason:
            refusals[", ".join(sessions)] = str(reason)
            continue
        found[task, sfreq] = trials, sites
        notes += trials.attrs["notes"] + few
        if trials.sizes["time"] > 1 and rings_into(trials["time"].values, options.n1[0]):
            notes.append(
                f"at {sfreq:g} Hz the pulse's artefact may ring on into n1, and latencies are coarse"
            )
        if options.method == "robust" and sfreq < LEAST_RATE:
            notes.append(f"under {LEAST_RATE} Hz the markers cannot be checked against the artefact")
    if not found:
        raise es.LeftOut(" ".join(dict.fromkeys(refusals.values())))
    notes += [f"session {sessions}: not used: {why}" for sessions, why in refusals.items()]
    tasks, rates = (sorted(set(own)) for own in zip(*found, strict=True))
    if len(tasks) > 1:
        notes.append(
            f"the tasks {', '.join(tasks)} were tested apart, but share the network (--task chooses one)"
        )

    def title(task: str, sfreq: float) -> str:
        words = f"in {task}" if len(tasks) > 1 else "", f"at {sfreq:g} Hz" if len(rates) > 1 else ""
        return " ".join(filter(None, words))

    return [(title(*key), *own) for key, own in found.items()], notes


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
        losses = "".join(f"; {note}" for note in trials.attrs["notes"])
        raise es.LeftOut(f"no site has {fewest} pulses of one current (--min-pulses): {few}{losses}")
    return sites, [f"left out sites that have fewer than {fewest} pulses: {few}"] if few else []


def _too_few(pairs: pd.DataFrame, options: Options) -> list[str]:
    """A note on the sites at which even a perfect response would not pass, if it were the patient's only one."""
    flips = np.minimum(2.0 ** np.minimum(pairs["n_pulses"] - 1, 62), options.n_permutations + 1)
    peers = pairs.groupby("n_pulses")["p"].transform("size") if options.method == "robust" else 1
    least_q = len(pairs) / (flips * peers)
    if not len(sites := pairs["site"][least_q > _USUAL_RATE].unique()):
        return []
    return [
        f"too few pulses, or flips (--n-permutations), for a lone response to reach q = {_USUAL_RATE} among "
        f"{len(pairs)} pairs, so a channel that does not respond may yet be connected: {', '.join(sites)}"
    ]


def _read(trials: xr.DataArray, sites: dict[str, np.ndarray]) -> Iterator[tuple[str, xr.DataArray]]:
    """The trials of each site that leaves some channel untouched. Sites are read together, as they may take turns."""
    counts = pd.Series({name: len(own) for name, own in sites.items()})
    for _, batch in counts.groupby(counts.cumsum() * trials[0].nbytes // _READ_BYTES):
        rows = np.sort(np.concatenate([sites[name] for name in batch.index]))
        loaded = trials.isel(trial=rows).compute()
        for name in batch.index:
            own = loaded.isel(trial=np.searchsorted(rows, sites[name]))
            if not own["stimulated"].values.any(axis=0).all():
                yield name, own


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
    measure = robust if options.method == "robust" else plain
    table, means = measure(values, times, options, signs)
    site = trials.isel(trial=0)
    labels = {name: site[name].values for name in ("channel", "region")} | {
        "site_region": site["site_region"].item(),
        "amplitude": site["amplitude"].item(),
        "distance": np.linalg.norm(
            [site[axis].values - site[f"site_{axis}"].item() for axis in "xyz"], axis=0
        ),
        "n_pulses": trials.sizes["trial"],
    }
    return pd.DataFrame(labels).join(table), means
