"""The command that reads recordings into a cohort."""

from typing import Annotated

from typer import Argument, Option

from ecogscale import catalogue
from ecogscale.cli.common import CohortPath, computing_on, conclude, show
from ecogscale.errors import printable, warn
from ecogscale.framework.released import requirements
from ecogscale.options.common import Computing
from ecogscale.readers.ingestion import ingest_with
from ecogscale.readers.options import IngestOptions
from ecogscale.store.cohort import Cohort, by_patient
from ecogscale.store.location import format_bytes


def ingest(
    source: Annotated[
        str, Argument(metavar="SOURCE", help="A BIDS root, or one recording: a path or an fsspec URL.")
    ],
    cohort: CohortPath,
    options: IngestOptions,
    computing: Computing,
    dry_run: Annotated[bool, Option("--dry-run", help="Write nothing; say what the files allow.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Read again what the cohort already has.")] = False,
) -> None:
    with computing_on(computing):
        outcomes, opened = ingest_with(source, cohort, options, overwrite=overwrite, dry_run=dry_run)
    if dry_run:
        show(outcomes.drop(columns=["notes", "bytes"]))
        print(f"about {format_bytes(outcomes['bytes'].sum())} would be written")
    try:
        conclude(outcomes, cohort)
    finally:
        if dry_run:
            _show_readiness(opened)


def _show_readiness(cohort: Cohort) -> None:
    checks = {}
    for name, listed in catalogue.installed().items():
        try:
            checks[name] = requirements(catalogue.load(name, listed))
        except catalogue.PluginError as error:
            warn(str(error))
    for patient, sessions in by_patient(cohort).items():
        found = {name: check(Cohort(sessions)) for name, check in checks.items() if check}
        allowed = [
            name + "".join(f" (with {option})" for option in own.options)
            for name, own in found.items()
            if not own.missing
        ]
        print(printable(f"\npatient {patient} allows: {', '.join(allowed) or 'no analysis'}"))
        for name, own in found.items():
            if own.missing:
                print(printable(f"  {name} needs {'; and '.join(own.missing)}"))
