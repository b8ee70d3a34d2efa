"""What lies where in a run's output folder."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ecogscale.errors import ExistsError
from ecogscale.pipeline.config import ANALYSES
from ecogscale.store import publish
from ecogscale.store.location import Location
from ecogscale.store.summaries import digest

KIND = "run folder"


@dataclass(frozen=True)
class Layout:
    root: Location

    def check(self) -> None:
        """A run deletes what it no longer needs, so it works only in a folder of its own."""
        found = publish.find(self.root)
        others = [name for name in self.root.children() if not name.startswith(".")]
        if (found and publish.kind_of(found[1]) != KIND) or (not found and others):
            raise ExistsError(
                f"{self.root} holds other things than a run's results. Choose a new folder as output."
            )

    def create(self) -> None:
        self.check()
        if publish.find(self.root) is None:
            publish.write_group(self.root, publish.stamp(KIND))

    @property
    def cohort(self) -> Location:
        return self.root / "cohort.zarr"

    @property
    def summaries(self) -> Location:
        return self.root / "summaries"

    @property
    def report(self) -> Location:
        return self.root / "report.html"

    def preprocessed(self, options: dict[str, Any]) -> Location:
        return self.root / "preprocessed" / f"{digest(options)[:10]}.zarr"

    def relative(self, place: Location) -> str:
        return place.url.removeprefix(f"{self.root}/")

    def all_preprocessed(self) -> list[Location]:
        return [
            self.root / "preprocessed" / name for name in publish.published_names(self.root / "preprocessed")
        ]

    def results(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The name and attributes of each analysis that has a result."""
        found = ((name, publish.find(self.root / name)) for name in ANALYSES)
        return ((name, group[1]["attributes"]) for name, group in found if group)


def file_states(options: Any) -> list[Any]:
    """The size and time of each file that some options name, so that changing one changes their key."""
    if isinstance(options, dict | list | tuple):
        return [
            state
            for part in (options.values() if isinstance(options, dict) else options)
            for state in file_states(part)
        ]
    if not isinstance(options, str) or not Path(options).is_absolute():
        return []
    path = Path(options)
    found = (
        Path(path.anchor).glob(str(path.relative_to(path.anchor)).replace("{patient}", "*"))
        if "{patient}" in options
        else [path]
    )
    anatomy = (
        "*/bem/**/*",
        "*/surf/?h.white",
        "*/surf/?h.sphere.reg",
        "*/mri/*aseg.mgz",
        "*/mri/transforms/talairach.xfm",
    )
    files = [
        file
        for one in found
        for file in ([f for pattern in anatomy for f in one.glob(pattern)] if one.is_dir() else [one])
    ]
    return [
        (file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in sorted(files) if file.is_file()
    ]
