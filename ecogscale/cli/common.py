"""The arguments and the printing that several commands share."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Annotated

import pandas as pd
import typer

from ecogscale.cluster import running
from ecogscale.errors import EcogscaleError, InputError, counted, listing, printable
from ecogscale.options.common import Computing, Selection
from ecogscale.options.mistakes import shortened
from ecogscale.store.cohort import Cohort

CohortPath = Annotated[str, typer.Argument(metavar="COHORT", help="A cohort: a path or an fsspec URL.")]
OutFolder = Annotated[str, typer.Argument(metavar="OUT", help="The folder to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output, if this command wrote it.")]


def within(least: float, most: float) -> Callable[[typer.CallbackParam, float | None], float | None]:
    """The callback of a numeric flag that is no declared option. Typer's own limits would let nan through."""

    def checked(parameter: typer.CallbackParam, value: float | None) -> float | None:
        if value is not None and not least <= value <= most:
            raise InputError(
                f"{parameter.opts[0]} must be from {least:.12g} to {most:.12g}; got {shortened(value)}. "
                "Give a value in that range."
            )
        return value

    return checked


def computing_on(computing: Computing) -> AbstractContextManager[None]:
    return running(workers=computing.workers, scheduler=computing.scheduler)


def open_cohort(path: str, selection: Selection) -> Cohort:
    cohort = Cohort.open(path)
    if not (selection.patients or selection.task or selection.patient_query):
        return cohort
    return cohort.select(
        patients=selection.patients or None, task=selection.task or None, query=selection.patient_query
    )


def show(table: pd.DataFrame) -> None:
    print(printable(table.to_string(index=False, float_format=lambda value: f"{value:.4g}", na_rep="n/a")))


def conclude(outcomes: pd.DataFrame, where: str) -> None:
    """Count what became of the recordings, and fail if any did."""
    counts = ", ".join(f"{count} {status}" for status, count in outcomes["status"].value_counts().items())
    patients = counted(outcomes["patient"].nunique(), "patient")
    print(f"{where}: {counted(len(outcomes), 'recording')} of {patients}: {counts}")
    failed = outcomes["patient"][outcomes["status"] == "failed"].unique()
    if len(failed):
        raise EcogscaleError(
            f"recordings of these patients failed, as explained above: {listing(failed, 200)}"
        )
