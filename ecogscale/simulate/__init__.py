"""Seeded cohorts with known ground truth. They are lazy, so they can be of any size."""

from ecogscale.simulate.evoked import evoked_cohort
from ecogscale.simulate.field import Field
from ecogscale.simulate.implants import implant
from ecogscale.simulate.memory import Coupling, memory_cohort
from ecogscale.simulate.stimulation import stimulation_cohort

__all__ = ["Coupling", "Field", "evoked_cohort", "implant", "memory_cohort", "stimulation_cohort"]
