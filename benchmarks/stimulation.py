"""Baseline coherence and network-mediated activation, on simulated signals."""

import numpy as np
from scipy.special import logit

import ecogscale as es
from benchmarks.harness import Baseline, product, row, seconds


def coherence(folder):
    from mne_connectivity import spectral_connectivity_epochs

    table = es.simulate.implant(0, grids=4, strips=1, shafts=6)
    cohort = es.simulate.Field().cohort({"01": table}, duration=240, sfreq=500).save(folder / "cohort.zarr")
    epochs = cohort.recording("01")["signal"].values.reshape(150, 240, 500).transpose(1, 0, 2).astype(float)
    options = {"sfreq": 500, "fmin": 4, "fmax": 50, "mt_bandwidth": 8, "verbose": "error"}
    ours, theirs, tapering, crossing = seconds(
        lambda: es.stimulation.baseline_network(cohort, "01", coherence_band=None),
        lambda: spectral_connectivity_epochs(epochs, method="coh", mode="multitaper", **options),
        product(150 * 240, 500, 2 * 47 * 7),
        product(150, 240 * 7, 150, np.complex64, times=47),
        repeats=2,
    )
    yield row(
        "coherence of 150 channels over 240 s, from the store",
        ours,
        peer=Baseline("mne-connectivity, from memory", theirs, faster=10),
        floor=Baseline("the products for tapers and cross-spectra", tapering + crossing),
    )


def permutations(_folder):
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    t, coherence, distance = rng.normal(size=150), rng.uniform(0.05, 0.9, 150), rng.uniform(5, 120, 150)
    design = sm.add_constant(np.column_stack([logit(coherence), np.exp(-distance / 120)]))
    ours, theirs, bare = seconds(
        lambda: es.stimulation.network_mediated_activation(t, coherence, distance),
        lambda: [sm.OLS(t, design[rng.permutation(150)]).fit().params[1] for _ in range(1000)],
        product(1000, 150, 1, float),
        repeats=7,
    )
    yield row(
        "activation: 1,000 permutations of 150 channels",
        ours,
        peer=Baseline("a loop of statsmodels fits", theirs, faster=100),
        floor=Baseline("the product, with the permutations given", bare),
    )


BENCHMARKS = (coherence, permutations)
