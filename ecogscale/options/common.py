"""Options that every analysis has, and that the front end applies."""

from typing import Annotated

from pydantic import Field

from ecogscale.options.declaration import Option, Options
from ecogscale.options.kinds import Several

MOST_LOCAL_WORKERS = 1024


class Selection(Options):
    heading = "Recordings"

    patients: Annotated[Several[str] | None, Option(flag="--patient")] = None
    """Use only these patients."""
    patient_query: str | None = None
    """Use only the patients whose traits meet this condition, such as "age >= 18"."""
    task: Several[str] | None = None
    """Use only the recordings of these tasks."""


class Computing(Options):
    heading = "Computing"

    workers: Annotated[int, Field(ge=1, le=MOST_LOCAL_WORKERS)] | None = None
    """Start so many local worker processes. By default there is one thread for each core."""
    scheduler: str | None = None
    """The address of a running Dask scheduler to use."""
