"""Which channels are bad, and why. It is written on the public interface alone."""

from ecogscale.quality.analysis import analyse
from ecogscale.quality.options import Options

__all__ = ["Options", "analyse"]
