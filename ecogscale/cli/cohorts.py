"""Commands that describe and change a cohort."""

from typing import Annotated

from typer import Option

from ecogscale.cli.common import CohortPath, show
from ecogscale.errors import counted, printable, warn
from ecogscale.store.cohort import Cohort
from ecogscale.store.tables import as_text


def info(
    cohort: CohortPath,
    channels: Annotated[bool, Option("--channels", help="Print every channel, as TSV.")] = False,
    notes: Annotated[bool, Option("--notes", help="Print all that was guessed or dropped.")] = False,
    participants: Annotated[
        bool, Option("--participants", help="Print the patients' traits, as TSV.")
    ] = False,
) -> None:
    opened = Cohort.open(cohort)
    flags = [
        flag
        for flag, is_on in (("--channels", channels), ("--participants", participants), ("--notes", notes))
        if is_on
    ]
    for flag in flags[1:]:
        warn(f"{flag} has no effect beside {flags[0]}, whose table is printed alone.")
    if channels:
        print(as_text(opened.channels), end="")
    elif participants:
        print(as_text(opened.participants.reset_index(allow_duplicates=True)), end="")
    elif notes:
        for row in opened.notes.itertuples():
            print(printable(f"patient {row.patient}, session {row.session}: {row.note}"))
    else:
        table = opened.sessions
        if len(table):
            show(table.assign(sfreq=table["sfreq"].map("{:.8g}".format)))
        print(
            f"{counted(table['patient'].nunique(), 'patient')}, {counted(len(table), 'session')}, "
            f"{table['n_channels'].sum()} channels "
            f"({table['n_good'].sum()} good), {(table['n_samples'] / table['sfreq']).sum() / 3600:.3g} hours"
        )


def remove(
    cohort: CohortPath,
    patient: Annotated[str, Option(help="The patient to delete.")],
    session: Annotated[str | None, Option(help="Delete only this session.")] = None,
) -> None:
    Cohort.open(cohort).remove(patient, session)
    print(f"{cohort}: removed patient {patient}" + (f", session {session}" if session else ""))
