"""A temporary folder for summaries that are too large to hold, when no folder was named."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

from ecogscale.errors import warn
from ecogscale.store.location import Location
from ecogscale.store.summaries import Summaries
from ecogscale.tasks import compute, task

_ON_ONE_MACHINE = ("inproc://", "tcp://127.", "tls://127.")


def temporary_summaries() -> Summaries | None:
    """They last until Python ends, as a lazy result reads them. Workers on other machines cannot have any."""
    folder = _folder()
    if compute("computing", [task("probe", _serves_every_worker, folder)])[0]:
        return Summaries(Location.of(folder / "summaries"))
    warn(
        "The patients' summaries are large, and every worker will have to hold them all. "
        "To store them instead, give summaries= a folder that the workers share."
    )
    return None


@cache
def _folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="ecogscale-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _serves_every_worker(folder: Path) -> bool:
    """One worker can answer for all: if it listens on loopback, they are on its machine."""
    from distributed import get_worker

    try:
        address = get_worker().address
    except ValueError:  # Dask's threads or processes
        return True
    return address.startswith(_ON_ONE_MACHINE) and os.access(folder, os.W_OK)
