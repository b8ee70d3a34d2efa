"""The command that keeps what a paper used."""

from typing import Annotated

from typer import Argument

from ecogscale.cli.common import OutFolder, Overwrite
from ecogscale.exporting import writing

Source = Annotated[
    str,
    Argument(
        metavar="STUDY_OR_FOLDER", help="A study's TOML file, a run's output folder, or an analysis's folder."
    ),
]


def export(source: Source, out: OutFolder, overwrite: Overwrite = False) -> None:
    print(f"wrote {out}: {', '.join(writing.export(source, out, overwrite=overwrite))}")
