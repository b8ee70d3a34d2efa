"""The configuration file: its own keys, and a table for each analysis that is to be run."""

import os
import re
import tomllib
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Self, TypeVar

from pydantic import AfterValidator, ValidationError, ValidationInfo, model_validator

from ecogscale import catalogue
from ecogscale.cluster.options import ClusterOptions
from ecogscale.errors import InputError
from ecogscale.files.paths import absolute_path, is_url
from ecogscale.files.text import MOST_HEADER_BYTES, check_file, decode
from ecogscale.framework.analysis import Analysis
from ecogscale.options.common import Selection
from ecogscale.options.declaration import Options, absolute, given, key_tree
from ecogscale.options.kinds import Place, Several
from ecogscale.options.mistakes import KeyTree, mistakes
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.readers.options import IngestOptions
from ecogscale.schema import Attrs
from ecogscale.store.location import Location, PathLike

_CONTRASTS = "contrasts"
_CONTRAST_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")  # It becomes part of a folder's.
_Table = TypeVar("_Table", bound=Options)


def _path_or_url(text: str, info: ValidationInfo) -> str:
    return str(Location.of(text if "://" in text else absolute(text, info)))


StorePlace = Annotated[str, AfterValidator(_path_or_url)]
Label = Annotated[str, AfterValidator(lambda label: label.removeprefix("sub-"))]


class Source(IngestOptions):
    source: Place
    """The root of a BIDS data set, or one recording: a path or an fsspec URL."""

    @model_validator(mode="after")
    def _findable(self) -> Self:
        # One patient's file that has gone is that patient's failure, and must not stop the others.
        if self.patient is None and not is_url(self.source) and not os.path.lexists(self.source):
            raise ValueError(f"the source {self.source} does not exist")
        return self


class Input(Selection):
    """The keys of an analysis's table that say what it is given."""

    preprocess: PreprocessOptions | bool = True
    """A table of changes to [preprocess] for this analysis, or false to analyse the recordings as ingested."""


@dataclass(frozen=True)
class Configured:
    analysis: Analysis[Options]
    input: Input
    options: Options
    keys: frozenset[str]  # those of its options that the file names


class Keys(Options):
    """The file's own keys."""

    output: StorePlace
    """A folder or URL that belongs to this study alone."""
    cohort: StorePlace | None = None
    """An existing cohort to analyse, in place of [ingest]."""
    exclude: Several[Label] = ()
    """Patients to withdraw."""
    report: bool = True
    """Whether to write report.html."""
    cluster: ClusterOptions = ClusterOptions()
    ingest: Several[Source] = ()
    preprocess: PreprocessOptions | None = None

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if bool(self.cohort) == bool(self.ingest):
            raise ValueError("give either [ingest], or the path of an existing cohort, and not both")
        return self

    def preprocessing(self, own: PreprocessOptions | bool = True) -> PreprocessOptions | None:
        """[preprocess] with an analysis's own changes, or None to analyse the recordings as they were ingested."""
        if isinstance(own, bool):
            return self.preprocess if own else None
        return PreprocessOptions.model_validate(given(self.preprocess or own) | given(own))


@dataclass(frozen=True)
class Config:
    keys: Keys
    analyses: Mapping[str, Configured]  # by the names of their results
    broken: Mapping[str, catalogue.PluginError]

    @property
    def asked(self) -> list[str]:
        return [*self.analyses, *self.broken]

    @property
    def as_given(self) -> dict[str, object]:
        return given(self.keys) | {
            name: given(c.input) | given(c.options) for name, c in self.analyses.items()
        }


def files_named(section: Mapping[str, object]) -> list[str]:
    """The paths in one [ingest], as it was given."""
    paths = (section.get(key) for key in ("source", "electrodes", "events", "affine", "participants"))
    return [path for path in paths if isinstance(path, str)]


