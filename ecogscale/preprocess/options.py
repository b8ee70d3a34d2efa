"""The options of preprocessing."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ecogscale.anatomy.options import RegionChoice
from ecogscale.errors import listing, suggestion
from ecogscale.options.declaration import Option, Options
from ecogscale.options.kinds import HIGHEST_FREQ, File, HertzOrZero, NonNegative

KurtosisOver = Literal["max", "mean"]
NAMED_REFERENCES = ("average", "bipolar", "laplacian", "shaft", "unchanged")
_SLOWEST_RATE = 0.5  # The filter that resamples grows as the new rate falls.


def _zero_or_a_rate(sfreq: float) -> float:
    if 0 < sfreq < _SLOWEST_RATE:
        raise ValueError(
            f"it must be at least {_SLOWEST_RATE} Hz; got {sfreq:g}. Give a larger value, or 0 to keep every rate"
        )
    return sfreq


def _with_commas(contacts: object) -> object:
    is_listed = isinstance(contacts, list | tuple) and all(isinstance(name, str) for name in contacts)
    return "".join(f"{name}," for name in contacts) if is_listed else contacts  # type: ignore[attr-defined]


def _a_reference(text: str) -> str:
    if text not in NAMED_REFERENCES and not (re.search(r"[\d,]", text) and text.strip(", ")):
        raise ValueError(
            f"it must be one of {listing(map(repr, NAMED_REFERENCES))}, or contacts with a comma after each; "
            f"got {text!r}.{suggestion(text, NAMED_REFERENCES)}"
        )
    return text


class PreprocessOptions(Options):
    heading = "Preprocessing"

    sfreq: Annotated[HertzOrZero, AfterValidator(_zero_or_a_rate)] | None = 250.0
    """The new rate, of 0.5 Hz or more. Slower recordings keep theirs, and 0 keeps every rate."""
    line_freq: Annotated[float, Field(ge=1, le=HIGHEST_FREQ), Option(unit="Hz")] | None = None
    """The mains frequency. By default each recording's own, or detected where that is unknown."""
    harmonics: Annotated[int, Field(ge=0, le=1000)] = 1
    """How many multiples of the mains frequency to remove; 0 for no notch."""
    notch_width: Annotated[float, Field(ge=0.01, le=1000), Option(unit="Hz")] = 1.0
    """The width of each notch."""
    max_kurtosis: NonNegative | None = 10.0
    """The excess kurtosis that marks a channel bad; 0 screens nothing."""
    kurtosis_over: KurtosisOver = "max"
    """How a channel's kurtosis is taken over a patient's sessions."""
    reference: Annotated[str, BeforeValidator(_with_commas), AfterValidator(_a_reference)] | None = None
    """The new reference: average, bipolar, laplacian, shaft, or the mean of named contacts such as LA7,LA8. By default
    it is unchanged."""
    screen_faults: bool = True
    """Before a reference is averaged, mark the channels that are grossly faulty as bad."""
    bad_channels: File | None = None
    """A table of patient, session, channel and status, as quality writes. Its good and bad overrule all screening."""
    blank_stimulation: bool = True
    """Make stimulation trains gaps first, so that no filter smears them. In such a recording the mains is fitted out
    and not notched, and kurtosis leaves out the second after each train."""
    regions: RegionChoice | None = None
    """Mark contacts that have no region as bad, before any reference is taken."""

    @property
    def averages(self) -> bool:
        return self.reference not in (None, "unchanged", "bipolar")

    @model_validator(mode="after")
    def _notch_fits(self) -> Self:
        if self.line_freq is not None and self.line_freq <= self.notch_width:
            raise ValueError(f"line_freq must be the mains frequency, such as 50 or 60; got {self.line_freq}")
        return self
