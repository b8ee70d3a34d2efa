"""The reference of the Python interface, from its docstrings. MkDocs loads this file as a hook."""

import inspect
import re

from mkdocs.structure.files import File
from numpydoc.docscrape import NumpyDocString

import ecogscale as es

OPENING = """# Python interface and commands

Every public name is listed here, after `import ecogscale as es`. `help(es.ingest)` gives a function's parameters,
what it returns and often an example. So do the manual's reference pages, when it is built as a site by `make docs`.
The examples also assume `import numpy as np`, `import pandas as pd` and `import xarray as xr`. Units are volts,
seconds, hertz, and millimetres in MNI152.
"""
COMMANDS = """## Commands

`ecogscale COMMAND --help` lists a command's options, and so does [Options](options.md).

| commands | page |
|---|---|
| `ingest`, `info`, `remove` | [Your own data](data.md) |
| `verify`, `upgrade` | [Store format](store.md) |
| `quality` | [Quality control](quality.md) |
| `preprocess` | [Preprocessing](preprocessing.md) |
| `rest` | [Rest and norms](rest.md) |
| `activity` | [Activity](activity.md) |
| `supereeg`, `fit`, `crossval`, `reconstruct`, `maps`, `plan` | [SuperEEG](supereeg.md) |
| `networks` | [Networks](networks.md) |
| `stimulation`, `rank-sites` | [Stimulation](stimulation.md) |
| `evoked-network` | [Single pulses](evoked-network.md) |
| `sources`, `refine-contacts` | [Sources](sources.md) |
| `init`, `run`, `prune` | [Configuration](configuration.md) |
| `export` | [Export](export.md) |
| `report`, `demo` | [Reports and pictures](reports.md) |
"""


def modules():
    """Each module's title, with its public objects by name."""
    top = {name: getattr(es, name) for name in es.__all__}
    inner = {name: own for name, own in top.items() if inspect.ismodule(own)}
    yield "es", {name: own for name, own in top.items() if name not in inner}
    for name, module in inner.items():
        yield f"es.{name}", {key: getattr(module, key) for key in module.__all__}


def members(own):
    """A class's own public methods and properties."""
    if not inspect.isclass(own) or issubclass(own, es.Options):
        return {}
    found = {name: getattr(own, name) for name in vars(own) if not name.startswith("_")}
    return {
        name: value
        for name, value in found.items()
        if inspect.isroutine(value) or isinstance(value, property)
    }


def everything():
    for title, objects in modules():
        for name, own in objects.items():
            yield f"{title}.{name}", own
            yield from ((f"{title}.{name}.{key}", value) for key, value in members(own).items())


def _text(lines):
    return "\n".join(lines).replace("``", "`")


def _summary(own):
    return _text(inspect.getdoc(own).splitlines()[:1])


def index():
    parts = [OPENING]
    for title, objects in modules():
        rows = []
        for name, own in objects.items():
            has = f" It has {', '.join(f'`{key}`' for key in members(own))}." if members(own) else ""
            rows.append(f"| `{name}` | {_summary(own)}{has} |")
        parts += [f"## `{title}`\n", "| name | purpose |\n|---|---|", "\n".join(rows) + "\n"]
    return "\n".join([*parts, COMMANDS])


def _call(name, own):
    if isinstance(own, property) or (inspect.isclass(own) and issubclass(own, Exception | es.Options)):
        return []
    signature = inspect.signature(own)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return [f"```python\n{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}\n```"]


def _entry(name, own, level):
    doc = NumpyDocString(inspect.getdoc(own))
    parts = [f"{'#' * level} `{name.rpartition('.')[2]}`", *_call(name, own), _text(doc["Summary"])]
    parts.append(_text(doc["Extended Summary"]))
    for section in ("Parameters", "Returns", "Yields", "Raises"):
        parts += [f"**{section}**"] if doc[section] else []
        for item in doc[section]:
            term = (
                f"`{item.name}` *{item.type}*" if item.name and item.type else f"`{item.name or item.type}`"
            )
            parts.append(f"{term}\n:   {_text([' '.join(item.desc)])}")
    if inspect.isclass(own) and issubclass(own, es.Options) and own.model_fields:
        parts.append("[Options](../options.md) lists its keys.")
    parts += ["**References**", _text(doc["References"])] if doc["References"] else []
    parts += ["**Example**", f"```pycon\n{_text(doc['Examples'])}\n```"] if doc["Examples"] else []
    return "\n\n".join(filter(None, parts))


def on_files(files, config):
    for title, objects in modules():
        entries = [f"# {title}"]
        for name, own in objects.items():
            entries.append(_entry(f"{title}.{name}", own, 2))
            entries += [_entry(f"{name}.{key}", value, 3) for key, value in members(own).items()]
        files.append(File.generated(config, f"reference/{title}.md", content="\n\n".join(entries)))
    return files


def on_page_markdown(markdown, page, **_):
    """Link the index to those pages."""
    if page.file.src_uri != "api.md":
        return markdown
    sections = markdown.split("\n## ")
    for number, section in enumerate(sections):
        if title := re.match(r"`(es[\w.]*)`", section):
            link = f"reference/{title[1]}.md"
            sections[number] = re.sub(
                r"(?m)^\| `(\w+)`",
                lambda name, link=link: f"| [`{name[1]}`]({link}#{name[1].lower()})",
                section,
            )
    return "\n## ".join(sections)
