"""Types that many options have."""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from ecogscale.options.declaration import Option, absolute

_BUILT_IN = ("template", "yeo7", "freesurfer")  # words that stand in for a file
_Item = TypeVar("_Item")


def _listed(value: object) -> object:
    if isinstance(value, str | Mapping | os.PathLike) or not hasattr(value, "__iter__"):
        return [value]
    return list(value)


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"it must be two numbers, the smaller first; got {pair}")
    return pair


def _as_text(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _located(text: str, info: ValidationInfo) -> str:
    return str(absolute(text, info))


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
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0)]
Time = Annotated[float, Option(unit="s")]
Duration = Annotated[Positive, Option(unit="s")]
Hertz = Annotated[Positive, Option(unit="Hz")]
Frequencies = Annotated[Several[Positive], Option(unit="Hz")]
Span = Annotated[tuple[float, float], AfterValidator(_rising)]
Interval = Annotated[Span, Option(unit="s")]
Band = Annotated[Span, Option(unit="Hz")]
Bands = Annotated[Mapping[str, Span], Option(unit="Hz", flag="--band")]
# A file that may be absent, and one that must be there. In either, {patient} stands for each patient's label.
Place = Annotated[str, BeforeValidator(_as_text), AfterValidator(_located), Option(unit="path")]
File = Annotated[str, BeforeValidator(_as_text), AfterValidator(_existing), Option(unit="path")]
