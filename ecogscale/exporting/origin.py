"""What is exported: the current results of a run or of one analysis, and the records of how they were made."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from ecogscale.errors import DamagedError, InputError, listing
from ecogscale.pipeline.config import load_config
from ecogscale.pipeline.layout import KIND, Layout, read_record, whole_group
from ecogscale.schema import Attrs
from ecogscale.store import publish
from ecogscale.store.contents import KIND_SUFFIX, analysis_of, file_checksum
from ecogscale.store.damage import ALTERED, LOST, Damage
from ecogscale.store.folders import Folder
from ecogscale.store.location import Location, PathLike
from ecogscale.store.lock import lease
from ecogscale.store.verification import check_group

EXPORT = f"export{KIND_SUFFIX}"
_WHAT_TO_GIVE = "Give a study's TOML file, a run's output folder, or the folder that an analysis wrote."


@dataclass
class Origin:
    root: Location  # the run's folder, or an analysis's if no run wrote that
    folders: dict[str, Folder] = field(default_factory=dict)
    runs: list[Attrs] = field(default_factory=list)  # the summaries of past runs, the latest first
    report: bytes | None = None
    problems: Attrs = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    def run_of(self, name: str) -> Attrs:
        """The run that computed a result, which need not be the latest."""
        for run in self.runs:
            if name not in run.get("errors", ()) and any(
                step["step"] == name for step in run.get("steps", ())
            ):
                return run
        return {}

    def check_unchanged(self) -> None:
        """An analysis's own command takes no lock."""
        for name, folder in self.folders.items():
            if Folder.open(folder.place, analysis_of(name)) != folder:
                raise InputError(f"{folder.place} was written anew meanwhile. Export it again.")


@contextmanager
def opened(source: PathLike) -> Iterator[Origin]:
    """No run can start in its folder meanwhile."""
    place = _folder_of(source)
    kind = _kind_at(place)
    is_in_run = kind != KIND and publish.kind_of(whole_group(place.parent) or {}) == KIND
    only = None if kind == KIND else kind.removesuffix(KIND_SUFFIX)
    with ExitStack() as stack:
        root = place.parent if is_in_run else place
        is_read_only = root.is_local and not os.access(root.url, os.W_OK)  # such as an archive's copy
        if (only is None or is_in_run) and not is_read_only:
            stack.enter_context(lease(root))
        if only is None or (is_in_run and analysis_of(place.name) == only):
            yield _of_run(Layout(root), only and place.name)
        else:
            yield Origin(root, {only: _sound(place, only)}, left_out={"report": "no run wrote this folder"})


def _folder_of(source: PathLike) -> Location:
    place = Location.of(source)
    if not place.exists():
        raise InputError(f"{place} does not exist. {_WHAT_TO_GIVE}")
    if not (place.size() and place.name.lower().endswith(".toml")):
        return place
    if not place.is_local:
        raise InputError(f"{place} is not on this machine. Give the URL of the study's output folder.")
    output = Location.of(load_config(source).keys.output)
    if not output.exists():
        raise InputError(f"{source} has not been run: {output} does not exist. First: ecogscale run {source}")
    return output


def _kind_at(place: Location) -> str:
    found = None if place.size() else publish.find(place)
    kind = publish.kind_of(found[1]) if found else None
    if kind is None or kind == EXPORT or not kind.endswith(KIND_SUFFIX):
        what = f"ecogscale's {kind}" if kind else "nothing that ecogscale wrote"
        raise InputError(f"{place} is {what}. {_WHAT_TO_GIVE}")
    return kind


def _sound(place: Location, name: str) -> Folder:
    if damage := check_group(place, thorough=True):
        raise DamagedError(f"Nothing was exported. {damage[0].error()}")
    return Folder.open(place, analysis_of(name))


def _of_run(layout: Layout, only: str | None) -> Origin:
    state = layout.last_state.read_json()
    if not isinstance(state, dict) or "analyses" not in state:
        raise InputError(f"No run has finished in {layout.root}. Run its configuration first.")
    runs = filter(None, map(read_record, layout.past_runs(".json")))
    origin = Origin(layout.root, runs=sorted(runs, key=lambda run: run.get("began", ""), reverse=True))
    origin.problems = state.get("problems", {})
    for name in [only] if only else state["analyses"]:
        if name in state.get("outdated", ()):
            origin.left_out[name] = "it is outdated, since the last run did not finish it"
        elif name not in state["analyses"]:
            origin.left_out[name] = "it is outdated, since the last run did not ask for it"
        else:
            origin.folders[name] = _sound(layout.root / name, name)
    if not origin.folders:
        reasons = listing(f"{name}: {why}" for name, why in origin.left_out.items())
        raise InputError(
            f"{layout.root} has no current result to export{f' ({reasons})' if origin.left_out else ''}. "
            "Run a configuration with an analysis until it succeeds."
        )
    if only:
        origin.left_out["report"] = "it is of the whole run"
    elif "report_checksum" in state:
        origin.report = layout.report.read()
        if origin.report is None or file_checksum(origin.report) != state["report_checksum"]:
            raise Damage(layout.report, ALTERED if origin.report else LOST).error()
    else:
        origin.left_out["report"] = "the last run wrote none"
    return origin
