"""The options of source modelling."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, InstanceOf, model_validator

import ecogscale as es
from ecogscale.anatomy.options import KeepEpileptic
from ecogscale.options.kinds import (
    CONTEXT,
    LARGEST,
    POOL,
    Duration,
    File,
    Frequencies,
    Interval,
    NonNegative,
    Permutations,
    Position,
    Positive,
    Seed,
    Several,
    Step,
    Time,
    TwoOrMore,
    check_windows,
)
from ecogscale.sources.anatomy import Anatomy
from ecogscale.sources.gamma import FREQS
from ecogscale.sources.inverse import Method

Frame = Literal["scanner", "surface"]
_Anatomy = InstanceOf[Anatomy]
FEWEST_IN_BASELINE = 3
_LARGEST_ICA_SEED = 2**32 - 1  # scikit-learn's
_READ_OF_FREESURFER = (
    "*/bem/**/*",
    "*/surf/?h.white",
    "*/surf/?h.sphere.reg",
    "*/mri/*aseg.mgz",
    "*/mri/transforms/talairach.xfm",
)


class HeadOptions(es.Options):
    heading = "Head"

    subjects_dir: Annotated[File | None, CONTEXT, es.Option(files=_READ_OF_FREESURFER)] = None
    """This folder holds the patients' FreeSurfer folders. A patient who has none gets the template."""
    anatomy: Annotated[_Anatomy | Mapping[str, _Anatomy | None] | None, CONTEXT] = None
    """Use one `Anatomy` for all, or each patient's own. A patient who has none gets the template."""
    frame: Frame | None = None
    """Native positions are in this frame. By default the name of their space tells."""
    vertices: Literal[162, 642, 2562] = 642
    """Each layer of the head has this many vertices."""
    reference: Literal["unknown", "scalp"] = "unknown"
    """Where the reference of referential recordings lies. If that is unknown, the channels' mean is projected out, and
    the result is the same wherever it was. The paper takes it to be the scalp's mean."""
    scalp_reference: Annotated[tuple[Position, Position, Position] | None, es.Option(unit="mm")] = None
    """The reference of referential recordings is known to lie here on the scalp, in MNI152."""

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.subjects_dir and self.anatomy:
            raise ValueError("Give subjects_dir or anatomy, not both")
        return self


class EpochOptions(es.Options):
    heading = "Trials"

    trial_type: Several[str]
    """Events of these types are the trials."""
    against: Several[str] = ()
    """Subtract the response to events of these types, and test the difference."""
    tmin: Time = -0.2
    """A trial starts this long after its event."""
    tmax: Time = 1.0
    """A trial ends this long after its event."""
    baseline: Interval | None = None
    """This part of a trial is its baseline. By default it runs from tmin to zero."""
    reject: NonNegative | None = 6.0
    """Reject the trials that pass this many standard deviations. Zero rejects none."""
    ica: bool = False
    """Remove the ocular component first."""
    min_trials: TwoOrMore = 10
    """A patient needs this many trials."""
    keep_epileptic: KeepEpileptic = True
    """Use the contacts that are marked as seizure onset or as spiking."""
    seed: Seed = 0
    """The permutations, the independent components and the subsets of contacts are drawn from this seed."""

    @model_validator(mode="after")
    def _baseline_within(self) -> Self:
        if not self.tmin <= self.quiet[0] < self.quiet[1] < self.tmax:
            raise ValueError(
                f"The baseline {self.quiet} must lie between tmin ({self.tmin}) and tmax ({self.tmax})"
            )
        if both := set(self.trial_type) & set(self.against):
            raise ValueError(f"trial_type and against must differ, but both name {min(both)!r}")
        return self

    @model_validator(mode="after")
    def _seed_suits_ica(self) -> Self:
        if self.ica and self.seed > _LARGEST_ICA_SEED:
            raise ValueError(f"With ica the seed must be at most {_LARGEST_ICA_SEED}. Give a smaller seed")
        return self

    @property
    def quiet(self) -> tuple[float, float]:
        """The baseline, whether it was given or not."""
        return self.baseline or (self.tmin, 0.0)


class InverseOptions(es.Options):
    heading = "Inverse"

    method: Method = "dspm"
    """The map named amplitude is estimated by this method. With dspm, minimum norms are averaged, as in the paper."""
    snr: Positive | Literal["gcv"] = 10.0
    """This signal-to-noise ratio sets the regularisation. With gcv it is chosen by cross-validation.
    sLORETA's evoked map takes a tenth of a number, and its gamma map a hundredth."""
    diagonal: bool = True
    """Use only the diagonal of the noise covariance."""


class Options(InverseOptions, HeadOptions, EpochOptions):
    """Estimate the sources of evoked responses and of gamma, and map them for the group."""

    heading = "Maps"

    gamma: bool = True
    """Also map high broadband gamma."""
    gamma_freqs: Frequencies = tuple(map(float, FREQS))
    """Gamma is averaged over wavelets at these frequencies."""
    resolution: Step = 0.005
    """The maps lie this far apart in time."""
    weighted: Annotated[bool, POOL] = False
    """Weight the patients at each source by the root of their sensitivity to it."""
    by_hemisphere: Annotated[bool, POOL] = False
    """Average at each source only the patients who have contacts in its hemisphere, as the paper does."""
    gamma_window: Annotated[Duration, POOL] = 0.1
    """Gamma power is averaged over so long around each time, or over the baseline's length if that is less."""
    n_permutations: Annotated[Permutations, POOL] = 500
    """The number of times that the trials' signs are flipped, or with against that their labels are shuffled."""
    alpha: Annotated[float, Field(gt=0, le=1), POOL] = 0.05
    """The family-wise error rate of each map, over all its sources and times."""
    paper_threshold: Annotated[float, Field(gt=0, le=LARGEST), POOL] = 1e-4
    """The nominal level of the paper's Bonferroni threshold on dSPM, which is no error rate."""

    @model_validator(mode="after")
    def _enough_baseline(self) -> Self:
        check_windows("resolution", self.resolution, self.tmin, self.tmax)
        if self.in_baseline.sum() < FEWEST_IN_BASELINE:
            raise ValueError(
                f"At a resolution of {self.resolution} s the baseline holds fewer than three maps"
            )
        return self

    @property
    def wavelet_freqs(self) -> tuple[float, ...]:
        return tuple(self.gamma_freqs) if self.gamma else ()

    @property
    def times(self) -> np.ndarray:
        first, last = (np.round(t / self.resolution, 6) for t in (self.tmin, self.tmax))
        return (np.arange(np.ceil(first), np.floor(last) + 1) * self.resolution).round(9)

    @property
    def in_baseline(self) -> np.ndarray:
        return (self.times >= self.quiet[0]) & (self.times < self.quiet[1])

    @property
    def is_tested(self) -> np.ndarray:
        return self.times >= self.quiet[1]
