"""Whole-brain analyses of large intracranial EEG cohorts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "Cohort",
    "EcogscaleError",
    "EcogscaleWarning",
    "anatomy",
    "ingest",
    "make_recording",
    "networks",
    "open_result",
    "pipeline",
    "plot",
    "preprocess",
    "readers",
    "report",
    "running",
    "save_result",
    "simulate",
    "sources",
    "stimulation",
    "supereeg",
    "to_table",
    "write_table",
]

if TYPE_CHECKING:
    from ecogscale import (
        anatomy,
        networks,
        pipeline,
        plot,
        preprocess,
        readers,
        report,
        simulate,
        sources,
        stimulation,
        supereeg,
    )
    from ecogscale.cluster import running
    from ecogscale.errors import EcogscaleError, EcogscaleWarning
    from ecogscale.readers import ingest, make_recording
    from ecogscale.store.cohort import Cohort
    from ecogscale.store.results import open_result, save_result
    from ecogscale.store.tables import to_table, write_table

_HOMES = {
    "Cohort": "store.cohort",
    "EcogscaleError": "errors",
    "EcogscaleWarning": "errors",
    "ingest": "readers",
    "make_recording": "readers",
    "open_result": "store.results",
    "running": "cluster",
    "save_result": "store.results",
    "to_table": "store.tables",
    "write_table": "store.tables",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that ``import ecogscale`` and ``--help`` load no scientific library."""
    if name in _HOMES:
        return getattr(import_module(f"ecogscale.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"ecogscale.{name}")
    raise AttributeError(f"module 'ecogscale' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
