"""Tests of single trials and of patients' traits, and the statistics that several analyses share."""

from ecogscale.stats.corrections import fdr
from ecogscale.stats.latency import onset_latency
from ecogscale.stats.patients import patient_test
from ecogscale.stats.permutation import p_value, sign_flips
from ecogscale.stats.prevalence import prevalence_test
from ecogscale.stats.trials import trial_test

__all__ = ["fdr", "onset_latency", "p_value", "patient_test", "prevalence_test", "sign_flips", "trial_test"]
