"""One analysis's results and tables in a folder, which becomes visible all at once."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from operator import truediv
from pathlib import Path

import pandas as pd
import xarray as xr

from ecogscale.errors import StoreError
from ecogscale.schema import Attrs
from ecogscale.store import guard, publish
from ecogscale.store.contents import CONTENTS, SPARE_CHECKSUM, Contents, file_checksum, listed
from ecogscale.store.damage import ALTERED, LOST, Damage
from ecogscale.store.location import Location, PathLike
from ecogscale.store.results import read_dataset, write_dataset
from ecogscale.store.tables import save_table

_LABELS = (
    "patient",
    "session",
    "channel",
    "region",
    "region_a",
    "region_b",
    "other_region",
    "lobe",
    "freqs",
    "overlaps",
    "band",
    "site",
    "task",
)


@dataclass
class Folder:
    place: Location
    attrs: Attrs = field(default_factory=dict)
    contents: Contents = field(default_factory=dict)

    @classmethod
    def open(cls, path: PathLike | Location, analysis: str) -> "Folder":
        place, document = publish.open_group(Location.of(path), f"{analysis} folder")
        attrs = dict(document["attributes"])
        attrs.pop(SPARE_CHECKSUM, None)
        return cls(place, attrs, attrs.pop(CONTENTS, {}))

    def save(self, name: str, result: xr.Dataset) -> xr.Dataset:
        result = result.assign_attrs(
            {key: self.attrs[key] for key in ("inputs", "missing") if key in self.attrs}
        )
        write_dataset(result, self.place / f"{name}.zarr", "result", overwrite=False)
        return self.result(name)

    def result(self, name: str) -> xr.Dataset:
        return read_dataset(self.place / f"{name}.zarr", "result")

    def save_table(self, name: str, table: pd.DataFrame) -> None:
        save_table(table, self.place / f"{name}.tsv")

    @contextmanager
    def files(self) -> Iterator[Path]:
        """A local folder for libraries that write only there; its files are then copied in."""
        with tempfile.TemporaryDirectory(prefix="ecogscale-") as scratch:
            yield Path(scratch)
            for path in filter(Path.is_file, Path(scratch).rglob("*")):
                reduce(truediv, path.relative_to(scratch).parts, self.place).write(path.read_bytes())

    def member(self, file: str) -> Location:
        return self.place / file

    def has(self, file: str) -> bool:
        return file in self.contents or self.member(file).exists()

    def table(self, name: str) -> pd.DataFrame:
        file = self.place / f"{name}.tsv"
        data = file.read()
        if data is None and file.name in self.contents:
            raise Damage(file, LOST).error()
        if data is None:
            raise StoreError(f"{self.place} lacks {name}.tsv. Run its analysis again.")
        if self.contents.get(file.name) not in (None, file_checksum(data)):
            raise Damage(file, ALTERED).error()
        options = {"dtype": dict.fromkeys(_LABELS, "str"), "keep_default_na": False, "na_values": ["n/a"]}
        table = pd.read_csv(io.BytesIO(data), sep="\t", **options)
        return table.replace(r"^'(?=[=+\-@])", "", regex=True)  # save_table's guard against formulas


@dataclass
class BareStore(Folder):
    """One store, such as a model, as a folder that holds nothing else."""

    def member(self, file: str) -> Location:
        return self.place if file in self.contents else self.place / file

    def has(self, file: str) -> bool:
        return file in self.contents


@contextmanager
def writing(
    path: PathLike | Location, analysis: str, *, overwrite: bool, inputs: guard.Inputs = ()
) -> Iterator[Folder]:
    with guard.drafting(Location.of(path), f"{analysis} folder", overwrite, inputs=inputs) as draft:
        folder = Folder(draft)
        yield folder
        publish.write_group(draft, folder.attrs | listed(draft) | publish.stamp(f"{analysis} folder"))
