"""Trials, and what is measured in them, as lazy labelled arrays."""

from ecogscale.features.coupling import connectivity
from ecogscale.features.single_pulses import pulses
from ecogscale.features.spectra import spectrum
from ecogscale.features.time_frequency import phase, power
from ecogscale.features.trials import epochs
from ecogscale.spectral.bands import bands

__all__ = ["bands", "connectivity", "epochs", "phase", "power", "pulses", "spectrum"]
