"""Pictures of results. Each function draws on the axes or figure that it is given, and returns it."""

from ecogscale.plot.brains import animation, brain_map, electrodes
from ecogscale.plot.networks import adjacency, connectome, phase_lags, time_courses, time_frequency
from ecogscale.plot.sources import sensitivity, source_slices, source_surface
from ecogscale.plot.stimulation import activation, response
from ecogscale.plot.supereeg import accuracy, accuracy_by_band, model_matrix, traces

__all__ = [
    "accuracy",
    "accuracy_by_band",
    "activation",
    "adjacency",
    "animation",
    "brain_map",
    "connectome",
    "electrodes",
    "model_matrix",
    "phase_lags",
    "response",
    "sensitivity",
    "source_slices",
    "source_surface",
    "time_courses",
    "time_frequency",
    "traces",
]
