"""Line-noise removal, resampling, channel screening, references and bands."""

from ecogscale.preprocess.bands import extract_band
from ecogscale.preprocess.cleaning import clean
from ecogscale.preprocess.quality import channel_quality

__all__ = ["channel_quality", "clean", "extract_band"]
