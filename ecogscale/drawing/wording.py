"""Sizes, phrases and references that several analyses' parts of the report share."""

from collections.abc import Sequence

WIDE, HALF = (10.0, 2.9), (5.4, 3.8)  # inches, of a picture that takes the page's width or half of it
SOLOMON_2019 = (
    "Solomon EA (2019). Characterization and perturbation of functional networks that support human memory. "
    "PhD dissertation, University of Pennsylvania."
)


def quoted(value: str | Sequence[str]) -> str:
    return ", ".join(f"“{name}”" for name in ([value] if isinstance(value, str) else value))
