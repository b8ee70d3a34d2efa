"""SuperEEG: activity anywhere in the brain from a few electrodes (Owen et al. 2020, Cereb Cortex 30:5333)."""

from ecogscale.supereeg.model import Model, fit
from ecogscale.supereeg.reconstruction import reconstruct
from ecogscale.supereeg.validation import cohort_accuracy, cross_validate

__all__ = ["Model", "cohort_accuracy", "cross_validate", "fit", "reconstruct"]
