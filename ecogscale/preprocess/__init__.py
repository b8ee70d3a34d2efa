"""Line-noise removal, resampling, channel screening and references."""

from ecogscale.preprocess.cleaning import clean

__all__ = ["clean"]
