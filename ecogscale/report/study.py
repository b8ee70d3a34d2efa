"""What a report is of: a cohort, and the folders that analyses wrote from it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import pandas as pd

from ecogscale import catalogue
from ecogscale.drawing.section import Section
from ecogscale.errors import InputError, warn
from ecogscale.framework import released
from ecogscale.framework.analysis import Analysis
from ecogscale.framework.outputs import Outputs
from ecogscale.options.declaration import Options
from ecogscale.schema import Attrs
from ecogscale.store import publish
from ecogscale.store.cohort import Cohort
from ecogscale.store.contents import KIND_SUFFIX, analysis_of
from ecogscale.store.folders import BareStore, Folder
from ecogscale.store.location import Location, PathLike
from ecogscale.store.results import read_dataset
from ecogscale.tasks import Failure

_PNG_WIDTH = slice(16, 20)  # where a PNG file states it
_WIDE_PIXELS = 1100  # A wider picture takes the whole page.


@dataclass
class Study:
    cohort: Location
    folders: dict[str, Folder] = field(default_factory=dict)  # by names as `analysis_of` reads them
    inputs: dict[str, Location] = field(default_factory=dict)  # the cohort that an analysis read, if another
    problems: Mapping[str, str] = field(default_factory=dict)
    exclude: Sequence[str] = ()
    departed: Sequence[list[str]] = ()  # the patient and session of recordings that are in no result
    outdated: Sequence[str] = ()  # analyses whose folders are an earlier run's, and are not shown
    changes: Attrs = field(default_factory=dict)  # the ``lines`` that the run ``on`` some date said of them

    @classmethod
    def of_run(cls, root: Location) -> "Study":
        recorded = (root / "runs" / "report.json").read_json()
        if recorded is None:
            raise InputError(f"No run has finished in {root}. Run its configuration first.")
        outdated = recorded.get("outdated", ())
        current = [name for name in recorded["analyses"] if name not in outdated]
        folders = {
            name: Folder.open(root / name, analysis_of(name)) for name in current if publish.find(root / name)
        }
        inputs = {name: root / own.attrs["cohort"] for name, own in folders.items() if own.attrs["cohort"]}
        if recorded["preprocessed"]:
            inputs[""] = root / recorded["preprocessed"]
        cohort = Location.of(recorded["cohort"] or root / "cohort.zarr")
        return cls(
            cohort,
            folders,
            inputs,
            recorded["problems"],
            recorded["exclude"],
            recorded.get("departed", ()),
            outdated,
            recorded.get("changes", {}),
        )

    def add(self, paths: Sequence[PathLike]) -> None:
        """Several results of one analysis go by the last parts of their paths, as many as tell them apart."""
        opened = [_opened(place) for place in dict.fromkeys(map(Location.of, paths))]
        for analysis, folder in opened:
            others = [own.place for name, own in opened if name == analysis and own is not folder]
            if not others and analysis not in map(analysis_of, self.folders):
                self.folders[analysis] = folder
                continue
            name = f"{analysis}.{_telling_end(folder.place, others).removeprefix(f'{analysis}.')}"
            while name in self.folders:
                name += "′"
            self.folders[name] = folder

    def planted_and_found(self) -> pd.DataFrame:
        """For a simulated cohort that says what was planted in it: that, beside what each analysis found."""
        planted = publish.open_group(self.cohort, "cohort")[1]["attributes"].get("planted", {})
        rows = []
        for name, folder in self.folders.items():
            if (truth := planted.get(analysis_of(name))) is not None and kind_at(folder.place).endswith(
                KIND_SUFFIX
            ):
                check = described(name, folder, Cohort([])).planted
                rows += [(name, *row) for row in check(truth)] if check else []
        return pd.DataFrame(rows, columns=["analysis", "planted", "found"])


def _telling_end(place: Location, others: Sequence[Location]) -> str:
    end = place.name
    while (place := place.parent).name and any(other.url.endswith(f"/{end}") for other in others):
        end = f"{place.name}/{end}"
    return end


def kind_at(place: Location) -> str:
    found = publish.find(place)
    if found is None:
        raise InputError(
            f"{place} holds nothing that ecogscale wrote. Give a cohort, or a run's output folder."
        )
    return publish.kind_of(found[1]) or "foreign store"


def _opened(place: Location) -> tuple[str, Folder]:
    kind = kind_at(place)
    if kind.endswith(KIND_SUFFIX):
        name = kind.removesuffix(KIND_SUFFIX)
        if "patients" in (folder := Folder.open(place, name)).attrs:
            return name, folder
    if kind in catalogue.SHOWN_BY:
        stored = read_dataset(place, kind)
        account = {"patients": stored["patient"].values.tolist(), "left_out": {}, "notes": []}
        return catalogue.SHOWN_BY[kind], BareStore(place, stored.attrs | account, {f"{kind}.zarr": None})
    for name in catalogue.installed():
        if (analysis := _installed(name)) and (bare := released.bare_store(analysis, kind, place)):
            return name, bare
    raise InputError(f"{place} is a {kind}. Give a model, or the folder that an analysis wrote.")


def _installed(name: str) -> Analysis[Options] | None:
    with suppress(KeyError, catalogue.PluginError):
        return catalogue.load(name, catalogue.installed()[name])
    return None


def described(name: str, folder: Folder, cohort: Cohort, section: Section | None = None) -> Outputs[Options]:
    """What an analysis says of its folder. Its tables and pictures go into `section`."""
    name, _, contrast = name.partition(".")
    analysis, out = _installed(name), Outputs[Options](folder, cohort, section=section)
    describe = released.outputs_of(analysis) if analysis else released.as_recorded
    try:
        describe(out)
    except Exception as error:
        if name in catalogue.BUILT_IN:
            raise
        warn(
            f"The analysis {name!r} cannot describe its folder ({Failure.of(error).message}), so its record is shown."
        )
        out = Outputs[Options](folder, cohort, section=section)
        released.as_recorded(out)
    if section is None:
        return out
    section.title = out.title or name.replace("_", " ").replace("-", " ").capitalize()
    section.title += f": {contrast}" if contrast else ""
    section.findings, section.attention = out.findings, out.attention
    for file, caption in folder.attrs.get("captions", {}).items():
        picture = (folder.place / file).read() or b""
        section.image(caption, picture, "png", wide=int.from_bytes(picture[_PNG_WIDTH]) > _WIDE_PIXELS)
    if not section.tables:
        for table in (file.removesuffix(".tsv") for file in folder.contents if file.endswith(".tsv")):
            out.show(table.replace("_", " ").capitalize(), table)
    return out
