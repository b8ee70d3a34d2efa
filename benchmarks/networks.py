"""One patient's synchrony contrast at the size of Solomon's chapter 3, on simulated signals."""

import numpy as np
import pandas as pd

import ecogscale as es
from benchmarks.harness import Baseline, command, megabytes, product, row, seconds

CHANNELS, TRIALS, REGIONS = 100, 300, 20


def one_patient(folder):
    table = es.simulate.implant(0, grids=2, shafts=5).assign(
        region=[f"R{i * REGIONS // CHANNELS}" for i in range(CHANNELS)]
    )
    events = pd.DataFrame(
        {"onset": 4 + 4.0 * np.arange(TRIALS), "trial_type": "WORD", "recalled": np.arange(TRIALS) % 2}
    )
    return es.simulate.memory_cohort({"01": table}, events={"01": events}).save(folder / "cohort.zarr")


def contrast(folder):
    from mne_connectivity import spectral_connectivity_epochs

    cohort, options = one_patient(folder), es.networks.preset("whole_brain", min_patients=1)
    freqs, pairs = np.array(options["freqs"], float), CHANNELS * (CHANNELS - 1) // 2

    def ours():
        es.save_result(es.networks.contrast(cohort, **options), folder / "result.zarr", overwrite=True)

    mine, bare = seconds(ours, product(500, TRIALS, 2 * pairs, times=len(freqs) * 18), repeats=2)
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
        floor=Baseline("the float32 product of labels and phasors", bare, at_most=3),
    )


def memory(folder):
    one_patient(folder)
    options = ("--preset", "whole_brain", "--min-patients", 1, "--no-power", "--workers", 2, "--overwrite")
    usual, tenfold = (
        command("networks", folder / "cohort.zarr", folder / "out", *options, "--n-permutations", n)[1]
        for n in (500, 5000)
    )
    yield megabytes("its peak memory in a worker", usual, "the limit", 2000)
    yield megabytes("the same with 5,000 shuffles", tenfold, "500 shuffles", usual, 1.1)


BENCHMARKS = (contrast, memory)
