"""Synchrony contrasts with patients of the size of Solomon's chapter 3, on simulated signals."""

import shutil
from functools import partial

import numpy as np

import ecogscale as es
from benchmarks.harness import Baseline, command, megabytes, product, row, seconds
from benchmarks.inputs import CHANNELS, TRIALS, memory_patient
from benchmarks.scale import cohorts
from ecogscale.networks.presets import WHOLE_BRAIN_FREQS

PATIENTS, DRAWS, DEFAULT_WINDOWS = 4, 5000, 8
FLOOR = "the float32 product of labels and phasors for 500 shuffles"


def _floor(freqs=WHOLE_BRAIN_FREQS, windows=18):
    return product(500, TRIALS, CHANNELS * (CHANNELS - 1), times=len(freqs) * windows)


def contrast(folder):
    from mne_connectivity import spectral_connectivity_epochs

    cohort, options = memory_patient(folder), es.networks.preset("whole_brain", min_patients=1)
    freqs = np.array(options["freqs"], float)

    def ours():
        es.save_result(es.networks.contrast(cohort, **options), folder / "result.zarr", overwrite=True)

    mine, bare = seconds(ours, _floor(), repeats=2)
    signal = cohort.recording("01")["signal"][:, :20000].values
    epochs = np.stack([signal[:, 2000 * i : 2000 * i + 1800] for i in range(8)])

    def with_mne(n_trials):
        chosen = {"cwt_freqs": freqs[::7], "cwt_n_cycles": 5, "sfreq": 500, "verbose": "error"}
        spectral_connectivity_epochs(epochs[:n_trials], method="plv", mode="cwt_morlet", **chosen)

    few, more = seconds(lambda: with_mne(2), lambda: with_mne(8), repeats=1)
    estimate = 7 * (few + (more - few) / 6 * (TRIALS - 2))
    yield row(
        "networks: 100 channels, 300 trials, 35 frequencies, 18 windows, 500 shuffles",
        mine,
        peer=Baseline(
            "mne-connectivity for one labelling (extrapolated from 8 trials, 5 frequencies)", estimate
        ),
        floor=Baseline(FLOOR, bare, at_most=2),
    )


def further_patient(folder):
    """The difference between two cohorts leaves out what does not grow: starting, and most of the tables."""
    memory_patient(folder)
    freqs, sizes = WHOLE_BRAIN_FREQS[2::5], (7, 15)  # The default min_patients is 7.
    for size in sizes:
        cohorts.enlarged(folder / "cohort.zarr", patients=size).save(folder / f"{size}.zarr")
    chosen = "--freqs", ",".join(map(str, freqs)), "--overwrite"
    for job, options, target in (
        ("`ecogscale networks` with power, for each further such patient, at 7 frequencies", (), 2.2),
        (f"the same with {DRAWS:,} draws", ("--n-permutations", DRAWS), 1.2),
    ):
        runs = [
            partial(command, "networks", folder / f"{size}.zarr", folder / "out", *chosen, *options)
            for size in sizes
        ]
        few, many, bare = seconds(*runs, _floor(freqs, DEFAULT_WINDOWS), repeats=2)
        each = (many - few) / (sizes[1] - sizes[0])
        yield row(
            job,
            each,
            floor=Baseline("that product, at those frequencies and its 8 windows", bare, at_most=target),
        )


def cohort(folder):
    cohorts.store_noise(folder / "noise.zarr")
    patients, kept = cohorts.memory_study(folder / "noise.zarr", PATIENTS), folder / "kept"

    def ours(decimate):
        options = es.networks.preset("whole_brain", min_patients=3, n_permutations=DRAWS, decimate=decimate)
        shutil.rmtree(kept, ignore_errors=True)
        result = es.networks.contrast(patients, summaries=kept, **options)
        es.save_result(result.drop_vars("null"), folder / "result.zarr", overwrite=True)

    exact, decimated, bare = seconds(partial(ours, False), partial(ours, True), _floor(), repeats=1)
    job = f"networks: {DRAWS:,} draws, for each of {PATIENTS} such patients"
    yield row(job, exact / PATIENTS, floor=Baseline("that product", bare, at_most=1.5))
    yield row(
        "the same with `decimate`", decimated / PATIENTS, floor=Baseline("that product", bare, at_most=0.8)
    )
    size = sum(path.stat().st_size for path in kept.rglob("*") if path.is_file())
    yield megabytes("a patient's summary", size / PATIENTS / 1e6, "the limit", 60)


def memory(folder):
    memory_patient(folder)
    options = ("--preset", "whole_brain", "--min-patients", 1, "--no-power", "--workers", 2, "--overwrite")
    usual, tenfold = (
        command("networks", folder / "cohort.zarr", folder / "out", *options, "--n-permutations", n)[1]
        for n in (500, 5000)
    )
    yield megabytes("networks: a worker's peak memory, with 500 shuffles", usual, "the limit", 1000)
    yield megabytes("the same with 5,000 shuffles in one stage", tenfold, "500 shuffles", usual, 1.1)


BENCHMARKS = (contrast, further_patient, cohort, memory)
