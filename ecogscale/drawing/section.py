"""What a section of the page is made of. Everything here is plain text or numbers: the template escapes it."""

import base64
import gzip
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ecogscale.drawing.viewers import View, points_view, slices_view
from ecogscale.drawing.wording import HALF
from ecogscale.errors import InputError
from ecogscale.schema import XYZ, Attrs
from ecogscale.store.tables import as_text

_OPEN_ROWS, _MOST_ROWS = 8, 500
_PLAIN_BYTES, _DOWNLOAD_BYTES = 200_000, 2_000_000  # beyond which a download is compressed, and then left out
_LONGEST_NAME = 40
# There may be folded pictures for each of hundreds of patients.
_SHOWN: Attrs = {"dpi": 130, "pil_kwargs": {"quality": 90}}
_FOLDED: Attrs = {"dpi": 90, "pil_kwargs": {"quality": 50, "method": 2}}


def cell(value: object) -> str:
    if pd.isna(value):
        return "n/a"
    if not isinstance(value, float):
        return str(value)
    return str(value).removesuffix(".0") if value.is_integer() else f"{value:.3g}"


@dataclass
class Section:
    title: str
    lines: list[str] = field(default_factory=list)
    pictures: list[Attrs] = field(
        default_factory=list
    )  # the most telling first, as the later ones are folded
    tables: list[Attrs] = field(default_factory=list)
    folds: dict[str, list[Attrs]] = field(default_factory=dict)  # pictures by the heading that opens them
    views: list[View] = field(default_factory=list)  # of the interactive brain
    # These two also stand on the report's first screen.
    findings: list[str] = field(default_factory=list)
    attention: list[str] = field(default_factory=list)

    def picture(
        self,
        caption: str,
        draw: Callable[..., object],
        *args: object,
        size: Sequence[float] | None = None,
        into: str = "ax",
        under: str = "",
    ) -> None:
        width, height = size or HALF
        figure, data = (
            Figure(figsize=(width, height), layout="constrained" if into == "ax" else None),
            io.BytesIO(),
        )
        FigureCanvasAgg(figure)
        try:
            draw(*args, **{into: figure.add_subplot() if into == "ax" else figure})
        except InputError as error:
            self.lines.append(f"Not drawn: {caption} {error}")
            return
        figure.savefig(data, format="webp", **(_FOLDED if under else _SHOWN))
        self.image(caption, data.getvalue(), "webp", wide=width > 8, under=under)

    def image(self, caption: str, data: bytes, kind: str, *, wide: bool = False, under: str = "") -> None:
        pictures = self.folds.setdefault(under, []) if under else self.pictures
        pictures.append({"caption": caption, "source": _address(f"image/{kind}", data), "wide": wide})

    def table(self, caption: str, table: pd.DataFrame, *, folded: bool = False) -> None:
        """A long table is always folded. Its download is whole and unrounded."""
        rows = [[cell(value) for value in row] for row in table[:_MOST_ROWS].itertuples(index=False)]
        data, name = (
            as_text(table).encode(),
            re.sub(r"\W+", "_", caption.lower())[:_LONGEST_NAME].strip("_") + ".tsv",
        )
        if len(data) > _PLAIN_BYTES:
            data, name = gzip.compress(data, 6, mtime=0), f"{name}.gz"
        download = _address("application/octet-stream", data) if len(data) <= _DOWNLOAD_BYTES else None
        shown = {"caption": caption, "columns": list(table), "rows": rows, "count": len(table)}
        self.tables.append(
            shown | {"folded": folded or len(table) > _OPEN_ROWS, "file": name, "download": download}
        )

    def points(self, name: str, points: pd.DataFrame, edges: np.ndarray | None = None) -> None:
        """Add to the interactive brain, as for `points_view`."""
        if (placed := points[XYZ].notna().all(axis=1).to_numpy()).any():
            self.views.append(
                points_view(name, points[placed], None if edges is None else edges[placed][:, placed])
            )

    def slices(self, name: str, values: xr.DataArray) -> None:
        if values.fillna(0).any():
            self.views.append(slices_view(name, values.compute()))


def _address(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
