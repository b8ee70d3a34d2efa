"""Networks that differ between two kinds of trial (Solomon 2019, dissertation, chapters 3 and 4)."""

from ecogscale.networks.analysis import analyse, channel_power, contrast, power_contrast
from ecogscale.networks.measures.channels import channel_counts
from ecogscale.networks.measures.lags import phase_lags
from ecogscale.networks.measures.oscillations import (
    oscillation_counts,
    oscillatory_channels,
    oscillatory_contrast,
)
from ecogscale.networks.options import Options
from ecogscale.networks.planning.labels import trials
from ecogscale.networks.presets import preset
from ecogscale.networks.statistics.core import core_network
from ecogscale.networks.statistics.coupling import compare_core, power_synchrony, regional_power_synchrony
from ecogscale.networks.statistics.courses import (
    brain_wide_map,
    edge_map,
    edge_time_course,
    lobe_time_courses,
    power_map,
    power_time_course,
)
from ecogscale.networks.statistics.edges import (
    adjacency,
    edge_counts,
    edge_runs,
    network_based_statistic,
)
from ecogscale.networks.statistics.families import findings
from ecogscale.networks.statistics.population import across_patients, hubs_across_patients
from ecogscale.networks.statistics.strength import (
    compare_hemispheres,
    frequency_by_sign,
    hubs,
    network_synchrony,
    node_strength,
    time_frequency_map,
)

__all__ = [
    "Options",
    "across_patients",
    "adjacency",
    "analyse",
    "brain_wide_map",
    "channel_counts",
    "channel_power",
    "compare_core",
    "compare_hemispheres",
    "contrast",
    "core_network",
    "edge_counts",
    "edge_map",
    "edge_runs",
    "edge_time_course",
    "findings",
    "frequency_by_sign",
    "hubs",
    "hubs_across_patients",
    "lobe_time_courses",
    "network_based_statistic",
    "network_synchrony",
    "node_strength",
    "oscillation_counts",
    "oscillatory_channels",
    "oscillatory_contrast",
    "phase_lags",
    "power_contrast",
    "power_map",
    "power_synchrony",
    "power_time_course",
    "preset",
    "regional_power_synchrony",
    "time_frequency_map",
    "trials",
]
