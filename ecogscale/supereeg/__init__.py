"""SuperEEG: activity anywhere in the brain from a few electrodes (Owen et al. 2020, Cereb Cortex 30:5333)."""

from ecogscale.supereeg.analysis import analyse, fit
from ecogscale.supereeg.maps import (
    compare_maps,
    density_against_accuracy,
    density_map,
    information_map,
    network_shares,
    top_terms,
)
from ecogscale.supereeg.model import Model
from ecogscale.supereeg.options import Options
from ecogscale.supereeg.planning import plan_electrodes
from ecogscale.supereeg.reconstruction import reconstruct
from ecogscale.supereeg.structure import cluster_networks, stability_over_patients, stability_over_time
from ecogscale.supereeg.validation import (
    cohort_accuracy,
    compare_bands,
    compare_tasks,
    cross_validate,
    cross_validate_bands,
)

__all__ = [
    "Model",
    "Options",
    "analyse",
    "cluster_networks",
    "cohort_accuracy",
    "compare_bands",
    "compare_maps",
    "compare_tasks",
    "cross_validate",
    "cross_validate_bands",
    "density_against_accuracy",
    "density_map",
    "fit",
    "information_map",
    "network_shares",
    "plan_electrodes",
    "reconstruct",
    "stability_over_patients",
    "stability_over_time",
    "top_terms",
]
