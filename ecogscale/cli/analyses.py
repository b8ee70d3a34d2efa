"""The command that every analysis has."""

import inspect
from collections.abc import Callable
from typing import Annotated

import typer

from ecogscale.cli.common import CohortPath, OutFolder, Overwrite, computing_on, open_cohort, show
from ecogscale.cli.flags import with_flags
from ecogscale.errors import EcogscaleError, counted, listing, printable
from ecogscale.framework.analysis import Analysis
from ecogscale.framework.folders import fill_folder
from ecogscale.framework.released import announcement
from ecogscale.options.common import Computing, Selection
from ecogscale.options.declaration import Options, recorded
from ecogscale.options.keys import paths_in
from ecogscale.store.cohort import stores_of, survey_of
from ecogscale.store.folders import Folder, writing
from ecogscale.store.summaries import as_summaries

SummariesPath = Annotated[
    str | None, typer.Option(metavar="FOLDER", help="Keep each patient's summary here, and reuse it.")
]


def command_of(analysis: Analysis[Options]) -> Callable[..., None]:
    def command(
        cohort: CohortPath,
        out: OutFolder,
        options: Options,
        selection: Selection,
        computing: Computing,
        summaries: SummariesPath = None,
        overwrite: Overwrite = False,
    ) -> None:
        chosen = open_cohort(cohort, selection)
        files = [path for path in paths_in(recorded(options)) if path.is_file()]
        inputs = [cohort, summaries, *files, *stores_of(survey_of(chosen).sessions)]
        with (
            writing(out, analysis.name, overwrite=overwrite, inputs=inputs) as draft,
            computing_on(computing),
        ):
            described = fill_folder(draft, analysis, chosen, options, as_summaries(summaries))
        written = Folder.open(out, analysis.name)
        print(f"{out}: {counted(len(written.attrs['patients']), 'patient')}")
        said = [*described.findings, *(described.printed or [f"wrote {listing(written.contents)}"])]
        for part in announcement(analysis, written) or said:
            if isinstance(part, str):
                print(printable(part))
            else:
                show(part)
        if failed := written.attrs["failed"]:
            raise EcogscaleError(
                f"the result lacks these patients, who failed as explained above: {listing(failed, 200)}"
            )

    command.__doc__ = inspect.cleandoc(analysis.options.__doc__ or "")
    return with_flags(command, options=analysis.options)
