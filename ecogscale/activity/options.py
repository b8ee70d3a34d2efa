"""The options of the analysis of activity."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

import ecogscale as es

IS_CHOSEN = "the type of trial"  # the predictor that `against` makes
_SECONDS, _POOL = es.Option(unit="s"), es.Option(stage="pool")
_SLACK = 1e-6  # of a window
_LONGEST_TRIAL = 10_000  # seconds to either side of an event, and of one wavelet
_MOST_WINDOWS = 100_000
_Time = Annotated[float, Field(ge=-_LONGEST_TRIAL, le=_LONGEST_TRIAL)]
_Frequency = Annotated[float, Field(ge=0.001, le=1_000_000)]
_Bands = Annotated[Mapping[str, tuple[_Frequency, _Frequency]], Field(max_length=1000)]


class TrialOptions(es.Options):
    heading = "Trials"

    trial_type: Sequence[str] = ()
    """The types of event that are trials. By default all are."""
    against: Sequence[str] = ()
    """Other types of event to compare those with, in place of a predictor."""
    query: str | None = None
    """A condition on the events' columns that a trial must meet, such as "list > 0"."""
    reject: Annotated[Annotated[float, Field(gt=0, le=1e12)] | None, es.Option(unit="V")] = None
    """Drop a trial whose range exceeds so many volts in any channel."""
    reject_sd: Annotated[Annotated[float, Field(ge=1, le=1e12)] | None, es.Option(added=True)] = None
    """Leave a trial out of one channel alone, where its range is so many robust deviations above that channel's."""
    keep_epileptic: Annotated[bool, es.Option(concerns=es.anatomy.has_epileptic)] = True
    """Use the contacts that are marked as seizure onset or as spiking."""


class PowerOptions(es.Options):
    heading = "Power"

    bands: Annotated[_Bands, es.Option(unit="Hz", flag="--band")] = es.features.bands("task")
    """The name and the limits of each band."""
    n_cycles: Annotated[float, Field(ge=0.001, le=1000)] = 5
    """The number of cycles in each wavelet."""
    tmin: Annotated[_Time, _SECONDS] = 0.0
    """When the first window starts, counted from the event."""
    tmax: Annotated[_Time, _SECONDS] = 1.0
    """When the last window ends, counted from the event."""
    window: Annotated[float, Field(ge=1e-5, le=_LONGEST_TRIAL), _SECONDS] = 0.1
    """The length of each window."""
    baseline: Annotated[tuple[_Time, _Time], _SECONDS] = (-0.6, -0.2)
    """The interval with which each trial is compared. As many whole windows are used as fit before its end."""

    @property
    def starts(self) -> np.ndarray:
        """Of the windows that are tested."""
        return self.tmin + self.window * np.arange(self._count(self.tmin, self.tmax))

    @property
    def baseline_starts(self) -> np.ndarray:
        return self.baseline[1] - self.window * np.arange(self._count(*self.baseline), 0, -1)

    @property
    def span(self) -> tuple[float, float]:
        """From the start of the first window to the end of the last, be they the baseline's or not."""
        starts = np.concatenate([self.baseline_starts, self.starts])
        return starts.min(), starts.max() + self.window

    def _count(self, start: float, stop: float) -> int:
        return int((stop - start) / self.window + _SLACK)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if not self.bands or not all(low < high for low, high in self.bands.values()):
            raise ValueError(f"Each band must be two frequencies, the lower first; got {dict(self.bands)}.")
        if self.n_cycles > _LONGEST_TRIAL * (lowest := min(low for low, _ in self.bands.values())):
            raise ValueError(
                f"A wavelet of {self.n_cycles:g} cycles at {lowest:g} Hz lasts more than {_LONGEST_TRIAL} s. "
                "Give a smaller n_cycles, or higher bands."
            )
        counts = self._count(self.tmin, self.tmax), self._count(*self.baseline)
        if max(counts) > _MOST_WINDOWS:
            raise ValueError(
                f"A window of {self.window:g} s cuts the baseline, or tmin to tmax, into more than {_MOST_WINDOWS} "
                "parts. Give a longer window, or shorter times."
            )
        if min(counts) < 1:
            raise ValueError(f"The baseline, and tmin to tmax, must each hold a window of {self.window:g} s.")
        if self.baseline[0] < self.tmax and self.tmin < self.baseline[1]:
            raise ValueError(f"The baseline {self.baseline} must not overlap the times from tmin to tmax.")
        return self


