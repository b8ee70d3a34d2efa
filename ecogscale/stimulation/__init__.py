"""Which connections carry stimulation (Solomon 2019, dissertation, chapter 5)."""

from ecogscale.stimulation.activation import network_mediated_activation
from ecogscale.stimulation.analysis import analyse
from ecogscale.stimulation.baselines import Baseline, baseline_network
from ecogscale.stimulation.connectomes import Connectome
from ecogscale.stimulation.counts import channel_counts, site_counts
from ecogscale.stimulation.group import (
    against_zero,
    by_frequency,
    by_white_matter,
    hub_terciles,
    parameter_effects,
    strongest_and_weakest,
    whole_brain_power,
)
from ecogscale.stimulation.options import Options
from ecogscale.stimulation.ranking import rank_sites
from ecogscale.stimulation.sites import trains
from ecogscale.stimulation.spectrograms import spectrogram
from ecogscale.stimulation.tables import channel_table, site_table
from ecogscale.stimulation.white_matter import white_matter

__all__ = [
    "Baseline",
    "Connectome",
    "Options",
    "against_zero",
    "analyse",
    "baseline_network",
    "by_frequency",
    "by_white_matter",
    "channel_counts",
    "channel_table",
    "hub_terciles",
    "network_mediated_activation",
    "parameter_effects",
    "rank_sites",
    "site_counts",
    "site_table",
    "spectrogram",
    "strongest_and_weakest",
    "trains",
    "white_matter",
    "whole_brain_power",
]
