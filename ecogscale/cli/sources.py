"""The command that refines contacts' positions."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ecogscale.cli.common import Overwrite, show
from ecogscale.readers.tables.electrodes import read_electrodes
from ecogscale.sources.refinement import refine_table
from ecogscale.store.guard import check_file
from ecogscale.store.tables import save_table, table_kind


def refine_contacts(
    image: Annotated[Path, Argument(metavar="IMAGE", help="A post-operative MRI or CT.")],
    electrodes: Annotated[
        Path, Argument(metavar="TABLE", help="Rough contacts, in the image's millimetres.")
    ],
    out: Annotated[str, Option(metavar="TABLE.tsv", help="Where to write the refined ones.")],
    modality: Annotated[str, Option(help="mri (dark spots) or ct (bright ones).")] = "mri",
    overwrite: Overwrite = False,
) -> None:
    check_file(out, table_kind("a table of refined contacts", "moved"), overwrite, inputs=[image, electrodes])
    table = refine_table(
        image, read_electrodes(electrodes, space="scanner", wanted="scanner").table, modality
    )
    save_table(table, out, overwrite=overwrite)
    show(table.groupby("group", sort=False)["moved"].agg(contacts="size", moved_mm="mean").reset_index())
