"""Copying an analysis's folder: stores as NetCDF, tables with sidecars, and other files as they are."""

import csv
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from ecogscale.errors import InputError
from ecogscale.exporting.labels import LabelsOnly
from ecogscale.exporting.sidecars import sidecar
from ecogscale.netcdf import for_netcdf
from ecogscale.pipeline.layout import whole_group
from ecogscale.schema import Attrs
from ecogscale.store import publish
from ecogscale.store.contents import analysis_of
from ecogscale.store.location import Location, check_room
from ecogscale.store.results import read_dataset

# By these a run knows whether a result is stale. They mean nothing to a reader.
_BOOKKEEPING = (
    "inputs",
    "configuration",
    "method_versions",
    "summaries",
    "cohort",
    "ecogscale",
    "format_version",
)
_SEPARATORS = {".tsv": "\t", ".csv": ","}
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_TEXTS = (".txt", ".md", ".json", ".html", *_SEPARATORS)


def write_json(path: Path, value: object) -> None:
    """Strictly, since R and MATLAB need not read NaN or Infinity."""
    strict = json.loads(json.dumps(value), parse_constant=lambda word: None if word == "NaN" else word)
    write_text(path, json.dumps(strict, indent=2, ensure_ascii=False) + "\n")


def write_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(errors="surrogateescape"))


def for_readers(attrs: Attrs, labels: LabelsOnly) -> Attrs:
    return {name: labels.record(value) for name, value in attrs.items() if name not in _BOOKKEEPING}


@dataclass
class Copier:
    result: str
    labels: LabelsOnly
    left_out: dict[str, str] = field(default_factory=dict)
    _variables: dict[str, Attrs] = field(default_factory=dict)  # the attributes of those in the stores
    _tables: dict[Path, list[str]] = field(default_factory=dict)  # and their columns

    def copy(self, folder: Location, names: Iterable[str], target: Path) -> None:
        self._members(folder, names, target)
        for table, columns in self._tables.items():
            path = table.with_suffix(".json")
            own = json.loads(path.read_bytes()) if path.exists() else {}
            if isinstance(own, dict):
                write_json(
                    path, sidecar(analysis_of(self.result), table.stem, columns, self._variables) | own
                )

    def _members(self, folder: Location, names: Iterable[str], target: Path) -> None:
        target.mkdir(parents=True)
        for name in names:
            member, path = folder / name, target / name
            if member.size() is not None:
                self._file(member, path)
            elif kind := publish.kind_of(whole_group(member) or {}):
                self._store(read_dataset(member, kind), target / f"{name.removesuffix('.zarr')}.nc")
            else:
                self._members(member, member.children(), path)

    def _store(self, stored: xr.Dataset, path: Path) -> None:
        if path.exists():
            raise InputError(
                f"{self.result} has both a store and a file for {path.name}. Rename one of them."
            )
        check_room(Location(str(path)), stored.nbytes, "Choose another disk.")
        for name, variable in stored.variables.items():
            variable.attrs = for_readers(variable.attrs, self.labels)
            self._variables.setdefault(str(name), variable.attrs)
        texts = {
            name: variable.copy(data=np.vectorize(self.labels.text, [object])(variable.values))
            for name, variable in stored.variables.items()
            if variable.dtype.kind == "O"
        }
        stored = stored.assign(texts)
        stored.attrs = for_readers(stored.attrs, self.labels)
        # One block at a time, and here: a cluster's workers cannot share an HDF5 file.
        with dask.config.set(scheduler="synchronous"):
            for_netcdf(stored).to_netcdf(path, engine="netcdf4")

    def _file(self, member: Location, path: Path) -> None:
        if path.suffix not in _TEXTS:
            self._binary(member, path)
            return
        text = (member.read() or b"").decode(errors="surrogateescape")
        if path.suffix in _SEPARATORS:
            text = self.labels.table(text, _SEPARATORS[path.suffix])
        elif path.suffix == ".html":
            text = self.labels.page(text)
        elif path.suffix == ".json":
            text = _JSON_STRING.sub(self._json_string, text)
        else:
            text = "\n".join(map(self.labels.text, text.split("\n")))
        write_text(path, text)
        if path.suffix == ".tsv":
            self._tables[path] = next(csv.reader([text.partition("\n")[0]], delimiter="\t"), [])

    def _json_string(self, string: re.Match[str]) -> str:
        text = json.loads(string[0], strict=False)
        return json.dumps(self.labels.record(text)) if self.labels.names_a_path(text) else string[0]

    def _binary(self, member: Location, path: Path) -> None:
        """Nothing can be taken out of a format that we do not know, so a file that names a path stays behind."""
        paths = [os.fsencode(known) for known in self.labels.paths]
        overlap, tail, names_a_path = max(map(len, paths), default=1), b"", False
        with path.open("wb") as file:
            for block in member.blocks():
                seam = tail + block[:overlap]
                names_a_path |= any(known in block or known in seam for known in paths)
                tail = block[-overlap:]
                file.write(block)
        if names_a_path:
            path.unlink()
            self.left_out[f"{self.result}/{path.name}"] = "it holds a path, which cannot be taken out"
