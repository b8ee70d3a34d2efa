"""The options that assign channels to regions."""

from pathlib import Path
from typing import Annotated

from typer import Option

Columns = Annotated[
    list[str] | None,
    Option(
        "--regions",
        metavar="COLUMN",
        help="The electrode table's column of regions; if repeated, the first with a value.",
    ),
]
AtlasPath = Annotated[
    Path | None, Option("--atlas", metavar="VOLUME", help="Take regions from a label volume.")
]
AtlasNames = Annotated[str | None, Option(metavar="FILE|yeo7|freesurfer", help="The names of its labels.")]
AtlasSpace = Annotated[str | None, Option(help="Its space, if not MNI152.")]
AtlasRadius = Annotated[float, Option(metavar="MM", help="How far to look for the nearest label.")]
Hemispheres = Annotated[
    bool | None,
    Option("--hemispheres/--no-hemispheres", help="Split regions by side. [default: an atlas's only]"),
]
Keep = Annotated[list[str] | None, Option("--keep-region", help="Only this region; may be repeated.")]
