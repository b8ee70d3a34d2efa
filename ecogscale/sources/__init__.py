"""Distributed source modelling for depth electrodes (Lin et al. 2021, NeuroImage 230:117746)."""

from ecogscale.sources.analysis import analyse
from ecogscale.sources.anatomy import Anatomy
from ecogscale.sources.courses import region_courses
from ecogscale.sources.evaluation import compare_positions, explained_variance, sensitivity
from ecogscale.sources.export import to_gifti, to_grid, to_mne
from ecogscale.sources.forward import lead_field
from ecogscale.sources.head import Head
from ecogscale.sources.inverse import Inverse
from ecogscale.sources.options import Options
from ecogscale.sources.refinement import refine_shaft

__all__ = [
    "Anatomy",
    "Head",
    "Inverse",
    "Options",
    "analyse",
    "compare_positions",
    "explained_variance",
    "lead_field",
    "refine_shaft",
    "region_courses",
    "sensitivity",
    "to_gifti",
    "to_grid",
    "to_mne",
]
