"""Tests of single trials over patients, and the statistics that several analyses share."""

from ecogscale.stats.corrections import fdr
from ecogscale.stats.permutation import p_value, sign_flips
from ecogscale.stats.prevalence import prevalence_test
from ecogscale.stats.trials import trial_test

__all__ = ["fdr", "p_value", "prevalence_test", "sign_flips", "trial_test"]
