"""What lies where in a run's output folder."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from ecogscale.errors import DamagedError, ExistsError
from ecogscale.options.declaration import given
from ecogscale.options.keys import by_content, paths_in
from ecogscale.pipeline.config import Config
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.schema import Attrs
from ecogscale.store import guard, publish
from ecogscale.store.contents import is_result_named
from ecogscale.store.documents import MARKER
from ecogscale.store.location import Location
from ecogscale.store.summaries import SHARED, digest

KIND = "run folder"
_RUN_NAME = re.compile(r"\d{8}T\d{6}Z-[0-9a-f]{6}\.(json|log)")
_PREPROCESSED_NAME = re.compile(r"[0-9a-f]{10}\.zarr")


@dataclass(frozen=True)
class Layout:
    root: Location

    def check(self, config: Config) -> None:
        """A run deletes what it no longer needs, so it works only in a folder of its own, away from its inputs."""
        found = whole_group(self.root)
        others = [name for name in self.root.children() if not name.startswith(".")]
        # Where its own metadata is lost, a run's folder is known by its logs.
        ours = publish.kind_of(found) == KIND if found else not others or bool(self.past_runs(".log"))
        if not ours:
            raise ExistsError(
                f"{self.root} holds other things than a run's results. Choose a new folder as output."
            )
        named = {
            key: value for key, value in config.as_given.items() if key not in ("output", "cohort", "cluster")
        }
        sources = [section.source for section in config.keys.ingest]
        # A BIDS data set may hold the output, as under derivatives.
        around = [source for source in sources if guard.lies_inside(self.root, Location.of(source))]
        inputs = [path for path in paths_in(named) if str(path) not in around]
        derived = [
            self.shelf,
            self.summaries,
            self.runs,
            self.report,
            *(self.root / name for name in config.asked),
        ]
        for place in derived:
            guard.check_apart(place, [*inputs, config.keys.cohort])
        guard.check_apart(self.cohort, inputs)

    def create(self) -> None:
        if whole_group(self.root) is None:
            publish.write_group(self.root, publish.stamp(KIND))

    @property
    def cohort(self) -> Location:
        return self.root / "cohort.zarr"

    @property
    def summaries(self) -> Location:
        return self.root / "summaries"

    @property
    def shared_summaries(self) -> Location:
        return self.summaries / SHARED

    @property
    def shelf(self) -> Location:
        return self.root / "preprocessed"

    @property
    def runs(self) -> Location:
        return self.root / "runs"

    @property
    def report(self) -> Location:
        return self.root / "report.html"

    @property
    def last_state(self) -> Location:
        """What the last run found, which is what a report needs to know of it."""
        return self.runs / "report.json"

    def preprocessed(self, options: PreprocessOptions) -> Location:
        return self.shelf / f"{digest(shared_settings(options))[:10]}.zarr"

    def relative(self, place: Location) -> str:
        return place.url.removeprefix(f"{self.root}/")

    def all_preprocessed(self) -> list[Location]:
        names = publish.published_names(self.shelf)
        return [self.shelf / name for name in names if _PREPROCESSED_NAME.fullmatch(name)]

    def patient_folders(self) -> list[Location]:
        """Each folder of one patient's preprocessed recordings or summaries."""
        return [
            place / name
            for place in (*self.all_preprocessed(), self.summaries)
            for name in place.children()
            if name.startswith("sub-")
        ]

    def all_summaries(self) -> list[Location]:
        shelves = [name for name in self.summaries.children() if name.startswith("sub-") or name == SHARED]
        return [
            self.summaries / shelf / name
            for shelf in shelves
            for name in publish.published_names(self.summaries / shelf)
        ]

    def lost_summaries(self, paths: Sequence[str]) -> list[str]:
        with self.summaries.as_listed():
            return [
                path for path in paths if not (publish.present_place(self.summaries / path) / MARKER).exists()
            ]

    def results(self) -> Iterator[tuple[str, Attrs]]:
        """The name and attributes of each result that a run wrote, be its analysis still installed or not."""
        for name in publish.published_names(self.root):
            found = whole_group(self.root / name)
            if found and is_result_named(name, found) and "inputs" in found["attributes"]:
                yield name, found["attributes"]

    def past_runs(self, suffix: str) -> list[Location]:
        names = self.runs.children()
        return [self.runs / name for name in names if _RUN_NAME.fullmatch(name) and name.endswith(suffix)]

    def past_patients(self, step: str | None = None) -> set[str]:
        """For whom earlier runs took a step, or any step."""
        steps = (done for place in self.past_runs(".json") for done in read_record(place).get("steps", ()))
        return {done["patient"] for done in steps if done["patient"] and step in (None, done["step"])}


def shared_settings(options: PreprocessOptions) -> object:
    """The table of bad channels counts for each recording by itself."""
    return by_content({name: value for name, value in given(options).items() if name != "bad_channels"})


def whole_group(place: Location) -> Attrs | None:
    """A group's metadata, unless it is absent or damaged."""
    with suppress(DamagedError):
        if found := publish.find(place):
            return found[1]
    return None


def read_record(place: Location) -> Attrs:
    """One of a run's own notes. Each can be done without, so a damaged one counts as none."""
    with suppress(DamagedError):
        if isinstance(record := place.read_json(), dict):
            return record
    return {}
