"""Rest beside MNE and mne-connectivity, its memory, and how well a norm fits real patients."""

import numpy as np
import pandas as pd

import ecogscale as es
from benchmarks.harness import CORES, Baseline, command, heading, line, megabytes, real_data, row, seconds
from benchmarks.inputs import implant
from ecogscale.rest.field import Field
from ecogscale.rest.norms import profiles, scored
from ecogscale.store.cohort import sessions_of

CHANNELS, SFREQ, MINUTES = 100, 500, 10


def _stored(path, minutes):
    cohort = es.simulate.Field().cohort(
        {"01": implant(0, CHANNELS)}, duration=60 * minutes, sfreq=SFREQ, spiking=0
    )
    cohort.save(path)
    return es.Cohort.open(path)


def speed(folder):
    from mne.time_frequency import psd_array_welch
    from mne_connectivity import spectral_connectivity_epochs

    cohort = _stored(folder / "short.zarr", MINUTES)
    values = sessions_of(cohort)[0].signal.read(0, 60 * MINUTES * SFREQ).astype(float)
    low, high = zip(*es.features.bands("rest").values(), strict=True)

    def theirs():
        psd_array_welch(
            values, SFREQ, n_fft=2 * SFREQ, n_overlap=SFREQ, window="hann", n_jobs=CORES, verbose="error"
        )
        windows = np.lib.stride_tricks.sliding_window_view(values, 2 * SFREQ, axis=1)[:, ::SFREQ].swapaxes(
            0, 1
        )
        options = {"mode": "fourier", "fmin": low, "fmax": high, "faverage": True, "verbose": "error"}
        spectral_connectivity_epochs(windows, method=["coh", "imcoh"], sfreq=SFREQ, **options)

    ours, peer = seconds(lambda: es.rest.analyse(cohort), theirs, repeats=2)
    job = f"`rest`: {CHANNELS} channels, {MINUTES} min at {SFREQ} Hz, from the store"
    yield row(job, ours, peer=Baseline("MNE and mne-connectivity, from memory", peer, faster=10))
    for name, minutes in (("hour", 30), ("long", 300)):
        _stored(folder / f"{name}.zarr", minutes)
    short, long = (command("rest", folder / f"{name}.zarr", folder / name)[1] for name in ("hour", "long"))
    yield megabytes("peak memory of `rest`: 300 min", long, "30 min", short, 1.25)


def of_patients(result, patients):
    return result.sel(patient=patients).isel(channel=np.isin(result["channel_patient"].values, patients))


def held_out(result, rng, folds=5):
    """Every channel's scores against a norm that lacks its patient."""
    patients, tables = rng.permutation(result["patient"].values), []
    for some in np.array_split(patients, folds):
        norm = of_patients(result, np.setdiff1d(patients, some))
        scores = scored(norm, of_patients(result, some), result.attrs["bands"])[0]
        tables.append(
            pd.DataFrame({"p": scores["p"].values, "largest": abs(scores["deviation"]).max("band").values})
        )
    return pd.concat(tables)


def explained(result):
    """The share of held-out patients' variance that regions' means explain, and that the field does."""
    values = pd.DataFrame(profiles(result, result.attrs["bands"]))
    patients, regions = result["channel_patient"].values, result["channel_region"].values
    plain, by_regions = values.copy(), values.copy()
    for patient in set(patients):
        others = patients != patient
        means = (
            values[others]
            .groupby(regions[others])
            .mean()
            .reindex(regions[~others])
            .fillna(values[others].mean())
        )
        plain[~others] -= values[others].mean()
        by_regions[~others] -= means.to_numpy()
    xyz = np.column_stack([abs(result["channel_x"]), result["channel_y"], result["channel_z"]])
    errors = by_regions.to_numpy(), Field.fitted(xyz, values.to_numpy(), patients).errors
    return [1 - np.square(own).sum() / np.square(plain.to_numpy()).sum() for own in errors]


def norm(folder):
    if not (source := real_data("atlas_wake")):
        yield "\natlas_wake is not in ECOGSCALE_TEST_DATA, so no norm was tried."
        return
    es.ingest(source, folder / "atlas.zarr")
    result = es.rest.analyse(es.Cohort.open(folder / "atlas.zarr"))
    scores = pd.concat([held_out(result, np.random.default_rng(seed)) for seed in range(5)])
    by_regions, by_field = explained(result)
    yield heading("normal patients outside the norm (real)", "")
    yield line("channels at p ≤ 0.05", f"{100 * (scores['p'] <= 0.05).mean():.1f} %")
    yield line("channels with a z beyond 2", f"{100 * (scores['largest'] > 2).mean():.1f} %")
    yield line(
        "variance explained",
        f"{by_field:.3f}, {by_field / by_regions:.2f}× (≥ 1.25×) regions' means, {by_regions:.3f}",
    )


BENCHMARKS = speed, norm
