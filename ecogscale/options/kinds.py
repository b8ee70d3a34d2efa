"""Types that many options have. Every number has limits, which lie well beyond any real use."""

import os
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from ecogscale.files.paths import check_url, is_url
from ecogscale.options.declaration import Option, absolute
from ecogscale.schema import NAMED_ATLASES

_BUILT_IN = ("template", "yeo7", "freesurfer", *NAMED_ATLASES)  # words that stand in for a file
_Item = TypeVar("_Item")

LARGEST = 1e12  # of a number on which neither time nor memory depends
LONGEST_TRIAL = 10_000  # seconds to either side of an event, and of one wavelet
LOWEST_FREQ, HIGHEST_FREQ = 0.001, 1_000_000
SHORTEST_STEP = 1e-5  # seconds
MOST_COUNTED = 1_000_000
MOST_ITEMS = 100_000  # in any list
MOST_NUMBERS = 1000  # in a list of frequencies, bands or radii, each of which is computed
MOST_WINDOWS = 100_000  # in a trial


def _listed(value: object) -> object:
    if isinstance(value, str | Mapping | os.PathLike) or not hasattr(value, "__iter__"):
        return [value]
    items = list(islice(value, MOST_ITEMS + 1))
    if len(items) > MOST_ITEMS:
        raise ValueError(f"it must have at most {MOST_ITEMS} items. Give fewer")
    return items


def check_windows(name: str, step: float, start: float, stop: float) -> None:
    """For a validator, before it lists the times from `start` to `stop`."""
    if stop - start > MOST_WINDOWS * step:
        raise ValueError(
            f"A {name} of {step:g} s cuts the time from {start:g} to {stop:g} s into more than {MOST_WINDOWS} "
            f"parts. Give a longer {name}, or bring tmin and tmax closer."
        )


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"it must be two numbers, the smaller first; got {pair}")
    return pair


def _as_text(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _located(text: str, info: ValidationInfo) -> str:
    check_url(text)
    return text if is_url(text) else str(absolute(text.removeprefix("file://"), info))


def _existing(text: str, info: ValidationInfo) -> str:
    if text in _BUILT_IN:
        return text
    path = _located(text, info)
    if "{patient}" not in path and not os.path.lexists(path):
        raise ValueError(f"{path} does not exist")
    return path


CONTEXT, POOL, OUTPUTS = Option(stage="context"), Option(stage="pool"), Option(stage="outputs")
DEFERRED = Option(deferred=True)

Several = Annotated[
    Sequence[_Item], BeforeValidator(_listed), AfterValidator(tuple)
]  # One will do for a list.
FEW = Field(max_length=MOST_NUMBERS)
Positive = Annotated[float, Field(ge=1 / LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Count = Annotated[int, Field(ge=1, le=MOST_COUNTED)]
TwoOrMore = Annotated[int, Field(ge=2, le=MOST_COUNTED)]
Permutations = Annotated[int, Field(ge=2, le=2_000_000)]
Seed = Annotated[int, Field(ge=0, le=10**40)]  # NumPy's own have 128 bits.
Cycles = Annotated[float, Field(ge=0.001, le=1000)]
Position = Annotated[float, Field(ge=-1000, le=1000)]  # in millimetres
# These four lie within a trial. A step is the length of a window, or the time from one to the next.
_Seconds = Annotated[float, Field(ge=-LONGEST_TRIAL, le=LONGEST_TRIAL)]
Time = Annotated[_Seconds, Option(unit="s")]
Duration = Annotated[float, Field(gt=0, le=LONGEST_TRIAL), Option(unit="s")]
Step = Annotated[float, Field(ge=SHORTEST_STEP, le=LONGEST_TRIAL), Option(unit="s")]
Interval = Annotated[tuple[_Seconds, _Seconds], AfterValidator(_rising), Option(unit="s")]
Elapsed = Annotated[float, Field(gt=0, le=LARGEST), Option(unit="s")]  # within a whole recording
_Frequency = Annotated[float, Field(ge=LOWEST_FREQ, le=HIGHEST_FREQ)]
Hertz = Annotated[_Frequency, Option(unit="Hz")]
HertzOrZero = Annotated[float, Field(ge=0, le=HIGHEST_FREQ), Option(unit="Hz")]
Frequencies = Annotated[Several[_Frequency], FEW, Option(unit="Hz")]
Band = Annotated[tuple[_Frequency, _Frequency], AfterValidator(_rising), Option(unit="Hz")]
Bands = Annotated[Mapping[str, Band], FEW, Option(unit="Hz", flag="--band")]
# A file or URL that may be absent, and a file that must be there. {patient} stands for each patient's label.
Place = Annotated[str, BeforeValidator(_as_text), AfterValidator(_located), Option(unit="path")]
File = Annotated[str, BeforeValidator(_as_text), AfterValidator(_existing), Option(unit="path")]
