"""Power in bands around events, and evoked potentials. It is written on the public interface alone."""

from ecogscale.activity.analysis import analyse, evoked_potentials
from ecogscale.activity.options import Options

__all__ = ["Options", "analyse", "evoked_potentials"]
