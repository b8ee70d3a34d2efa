"""The building blocks beside MNE, mne-connectivity and Frites."""

import warnings

import dask.array as da
import numpy as np
import xarray as xr

import ecogscale as es
from benchmarks.harness import CORES, Baseline, megabytes, python, row, seconds
from benchmarks.inputs import implant
from benchmarks.scale.meter import measure
from ecogscale.networks.presets import WHOLE_BRAIN_FREQS
from ecogscale.schema import XYZ

TRIALS, CHANNELS, SFREQ, LENGTH = 300, 100, 500.0, 1400
FREQS = np.array(WHOLE_BRAIN_FREQS)
SIZE = f"{CHANNELS} channels, {TRIALS} trials, {len(FREQS)} frequencies"
PATIENTS, MAPPED_PATIENTS, PERMUTATIONS = 10, 100, 1000


def _trials():
    values = np.random.default_rng(0).standard_normal((TRIALS, CHANNELS, LENGTH), np.float32)
    return xr.DataArray(values, {"time": np.arange(LENGTH) / SFREQ}, ("trial", "channel", "time"))


def mean_power(trials=None):
    """Every trial's power is made at every sample. The mean, which like MNE's looks for no NaN, spares 6 GB."""
    return (
        es.features.power(_trials() if trials is None else trials, FREQS)
        .mean("trial", skipna=False)
        .compute()
    )


def mean_coherence(trials=None):
    return (
        es.features.connectivity(_trials() if trials is None else trials, "coh", freqs=FREQS)
        .mean("time")
        .compute()
    )


def _peak(job):
    script = (
        f"import dask, benchmarks.features as f; dask.config.set(scheduler='synchronous'); f.{job.__name__}()"
    )
    return megabytes(
        "its peak memory in a worker, with the trials", python("-c", script)[1], "the limit", 1000
    )


def power(_folder):
    from mne.time_frequency import tfr_array_morlet

    trials = _trials()
    mean_power(trials[:2])
    ours, theirs = seconds(
        lambda: mean_power(trials),
        lambda: tfr_array_morlet(
            trials.values, SFREQ, FREQS, 5, output="avg_power", n_jobs=CORES, verbose=False
        ),
        repeats=2,
    )
    yield row(f"`features.power`: {SIZE}", ours, peer=Baseline("MNE on every core", theirs, faster=10))
    yield _peak(mean_power)


def connectivity(_folder):
    from mne_connectivity import spectral_connectivity_epochs

    trials, (few_trials, more_trials), some_freqs = _trials(), (4, 32), FREQS[3::7]
    mean_coherence(trials[:2, :2])
    options = {
        "sfreq": SFREQ,
        "mode": "cwt_morlet",
        "cwt_freqs": some_freqs,
        "cwt_n_cycles": 5,
        "verbose": "error",
    }
    ours, few, more = seconds(
        lambda: mean_coherence(trials),
        lambda: spectral_connectivity_epochs(trials.values[:few_trials], method="coh", **options),
        lambda: spectral_connectivity_epochs(trials.values[:more_trials], method="coh", **options),
        repeats=2,
    )
    theirs = (
        (few + (more - few) * (TRIALS - few_trials) / (more_trials - few_trials))
        * len(FREQS)
        / len(some_freqs)
    )
    peer = f"mne-connectivity (extrapolated from {more_trials} trials, {len(some_freqs)} frequencies)"
    yield row(f"`features.connectivity`, coherence: {SIZE}", ours, peer=Baseline(peer, theirs, faster=60))
    yield _peak(mean_coherence)


def trial_test(_folder):
    from frites.dataset import DatasetEphy
    from frites.workflow import WfMi

    rng, values = np.random.default_rng(0), {}
    for patient in range(PATIENTS):
        coords = {
            "region": ("channel", list("aabbccdd")),
            "time": np.arange(128) / 64,
            "speed": ("trial", rng.normal(size=TRIALS)),
        }
        values[str(patient)] = xr.DataArray(
            rng.normal(size=(TRIALS, 8, 128)), coords, ("trial", "channel", "time")
        )

    def frites():
        arrays = list(values.values())
        roi, y = [own["region"].values for own in arrays], [own["speed"].values for own in arrays]
        with warnings.catch_warnings(action="ignore"):
            data = DatasetEphy(
                [own.values for own in arrays], y, roi=roi, times=arrays[0]["time"].values, verbose="error"
            )
            WfMi("cc", "rfx", verbose="error").fit(data, mcp="cluster", n_perm=PERMUTATIONS, n_jobs=CORES)

    ours, theirs = seconds(
        lambda: es.stats.trial_test(values, "speed", n_permutations=PERMUTATIONS, correction="cluster"),
        frites,
        repeats=2,
    )
    job = f"`trial_test` by clusters: {PATIENTS} patients, 8 channels, {TRIALS} trials, {PERMUTATIONS:,} permutations"
    yield row(job, ours, peer=Baseline("Frites on every core", theirs, faster=10))


def tested_map():
    """Patients have simulated implants and 300 trials. Their values are drawn as they are read."""
    rng, values = np.random.default_rng(0), {}
    for patient in range(MAPPED_PATIENTS):
        coords = {axis: ("channel", own.to_numpy()) for axis, own in implant(patient, CHANNELS)[XYZ].items()}
        coords |= {"hit": ("trial", rng.random(TRIALS) < 0.5), "time": np.arange(10) / 10}
        lazy = da.random.default_rng(patient).standard_normal((TRIALS, CHANNELS, 4, 10), dtype=np.float32)
        values[str(patient)] = xr.DataArray(lazy, coords, ("trial", "channel", "band", "time"))
    yield None
    es.stats.trial_test(values, "hit", places=es.anatomy.grey_matter_grid(8), quiet=True)
    yield "map"


def whole_brain(_folder):
    stage = measure(tested_map)["map"]
    job = f"`trial_test` at an 8 mm grid: {MAPPED_PATIENTS} patients, {CHANNELS} channels, {TRIALS} trials, 40 cells"
    yield row(job, stage.seconds, peer=Baseline("the limit", 120, at_most=1))
    yield megabytes("the peak memory of each of its two workers", stage.worker_mb, "the limit", 1000)


BENCHMARKS = power, connectivity, trial_test, whole_brain
