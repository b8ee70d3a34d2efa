"""One configuration file and one command, which keep a lab's results current."""

from ecogscale.pipeline.pruning import prune
from ecogscale.pipeline.runs import run

__all__ = ["prune", "run"]
