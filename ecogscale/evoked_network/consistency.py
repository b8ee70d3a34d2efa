"""The test of whether trials are alike."""

import numpy as np
import pandas as pd

import ecogscale as es

_TIE = 1e-6


def consistency(trials: np.ndarray, signs: np.ndarray) -> tuple[float, float, float]:
    """The mean cosine between every two of these (trial, time), its p if each were as likely upside down, and the
    greatest that any flip gives.

    Every trial weighs the same, so a spike in a few cannot make a response.
    """
    lengths = np.linalg.norm(trials, axis=1, keepdims=True)
    units = trials / np.where(lengths > 0, lengths, np.inf)
    cosines = units @ units.T
    np.fill_diagonal(cosines, 0)
    means = np.einsum("ij,ij->i", signs @ cosines, signs) / (len(trials) * (len(trials) - 1))
    return means[0], float(es.stats.p_value(means)), means.max()


def refined(pairs: pd.DataFrame) -> pd.Series:
    """The p of each of a patient's pairs, finer than its own flips allow.

    A pair that beats all its own flips is ranked among the best flips of all pairs with as many pulses. No flip
    changes that rank, so over those pairs as many p fall under any level as should.
    """
    ranks = pairs.groupby("n_pulses")["best"].rank(method="max", ascending=False, pct=True)
    is_best = pairs["consistency"] >= pairs["best"] - _TIE * pairs["best"].abs()
    return pairs["p"] * ranks.where(is_best, 1)
