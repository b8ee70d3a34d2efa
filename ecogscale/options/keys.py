"""Options in the form that keys are made from: each file by its content, and not by where or when it was saved."""

from collections.abc import Iterator, Mapping, Sequence
from glob import escape
from pathlib import Path

from dask.base import tokenize

from ecogscale.files.fingerprints import fingerprint
from ecogscale.options.declaration import Options, declared, values_of

_WHOLE_BYTES = 1 << 28  # An atlas may be corrected in a few voxels, which a sample would miss.
_SETS = (
    (".hdr", ".img", ".mat"),
    (".HEAD", ".BRIK"),
    (".PAR", ".REC"),
)  # of files that nibabel reads as one image


def by_content(value: object, files: Sequence[str] = ()) -> object:
    """Plain values that differ whenever this one does. Of a folder only `files` count, if any match.

    A table of options counts by those that summaries read.
    """
    if isinstance(value, Options):
        return each_by_content(type(value), dict(values_of(value, "context", "summary")))
    if isinstance(value, Mapping):
        return {str(name): by_content(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [by_content(part, files) for part in value]
    if isinstance(value, Path) or (isinstance(value, str) and Path(value).is_absolute()):
        # An atlas's space is told by its path. A file that is not there can only count by its name.
        return {
            "files": list(_contents(str(Path(value).absolute()), files)) or str(value),
            "fsaverage": "fsaverage" in str(value),
        }
    if value is None or isinstance(value, str | int | float):
        return value
    return tokenize(value)


def each_by_content(options: type[Options], values: Mapping[str, object]) -> dict[str, object]:
    """The same for values by name, of which those that are options count as their declarations say."""
    known = declared(options)
    return {
        name: by_content(value, known[name].files if name in known else ())
        for name, value in values.items()
        if counts(options, name, value)
    }


def counts(options: type[Options], name: str, value: object) -> bool:
    """An option that was added is in no key while it has its default, so that earlier keys still hold."""
    option = declared(options).get(name)
    return not (option and option.added and value == options.model_fields[name].default)


def paths_in(options: object) -> list[Path]:
    """The files and folders that some options name."""
    if isinstance(options, dict | list | tuple):
        parts = options.values() if isinstance(options, dict) else options
        return [path for part in parts for path in paths_in(part)]
    if not isinstance(options, str) or not Path(options).is_absolute():
        return []
    path = Path(options)
    if "{patient}" not in options:
        return [path]
    return sorted(
        Path(path.anchor).glob(escape(str(path.relative_to(path.anchor))).replace("{patient}", "*"))
    )


def _contents(text: str, files: Sequence[str]) -> Iterator[tuple[str, str]]:
    fixed = Path(text.partition("{patient}")[0] + "x").parent  # the part of the path that may move
    for path in paths_in(text):
        if path.is_file():
            for file in (path, *_companions(path)):
                yield file.relative_to(fixed).as_posix(), fingerprint(file, _WHOLE_BYTES)
        members = [file for pattern in files for file in path.glob(pattern)] or path.rglob("*")
        for file in sorted(filter(Path.is_file, members)):
            yield file.relative_to(path).as_posix(), fingerprint(file, _WHOLE_BYTES)


def _companions(path: Path) -> list[Path]:
    plain = Path(path.name.removesuffix(".gz").removesuffix(".bz2"))
    suffixes = next((own for own in _SETS if plain.suffix.lower() in map(str.lower, own[:2])), ())
    names = {f"{plain.stem}{suffix}{packed}".lower() for suffix in suffixes for packed in ("", ".gz", ".bz2")}
    beside = path.parent.iterdir() if names else ()
    return sorted(file for file in beside if file.name.lower() in names and file != path and file.is_file())
