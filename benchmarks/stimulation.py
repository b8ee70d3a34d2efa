"""Baseline coherence and network-mediated activation, on simulated signals."""

import numpy as np
from scipy.special import logit

import ecogscale as es
from benchmarks.harness import Row, seconds


def coherence(folder):
    from mne_connectivity import spectral_connectivity_epochs

    table = es.simulate.implant(0, grids=4, strips=1, shafts=6)
    cohort = es.simulate.Field().cohort({"01": table}, duration=240, sfreq=500).save(folder / "cohort.zarr")
    epochs = cohort.recording("01")["signal"].values.reshape(150, 240, 500).transpose(1, 0, 2).astype(float)
    options = {"sfreq": 500, "fmin": 4, "fmax": 50, "mt_bandwidth": 8, "verbose": "error"}
    ours, theirs = seconds(
        lambda: es.stimulation.baseline_network(cohort, "01", band=None),
        lambda: spectral_connectivity_epochs(epochs, method="coh", mode="multitaper", **options),
        repeats=2,
    )
    yield Row(
        "coherence of 150 channels over 240 s, from the store",
        ours,
        "mne-connectivity, from memory",
        theirs,
        faster=10,
    )


def permutations(_folder):
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    t, coherence, distance = rng.normal(size=150), rng.uniform(0.05, 0.9, 150), rng.uniform(5, 120, 150)
    design = sm.add_constant(np.column_stack([logit(coherence), np.exp(-distance / 120)]))
    ours, theirs = seconds(
        lambda: es.stimulation.network_mediated_activation(t, coherence, distance),
        lambda: [sm.OLS(t, design[rng.permutation(150)]).fit().params[1] for _ in range(1000)],
        repeats=7,
    )
    yield Row(
        "activation: 1,000 permutations of 150 channels",
        ours,
        "a loop of statsmodels fits",
        theirs,
        faster=100,
    )


BENCHMARKS = (coherence, permutations)
