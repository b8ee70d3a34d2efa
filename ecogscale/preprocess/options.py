"""The options of preprocessing."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ecogscale.anatomy.options import RegionChoice
from ecogscale.options.declaration import Option, Options
from ecogscale.options.kinds import Hertz, NonNegative

KurtosisOver = Literal["max", "mean"]
NewReference = Literal["average", "bipolar", "unchanged"]


class PreprocessOptions(Options):
    heading = "Preprocessing"

    sfreq: Annotated[NonNegative | None, Option(unit="Hz")] = 250.0
    """The new rate. Slower recordings keep theirs, and 0 keeps every rate."""
    line_freq: Hertz | None = None
    """The mains frequency. By default each recording's own, or detected where that is unknown."""
    harmonics: Annotated[int, Field(ge=0)] = 1
    """How many multiples of the mains frequency to remove; 0 for no notch."""
    notch_width: Hertz = 1.0
    """The width of each notch."""
    max_kurtosis: NonNegative | None = 10.0
    """The excess kurtosis that marks a channel bad; 0 screens nothing."""
    kurtosis_over: KurtosisOver = "max"
    """How a channel's kurtosis is taken over a patient's sessions."""
    reference: NewReference | None = None
    """The average of the good channels, or pairs of neighbours. By default the reference is unchanged."""
    blank_stimulation: bool = True
    """Make stimulation trains gaps first, so that no filter smears them. In such a recording the mains is fitted out
    and not notched, and kurtosis leaves out the second after each train."""
    regions: RegionChoice | None = None
    """Mark contacts that have no region as bad, before any reference is taken."""

    @model_validator(mode="after")
    def _notch_fits(self) -> Self:
        if self.line_freq is not None and self.line_freq <= self.notch_width:
            raise ValueError(f"line_freq must be the mains frequency, such as 50 or 60; got {self.line_freq}")
        return self
