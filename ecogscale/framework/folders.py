"""Writing an analysis's folder, for its command and for a run alike."""

from typing import TypeVar

from ecogscale.errors import warn
from ecogscale.framework.analysis import Analysis
from ecogscale.framework.outputs import Outputs
from ecogscale.framework.released import outputs_of
from ecogscale.framework.running import Run, part_names
from ecogscale.options.declaration import Options, recorded
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import Folder
from ecogscale.store.location import format_bytes
from ecogscale.store.results import provenance
from ecogscale.store.summaries import Summaries

# Within the folder's draft, which every worker can reach, and which goes if the command fails.
_SCRATCH = "scratch"
_Options = TypeVar("_Options", bound=Options)


def fill_folder(
    folder: Folder,
    analysis: Analysis[_Options],
    cohort: Cohort,
    options: _Options,
    summaries: Summaries | None,
) -> Outputs[_Options]:
    scratch = None if summaries else _scratch(folder, analysis, cohort, options)
    run = Run.of(analysis, cohort, options, summaries or scratch, part_names(analysis, options))
    folder.attrs |= provenance(recorded(options)) | run.result.attrs
    out = Outputs(folder, cohort, run)
    outputs_of(analysis)(out)
    folder.attrs |= {"findings": out.findings, "methods_text": out.methods}
    if scratch:
        scratch.root.remove()
    return out


def _scratch(
    folder: Folder, analysis: Analysis[_Options], cohort: Cohort, options: _Options
) -> Summaries | None:
    size = analysis.needs_disk(cohort, options) if analysis.needs_disk else 0
    if size and (free := folder.place.free_bytes()) is not None and size > free:
        warn(
            f"The summaries would take about {format_bytes(size)}, but only {format_bytes(free)} is free beside the "
            "output, so they are not stored. That is slower. Give them a folder on a larger disk (--summaries)."
        )
        return None
    return Summaries(folder.place / _SCRATCH) if size else None
