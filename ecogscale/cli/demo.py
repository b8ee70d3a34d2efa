"""Every analysis on a simulated cohort."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ecogscale.cli.common import Overwrite, show
from ecogscale.demo.bids import write_bids
from ecogscale.demo.tour import run_demo
from ecogscale.options.common import Computing


def demo(
    computing: Computing,
    out: Annotated[Path, Option(metavar="FOLDER", help="Where to write.")] = Path("ecogscale-demo"),
    overwrite: Overwrite = False,
    bids: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Only write the tutorial's simulated study there, as BIDS."),
    ] = None,
) -> None:
    if bids:
        print(write_bids(bids))
        return
    for part in run_demo(out, overwrite, computing):
        if isinstance(part, str):
            print(part, flush=True)
        else:
            show(part)
