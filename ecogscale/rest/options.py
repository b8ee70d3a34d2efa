"""The options of the analysis of rest."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

import ecogscale as es

SEGMENT = 2.0  # seconds in each of Welch's windows
HIGHEST = 200.0  # hertz, of the spectra that are kept
_Frequency = Annotated[float, Field(ge=1 / SEGMENT, le=HIGHEST)]
_Bands = Annotated[Mapping[str, tuple[_Frequency, _Frequency]], Field(min_length=2, max_length=50)]


class Options(es.Options):
    """Describe a cohort at rest by spectra, band power and coherence, or score it against such a norm."""

    bands: Annotated[_Bands, es.Option(unit="Hz", flag="--band")] = es.features.bands("rest")
    """The name and the limits of each band. Relative power is a band's share of them all."""
    trial_type: Sequence[str] = ()
    """The types of event whose durations are the rest. By default the whole recording is."""
    reject: Annotated[Annotated[float, Field(gt=0, le=1e12)] | None, es.Option(unit="V")] = None
    """Pass over two seconds whose range exceeds so many volts in any channel. That takes a further reading."""
    keep_epileptic: Annotated[bool, es.Option(concerns=es.anatomy.has_epileptic)] = True
    """Use the contacts that are marked as seizure onset or as spiking. A norm is better without them."""
    period: Annotated[float, Field(ge=10, le=1e7), es.Option(unit="s")] = 600.0
    """The length of each step of the course over time."""
    norm: Annotated[Path | None, es.Option(stage="pool")] = None
    """The folder that this analysis wrote for a normal cohort, against which each channel is scored."""
    regions: es.anatomy.RegionOptions = es.anatomy.RegionOptions()
    """How channels get their regions."""

    @model_validator(mode="after")
    def _apart(self) -> Self:
        limits = sorted(self.bands.values())
        if any(high - low < 1 / SEGMENT for low, high in limits) or any(
            a[1] > b[0] for a, b in pairwise(limits)
        ):
            raise ValueError(
                f"Each band must be two frequencies at least {1 / SEGMENT:g} Hz apart, the lower first, and no two "
                f"may overlap; got {dict(self.bands)}."
            )
        return self
