"""Colours that colour-blind readers can tell apart, and the canvas that a function draws on."""

from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#777777",
)  # fmt: skip
CYCLE = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GREY)
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 3.6), **options: Any) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=size, layout="constrained").add_subplot(**options)
    ax.spines[[side for side in ("top", "right") if side in ax.spines]].set_visible(False)
    return ax


def plain(text: Any) -> str:
    """A user's label, kept from being read as a formula."""
    return str(text).replace("$", r"\$")
