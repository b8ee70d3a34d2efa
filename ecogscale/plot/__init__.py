"""Pictures of results. Each function draws on the axes or figure that it is given, and returns it."""

from ecogscale.plot.supereeg import accuracy, brain_map, electrodes, traces

__all__ = ["accuracy", "brain_map", "electrodes", "traces"]
