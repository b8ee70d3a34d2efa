"""A cohort at rest, and a patient against it as a norm. It is written on the public interface alone."""

from ecogscale.rest.analysis import analyse, deviation
from ecogscale.rest.options import Options

__all__ = ["Options", "analyse", "deviation"]
