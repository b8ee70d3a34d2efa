"""What one part of a study measures, worked out from the options."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from ecogscale.networks.options import Averaging, ContrastOptions


@dataclass(frozen=True, eq=False)
class Measure:
    metric: str  # one of synchrony, or "power"
    freqs: tuple[float, ...]
    bands: Mapping[str, tuple[float, float]] | None
    n_cycles: float
    edges: np.ndarray  # of the windows, in seconds
    centres: np.ndarray
    averaging: Averaging
    shared_contacts: bool
    decimate: bool
    exact: bool
    seed: int
    n_shuffles: int  # of each patient
    n_permutations: int  # of the group, which are drawn from those if they are more
    min_patients: int

    @classmethod
    def of_synchrony(cls, options: ContrastOptions) -> Self:
        return cls(**{field.name: getattr(options, field.name) for field in fields(cls)})

    def of_power(self, freqs: tuple[float, ...]) -> Self:
        return replace(self, metric="power", freqs=freqs, averaging="window", shared_contacts=False)

    @property
    def is_power(self) -> bool:
        return self.metric == "power"

    @property
    def is_drawn(self) -> bool:
        return self.n_shuffles < self.n_permutations

    @cached_property
    def freq_sets(self) -> dict[str, tuple[float, ...]]:
        """The frequencies that are averaged into each entry of the result, from the lowest."""
        if not self.bands:
            return {str(freq): (freq,) for freq in self.freqs}
        sets = {
            name: tuple(f for f in self.freqs if low <= f <= high) for name, (low, high) in self.bands.items()
        }
        return dict(
            sorted(((name, own) for name, own in sets.items() if own), key=lambda item: np.mean(item[1]))
        )

    @property
    def settings(self) -> dict[str, object]:
        """The options that a patient's summary of it would have, if it were a study of its own."""
        names = ("metric", "freqs", "bands", "averaging", "shared_contacts")
        own = {name: getattr(self, name) for name in names}
        return own | {"n_permutations": self.n_shuffles, "patient_permutations": None}

    @property
    def attrs(self) -> dict[str, object]:
        """The options that its result records."""
        drawn = {"n_permutations": self.n_permutations, "patient_permutations": self.n_shuffles}
        return self.settings | (drawn if self.is_drawn else {}) | {"min_patients": self.min_patients}