class TestOptions(TrialOptions):
    heading = "Test"

    predictor: str | None = None
    """The events' column that power may follow, or a formula such as "valence * hit". By default power is tested
    against its baseline."""
    levels: Annotated[Sequence[str | int | float | bool] | None, es.Option(flag="--level")] = None
    """The values of the predictor to compare. Of two, the effect is the first less the second; more give an F."""
    covariates: Annotated[Sequence[str], es.Option(flag="--covariate")] = ()
    """Columns of the events whose effects are removed."""
    shuffle_within: Sequence[str] = ()
    """Columns of the events, such as a block. Only trials that agree in them are compared."""
    shuffle_blocks: bool | None = None
    """Shuffle whole blocks of trials. By default that is done where the predictor comes in blocks and power drifts."""
    subtract_baseline: bool = True
    """With a predictor, take each trial's baseline off first. That removes drift, but also what precedes the event."""
    correction: Literal["cluster", "max"] = "cluster"
    """Correct by clusters over time, or by the largest statistic."""
    n_permutations: Annotated[int, Field(ge=1, le=2_000_000)] = 1000
    """The size of the null."""
    seed: Annotated[int, Field(ge=0, le=10**40)] = 0
    """The seed of the permutations."""
    min_patients: Annotated[int, Field(ge=1, le=1_000_000), _POOL] = 5
    """A region is tested if so many patients have it."""
    alpha: Annotated[float, Field(gt=0, lt=1), _POOL] = 0.05
    """The family-wise error rate at which an effect is reported."""
    keep_effects: Annotated[bool, es.Option(stage="pool", flag="", added=True)] = False
    """Also return each patient's effect in each region, as patient_effect. The command always writes that table."""

    @property
    def tested_column(self) -> str | None:
        return IS_CHOSEN if self.against else self.predictor

    @model_validator(mode="after")
    def _answerable(self) -> Self:
        if self.against and (self.predictor or self.levels or set(self.against) & set(self.trial_type)):
            raise ValueError(
                "against takes the place of a predictor, and must name other types than trial_type."
            )
        if self.tested_column is None and (
            self.levels or self.shuffle_within or self.shuffle_blocks or not self.subtract_baseline
        ):
            raise ValueError(
                "levels, shuffle_blocks, shuffle_within and subtract_baseline = false need a predictor."
            )
        if self.levels is not None and not 2 <= len(set(self.levels)) == len(self.levels):
            raise ValueError(f"levels must be two values of the predictor, or more; got {self.levels}.")
        return self


class MapOptions(es.Options):
    heading = "Whole-brain map"

    grid: Annotated[Annotated[float, Field(ge=2, le=40)] | None, es.Option(unit="mm", added=True)] = None
    """Also test at every place of a grid with this spacing, and write the maps as NIfTI. It needs no regions."""
    radius: Annotated[float, Field(ge=1, le=100), es.Option(unit="mm", stage="pool", added=True)] = 15.0
    """A place of that grid has the channels within this distance."""

    @model_validator(mode="after")
    def _has_grid(self) -> Self:
        if self.grid is None and self.radius != MapOptions.model_fields["radius"].default:
            raise ValueError("radius needs a grid.")
        return self


class Options(MapOptions, PowerOptions, TestOptions):
    """Test power in bands against a baseline or a predictor, in each channel and, over patients, in each region."""

    regions: es.anatomy.RegionOptions = es.anatomy.RegionOptions()
    """How channels get their regions."""
