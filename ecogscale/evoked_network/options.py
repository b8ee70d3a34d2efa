"""The options of the evoked network."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

import ecogscale as es

_LONGEST_TRIAL = 10_000  # seconds to either side of a pulse
_Time = Annotated[float, Field(ge=-_LONGEST_TRIAL, le=_LONGEST_TRIAL)]
_Interval = Annotated[tuple[_Time, _Time], es.Option(unit="s")]
_POOL = es.Option(stage="pool")


class Options(es.Options):
    """Measure each channel's response to single pulses at each site, and pool them into a directed network."""

    trial_type: str | None = None
    """The type of the pulses' events. By default they are known by their stimulation site."""
    query: str | None = None
    """A condition on the events' columns that a pulse must meet."""
    keep_epileptic: Annotated[bool, es.Option(concerns=es.anatomy.has_epileptic)] = True
    """Use the contacts that are marked as seizure onset or as spiking."""
    baseline: _Interval = (-0.1, -0.01)
    """The interval whose mean is taken off each trial."""
    n1: _Interval = (0.01, 0.05)
    """When the early peak is sought. It must begin after the pulse's artefact."""
    n2: _Interval = (0.05, 0.3)
    """When the late peak is sought. Consistency is tested from the start of n1 to the end of n2."""
    polarity: Literal["either", "negative"] = "either"
    """The sign of a peak. On the surface peaks are negative; in depth and between two contacts they take either."""
    method: Literal["robust", "plain"] = "robust"
    """Robust removes decays, checks the markers, and tests N1 by itself. Plain is the method of version 0.2."""
    align: bool = True
    """Count time from the pulse's artefact where the markers miss it. Otherwise a note only names such sites."""
    min_pulses: Annotated[int, Field(ge=3, le=1_000_000)] = 8
    """A site needs so many pulses of one current. With fewer than six, a lone response cannot pass."""
    n_permutations: Annotated[int, Field(ge=1, le=2_000_000)] = 4096
    """The most ways of flipping the trials' signs that are tried. Where there are no more, the test is exact."""
    seed: Annotated[int, Field(ge=0, le=10**40)] = 0
    """The seed of the flips."""
    alpha: Annotated[float, Field(gt=0, lt=1), _POOL] = 0.05
    """The false discovery rate among each patient's responses."""
    min_distance: Annotated[float, Field(ge=0, le=1e12), es.Option(unit="mm"), _POOL] = 0
    """Keep channels nearer than this to the site out of the matrices, since current spreads there by itself."""
    regions: es.anatomy.RegionOptions = es.anatomy.RegionOptions()
    """How channels and sites get their regions."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.baseline[0] < self.baseline[1] < 0 < self.n1[0] < self.n1[1] <= self.n2[0] < self.n2[1]:
            raise ValueError(
                "The baseline, the pulse, n1 and n2 must follow one another, in seconds from the pulse."
            )
        return self
