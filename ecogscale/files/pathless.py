"""Messages without the paths and names of files, since hospitals name files after patients."""

import re
from collections.abc import Iterable

_SUFFIX = (
    r"\.(?i:edf|bdf|vhdr|vmrk|eeg|dat|nwb|bo|fif|set|fdt|lay|mat|npy|ns\d|nf\d|nev|ncs|trc|e|data|head|21e|pnt|log|erd|"
    r"mefd|timd|segd|tdat|tidx|tmet|tev|tsq|sev|tbk|tsv|csv|txt|json|xlsx?|fcsv|lta|nii|mgz|annot|hdr|img|gz)\b"
)
_CHARACTER = r"""[^\s'"]"""
# Up to a suffix a path may have spaces. Without one it ends at the first, but for a sentence's punctuation.
_TAIL = rf"(?:(?:(?![:;.] )[^\n]){{0,200}}?(?:{_SUFFIX})+(?:/{_CHARACTER}*?)?|{_CHARACTER}*?)(?=[.,:;)]*(?:[\s'\"]|$))"
_ROOT = r"(?<![\w.)\]/<])(?:[a-z][a-z0-9+]+://|[A-Za-z]:\\|\\\\|~?/(?=\w|\.\w))"
_NAME = rf"""(?<![^\s'"(=])[^\s'"(=]*[^\s'"(=.](?:{_SUFFIX})+"""
# A word for a kind of file names nobody, nor does an abbreviation.
_KINDS = re.compile(
    r"i\.e|(.*/)?zarr\.json|_?(channels|events|electrodes|coordsystem|ieeg|scans|participants)\.\w+"
)


class Pathless:
    """Replaces each path by the kind of its file. It knows `sources` wherever they end, and others by their looks.

    Below the `stores`, whose members are named by labels, it leaves the relative path.
    """

    def __init__(self, sources: Iterable[object] = (), stores: Iterable[object] = ()) -> None:
        self._sources, self._stores = set(map(str, sources)), sorted(map(str, stores), key=len, reverse=True)

    def __call__(self, text: str) -> str:
        if not re.search(r"[/\\]|\w\.\w", text) and not any(_name_of(path) in text for path in self._sources):
            return text
        for store in self._stores:
            text = re.sub(
                rf"{re.escape(store)}(/|(?![\w-]|\.\w))", lambda found: "" if found[1] else "[store]", text
            )
        folders = {path.removesuffix(_name_of(path))[:-1] for path in self._sources}
        starts = [re.escape(path) + _TAIL for path in _mentioned({*self._sources, *folders}, text)]
        names = {_name_of(path) for path in self._sources}
        stems = _mentioned({name.rpartition(".")[0] for name in names}, text)
        starts += [rf"(?<!\w){re.escape(stem)}{_CHARACTER}*{_SUFFIX}" for stem in stems]
        starts += [
            rf"(?<!\w){re.escape(name)}(?!\w)" for name in _mentioned(names, text) if not name.islower()
        ]
        return re.sub("|".join([*starts, _ROOT + _TAIL, _NAME]), _kind_of, text)


def _name_of(path: str) -> str:
    return re.split(r"[/\\]", path)[-1]


def _mentioned(parts: set[str], text: str) -> list[str]:
    """The longest first."""
    return sorted((part for part in parts if len(part) > 2 and part in text), key=len, reverse=True)


def _kind_of(found: re.Match[str]) -> str:
    if _KINDS.fullmatch(found[0]) and not re.match(_ROOT, found[0]):
        return found[0]
    suffix = re.search(rf"{_SUFFIX}$", found[0])
    return f"[a {suffix[0].lower()} file]" if suffix else "[a path]"
