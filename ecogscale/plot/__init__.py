"""Pictures of results. Each function draws on the axes or figure that it is given, and returns it."""

from ecogscale.drawing.brains import animation, brain_map, electrodes
from ecogscale.drawing.trials import trial_courses, trial_map
from ecogscale.networks.pictures.charts import (
    against_chance,
    channel_counts,
    hubs_across_patients,
    regional_effects,
)
from ecogscale.networks.pictures.figures import (
    adjacency,
    conditions,
    connectome,
    coverage,
    edges_across_patients,
    effect_course,
    effect_map,
    lobe_time_courses,
    oscillation_counts,
    phase_lags,
    power_synchrony,
    time_courses,
    time_frequency,
)
from ecogscale.sources.figures import sensitivity, source_courses, source_slices, source_surface
from ecogscale.stimulation.figures import activation, response
from ecogscale.stimulation.group_figures import (
    activation_by_frequency,
    hub_response,
    responding_sites,
    response_by_setting,
)
from ecogscale.stimulation.spectrogram_figure import stimulation_spectrogram
from ecogscale.supereeg.figures import accuracy, accuracy_by_band, accuracy_by_distance, model_matrix, traces

__all__ = [
    "accuracy",
    "accuracy_by_band",
    "accuracy_by_distance",
    "activation",
    "activation_by_frequency",
    "adjacency",
    "against_chance",
    "animation",
    "brain_map",
    "channel_counts",
    "conditions",
    "connectome",
    "coverage",
    "edges_across_patients",
    "effect_course",
    "effect_map",
    "electrodes",
    "hub_response",
    "hubs_across_patients",
    "lobe_time_courses",
    "model_matrix",
    "oscillation_counts",
    "phase_lags",
    "power_synchrony",
    "regional_effects",
    "responding_sites",
    "response",
    "response_by_setting",
    "sensitivity",
    "source_courses",
    "source_slices",
    "source_surface",
    "stimulation_spectrogram",
    "time_courses",
    "time_frequency",
    "traces",
    "trial_courses",
    "trial_map",
]
