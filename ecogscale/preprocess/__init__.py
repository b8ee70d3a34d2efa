"""Line-noise removal, resampling, channel screening, references and bands."""

from ecogscale.preprocess.bands import extract_band
from ecogscale.preprocess.cleaning import clean

__all__ = ["clean", "extract_band"]
