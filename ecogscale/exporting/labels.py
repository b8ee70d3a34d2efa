"""Taking the paths out of all that an export holds."""

import html
import re
from collections.abc import Collection, Iterator
from pathlib import PurePosixPath

from ecogscale.files.pathless import Pathless

_ROOT = r"(?:[a-z][a-z0-9+]+://|[A-Za-z]:[\\/]|\\\\|~?/(?=[\w.{]))"
_IN_PROSE = re.compile(rf"(?<![\w.)\]/<:])(?!https://doi\.org/){_ROOT}\w")
_SCRIPT_OR_TAG = re.compile(r"(<script\b.*?</script>|<style\b.*?</style>|<[^>]*>)", re.DOTALL)
_CAPTION = re.compile(r'\b(alt|title)="([^"]*)"')


def paths_among(value: object) -> Iterator[str]:
    """The values that are a path or a URL, from any system."""
    if isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from paths_among(part)
    elif isinstance(value, str) and re.match(_ROOT, value):
        yield value


class LabelsOnly:
    """It knows the `paths` that a study names, and others by their looks. The patients' `labels` stay."""

    def __init__(self, paths: Collection[str], labels: Collection[str]) -> None:
        self.paths = set(paths)
        # A folder may be named by its patient's label, and is then known by the one above it.
        known = {_split(path)[0] if _split(path)[1] in labels else path for path in paths}
        self._pathless = Pathless(known)
        self._names = {name for path in known if "." in (name := _split(path)[1])}

    def record(self, value: object) -> object:
        """For attributes, options and messages, in which any file's name goes."""
        if isinstance(value, dict):
            return {self.text(str(key)): self.record(part) for key, part in value.items()}
        if isinstance(value, list | tuple):
            return [self.record(part) for part in value]
        if not isinstance(value, str):
            return value
        if re.match(_ROOT, value):
            return Pathless()(f"/file{PurePosixPath(_split(value)[1]).suffix.partition(' ')[0]}")
        return self._pathless(value)

    def text(self, text: str) -> str:
        """For cells and prose, which may well name the export's own files."""
        return self._pathless(text) if self.names_a_path(text) else text

    def names_a_path(self, text: str) -> bool:
        return bool(_IN_PROSE.search(text)) or any(name in text for name in self._names)

    def table(self, table: str, separator: str) -> str:
        """Numbers keep their digits, since nothing is parsed."""
        if not self.names_a_path(table):
            return table
        return re.sub(rf'"[^"]*"|[^{separator}\n]+', lambda cell: self.text(cell[0]), table)

    def page(self, page: str) -> str:
        parts = _SCRIPT_OR_TAG.split(page)
        parts[::2] = map(self._escaped, parts[::2])
        parts[1::2] = (
            _CAPTION.sub(lambda at: f'{at[1]}="{self._escaped(at[2])}"', tag) for tag in parts[1::2]
        )
        return "".join(parts)

    def _escaped(self, markup: str) -> str:
        text = html.unescape(markup)
        return markup if (clean := self.text(text)) == text else html.escape(clean)


def _split(path: str) -> tuple[str, str]:
    name = re.split(r"[/\\]", path)[-1]
    return path.removesuffix(name)[:-1], name
