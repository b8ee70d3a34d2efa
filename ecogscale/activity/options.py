"""The options of the analysis of activity."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

import ecogscale as es

IS_CHOSEN = "the type of trial"  # the predictor that `against` makes
_SECONDS, _POOL = es.Option(unit="s"), es.Option(stage="pool")
_SLACK = 1e-6  # of a window


class TrialOptions(es.Options):
    heading = "Trials"

    trial_type: Sequence[str] = ()
    """The types of event that are trials. By default all are."""
    against: Sequence[str] = ()
    """Other types of event to compare those with, in place of a predictor."""
    query: str | None = None
    """A condition on the events' columns that a trial must meet, such as "list > 0"."""
    reject: Annotated[PositiveFloat | None, es.Option(unit="V")] = None
    """Drop a trial whose range exceeds so many volts in any channel."""
    keep_epileptic: Annotated[bool, es.Option(concerns=es.anatomy.has_epileptic)] = True
    """Use the contacts that are marked as seizure onset or as spiking."""


class PowerOptions(es.Options):
    heading = "Power"

    bands: Annotated[Mapping[str, tuple[float, float]], es.Option(unit="Hz", flag="--band")] = (
        es.features.bands("task")
    )
    """The name and the limits of each band."""
    n_cycles: PositiveFloat = 5
    """The number of cycles in each wavelet."""
    tmin: Annotated[float, _SECONDS] = 0.0
    """When the first window starts, counted from the event."""
    tmax: Annotated[float, _SECONDS] = 1.0
    """When the last window ends, counted from the event."""
    window: Annotated[PositiveFloat, _SECONDS] = 0.1
    """The length of each window."""
    baseline: Annotated[tuple[float, float], _SECONDS] = (-0.6, -0.2)
    """The interval with which each trial is compared. As many whole windows are used as fit before its end."""

    @property
    def starts(self) -> np.ndarray:
        """Of the windows that are tested."""
        return self.tmin + self.window * np.arange(self._count(self.tmin, self.tmax))

    @property
    def baseline_starts(self) -> np.ndarray:
        return self.baseline[1] - self.window * np.arange(self._count(*self.baseline), 0, -1)

    def _count(self, start: float, stop: float) -> int:
        return int((stop - start) / self.window + _SLACK)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if not self.bands or not all(0 < low < high for low, high in self.bands.values()):
            raise ValueError(f"Each band must be two frequencies, the lower first; got {dict(self.bands)}.")
        if not (len(self.starts) and len(self.baseline_starts)):
            raise ValueError(f"The baseline, and tmin to tmax, must each hold a window of {self.window:g} s.")
        if self.baseline[0] < self.tmax and self.tmin < self.baseline[1]:
            raise ValueError(f"The baseline {self.baseline} must not overlap the times from tmin to tmax.")
        return self


class TestOptions(TrialOptions):
    heading = "Test"

    predictor: str | None = None
    """The events' column that power may follow. By default power is tested against its baseline."""
    levels: Annotated[Sequence[str | int | float | bool] | None, es.Option(flag="--level")] = None
    """Two values of the predictor. The effect is the first less the second."""
    covariates: Annotated[Sequence[str], es.Option(flag="--covariate")] = ()
    """Columns of the events whose effects are removed."""
    shuffle_within: Sequence[str] = ()
    """Columns of the events, such as a block. Only trials that agree in them are compared."""
    subtract_baseline: bool = True
    """With a predictor, take each trial's baseline off first. That removes drift, but also what precedes the event."""
    correction: Literal["cluster", "max"] = "cluster"
    """Correct by clusters over time, or by the largest statistic."""
    n_permutations: PositiveInt = 1000
    """The size of the null."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of the permutations."""
    min_patients: Annotated[PositiveInt, _POOL] = 5
    """A region is tested if so many patients have it."""
    alpha: Annotated[float, Field(gt=0, lt=1), _POOL] = 0.05
    """The family-wise error rate at which an effect is reported."""

    @property
    def tested_column(self) -> str | None:
        return IS_CHOSEN if self.against else self.predictor

    @model_validator(mode="after")
    def _answerable(self) -> Self:
        if self.against and (self.predictor or self.levels or set(self.against) & set(self.trial_type)):
            raise ValueError(
                "against takes the place of a predictor, and must name other types than trial_type."
            )
        if self.tested_column is None and (self.levels or self.shuffle_within or not self.subtract_baseline):
            raise ValueError("levels, shuffle_within and subtract_baseline = false need a predictor.")
        if self.levels is not None and len(set(self.levels)) != 2:
            raise ValueError(f"levels must be two values of the predictor; got {self.levels}.")
        return self


class Options(PowerOptions, TestOptions):
    """Test power in bands against a baseline or a predictor, in each channel and, over patients, in each region."""

    regions: es.anatomy.RegionOptions = es.anatomy.RegionOptions()
    """How channels get their regions."""
