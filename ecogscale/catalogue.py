"""The analyses that there are: ours, and those that other packages install. None is imported until it is used."""

import os
import sys
from contextlib import suppress
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from ecogscale.errors import EcogscaleError, listing, warn

if TYPE_CHECKING:
    from ecogscale.framework.analysis import Analysis
    from ecogscale.options.declaration import Options

GROUP = "ecogscale.analyses"
BUILT_IN = {
    "quality": "Find noisy, flat, clipped and copied channels, and those with heavy mains.",
    "rest": "Describe a cohort at rest, or score patients against such a norm.",
    "supereeg": "Model activity throughout the brain, with its accuracy and maps.",
    "networks": "Contrast synchrony between two kinds of trial.",
    "stimulation": "Test whether the response to stimulation follows the baseline network.",
    "sources": "Map the sources of evoked responses and of gamma.",
    "activity": "Test power in bands against a baseline or a predictor, by channel and by region.",
    "evoked-network": "Measure responses to single pulses, and the directed network that they show.",
}
SHOWN_BY = {"model": "supereeg"}  # the kinds of store that a report takes in place of an analysis's folder
_ONCE_FREE = {"quality", "rest"}  # A package could take these in an earlier release, and so it keeps them.
# An analysis's name is also a key of the configuration and a folder of a run.
_TAKEN_NAMES = {
    *("output", "cohort", "exclude", "report", "cluster", "ingest", "preprocess"),
    *("runs", "summaries", "preprocessed", "check", "withdraw", "repair"),
}
# An option's name is also a flag of the command, a key of its table, and an attribute of its result.
_TAKEN_OPTIONS = {
    *(
        "patient",
        "patients",
        "patient_query",
        "task",
        "preprocess",
        "summaries",
        "overwrite",
        "workers",
        "scheduler",
        "help",
    ),
    *("cohort", "inputs", "missing", "configuration", "contents", "failed", "left_out", "notes", "tasks"),
    *(
        "libraries",
        "ecogscale",
        "format_version",
        "method_version",
        "method_versions",
        "coordinates",
        "captions",
        "findings",
    ),
}


class PluginError(EcogscaleError):
    """An installed analysis cannot be used."""


class _Provider(NamedTuple):
    package: str
    place: str  # module:attribute


class Listed(NamedTuple):
    providers: list[_Provider]  # more than one if packages clash
    summary: str


def installed() -> dict[str, Listed]:
    found = {
        name: Listed(
            [_Provider("ecogscale", f"ecogscale.{name.replace('-', '_')}.analysis:analysis")], summary
        )
        for name, summary in BUILT_IN.items()
    }
    if not any(map(_may_hold_plug_ins, sys.path)):
        return found
    from importlib.metadata import entry_points

    plug_ins: dict[str, Listed] = {}
    for point in sorted(entry_points(group=GROUP), key=lambda point: point.name):
        package = f"the package {point.dist.name}" if point.dist else "a package"
        if point.name in (BUILT_IN.keys() - _ONCE_FREE) | _TAKEN_NAMES:
            warn(f"The analysis {point.name!r} of {package} is not used: ecogscale has that name itself.")
        else:
            listed = plug_ins.setdefault(point.name, Listed([], f"An analysis from {package}."))
            listed.providers.append(_Provider(package, point.value.partition("[")[0].replace(" ", "")))
    return found | plug_ins


def _may_hold_plug_ins(folder: str) -> bool:
    """A glance that spares ``--help`` the import of importlib.metadata, which would take half as long again."""
    if not os.path.isdir(folder or "."):
        return os.path.exists(folder)  # an archive
    with suppress(OSError):
        for name in os.listdir(folder or "."):
            listed = os.path.join(folder, name, "entry_points.txt")
            if name.lower().endswith("-info") and os.path.isfile(listed):
                with open(listed, "rb") as file:
                    if GROUP.encode() in file.read():
                        return True
    return False


def load(name: str, listed: Listed) -> "Analysis[Options]":
    from ecogscale.framework.analysis import Analysis

    [provider, *rivals] = listed.providers
    broken = f"The analysis {name!r} of {provider.package} ({provider.place}) cannot be used"
    if rivals:
        raise PluginError(
            f"{broken}: {listing(rival.package for rival in rivals)} installs one of that name too. Remove one."
        )
    try:
        analysis = resolve_name(provider.place)
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"{broken}: {type(error).__name__}: {error}. Mend or uninstall that package."
        ) from error
    if not isinstance(analysis, Analysis) or analysis.name != name:
        raise PluginError(
            f"{broken}: its entry point must give an ecogscale.Analysis with the name {name!r}."
        )
    if taken := sorted(_TAKEN_OPTIONS & set(analysis.options.model_fields)):
        raise PluginError(
            f"{broken}: ecogscale uses the names {listing(taken)} itself. Rename those options."
        )
    return analysis