@dataclass
class _Reader:
    """Checks tables, and gathers the mistakes of them all."""

    folder: Path
    problems: list[str] = field(default_factory=list)

    def checked(self, kind: type[_Table], values: object, name: str, known: KeyTree) -> _Table | None:
        try:
            return kind.model_validate(values, context={"folder": self.folder})
        except ValidationError as error:
            for key, why in mistakes(error, known).items():
                where = ".".join(filter(None, (name, key)))
                self.problems.append(f"{where}: {why}" if where else why)
            return None

    def results(self, name: str, table: object, own_keys: Container[str] = ()) -> dict[str, Attrs]:
        """An analysis's table, or one for each of its contrasts, whose keys replace those that they share."""
        if not isinstance(table, dict):
            self.problems.append(f"{name}: it must be a table, [{name}]. {_several(name)}")
            return {}
        if _CONTRASTS not in table or _CONTRASTS in own_keys:
            return {name: table}
        shared = dict(table)
        contrasts = shared.pop(_CONTRASTS)
        if not (contrasts and isinstance(contrasts, dict) and {*map(type, contrasts.values())} == {dict}):
            self.problems.append(f"{name}.{_CONTRASTS}: it must hold only tables. {_several(name)}")
            return {}
        self.problems += [
            f"{name}.{_CONTRASTS}: a name takes up to 64 small letters, digits, - and _; got {key!r}"
            for key in contrasts
            if not _CONTRAST_NAME.fullmatch(key)
        ]
        return {f"{name}.{key}": _joined(shared, own) for key, own in contrasts.items()}

    def configured(self, analysis: Analysis[Options], name: str, table: Attrs) -> Configured | None:
        known = key_tree(Input) | key_tree(analysis.options)
        own = {key: value for key, value in table.items() if key not in Input.model_fields}
        chosen = self.checked(Input, {key: table[key] for key in table.keys() - own}, name, known)
        options = self.checked(analysis.options, own, name, known)
        if chosen is None or options is None:
            return None
        if not analysis.preprocessed and "preprocess" not in table:
            chosen = chosen.model_copy(update={"preprocess": False})
        return Configured(analysis, chosen, options, frozenset(own))


def _joined(shared: Attrs, own: Attrs) -> Attrs:
    """`preprocess` is a table of changes, so a contrast's adds to the shared one."""
    changes = shared.get("preprocess"), own.get("preprocess")
    if isinstance(changes[0], dict) and isinstance(changes[1], dict):
        own = own | {"preprocess": changes[0] | changes[1]}
    return shared | own


def _several(name: str) -> str:
    return f"For several results, give each a table [{name}.{_CONTRASTS}.NAME]"


_DEEPEST = 32  # levels of tables and lists
# The parser's memory grows with the square of a dotted key's parts, so such a key is found before it.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"\.(?:{_KEY_PART}\.){{{_DEEPEST}}}")


def _parsed(path: Path) -> dict[str, object]:
    text = decode(path.read_bytes())[0]
    too_deep = InputError(
        f"{path} nests tables or lists more than {_DEEPEST} deep. Take out the extra levels."
    )
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    except ValueError as error:
        raise InputError(f"{path} holds a number with thousands of digits. Give a smaller one.") from error
    if _is_deeper(content, _DEEPEST):
        raise too_deep
    return content


def _is_deeper(value: object, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    parts = value.values() if isinstance(value, dict) else value
    return levels < 0 or any(_is_deeper(part, levels - 1) for part in parts)


def load_config(path: PathLike) -> Config:
    path = absolute_path(path)
    check_file(path, MOST_HEADER_BYTES)
    content = _parsed(path)
    reader, installed = _Reader(path.parent), catalogue.installed()
    own = {key: value for key, value in content.items() if key not in installed}
    keys = reader.checked(Keys, own, "", key_tree(Keys) | {name: {} for name in installed})
    analyses: dict[str, Configured] = {}
    broken: dict[str, catalogue.PluginError] = {}
    for name in (name for name in installed if name in content):
        try:
            analysis = catalogue.load(name, installed[name])
        except catalogue.PluginError as error:
            # Each of its results is still asked for, and so is not pruned.
            broken |= dict.fromkeys(_Reader(path.parent).results(name, content[name]) or [name], error)
            continue
        for result, table in reader.results(name, content[name], analysis.options.model_fields).items():
            if configured := reader.configured(analysis, result, table):
                analyses[result] = configured
    if keys is None or reader.problems:
        raise InputError(f"{path} has mistakes:\n  " + "\n  ".join(reader.problems))
    return Config(keys, analyses, broken)
